//! The one write path: lock, wait for memory, append, sync, apply. [`Pipeline::commit`] does it for every record.
//!
//! Records reach it from two [`Source`]s. For either, a caller first tries [`Pipeline::try_lock`], which gives up if
//! anything would block, and so commits on its own thread without two thread hops. Otherwise a thread that may block
//! takes [`Pipeline::lock`]. Writers take turns only at the log, and apply their mutations side by side.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::commit_log::{CommitLog, LockedLog};
use super::queue::{Queue, Ticket};
use super::throttle::Throttle;
use crate::diagnostics::{Profile, Wait};
use crate::env::Clock;
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::metrics::Metrics;
use crate::model::Timestamp;
use crate::mutation::Mutation;
use crate::options::{Options, SyncMode};
use crate::record::Record;
use crate::segmented_log::{Frame, LogOffset};
use crate::signal::Signal;
use crate::tree::VersionSet;

/// Memory that readers hold is freed without a signal, so a stalled commit also checks this often.
const STALL_POLL: Duration = Duration::from_millis(5);
/// A larger group would keep a writer's thread from its other work for too long.
const MAX_INLINE_COMMIT: usize = 256 << 10;
/// How many times a writer spins for the log, which another holds for some microseconds, before it gives up.
const SPINS: usize = 2_000;
/// While flushes or compactions are freeing disk space, a write waits for that so many times, for so many microseconds.
const SPACE_WAITS: (usize, Timestamp) = (100, 10_000);

/// Does one flush, and any compaction that is far behind, on the writer's thread
/// in a database that has no background threads.
pub(crate) type InlineFlush = Box<dyn Fn() -> Result<bool> + Send + Sync>;

/// Where records come from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// The writers of a standalone node. With [`SyncMode::Group`] their records are synced before they are applied, so
    /// no reader sees a write that a crash could take back.
    Queue,
    /// The Raft logs of a cluster's node, which sync later. What their records apply is already safe on a majority.
    Direct,
}

/// Held while a frame is appended.
struct LogGuard<'a> {
    committing: MutexGuard<'a, ()>,
    /// Taken in advance by a caller that must not block. A caller that may takes it after waiting for memory.
    log: Option<LockedLog<'a>>,
}

/// Commits records. Its fields are set once, when the database is opened.
pub(crate) struct Pipeline {
    pub queue: Queue,
    /// Held from taking records until their `ApplyGuard` is taken, so positions are admitted in order.
    pub committing: Mutex<()>,
    /// `None` if there are background threads.
    pub inline_flush: Option<InlineFlush>,
    pub is_flushing: Arc<AtomicBool>,
    pub throttle: Arc<Throttle>,
    pub clock: Arc<dyn Clock>,
    pub log: Arc<CommitLog>,
    pub versions: Arc<VersionSet>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
    pub progress: Arc<Signal>,
    pub options: Arc<Options>,
    pub metrics: Arc<Metrics>,
}

impl Pipeline {
    /// Queues a record, and waits until it is committed. `guard` is dropped then, even if the future is dropped before.
    pub async fn submit(&self, record: Record, guard: Option<Box<dyn Send>>) -> Result<()> {
        if let Record::Mutation(mutation) = &record {
            match (mutation.encoded().len(), self.options.max_mutation_size) {
                (0, _) => return Ok(()),
                (size, limit) if size > limit => return Err(Error::TooLarge { size, limit }),
                _ => self.admit(mutation).await?,
            }
        } else {
            self.free_space.release_for_command();
        }
        let ticket = self.queue.push(record, guard).await?;
        let outcome = &ticket.outcome;
        if self.options.background {
            let handover = Handover(&self.queue, &ticket);
            // Pipelined writes are all queued before any is polled again, so they make one group.
            yield_once().await;
            if outcome.initialized() || self.try_commit_group(&ticket).is_some() {
                std::mem::forget(handover);
            }
        } else {
            self.commit_queued();
        }
        match outcome.get() {
            Some(result) => result.clone(),
            None => outcome.wait().await.clone(),
        }
    }

