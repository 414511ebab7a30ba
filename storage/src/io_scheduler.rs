//! Shares the data disk between queries and background work.
//!
//! Queries never wait here. While they are reading from the device, all background work together gets one turn at it
//! for every few of their reads, or for every [`TURN_INTERVAL`] if they are fewer. The interval shrinks as compaction
//! falls behind, since writes are then being slowed. Compaction can also be limited to a rate.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::diagnostics::Histogram;
use crate::health::Health;
use crate::metrics::Metrics;

/// The device counts as in use for this long after a query has read from it.
const CONTENDED_FOR: Duration = Duration::from_secs(1);
/// A turn moves a MiB or two, which takes a spinning disk about 15 ms.
const TURN_INTERVAL: Duration = Duration::from_millis(60);
/// On a device that is fast enough for this many reads within the interval, turns come sooner.
const READS_PER_TURN: u64 = 32;
/// Waits are made in steps of this, so that they notice a change of settings or a stop.
const POLL: Duration = Duration::from_millis(2);

pub(crate) struct IoScheduler {
    /// Without background threads nothing waits, as the caller's thread does all the work.
    has_threads: bool,
    started: Instant,
    query_reads: AtomicU64,
    /// In microseconds since `started`.
    contended_until: AtomicU64,
    /// When the last turn was given, and `query_reads` at that time.
    last_turn: Mutex<(Instant, u64)>,
    /// In percent: how far compaction is behind.
    urgency: AtomicU8,
    /// Zero for no limit.
    bytes_per_second: AtomicU64,
    /// When the bytes that have been read so far are paid for.
    paid_at: Mutex<Instant>,
    /// While there are any, nothing waits for the rate.
    waivers: AtomicU64,
    /// Of the reads for which queries have gone to the device.
    pub read_latency: Histogram,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
}

impl IoScheduler {
    pub fn new(has_threads: bool, health: Arc<Health>, metrics: Arc<Metrics>) -> Self {
        let (started, (query_reads, contended_until, urgency, bytes_per_second)) = (Instant::now(), Default::default());
        let (last_turn, paid_at) = (Mutex::new((started, 0)), Mutex::new(started));
        Self {
            has_threads,
            started,
            query_reads,
            contended_until,
            last_turn,
            urgency,
            bytes_per_second,
            paid_at,
            waivers: AtomicU64::new(0),
            read_latency: Histogram::default(),
            health,
            metrics,
        }
    }

    pub fn set_rate(&self, bytes_per_second: Option<u64>) {
        self.bytes_per_second.store(bytes_per_second.unwrap_or(0), Relaxed);
        *self.paid_at.lock() = Instant::now();
    }

    /// Lifts the rate while `work` runs.
    pub fn without_rate<T>(&self, work: impl FnOnce() -> T) -> T {
        self.waivers.fetch_add(1, Relaxed);
        let outcome = work();
        self.waivers.fetch_sub(1, Relaxed);
        *self.paid_at.lock() = Instant::now();
        outcome
    }

    /// Says how far compaction is behind, from 0 to 1.
    pub fn set_urgency(&self, urgency: f64) {
        self.urgency.store((100.0 * urgency.clamp(0.0, 1.0)) as u8, Relaxed);
    }

    /// Records that a query has had to go to the device.
    pub fn note_query_read(&self) {
        self.query_reads.fetch_add(1, Relaxed);
        self.contended_until.store((self.started.elapsed() + CONTENDED_FOR).as_micros() as u64, Relaxed);
    }

    /// Whether queries are using the device.
    pub fn is_contended(&self) -> bool {
        self.has_threads && (self.started.elapsed().as_micros() as u64) < self.contended_until.load(Relaxed)
    }

    /// Blocks until background work may make one request to the device.
    pub fn wait_for_turn(&self) {
        self.wait_until(|| !self.is_contended() || self.take_turn(Instant::now()));
    }

    fn take_turn(&self, now: Instant) -> bool {
        let (mut last, reads) = (self.last_turn.lock(), self.query_reads.load(Relaxed));
        let interval = TURN_INTERVAL * u32::from(100 - self.urgency.load(Relaxed)) / 100;
        let is_due = now >= last.0 + interval || reads >= last.1 + READS_PER_TURN;
        if is_due {
            *last = (now, reads);
        }
        is_due
    }

    /// Blocks until the rate allows compaction to read this many bytes.
    pub fn wait_for_rate(&self, bytes: usize) {
        let rate = self.bytes_per_second.load(Relaxed);
        if rate > 0 {
            let due = self.charge(bytes, rate, Instant::now());
            let is_lifted = || self.bytes_per_second.load(Relaxed) != rate || self.waivers.load(Relaxed) > 0;
            self.wait_until(|| Instant::now() >= due || is_lifted());
        }
    }

    /// Returns when the earlier bytes are paid for.
    fn charge(&self, bytes: usize, rate: u64, now: Instant) -> Instant {
        let mut paid_at = self.paid_at.lock();
        let due = now.max(*paid_at);
        *paid_at = due + Duration::from_secs_f64(bytes as f64 / rate as f64);
        due
    }

    fn wait_until(&self, is_over: impl Fn() -> bool) {
        if self.has_threads && !is_over() {
            let start = Instant::now();
            while !self.health.is_closing() && !is_over() {
                std::thread::sleep(POLL);
            }
            self.metrics.compaction_wait.record(start.elapsed());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scheduler() -> IoScheduler {
        IoScheduler::new(true, Arc::default(), Arc::new(Metrics::register()))
    }

    /// The turns that are given in six simulated seconds, with so many reads by queries in each millisecond.
    fn turns(io: &IoScheduler, reads: u64) -> usize {
        let is_turn = |&millis: &u64| {
            io.query_reads.fetch_add(reads, Relaxed);
            io.take_turn(io.started + Duration::from_millis(millis))
        };
        (1..=6_000).filter(is_turn).count()
    }

    #[test]
    fn turns_follow_the_interval_the_reads_of_queries_and_the_backlog() {
        assert_eq!(turns(&scheduler(), 0), 100);
        assert_eq!(turns(&scheduler(), 8), 6_000 * 8 / 32);
        let behind = scheduler();
        behind.set_urgency(0.5);
        assert_eq!(turns(&behind, 0), 200);
    }

    #[test]
    fn a_rate_spaces_reads_and_saves_nothing_up_while_idle() {
        let io = scheduler();
        let due = |seconds| io.charge(500, 1_000, io.started + Duration::from_secs(seconds)) - io.started;
        assert_eq!([0, 0, 0, 9, 9].map(due), [0, 500, 1_000, 9_000, 9_500].map(Duration::from_millis));
    }
}
