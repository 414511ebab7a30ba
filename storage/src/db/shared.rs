//! The state that a database's handles and threads share.
//!
//! Locks are taken in this order: `committing` or `flushing`, `checkpointing`, `log`, then those of the [`Forest`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::compaction::Claims;
use super::flights::Flights;
use super::forest::Forest;
use super::health::Health;
use super::queue::Queue;
use super::refill::RefillJob;
use super::snapshot::Album;
use super::space::Room;
use super::tasks::Tasks;
use crate::cache::RowCache;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::log::{Log, LogFiles};
use crate::memory_budget::MemoryBudget;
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
    pub read_memory: Arc<MemoryBudget>,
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
    /// Held from taking a group of writes until it has its turn in the forest.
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

    pub fn stop_unless_full(&self, error: &Error) {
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
}
