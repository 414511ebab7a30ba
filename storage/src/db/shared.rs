//! The state that a database's handles and threads share, and the checkpoint that makes it durable.
//!
//! Locks are taken in this order: `committing` or `flushing`, `checkpointing`, `log`, then those of the [`Forest`].

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use super::compaction::Claims;
use super::forest::Forest;
use super::health::Health;
use super::manifest::{Manifest, TableEntry};
use super::queue::Queue;
use super::version::Tree;
use crate::cache::RowCache;
use crate::env::Env;
use crate::error::Result;
use crate::log::Log;
use crate::metrics::Metrics;
use crate::options::Options;
use crate::signal::Signal;
use crate::sstable::Shelf;

pub(super) struct Shared {
    pub id: u64,
    pub options: Options,
    pub env: Env,
    pub metrics: Arc<Metrics>,
    pub forest: Forest,
    pub shelf: Shelf,
    pub cache: RowCache,
    pub health: Health,
    pub queue: Queue,
    /// `None` only while it is being replayed.
    pub log: Mutex<Option<Log>>,
    pub log_bytes: AtomicU64,
    pub next_file: AtomicU64,
    /// Held from taking a group of writes until it is applied.
    pub committing: Mutex<()>,
    /// Held during a flush: there is one at a time.
    pub flushing: Mutex<()>,
    pub checkpointing: Mutex<()>,
    pub claims: Claims,
    /// Rung when a flush or a compaction may be due, and when one has ended.
    pub progress: Signal,
}

impl Shared {
    /// Uses the commit log. A failure stops writes.
    pub fn with_log<R: Default>(&self, act: impl FnOnce(&mut Log) -> Result<R>) -> Result<R> {
        let mut log = self.log.lock();
        let Some(log) = log.as_mut() else { return Ok(R::default()) };
        let result = act(log).inspect_err(|error| self.health.stop(error));
        self.log_bytes.store(log.size(), Relaxed);
        result
    }

    pub fn sync_log(&self, log: &mut Log) -> Result<()> {
        if !log.is_synced() {
            let start = Instant::now();
            log.sync()?;
            self.metrics.log_syncs.increment(1);
            self.metrics.log_sync_time.record(start.elapsed());
        }
        Ok(())
    }

    /// Writes the current version as the manifest, then removes the files that it no longer needs.
    ///
    /// If that fails, either manifest may be the one on disk. So nothing is removed, and writes stop.
    pub fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.health.check()?;
        self.write_manifest().inspect_err(|error| self.health.stop(error))
    }

    fn write_manifest(&self) -> Result<()> {
        let (version, applied, retired) = self.forest.snapshot();
        let unflushed = version.trees.values().filter_map(|tree| tree.first_unflushed());
        let log_start = unflushed.fold(applied.next(), Ord::min);

        // A manifest may not get ahead of the log, or a power cut would have positions used twice.
        self.with_log(|log| self.sync_log(log))?;
        let catalogue_start = self.shelf.catalogue.sync()?;
        let manifest = Manifest {
            database: self.id,
            next_file: self.next_file.load(Relaxed),
            log_start: Some(log_start),
            catalogue_start: Some(catalogue_start),
            commanded: version.commanded,
            metadata: version.metadata.clone(),
            tables: version.trees.values().map(|tree| table_entry(tree)).collect(),
        };
        manifest.write(&self.shelf.dir)?;

        retired.into_iter().for_each(|sstable| self.shelf.dir.discard(sstable.number()));
        self.with_log(|log| {
            log.trim(log_start);
            Ok(())
        })?;
        self.shelf.catalogue.reclaim(catalogue_start)
    }
}

fn table_entry(tree: &Tree) -> TableEntry {
    let sstables = tree.sstables.iter().map(|sstable| sstable.number()).collect();
    TableEntry { id: tree.id, options: tree.options.clone(), flushed: tree.flushed, sstables }
}
