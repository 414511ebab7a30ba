//! The metrics of the CQL port.
//!
//! Recording a request is two additions to counters that belong to the calling thread, so cores do not contend and
//! memory is fixed. A scrape adds the threads' counters up.

use std::fmt;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use serde::{Deserialize, Serialize};

/// The upper bounds of the latency buckets. One more bucket has no bound.
const BOUND_MICROS: [u64; 19] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

/// Threads beyond this many share stripes, which is slower but still correct.
const STRIPES: usize = 64;

/// The protocol's error codes that a node sends, with their labels.
const ERRORS: [(i32, &str); 17] = [
    (0x0000, "server"),
    (0x000A, "protocol"),
    (0x0100, "bad_credentials"),
    (0x1000, "unavailable"),
    (0x1001, "overloaded"),
    (0x1003, "truncate"),
    (0x1100, "write_timeout"),
    (0x1200, "read_timeout"),
    (0x1300, "read_failure"),
    (0x1400, "function_failure"),
    (0x1500, "write_failure"),
    (0x2000, "syntax"),
    (0x2100, "unauthorized"),
    (0x2200, "invalid"),
    (0x2300, "config"),
    (0x2400, "already_exists"),
    (0x2500, "unprepared"),
];

/// The errors that are no fault of the request.
const FAILURES: [&str; 8] = [
    "server",
    "unavailable",
    "overloaded",
    "truncate",
    "write_timeout",
    "read_timeout",
    "read_failure",
    "write_failure",
];

/// The requests since the start, or over some time.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct RequestTotals {
    /// How many fell in each bucket of latency.
    buckets: [u64; BOUND_MICROS.len() + 1],
    /// Those that got an error through no fault of their own.
    pub failed: u64,
    /// Those that got another error.
    pub refused: u64,
}

/// What requests are counted by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Query,
    Prepare,
    Execute,
    /// An EXECUTE that was answered from RAM, straight into the output buffer.
    ExecuteCached,
    Batch,
    /// OPTIONS, STARTUP, REGISTER, and whatever could not be decoded.
    Other,
}

/// In the order of [`RequestKind`].
const KINDS: [&str; 6] = ["query", "prepare", "execute", "execute_cached", "batch", "other"];

#[derive(Default)]
struct Histogram {
    buckets: [AtomicU64; BOUND_MICROS.len() + 1],
    nanos: AtomicU64,
}

/// Aligned so that no two stripes share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Stripe([Histogram; KINDS.len()]);

/// Counts connections, requests and errors. It displays as the Prometheus text of its own histograms.
pub struct RequestMetrics {
    stripes: Vec<Stripe>,
    errors: [(i32, Counter, AtomicU64); ERRORS.len()],
    connections: (AtomicUsize, Gauge),
    pub refused_connections: Counter,
    pub stalled_connections: Counter,
    pub shed_requests: Counter,
}

impl Default for RequestMetrics {
    fn default() -> Self {
        describe_counter!("terrace_request_errors_total", "Requests answered with an error, by the protocol's code.");
        describe_gauge!("terrace_connections", "Open CQL connections.");
        describe_counter!("terrace_connections_refused_total", "Connections closed for limits.max_connections.");
        describe_counter!("terrace_connections_stalled_total", "Connections closed for limits.stall_timeout.");
        describe_counter!(
            "terrace_requests_shed_total",
            "Requests answered with Overloaded in place of waiting for room."
        );
        Self {
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            errors: ERRORS
                .map(|(code, label)| (code, counter!("terrace_request_errors_total", "code" => label), 0.into())),
            connections: (AtomicUsize::new(0), gauge!("terrace_connections")),
            refused_connections: counter!("terrace_connections_refused_total"),
            stalled_connections: counter!("terrace_connections_stalled_total"),
            shed_requests: counter!("terrace_requests_shed_total"),
        }
    }
}

impl RequestMetrics {
    /// Counts a request that has been answered, with an error or not.
    #[inline]
    pub fn record(&self, kind: RequestKind, latency: Duration) {
        self.record_many(kind, latency, 1);
    }

    /// Counts several requests that each took `latency`.
    #[inline]
    pub fn record_many(&self, kind: RequestKind, latency: Duration, count: u64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);

