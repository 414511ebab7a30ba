//! Counts and latencies of a run. Percentiles are right to within 1%.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// A longer wait is recorded as this.
const MAX_NANOS: u64 = 3_600_000_000_000;

/// How long operations took.
#[derive(Clone)]
pub struct LatencyHistogram(Histogram<u64>);

/// Percentiles of latency, in microseconds.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Latency {
    /// The median.
    pub p50: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The longest.
    pub max: f64,
}

impl Default for LatencyHistogram {
    fn default() -> Self {
        Self(Histogram::new_with_max(MAX_NANOS, 2).expect("the bounds are valid"))
    }
}

impl LatencyHistogram {
    /// Records one operation's latency.
    pub fn record(&mut self, wait: Duration) {
        self.0.saturating_record(wait.as_nanos() as u64);
    }

    /// The number of operations, and their percentiles.
    pub fn summary(&self) -> (u64, Latency) {
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(|share| self.0.value_at_quantile(share) as f64 / 1e3);
        (self.0.len(), Latency { p50, p99, p999, max })
    }
}

/// The outcome of a run.
#[derive(Default)]
pub struct RunStats {
    /// Operations that succeeded.
    pub done: u64,
    /// Requests that timed out.
    pub timeouts: u64,
    /// From the first request to the last answer.
    pub elapsed: Duration,
    /// For each whole second, if that was asked for: the operations that ended in it, and their latency.
    pub seconds: Vec<(u64, Latency)>,
    /// The latency of every read, whether it succeeded or timed out.
    pub(super) reads: LatencyHistogram,
    /// The latency of every other operation.
    pub(super) writes: LatencyHistogram,
}

impl RunStats {
    /// Successful operations a second.
    pub fn throughput(&self) -> f64 {
        self.done as f64 / self.elapsed.as_secs_f64()
    }

    /// The latency of all operations.
    pub fn latency(&self) -> Latency {
        let mut all = self.reads.clone();
        all.0 += &self.writes.0;
        all.summary().1
    }

    /// The mean and the 99th percentile of read latency in milliseconds, if there were reads.
    pub fn read_latency(&self) -> Option<(f64, f64)> {
        let (count, latency) = self.reads.summary();
        (count > 0).then(|| (self.reads.0.mean() / 1e6, latency.p99 / 1e3))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_cover_reads_and_writes() {
        let mut stats = RunStats::default();
        (1..=5_000).for_each(|micros| stats.reads.record(Duration::from_micros(micros)));
        (5_001..=9_980).for_each(|micros| stats.writes.record(Duration::from_micros(micros)));
        (0..20).for_each(|_| stats.writes.record(Duration::from_secs(1)));
        let Latency { p50, p99, p999, .. } = stats.latency();
        let (mean, read_p99) = stats.read_latency().unwrap();
        for (found, right) in [(p50, 5_000.0), (p99, 9_900.0), (p999, 1e6), (mean, 2.5), (read_p99, 4.95)] {
            assert!((found / right - 1.0).abs() < 0.01, "{found} is not {right}");
        }
    }
}
