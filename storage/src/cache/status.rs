//! What the row cache reports of itself.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::forecast::Observed;
use super::{Admission, Forecast, Outcomes, RowCache, SsdTier};
use crate::model::Seconds;

/// The state of the row cache.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheStatus {
    /// What became of reads since the start.
    pub reads: Outcomes,
    /// The thresholds of the tables that do not set their own.
    pub admission: Admission,
    /// Entries in the RAM tier.
    pub ram_entries: usize,
    /// The memory that they take.
    pub ram_bytes: usize,
    /// Entries in the SSD tier.
    pub ssd_entries: usize,
    /// The space that the SSD tier may use.
    pub ssd_capacity: u64,
    /// The size of its segments.
    pub ssd_bytes: u64,
    /// How much of them entries use.
    pub ssd_live_bytes: u64,
    /// How much of its full segments no entry uses.
    pub ssd_garbage_bytes: u64,
    /// The memory that its index takes, with the counts behind a read threshold.
    pub ssd_index_bytes: usize,
    /// Why its device is not in use, if it is not.
    pub ssd_failure: Option<String>,
    /// What is left of its write budget, if it has one.
    pub ssd_write_allowance: Option<u64>,
    /// How it has done of late, and how other sizes would have.
    pub forecast: Forecast,
}

/// The counts that are read back as well as reported. Hits in RAM are counted by its shards.
#[derive(Default)]
pub(super) struct HitCounters {
    pub ssd_hits: AtomicU64,
    pub misses: AtomicU64,
    ssd_wait_micros: AtomicU64,
    disk_wait_micros: AtomicU64,
}

impl RowCache {
    /// Notes how long a read waited for the SSD.
    pub fn waited_for_ssd(&self, wait: Duration) {
        self.counters.ssd_wait_micros.fetch_add(wait.as_micros() as u64, Relaxed);
    }

    /// Notes how long a miss waited for the SSTables.
    pub fn waited_for_disk(&self, wait: Duration) {
        self.counters.disk_wait_micros.fetch_add(wait.as_micros() as u64, Relaxed);
    }

    fn observed(&self) -> Observed {
        let counters = &self.counters;
        Observed {
            reads: Outcomes {
                ram_hits: self.ram.usage().hits as f64,
                ssd_hits: counters.ssd_hits.load(Relaxed) as f64,
                misses: counters.misses.load(Relaxed) as f64,
            },
            ssd_wait: counters.ssd_wait_micros.load(Relaxed) as f64 / 1e6,
            disk_wait: counters.disk_wait_micros.load(Relaxed) as f64 / 1e6,
            evictions: self.ssd().map_or(0, SsdTier::evictions) as f64,
        }
    }

    /// Moves the window that "of late" means, when it is due.
    pub fn tick(&self, now: Seconds) {
        self.forecaster.tick(now, self.observed());
    }

    pub fn status(&self) -> CacheStatus {
        let (ram, ssd, observed) =
            (self.ram.usage(), self.ssd().map(SsdTier::status).unwrap_or_default(), self.observed());
        CacheStatus {
            reads: observed.reads,
            admission: *self.admission.lock(),
            ram_entries: ram.entries,
            ram_bytes: ram.bytes,
            ssd_index_bytes: ssd.ssd_index_bytes + self.recent_misses.lock().memory(),
            forecast: self.forecaster.forecast(observed),
            ..ssd
        }
    }

    /// Brings the cache's metrics up to date with its `status`.
    pub fn report(&self, status: &CacheStatus) {
        let metrics = &self.metrics;
        metrics.ram_hits.absolute(status.reads.ram_hits as u64);
        metrics.ram_hit_bytes.absolute(self.ram.usage().hit_bytes);
        metrics.ssd_hits.absolute(status.reads.ssd_hits as u64);
        metrics.cache_misses.absolute(status.reads.misses as u64);
        metrics.ssd_evictions.absolute(self.ssd().map_or(0, SsdTier::evictions));
        metrics.hit_ratio.set(status.forecast.measured.hit_ratio());
        metrics.thrashing.set(status.forecast.thrashing);
        metrics.ram_entries.set(status.ram_entries as f64);
        metrics.ram_bytes.set(status.ram_bytes as f64);
        metrics.ssd_up.set(u8::from(status.ssd_capacity > 0 && status.ssd_failure.is_none()));
        metrics.ssd_entries.set(status.ssd_entries as f64);
        metrics.ssd_capacity.set(status.ssd_capacity as f64);
        metrics.ssd_bytes.set(status.ssd_bytes as f64);
        metrics.ssd_live.set(status.ssd_live_bytes as f64);
        metrics.ssd_garbage.set(status.ssd_garbage_bytes as f64);
        metrics.ssd_index_bytes.set(status.ssd_index_bytes as f64);
        metrics.ssd_allowance.set(status.ssd_write_allowance.map_or(f64::INFINITY, |bytes| bytes as f64));
        for prediction in &status.forecast.predictions {
            let (hit_ratio, wait) = metrics.prediction(prediction.tier.name(), prediction.scale);
            hit_ratio.set(prediction.recent.hit_ratio());
            wait.set(prediction.mean_wait.as_secs_f64());
        }
    }
}