        let nanos = latency.as_nanos() as u64;
        let histogram = &self.stripes[STRIPE.with(|stripe| *stripe)].0[kind as usize];
        let bucket = BOUND_MICROS.partition_point(|bound| bound * 1000 < nanos);
        histogram.buckets[bucket].fetch_add(count, Relaxed);
        histogram.nanos.fetch_add(nanos.wrapping_mul(count), Relaxed);
    }

    /// How many connections are open.
    #[inline]
    pub fn connections(&self) -> usize {
        self.connections.0.load(Relaxed)
    }

    pub fn set_connections(&self, count: usize) {
        self.connections.0.store(count, Relaxed);
        self.connections.1.set(count as f64);
    }

    /// Counts an error with this code of the protocol.
    pub fn record_error(&self, code: i32) {
        if let Some((_, counter, count)) = self.errors.iter().find(|(known, ..)| *known == code) {
            counter.increment(1);
            count.fetch_add(1, Relaxed);
        }
    }

    pub fn totals(&self) -> RequestTotals {
        let histograms = || self.stripes.iter().flat_map(|stripe| &stripe.0);
        let errors = |is_failure: bool| {
            let all = ERRORS.iter().zip(&self.errors).filter(|((_, label), _)| FAILURES.contains(label) == is_failure);
            all.map(|(_, (.., count))| count.load(Relaxed)).sum()
        };
        let buckets = std::array::from_fn(|bucket| histograms().map(|it| it.buckets[bucket].load(Relaxed)).sum());
        RequestTotals { buckets, failed: errors(true), refused: errors(false) }
    }
}

impl RequestTotals {
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Combines each count with the same of `other`.
    pub fn combine(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            buckets: std::array::from_fn(|bucket| combine(self.buckets[bucket], other.buckets[bucket])),
            failed: combine(self.failed, other.failed),
            refused: combine(self.refused, other.refused),
        }
    }

    /// The 99th percentile in seconds, interpolated as Prometheus does. `None` without requests.
    pub fn p99(&self) -> Option<f64> {
        let (mut rank, mut lower) = (0.99 * Some(self.count()).filter(|&count| count > 0)? as f64, 0.0);
        for (count, upper) in self.buckets.map(|count| count as f64).into_iter().zip(BOUND_MICROS.map(|it| it as f64)) {
            if rank <= count {
                return Some((lower + (upper - lower) * rank / count) / 1e6);
            }
            (rank, lower) = (rank - count, upper);
        }
        Some(lower / 1e6)
    }
}

impl fmt::Display for RequestMetrics {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DURATION: &str = "terrace_request_duration_seconds";
        const TOTAL: &str = "terrace_requests_total";

        super::heading(out, DURATION, "histogram", "Time from reading a request to queueing its response.")?;
        let mut counts = [0; KINDS.len()];
        for (index, (kind, count)) in KINDS.iter().zip(&mut counts).enumerate() {
            let histograms = || self.stripes.iter().map(|stripe| &stripe.0[index]);
            let bounds = BOUND_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
            for (bucket, bound) in bounds.enumerate() {
                *count += histograms().map(|histogram| histogram.buckets[bucket].load(Relaxed)).sum::<u64>();
                writeln!(out, "{DURATION}_bucket{{kind=\"{kind}\",le=\"{bound}\"}} {count}")?;
            }
            let nanos: f64 = histograms().map(|histogram| histogram.nanos.load(Relaxed) as f64).sum();
            writeln!(out, "{DURATION}_sum{{kind=\"{kind}\"}} {}", nanos / 1e9)?;
            writeln!(out, "{DURATION}_count{{kind=\"{kind}\"}} {count}")?;
        }

        super::heading(out, TOTAL, "counter", "Requests answered, errors included.")?;
        KINDS.iter().zip(counts).try_for_each(|(kind, count)| writeln!(out, "{TOTAL}{{kind=\"{kind}\"}} {count}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_inclusive_and_summed_over_threads() {
        let metrics = RequestMetrics::default();
        std::thread::scope(|scope| {
            for micros in [1_000, 1_001, 60_000_000] {
                let metrics = &metrics;
                scope.spawn(move || metrics.record(RequestKind::Batch, Duration::from_micros(micros)));
            }
        });
        let text = metrics.to_string();
        for line in [
            r#"terrace_request_duration_seconds_bucket{kind="batch",le="0.0005"} 0"#,
            r#"terrace_request_duration_seconds_bucket{kind="batch",le="0.001"} 1"#,
            r#"terrace_request_duration_seconds_bucket{kind="batch",le="10"} 2"#,
            r#"terrace_request_duration_seconds_bucket{kind="batch",le="+Inf"} 3"#,
            r#"terrace_request_duration_seconds_sum{kind="batch"} 60.002001"#,
            r#"terrace_requests_total{kind="batch"} 3"#,
            r#"terrace_requests_total{kind="query"} 0"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line}");
        }
    }
}
