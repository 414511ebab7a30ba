//! Measures what can keep reads from the SSD tier, and names the cause in the log when it lasts.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::env::Clock;
use crate::metrics::Metrics;
use crate::model::Seconds;

/// What takes longer is a stall.
const STALL: Duration = Duration::from_secs(1);
/// The least time between two warnings of one cause.
const WARNING_INTERVAL: Seconds = 30;
/// One read in this many goes in the histogram, whose samples all threads queue in shared memory.
const READ_SAMPLING: u8 = 32;

/// Why an entry is not taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cache) enum Refusal {
    /// The device has failed.
    Down,
    /// The device has not written the buffers.
    Behind,
    /// Too many entries wait for a manifest that has a purge.
    Purge,
    /// The daily write budget is spent.
    Budget,
    /// No segment is free.
    Full,
    /// A flush that may have the entry's key began after its read did.
    Flush,
}

/// What is timed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cache) enum Step {
    Read,
    Miss,
    Write,
    Sync,
    Collection,
    Checkpoint,
    Invalidation,
}

pub(in crate::cache) struct Stalls {
    clock: Arc<dyn Clock>,
    metrics: Arc<Metrics>,
    /// For each cause, the first and last of the latest consecutive seconds with a refusal.
    refusals: [Mutex<Option<(Seconds, Seconds)>>; Refusal::Flush as usize + 1],
    /// When each cause was last warned of.
    warned: Mutex<Vec<(&'static str, Seconds)>>,
}

impl Stalls {
    pub fn new(clock: Arc<dyn Clock>, metrics: Arc<Metrics>) -> Self {
        Self { clock, metrics, refusals: Default::default(), warned: Mutex::default() }
    }

    /// Counts this second as one in which entries were refused. Returns whether it warned.
    pub fn note_refusal(&self, refusal: Refusal) -> bool {
        let (now, mut run) = (self.clock.seconds(), self.refusals[refusal as usize].lock());
        let first = match *run {
            Some((_, last)) if (last - 1..=last).contains(&now) => return false,
            Some((first, last)) if last + 1 == now => first,
            _ => now,
        };
        *run = Some((first, now));
        drop(run);
        let metrics = &self.metrics;
        let (seconds, cause) = match refusal {
            Refusal::Down => (&metrics.refusing_down, "the SSD tier takes no entries, as its device has failed"),
            Refusal::Behind => (&metrics.refusing_behind, "the SSD tier skips entries, as its device is behind"),
            Refusal::Purge => (&metrics.refusing_purge, "the SSD tier skips entries until a manifest has a purge"),
            Refusal::Budget => (&metrics.refusing_budget, "the SSD tier skips entries, as its write budget is spent"),
            Refusal::Full => (&metrics.refusing_full, "the SSD tier skips entries, as it has no free segment"),
            Refusal::Flush => (&metrics.refusing_flush, "misses are not cached, as flushes overtake them"),
        };
        seconds.increment(1);
        // A state that lasts is named ever more seldom.
        let lasted = now.abs_diff(first);
        lasted.is_power_of_two() && self.warn(cause, Duration::from_secs(lasted))
    }

    /// Records how long a step took.
    pub fn record(&self, step: Step, took: Duration) {
        thread_local!(static READS: Cell<[u8; 2]> = const { Cell::new([0; 2]) });
        let is_sampled = |kind: usize| {
            let mut reads = READS.get();
            reads[kind] = (reads[kind] + 1) % READ_SAMPLING;
            READS.set(reads);
            reads[kind] == 1
        };
        let histogram = match step {
            Step::Read => is_sampled(0).then_some(&self.metrics.ssd_read_time),
            Step::Miss => is_sampled(1).then_some(&self.metrics.miss_time),
            Step::Write => Some(&self.metrics.ssd_write_time),
            Step::Sync => Some(&self.metrics.ssd_sync_time),
            Step::Collection => Some(&self.metrics.ssd_collection_time),
            Step::Checkpoint => Some(&self.metrics.ssd_checkpoint_time),
            Step::Invalidation => Some(&self.metrics.ssd_invalidation_time),
        };
        histogram.inspect(|histogram| histogram.record(took));
    }

    /// Warns if a step has held up other work for long. Returns whether it did.
    pub fn check(&self, step: Step, took: Duration) -> bool {
        let cause = match step {
            Step::Read => "a read waited for the SSD tier's device",
            Step::Miss => "a miss waited for the SSTables; misses may fill the clients' requests in flight",
            Step::Write => "a write to the SSD tier's device was slow",
            Step::Sync => "a sync of the SSD tier's segments and journal was slow",
            Step::Collection => "the SSD tier wrote nothing while it made room",
            Step::Checkpoint => "the SSD tier wrote no entries while it made a checkpoint",
            Step::Invalidation => "a flush was slow to update the cache",
        };
        self.warn(cause, took)
    }

    /// Records and checks a step that holds up other work throughout.
    pub fn note(&self, step: Step, took: Duration) {
        self.record(step, took);
        self.check(step, took);
    }

    pub fn time<R>(&self, step: Step, work: impl FnOnce() -> R) -> R {
        let (start, result) = (Instant::now(), work());
        self.note(step, start.elapsed());
        result
    }

    fn warn(&self, cause: &'static str, lasted: Duration) -> bool {
        if lasted <= STALL {
            return false;
        }
        let (now, mut warned) = (self.clock.seconds(), self.warned.lock());
        warned.retain(|&(_, at)| (at..at + WARNING_INTERVAL).contains(&now));
        if warned.iter().any(|&(other, _)| other == cause) {
            return false;
        }
        warned.push((cause, now));
        drop(warned);
        tracing::warn!(cause, seconds = lasted.as_secs_f64(), "the row cache has stalled");
        true
    }
}
