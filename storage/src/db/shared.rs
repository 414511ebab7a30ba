//! The state that a database's handles and threads share, and the checkpoint that makes it durable.
//!
//! Locks are taken in this order: `committing` or `flushing`, `checkpointing`, `log`, then those of the [`Forest`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::compaction::Claims;
use super::flights::Flights;
use super::forest::Forest;
use super::health::Health;
use super::manifest::{Manifest, TableEntry};
use super::queue::Queue;
use super::refill::RefillJob;
use super::snapshot::Album;
use super::space::Room;
use super::tasks::Tasks;
use super::version::Tree;
use crate::cache::RowCache;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::log::{Log, LogFiles};
use crate::metrics::Metrics;
use crate::model::LogPosition;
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
    pub room: Room,
    pub queue: Queue,
    /// `None` only while it is being replayed.
    pub log: Mutex<Option<Log>>,
    pub log_files: LogFiles,
    pub log_bytes: AtomicU64,
    /// The position from which the layer above wants its notes kept.
    pub notes_start: AtomicU64,
    pub next_file: AtomicU64,
    /// Held from taking a group of writes until it is applied.
    pub committing: Mutex<()>,
    /// Held during a flush: there is one at a time.
    pub flushing: Mutex<()>,
    pub checkpointing: Mutex<()>,
    pub album: Album,
    pub tasks: Tasks,
    pub claims: Claims,
    pub flights: Flights,
    pub refills: Mutex<VecDeque<RefillJob>>,
    /// The journal of the SSD tier that the manifest names.
    pub proven_journal: Mutex<Option<u64>>,
    /// Whether the background threads are running.
    pub is_tended: AtomicBool,
    /// Rung when a flush or a compaction may be due, and when one has ended.
    pub progress: Signal,
    /// Rung when enough of the log is unsynced to be worth writing out.
    pub log_grew: Signal,
}

impl Shared {
    /// Uses the commit log. A failure stops writes, unless it is only that the disk is full.
    pub fn with_log<R: Default>(&self, act: impl FnOnce(&mut Log) -> Result<R>) -> Result<R> {
        self.with_locked_log(self.log.lock(), act)
    }

    pub fn with_locked_log<R: Default>(
        &self,
        mut log: MutexGuard<'_, Option<Log>>,
        act: impl FnOnce(&mut Log) -> Result<R>,
    ) -> Result<R> {
        let Some(log) = log.as_mut() else { return Ok(R::default()) };
        let result = act(log).inspect_err(|error| self.stop_unless_full(error));
        self.watch_log(self.log_bytes.swap(log.size(), Relaxed), log.size());
        result
    }

    fn stop_unless_full(&self, error: &Error) {
        match error {
            Error::Full(_) => drop(self.look_at_disks()),
            _ => self.health.stop(error),
        }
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
    /// If that fails, either manifest may be the one on disk. So nothing is removed, and writes stop. A full disk
    /// is the exception: the old manifest is then known to stand, and the checkpoint is owed.
    pub fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.health.check()?;
        let mut result = self.write_manifest();
        if let Err(Error::Full(_)) = result {
            self.room.release();
            result = self.write_manifest();
        }
        self.health.owes_checkpoint.store(result.is_err(), Relaxed);
        result.inspect_err(|error| self.stop_unless_full(error))
    }

    /// Whether a new manifest would free files, or let a restart trust the SSD tier.
    pub fn needs_checkpoint(&self) -> bool {
        let journal = self.cache.ssd().and_then(|ssd| ssd.journal());
        let wanted = LogPosition(self.notes_start.load(Relaxed));
        let frees_notes = self.log.lock().as_ref().is_some_and(|log| log.keeps_before(wanted));
        self.is_checkpoint_urgent() || frees_notes || journal.is_some() && journal != *self.proven_journal.lock()
    }

    /// Whether files wait to be freed, or the last checkpoint found no room.
    pub fn is_checkpoint_urgent(&self) -> bool {
        self.forest.has_retired() || self.health.owes_checkpoint.load(Relaxed)
    }

    fn write_manifest(&self) -> Result<()> {
        // It was chosen for an earlier version than this one, which needs no more of the log than that did.
        let notes_start = LogPosition(self.notes_start.load(Acquire));
        let (version, applied, retired) = self.forest.snapshot();
        let unflushed = version.first_unflushed(applied);
        let log_start = unflushed.min(notes_start);

        // A manifest may not get ahead of the log, or a power cut would have positions used twice.
        self.with_log(|log| self.sync_log(log))?;
        let catalogue_start = self.shelf.catalogue.sync()?;
        let manifest = Manifest {
            database: self.id,
            next_file: self.next_file.load(Relaxed),
            log_start: Some(log_start),
            catalogue_start: Some(catalogue_start),
            commanded: version.commanded,
            cache: self.cache.ssd().and_then(|ssd| ssd.prove(self.is_tended.load(Relaxed))),
            metadata: version.metadata.clone(),
            tables: version.trees.values().map(|tree| table_entry(tree)).collect(),
        };
        self.room.manifest_size.store(manifest.write(&self.shelf.dir)?, Relaxed);
        *self.proven_journal.lock() = manifest.cache.map(|proof| proof.journal);

        let retired = self.forest.take_retired(retired).into_iter().map(|sstable| sstable.id());
        retired.for_each(|id| self.shelf.dir_of(id.is_fast).discard(id.number));
        self.with_log(|log| {
            log.trim_keeping(unflushed, log_start);
            Ok(())
        })?;
        self.shelf.catalogue.reclaim(catalogue_start)
    }
}

fn table_entry(tree: &Tree) -> TableEntry {
    let sstables = tree.sstables.iter().map(|sstable| sstable.id()).collect();
    TableEntry {
        id: tree.id,
        options: tree.options.clone(),
        born: tree.pass.space.born,
        flushed: tree.pass.flushed,
        sstables,
    }
}
