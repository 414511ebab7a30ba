//! The background threads: one commits, one writes the log out, one flushes, two compact, one tends the disks, one the
//! SSD tier, and one refills that.
//!
//! Two compact so that small files are still merged during a long compaction. Work that fails is retried after a pause.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::health::Health;
use super::shared::Shared;
use crate::error::{AtPath, Error, Result};
use crate::log::Log;
use crate::options::SyncMode;
use crate::signal::Signal;

/// How long an idle thread sleeps if nothing wakes it.
const IDLE: Duration = Duration::from_millis(500);
/// The pause after a failure, which doubles with each further one.
const RETRY: std::ops::Range<Duration> = Duration::from_millis(250)..Duration::from_secs(30);
/// On a busy core, this gives a compaction a third of the time of a thread that serves, so that two of them and a flush
/// do not crowd that one out.
const COMPACTION_NICENESS: i32 = 5;

/// Runs work that changes shared state. If it panics that state is unknown, so writes stop.
pub(super) fn guarded<T>(health: &Health, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
        let cause = "background work panicked";
        health.stop(&cause);
        Err(Error::Stopped(cause.into()))
    })
}

/// Starts the threads, and adds them to `threads`.
pub(super) fn start(shared: &Arc<Shared>, threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let mut spawn = |name: &str, work: fn(&Shared)| {
        let moved = shared.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || work(&moved));
        thread.map(|thread| threads.push(thread)).at(shared.shelf.dir.path())
    };
    spawn("commit", commit)?;
    spawn("log-write-out", write_out_log)?;
    spawn("flush", flush)?;
    spawn("compact", compact)?;
    spawn("compact", compact)?;
    spawn("disks", tend_disks)?;
    spawn("ssd-cache", tend_ssd)?;
    spawn("ssd-refill", refill)?;
    shared.is_tended.store(true, Relaxed);
    Ok(())
}

fn commit(shared: &Shared) {
    let period = match shared.options.sync {
        SyncMode::Group => IDLE,
        SyncMode::Periodic(period) => period.max(Duration::from_millis(1)),
    };
    let (mut synced, mut seen) = (Instant::now(), 0);
    while !shared.health.is_closing() {
        shared.queue.arrival.wait(seen, period.saturating_sub(synced.elapsed()));
        seen = shared.queue.arrival.rings();
        shared.commit();
        if synced.elapsed() >= period {
            // A failure has stopped writes, and the next one is told.
            let _ = shared.with_log(|log| shared.sync_log(log));
            synced = Instant::now();
        }
    }
}

/// Keeps what is unsynced small, so that a sync, during which writes wait, is brief.
fn write_out_log(shared: &Shared) {
    let mut seen = 0;
    while shared.options.sync != SyncMode::Group && !shared.health.is_closing() {
        shared.log_grew.wait(seen, IDLE);
        if std::mem::replace(&mut seen, shared.log_grew.rings()) != seen {
            let write_out = shared.log.lock().as_ref().map(Log::write_out);
            write_out.into_iter().for_each(|write_out| write_out());
        }
    }
}

fn flush(shared: &Shared) {
    let health = &shared.health;
    repeat(shared, "flush", &shared.progress, || record(shared, &health.flush_failure, Shared::flush_what_is_due));
}

fn compact(shared: &Shared) {
    // On Linux this is the thread's own. If it is refused, compaction takes an equal share.
    let _ = rustix::process::nice(COMPACTION_NICENESS);
    let failure = &shared.health.compaction_failure;
    repeat(shared, "compaction", &shared.progress, || record(shared, failure, Shared::compact_what_is_due));
}

fn tend_disks(shared: &Shared) {
    repeat(shared, "preparation of a log segment, or removal of a snapshot,", &shared.room.spares.signal, || {
        Ok(shared.tend_disks()? || shared.album.expire(shared.env.clock.seconds())?)
    });
}

fn tend_ssd(shared: &Shared) {
    if let Some(ssd) = shared.cache.ssd() {
        repeat(shared, "write to the SSD cache", &ssd.signal, || ssd.maintain());
    }
}

fn refill(shared: &Shared) {
    repeat(shared, "refill of the SSD cache", &shared.progress, || {
        shared.cache.tick(shared.env.clock.seconds());
        shared.refill()
    });
}

/// Does one piece of work, and keeps its failure where writers can see it.
fn record(shared: &Shared, failure: &Mutex<Option<Error>>, work: fn(&Shared) -> Result<bool>) -> Result<bool> {
    let result = guarded(&shared.health, || work(shared));
    *failure.lock() = result.as_ref().err().cloned();
    shared.metrics.background_errors.increment(result.is_err().into());
    result
}

/// Calls `work` until the database closes: again at once if it did some, and otherwise when `signal` rings.
fn repeat(shared: &Shared, what: &str, signal: &Signal, work: impl Fn() -> Result<bool>) {
    let mut pause = RETRY.start;
    loop {
        let seen = signal.rings();
        if shared.health.is_closing() {
            return;
        }
        match guarded(&shared.health, &work) {
            Ok(true) => pause = RETRY.start,
            Ok(false) => signal.wait(seen, IDLE),
            Err(Error::Stopped(_)) => return,
            Err(error) => {
                // Room may come at any moment, and looking for it costs nothing.
                let is_full = matches!(error, Error::Full(_));
                if !is_full || pause == RETRY.start {
                    tracing::error!(%error, "a {what} failed, and will be tried again");
                }
                let until = Instant::now() + pause;
                while Instant::now() < until && !shared.health.is_closing() {
                    signal.wait(signal.rings(), RETRY.start);
                }
                pause = if is_full { IDLE } else { RETRY.end.min(2 * pause) };
            }
        }
    }
}
