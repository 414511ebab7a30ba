//! What the experiments read from the server's metrics.

use anyhow::Result;
use terrace_conformance::harness::{Admin, Metrics};

use crate::report::percent;

/// Reads that the SSD tier served.
pub const SSD_HITS: &str = r#"terrace_row_cache_hits_total{tier="ssd"}"#;

/// The server's metrics at the two ends of a stretch of time.
pub struct Window {
    before: Metrics,
    after: Metrics,
}

impl Window {
    /// The window from an earlier reading until now.
    pub fn since(before: &Metrics, admin: Admin) -> Result<Self> {
        Ok(Self { before: before.clone(), after: admin.metrics()? })
    }

    /// The window in which `work` runs.
    pub fn during<T>(admin: Admin, work: impl FnOnce() -> Result<T>) -> Result<Self> {
        let before = admin.metrics()?;
        work()?;
        Self::since(&before, admin)
    }

    /// How much a counter grew.
    pub fn growth(&self, selector: &str) -> Result<f64> {
        Ok(self.after.sum(selector)? - self.before.sum(selector)?)
    }

    /// The reads in the window, by what served them.
    pub fn reads(&self) -> Result<Reads> {
        Ok(Reads {
            ram: self.growth(r#"terrace_row_cache_hits_total{tier="ram"}"#)?,
            ssd: self.growth(SSD_HITS)?,
            misses: self.growth("terrace_row_cache_misses_total")?,
        })
    }
}

/// Counts of reads. Those that a Bloom filter answered, or that shared another's I/O, are in none of them.
#[derive(Clone, Copy)]
pub struct Reads {
    /// Hits in the RAM tier.
    pub ram: f64,
    /// Hits in the SSD tier.
    pub ssd: f64,
    /// Reads that went on to the SSTables.
    pub misses: f64,
}

impl Reads {
    /// The number of reads.
    pub fn count(self) -> f64 {
        self.ram + self.ssd + self.misses
    }

    /// The share that either tier served.
    pub fn hit_ratio(self) -> f64 {
        (self.ram + self.ssd) / self.count()
    }

    /// The percentages that RAM, the SSD and the SSTables served.
    pub fn shares(self) -> [String; 3] {
        [self.ram, self.ssd, self.misses].map(|reads| percent(reads / self.count()))
    }
}