    /// Delays a write as the backlog calls for, and fails if a disk is too full for it.
    #[inline]
    pub async fn admit(&self, mutation: &Mutation) -> Result<()> {
        if self.options.background
            && (self.throttle.has_backlog() || self.pressure() > 0.0 || self.free_space.is_short())
        {
            Box::pin(self.delay(mutation)).await;
        }
        self.free_space.check()
    }

    async fn delay(&self, mutation: &Mutation) {
        let (start, _wait) = (self.clock.now(), Profile::wait(Wait::Throttle));
        let delay = self.throttle.delay(mutation.tables(), mutation.encoded().len(), self.pressure(), start);
        if delay > 0 {
            self.metrics.write_delay.record(Duration::from_micros(delay.unsigned_abs()));
            self.clock.wait_until(start + delay).await;
        }
        let is_flush_coming = || self.versions.memtable_bytes() > 0 && self.health.flush_failure.lock().is_none();
        for _ in 0..SPACE_WAITS.0 {
            if self.free_space.check().is_ok() || !(self.free_space.is_reclaiming() || is_flush_coming()) {
                break;
            }
            self.clock.wait_until(self.clock.now() + SPACE_WAITS.1).await;
        }
    }

    /// How near the memtables, the log or the disk are to stopping writes, from 0 to 1.
    #[inline]
    pub fn pressure(&self) -> f64 {
        let [memory, log, disk] = self.pressures();
        memory.max(log).max(disk)
    }

    /// The pressures of the memtables, the log and the disk. The first two begin at three quarters of their limits.
    #[inline]
    pub fn pressures(&self) -> [f64; 3] {
        let of = |used: u64, limit: u64| match used.saturating_sub(limit - limit / 4) {
            0 => 0.0,
            over => (4.0 * over as f64 / limit as f64).min(1.0),
        };
        let memory = of(self.versions.memtable_bytes() as u64, self.options.memtable_size as u64);
        [memory, of(self.log.size(), self.log.capacity()), self.free_space.pressure()]
    }

    /// Commits all queued groups as one frame. Blocks.
    pub fn commit_queued(&self) {
        let guard = self.lock();
        let mut groups = self.queue.take_all();
        if groups.is_empty() {
            return;
        }
        let size = groups.iter().map(|group| group.size).sum();
        let records: Vec<_> = groups.iter_mut().flat_map(|group| std::mem::take(&mut group.records)).collect();
        let result = self.commit(guard, &records, size, Source::Queue).map(drop);
        groups.into_iter().for_each(|group| self.queue.finish(group, result.clone()));
    }

    /// Commits the caller's own group, unless that would block.
    fn try_commit_group(&self, ticket: &Arc<Ticket>) -> Option<()> {
        (self.options.sync != SyncMode::Group && ticket.may_commit_inline()).then_some(())?;
        (0..SPINS).take_while(|_| self.committing.is_locked()).for_each(|_| std::hint::spin_loop());
        let (guard, limit) = self.try_lock()?;
        let group = self.queue.take(ticket, limit)?;
        let result = self.commit(guard, &group.records, group.size, Source::Queue).map(drop);
        self.queue.finish(group, result);
        Some(())
    }

    /// Commits records without queueing or syncing them. Blocks.
    pub fn commit_direct(&self, records: &[Record]) -> Result<LogOffset> {
        let (size, guard) = (records.iter().map(Record::size).sum(), self.lock());
        if has_commands(records) {
            self.free_space.release_for_command();
        }
        self.commit(guard, records, size, Source::Direct)
    }

    /// Like [`Pipeline::commit_direct`], unless that would block.
    pub fn try_commit_direct(&self, records: &[Record]) -> Option<Result<LogOffset>> {
        let size = records.iter().map(Record::size).sum();
        let (guard, _) = self.try_lock().filter(|&(_, limit)| size <= limit && !has_commands(records))?;
        Some(self.commit(guard, records, size, Source::Direct))
    }

