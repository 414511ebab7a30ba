//! The settings that say which rows the SSD tier admits, and how it frees space.

use crate::model::Seconds;

/// How often a row must be read or written before it goes to the SSD tier. Zero means never.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    /// Recent reads. Rows below the threshold are still cached in RAM.
    pub read_threshold: u8,
    /// Writes since the table's last flush.
    pub write_threshold: u8,
}

impl Admission {
    /// The largest threshold.
    pub const MAX_THRESHOLD: u8 = 15;

    /// The workloads that have presets. The first is the default.
    pub const PRESET_NAMES: [&'static str; 4] = ["general", "long_tail", "recent", "mixed"];

    /// The thresholds of the presets, in the same order.
    pub const PRESETS: [Self; 4] = [
        // A miss is expensive, so take every row that is read.
        Self { read_threshold: 1, write_threshold: 0 },
        // Many rows are read only once.
        Self { read_threshold: 2, write_threshold: 0 },
        // What is written is read soon after.
        Self { read_threshold: 1, write_threshold: 1 },
        // Rows that are used again and again, by reads or by writes.
        Self { read_threshold: 2, write_threshold: 2 },
    ];

    /// The preset of this name.
    pub fn preset(name: &str) -> Option<Self> {
        Self::PRESET_NAMES.iter().position(|preset| *preset == name).map(|index| Self::PRESETS[index])
    }
}

impl Default for Admission {
    fn default() -> Self {
        Self::PRESETS[0]
    }
}

/// How the SSD tier frees a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Collection {
    /// Drops the oldest segment's entries, but for a few of the hottest.
    #[default]
    Silent,
    /// Copies every live entry of the segment with the most garbage. Cold entries are evicted one by one to make some.
    CopyAll,
    /// Copies in the same way. Cold entries are evicted in bulk, when they pass a watermark.
    Watermarks(Watermarks),
}

/// When the SSD tier evicts, and what it spares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watermarks {
    /// Eviction starts when entries take more than this percentage of the tier.
    pub high: u8,
    /// Eviction ends at this percentage.
    pub low: u8,
    /// An entry that was read no longer ago stays, however cold.
    pub spare: Seconds,
}

impl Default for Watermarks {
    fn default() -> Self {
        Self { high: 90, low: 60, spare: 60 }
    }
}
