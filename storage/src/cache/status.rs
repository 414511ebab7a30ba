//! What the row cache reports of itself.

use std::sync::atomic::AtomicU64;

use super::forecast::{Forecast, Outcomes};
use crate::cache_options::Admission;
use crate::metrics::Metrics;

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
    /// The size of the SSD tier's segments.
    pub ssd_bytes: u64,
    /// The bytes of those segments that entries use.
    pub ssd_live_bytes: u64,
    /// How much of the SSD tier's full segments no entry uses.
    pub ssd_garbage_bytes: u64,
    /// The memory that the SSD tier's index takes, with the counts behind a read threshold.
    pub ssd_index_bytes: usize,
    /// Why the SSD tier's device is not in use, if it is not.
    pub ssd_failure: Option<String>,
    /// What is left of its write budget, if it has one.
    pub ssd_write_allowance: Option<u64>,
    /// How the SSD tier has done recently, and how other sizes would have.
    pub forecast: Forecast,
}

/// The counts that are read back as well as reported. Hits in RAM are counted by its shards.
#[derive(Default)]
pub(super) struct HitCounters {
    pub ssd_hits: AtomicU64,
    pub misses: AtomicU64,
    pub ssd_wait_micros: AtomicU64,
    pub disk_wait_micros: AtomicU64,
}

impl CacheStatus {
    /// Sets the cache's metrics, from the status and two counts that it does not hold.
    pub(super) fn report(&self, metrics: &Metrics, ram_hit_bytes: u64, ssd_evictions: u64) {
        metrics.ram_hits.absolute(self.reads.ram_hits as u64);
        metrics.ram_hit_bytes.absolute(ram_hit_bytes);
        metrics.ssd_hits.absolute(self.reads.ssd_hits as u64);
        metrics.cache_misses.absolute(self.reads.misses as u64);
        metrics.ssd_evictions.absolute(ssd_evictions);
        metrics.hit_ratio.set(self.forecast.measured.hit_ratio());
        metrics.thrashing.set(self.forecast.thrashing);
        metrics.ram_entries.set(self.ram_entries as f64);
        metrics.ram_bytes.set(self.ram_bytes as f64);
        metrics.ssd_up.set(u8::from(self.ssd_capacity > 0 && self.ssd_failure.is_none()));
        metrics.ssd_entries.set(self.ssd_entries as f64);
        metrics.ssd_capacity.set(self.ssd_capacity as f64);
        metrics.ssd_bytes.set(self.ssd_bytes as f64);
        metrics.ssd_live.set(self.ssd_live_bytes as f64);
        metrics.ssd_garbage.set(self.ssd_garbage_bytes as f64);
        metrics.ssd_index_bytes.set(self.ssd_index_bytes as f64);
        metrics.ssd_allowance.set(self.ssd_write_allowance.map_or(f64::INFINITY, |bytes| bytes as f64));
        for prediction in &self.forecast.predictions {
            let (hit_ratio, wait) = metrics.prediction(prediction.tier.name(), prediction.scale);
            hit_ratio.set(prediction.recent.hit_ratio());
            wait.set(prediction.mean_wait.as_secs_f64());
        }
    }
}
