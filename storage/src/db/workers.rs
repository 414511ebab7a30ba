//! The background threads. Those that commit, flush and compact follow the number of cores. One each writes the log out,
//! watches the disks, loads indexes, scrubs, writes the SSD tier and refills that tier.
//!
//! Work that fails is retried after a pause.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::components::Components;
use crate::cache::RowCache;
use crate::compaction::{self, Compactor};
use crate::env::Clock;
use crate::error::{AtPath, Error, Result};
use crate::flush::{Flusher, Refiller};
use crate::health::Health;
use crate::log::{CommitLog, Pipeline};
use crate::metrics::Metrics;
use crate::options::SyncMode;
use crate::repair::Scrubber;
use crate::segmented_log::Spares;
use crate::signal::Signal;
use crate::snapshot::SnapshotStore;
use crate::sstable::SsTableContext;

/// How long an idle thread sleeps if nothing wakes it.
const IDLE: Duration = Duration::from_millis(500);
/// The pause after a failure, which doubles with each further one.
const RETRY: std::ops::Range<Duration> = Duration::from_millis(250)..Duration::from_secs(30);
/// On a busy core, this gives a compaction a third of the time of a thread that serves, so that two of them and a flush
/// do not crowd that one out. At equal priority, the worst p99 under sustained writes is two to six times as high.
const COMPACTION_NICENESS: i32 = 5;

/// Starts the threads, and adds them to `threads`. Each is given only the components that it drives.
pub(super) fn start(parts: &Components, threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let mut spawn = |name: &str, work: Box<dyn FnOnce(&Worker) + Send>| {
        let worker = Worker {
            sync_mode: parts.options.sync,
            health: parts.health.clone(),
            progress: parts.progress.clone(),
            clock: parts.env.clock.clone(),
            metrics: parts.metrics.clone(),
        };
        let thread = thread::Builder::new().name(name.into()).spawn(move || work(&worker));
        thread.map(|thread| threads.push(thread)).at(parts.context.dir.path())
    };
    for (pipeline, log) in vec![(parts.pipeline.clone(), parts.log.clone()); commit_threads(parts.options.sync)] {
        spawn("commit", Box::new(move |worker| worker.commit(&pipeline, &log)))?;
    }
    let log = parts.log.clone();
    spawn("log-write-out", Box::new(move |worker| worker.write_out_log(&log)))?;
    for flusher in vec![parts.flusher.clone(); flush_threads()] {
        spawn("flush", Box::new(move |worker| worker.flush(&flusher)))?;
    }
    for compactor in vec![parts.compactor.clone(); compaction::max_threads()] {
        spawn("compact", Box::new(move |worker| worker.compact(&compactor)))?;
    }
    let loader = parts.index_loader.clone();
    spawn(
        "index-load",
        Box::new(move |worker| worker.repeat("load of an index", &worker.progress, || Ok(loader.step()))),
    )?;
    let scrubber = parts.scrubber.clone();
    spawn("scrub", Box::new(move |worker| worker.scrub(&scrubber)))?;
    let context = parts.context.clone();
    let (log, spares, snapshots) =
        (parts.log.clone(), parts.free_space.spares.clone(), parts.snapshotter.store.clone());
    spawn("disks", Box::new(move |worker| worker.maintain_disks(&log, &spares, &snapshots, &context)))?;
    let cache = parts.cache.clone();
    spawn("ssd-cache", Box::new(move |worker| worker.maintain_ssd(&cache)))?;
    let (flusher, cache) = (parts.flusher.clone(), parts.cache.clone());
    spawn("ssd-refill", Box::new(move |worker| worker.refill(&flusher.refiller, &cache)))?;
    parts.checkpointer.set_has_ssd_thread(true);
    Ok(())
}

pub(super) fn flush_threads() -> usize {
    (compaction::max_threads() / 4).max(2)
}

/// Where every write is synced, one thread appends and syncs a frame while the others apply earlier ones. Otherwise the
/// writers' own threads do nearly all of the work.
fn commit_threads(sync: SyncMode) -> usize {
    match thread::available_parallelism().map_or(1, usize::from) {
        cores @ 2.. if sync == SyncMode::Group => (cores / 4).clamp(2, 4),
        _ => 1,
    }
}

/// Refuses further writes, and wakes and joins the threads.
pub(super) fn stop(parts: &Components, threads: &Mutex<Vec<JoinHandle<()>>>) {
    parts.health.begin_closing();
    parts.pipeline.queue.close();
    parts.progress.notify();
    parts.log.grew.notify();
    parts.free_space.spares.signal.notify();
    parts.cache.ssd().inspect(|ssd| ssd.signal.notify());
    threads.lock().drain(..).for_each(|thread| drop(thread.join()));
    parts.checkpointer.set_has_ssd_thread(false);
}

