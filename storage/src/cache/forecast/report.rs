//! What a forecast says.

use std::ops::Sub;
use std::time::Duration;

/// What became of some reads. The numbers are fractional where they are estimates.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcomes {
    /// Served from RAM.
    pub ram_hits: f64,
    /// Served from the SSD.
    pub ssd_hits: f64,
    /// Served from the SSTables.
    pub misses: f64,
}

impl Outcomes {
    /// How many reads there were.
    pub fn reads(&self) -> f64 {
        self.ram_hits + self.ssd_hits + self.misses
    }

    /// The share that either tier served; zero if there were none.
    pub fn hit_ratio(&self) -> f64 {
        (self.ram_hits + self.ssd_hits) / self.reads().max(1.0)
    }

    /// The same misses and SSD hits, as far as they fit in this many reads.
    pub(super) fn among(self, reads: f64) -> Self {
        let misses = self.misses.min(reads);
        let ssd_hits = self.ssd_hits.min(reads - misses);
        Self { ram_hits: reads - misses - ssd_hits, ssd_hits, misses }
    }
}

impl Sub for Outcomes {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            ram_hits: self.ram_hits - earlier.ram_hits,
            ssd_hits: self.ssd_hits - earlier.ssd_hits,
            misses: self.misses - earlier.misses,
        }
    }
}

/// A tier of the row cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// The RAM tier, which is tried first.
    Ram,
    /// The SSD tier.
    Ssd,
}

impl Tier {
    /// The tier's name in metrics and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ram => "ram",
            Self::Ssd => "ssd",
        }
    }
}

/// What the cache would have done with one tier at another size, and the other as it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// The tier whose size differs.
    pub tier: Tier,
    /// The tier's size, as a multiple of the real one.
    pub scale: f64,
    /// The tier's size in bytes.
    pub size: u64,
    /// Since the start, from cold.
    pub total: Outcomes,
    /// The predicted outcomes of the reads of the last minute or two.
    pub recent: Outcomes,
    /// How long those reads would have waited for a device on average, if each device were as quick as it has been.
    pub mean_wait: Duration,
}

/// How the cache has done in the last minute or two, and how it would have at other sizes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Forecast {
    /// What the cache really did.
    pub measured: Outcomes,
    /// How long those reads waited for a device on average.
    pub mean_wait: Duration,
    /// Entries pushed off the SSD for each read. Near one, rows leave before they are read again.
    pub thrashing: f64,
    /// Predictions for each tier that is on, from a quarter of its size to four times.
    pub predictions: Vec<Prediction>,
    /// The share of keys that the predictions rest on.
    pub sampled: f64,
    /// The memory that they take.
    pub memory: usize,
}