    fn lock(&self) -> LogGuard<'_> {
        LogGuard { committing: self.committing.lock(), log: None }
    }

    /// The locks if they are free, and how many bytes can then be committed without waiting for memory or the device.
    fn try_lock(&self) -> Option<(LogGuard<'_>, usize)> {
        (!self.is_full()).then_some(())?;
        let (committing, log) = (self.committing.try_lock()?, self.log.try_lock()?);
        let limit = MAX_INLINE_COMMIT.min(log.as_ref()?.room() as usize);
        Some((LogGuard { committing, log: Some(log) }, limit))
    }

    /// Logs records of this total `size` as one frame, and applies them.
    fn commit(&self, guard: LogGuard<'_>, records: &[Record], size: usize, source: Source) -> Result<LogOffset> {
        let LogGuard { committing, log } = guard;
        self.health.stop_on_panic(|| {
            // Queued commands take no memory, and dropping a table must be possible when the disk is full.
            if log.is_none() && (size > 0 || source == Source::Direct) {
                self.wait_for_memory()?;
            }
            let log = log.unwrap_or_else(|| self.log.lock());
            self.health.check()?;

            let (mut frame, mut time) =
                (Frame::with_capacity(size), (source == Source::Queue).then(|| self.clock.now()));
            records.iter().for_each(|record| record.add_to(&mut frame, time.take()));
            let syncs = source == Source::Queue && self.options.sync == SyncMode::Group;
            let (first, offset) = self.log.append(log, frame, syncs)?;
            self.metrics.log_records.increment(records.len() as u64);
            self.metrics.log_written.increment(size as u64);

            if records.iter().all(|record| matches!(record, Record::Mutation(_))) {
                let applying = self.versions.begin_apply(first, records);
                drop(committing);
                applying.apply();
            } else {
                self.versions.apply(first, records);
            }
            self.wake_flusher();
            Ok(offset)
        })
    }

    fn wake_flusher(&self) {
        let is_due = self.versions.memtable_bytes() as u64
            > self.free_space.limit(self.options.flush_threshold() as u64)
            || self.log.needs_trim()
            || self.versions.frees_files();
        // The flusher looks again after each flush, so there is no need to wake everyone meanwhile.
        if is_due && !self.is_flushing.load(Relaxed) {
            self.progress.notify();
        }
    }

    fn is_full(&self) -> bool {
        self.versions.memtable_bytes() > self.options.memtable_size || self.log.is_full()
    }

    /// Back-pressure: holds writes while the memtables or the log are at their limit.
    fn wait_for_memory(&self) -> Result<()> {
        if !self.is_full() {
            return Ok(());
        }
        self.metrics.write_stalls.increment(1);
        if let Some(flush) = &self.inline_flush {
            return flush().map(drop).map_err(|cause| cannot_flush(&cause));
        }
        self.progress.notify();
        loop {
            let seen = self.progress.epoch();
            if !self.is_full() {
                return Ok(());
            } else if self.health.is_closing() {
                return Err(Error::closed());
            } else if let Some(cause) = &*self.health.flush_failure.lock() {
                return Err(cannot_flush(cause));
            }
            self.health.check()?;
            self.progress.wait(seen, STALL_POLL);
        }
    }
}

/// Leaves a write to the commit thread when dropped, as when its writer's future is dropped before it commits.
struct Handover<'a>(&'a Queue, &'a Ticket);

impl Drop for Handover<'_> {
    fn drop(&mut self) {
        self.0.hand_over(self.1);
    }
}

fn has_commands(records: &[Record]) -> bool {
    records.iter().any(|record| matches!(record, Record::Command(_)))
}

/// Lets the caller's other futures run. Unlike a runtime's own yield, it does not send the task to the back of a queue.
async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn cannot_flush(cause: &Error) -> Error {
    match cause {
        Error::Full(_) => cause.clone(),
        _ => Error::Stopped(format!("the memtables are full and cannot be flushed: {cause}").into()),
    }
}