/// What every background thread needs to wait, retry and report.
struct Worker {
    sync_mode: SyncMode,
    health: Arc<Health>,
    progress: Arc<Signal>,
    clock: Arc<dyn Clock>,
    metrics: Arc<Metrics>,
}

impl Worker {
    fn commit(&self, pipeline: &Pipeline, log: &CommitLog) {
        let period = match self.sync_mode {
            SyncMode::Group => IDLE,
            SyncMode::Periodic(period) => period.max(Duration::from_millis(1)),
        };
        let (mut synced, mut seen) = (Instant::now(), 0);
        while !self.health.is_closing() {
            pipeline.queue.arrival.wait(seen, period.saturating_sub(synced.elapsed()));
            seen = pipeline.queue.arrival.epoch();
            pipeline.commit_queued();
            if synced.elapsed() >= period {
                // A failure stops writes, and the next write reports it.
                let _ = log.sync();
                synced = Instant::now();
            }
        }
    }

    /// Keeps what is unsynced small, so that a sync, during which writes wait, is brief.
    fn write_out_log(&self, log: &CommitLog) {
        let mut seen = 0;
        while self.sync_mode != SyncMode::Group && !self.health.is_closing() {
            log.grew.wait(seen, IDLE);
            if std::mem::replace(&mut seen, log.grew.epoch()) != seen {
                log.write_out();
            }
        }
    }

    fn flush(&self, flusher: &Flusher) {
        self.repeat("flush", &self.progress, || {
            let result = self.count_failure(|| flusher.flush_if_due());
            // Writers look at this. A thread that finds nothing to do says nothing of another's flush.
            if !matches!(result, Ok(false)) || !flusher.claims.is_busy.load(Relaxed) {
                *self.health.flush_failure.lock() = result.as_ref().err().cloned();
            }
            result
        });
    }

    fn compact(&self, compactor: &Compactor) {
        // On Linux, niceness is per thread. If the call is refused, compaction takes an equal share.
        let _ = rustix::process::nice(COMPACTION_NICENESS);
        self.repeat("compaction", &self.progress, || self.count_failure(|| compactor.compact_if_due()));
    }

    fn scrub(&self, scrubber: &Scrubber) {
        let _ = rustix::process::nice(COMPACTION_NICENESS);
        self.repeat("scrub", &self.progress, || scrubber.step());
    }

    fn maintain_disks(&self, log: &CommitLog, spares: &Spares, snapshots: &SnapshotStore, context: &SsTableContext) {
        self.repeat("preparation of a log segment, or removal of a snapshot,", &spares.signal, || {
            let has_obsolete = context.remove_some_obsolete();
            Ok(log.maintain(&*self.clock)? || snapshots.expire(self.clock.seconds())? || has_obsolete)
        });
    }

    fn maintain_ssd(&self, cache: &RowCache) {
        if let Some(ssd) = cache.ssd() {
            self.repeat("write to the SSD cache", &ssd.signal, || ssd.maintain());
        }
    }

    fn refill(&self, refiller: &Refiller, cache: &RowCache) {
        self.repeat("refill of the SSD cache", &self.progress, || {
            cache.tick(self.clock.seconds());
            refiller.refill()
        });
    }

    fn count_failure(&self, work: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let result = self.health.stop_on_panic(work);
        self.metrics.background_errors.increment(result.is_err().into());
        result
    }

    /// Calls `work` until the database closes: again at once if it did some, and otherwise when `signal` is notified.
    fn repeat(&self, what: &str, signal: &Signal, work: impl Fn() -> Result<bool>) {
        let mut pause = RETRY.start;
        loop {
            let seen = signal.epoch();
            if self.health.is_closing() {
                return;
            }
            match self.health.stop_on_panic(&work) {
                Ok(true) => pause = RETRY.start,
                Ok(false) => signal.wait(seen, IDLE),
                Err(Error::Stopped(_)) => return,
                Err(error) => {
                    // Disk space may be freed at any moment, and checking for it costs nothing.
                    let is_full = matches!(error, Error::Full(_));
                    if !is_full || pause == RETRY.start {
                        tracing::error!(%error, "a {what} failed, and will be tried again");
                    }
                    let until = Instant::now() + pause;
                    while Instant::now() < until && !self.health.is_closing() {
                        signal.wait(signal.epoch(), RETRY.start);
                    }
                    pause = if is_full { IDLE } else { RETRY.end.min(2 * pause) };
                }
            }
        }
    }
}
