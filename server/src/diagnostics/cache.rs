//! The row cache's part of the status.

use serde::{Deserialize, Serialize};
use terrace_storage::{CacheStatus, Outcomes};

/// Above this many evictions for each read, rows leave the SSD tier before most are read again.
const THRASHING: f64 = 0.5;

/// The state of the row cache. "Recent" is the last minute or two.
#[derive(Deserialize, Serialize)]
pub struct Cache {
    pub ram: Tier,
    pub ssd: Tier,
    /// Why the SSD tier's device is not in use, if it is not.
    pub ssd_failure: Option<String>,
    pub ssd_write_allowance_bytes: Option<u64>,
    pub read_threshold: u8,
    pub write_threshold: u8,
    pub total: Reads,
    pub recent: Reads,
    pub mean_wait_seconds: f64,
    pub evictions_per_read: f64,
    pub sampled_share: f64,
    pub prediction_memory_bytes: usize,
    pub predictions: Vec<Prediction>,
}

#[derive(Deserialize, Serialize)]
pub struct Tier {
    pub entries: usize,
    pub bytes: u64,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Reads {
    pub ram_hits: u64,
    pub ssd_hits: u64,
    pub misses: u64,
}

/// What recent reads would have seen with one tier at `scale` times its size.
#[derive(Deserialize, Serialize)]
pub struct Prediction {
    pub tier: String,
    pub scale: f64,
    pub size_bytes: u64,
    pub hit_ratio: f64,
    /// For all reads since the start.
    pub total_hit_ratio: f64,
    pub mean_wait_seconds: f64,
}

impl From<CacheStatus> for Cache {
    fn from(status: CacheStatus) -> Self {
        let forecast = status.forecast;
        let prediction = |prediction: terrace_storage::Prediction| Prediction {
            tier: prediction.tier.name().into(),
            scale: prediction.scale,
            size_bytes: prediction.size,
            hit_ratio: prediction.recent.hit_ratio(),
            total_hit_ratio: prediction.total.hit_ratio(),
            mean_wait_seconds: prediction.mean_wait.as_secs_f64(),
        };
        Self {
            ram: Tier { entries: status.ram_entries, bytes: status.ram_bytes as u64 },
            ssd: Tier { entries: status.ssd_entries, bytes: status.ssd_live_bytes },
            ssd_failure: status.ssd_failure,
            ssd_write_allowance_bytes: status.ssd_write_allowance,
            read_threshold: status.admission.read_threshold,
            write_threshold: status.admission.write_threshold,
            total: status.reads.into(),
            recent: forecast.measured.into(),
            mean_wait_seconds: forecast.mean_wait.as_secs_f64(),
            evictions_per_read: forecast.thrashing,
            sampled_share: forecast.sampled,
            prediction_memory_bytes: forecast.memory,
            predictions: forecast.predictions.into_iter().map(prediction).collect(),
        }
    }
}

impl From<Outcomes> for Reads {
    fn from(reads: Outcomes) -> Self {
        Self { ram_hits: reads.ram_hits as u64, ssd_hits: reads.ssd_hits as u64, misses: reads.misses as u64 }
    }
}

impl Reads {
    pub fn count(self) -> u64 {
        self.ram_hits + self.ssd_hits + self.misses
    }

    /// For each source of reads: its name, its count and its share.
    pub fn by_source(self) -> [(&'static str, u64, f64); 3] {
        [("RAM", self.ram_hits), ("SSD", self.ssd_hits), ("SSTables", self.misses)]
            .map(|(name, reads)| (name, reads, reads as f64 / self.count().max(1) as f64))
    }
}

impl Cache {
    /// The problems with the cache that need an operator's attention.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let failure = self.ssd_failure.as_ref().map(|cause| format!("The SSD tier is not in use: {cause}"));
        let thrashing = (self.evictions_per_read > THRASHING).then(|| {
            let rate = self.evictions_per_read;
            format!(
                "The SSD tier is thrashing, with {rate:.2} evictions a read: enlarge it, or raise the read threshold."
            )
        });
        failure.into_iter().chain(thrashing)
    }

    /// The predictions for each tier that is on, under its name.
    pub fn predictions_by_tier(&self) -> impl Iterator<Item = (String, &[Prediction])> {
        self.predictions.chunk_by(|a, b| a.tier == b.tier).map(|tier| (tier[0].tier.to_uppercase(), tier))
    }
}
