//! How one table is compacted. Size tiers, levels and every mix of the two are settings of one mechanism.
//!
//! The options are kept as a [`Metadata`](crate::Metadata) entry. So they are logged with the schema, and hold for the
//! table's trees in every namespace.

use serde::{Deserialize, Serialize};

use crate::command::Change;
use crate::model::TableId;

const KEY_PREFIX: &str = "compaction/";
/// No compaction merges more runs than this. Each takes a buffer.
pub(crate) const MAX_RUNS: usize = 256;

/// When the sorted runs of a table are merged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CompactionOptions {
    /// Whether compactions start unasked.
    pub enabled: bool,
    /// The rule of each level, from the smallest runs up. The last one holds for all further levels.
    pub levels: Vec<LevelRule>,
    /// The most runs that one compaction merges.
    pub max_runs: usize,
    /// Smaller runs all count as this size.
    pub min_run_size: u64,
    /// The size at which an SSTable ends. If `None`, it follows the size of the run. A small disk lowers it.
    pub sstable_size: Option<u64>,
    /// The share of a table's bytes that must be dead for it to be compacted for that reason alone.
    pub tombstone_threshold: f64,
    /// How many seconds after a run was written it may be compacted for that reason. If `None`, it follows the run's
    /// size.
    pub tombstone_interval: Option<u32>,
    /// Whether tombstones that the last compaction could not purge count as dead again at once.
    pub unchecked_tombstones: bool,
}

/// Runs are merged once `threshold` of them are within `ratio` times the size of the smallest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LevelRule {
    /// How many times larger than the smallest run of the level another may be.
    pub ratio: f64,
    /// How many runs make a compaction due.
    pub threshold: usize,
}

impl LevelRule {
    /// A size tier: few rewrites, and up to `threshold - 1` runs for a read to consult.
    pub fn tiered(threshold: usize, ratio: f64) -> Self {
        Self { ratio, threshold }
    }

    /// A level that holds one run, which is rewritten about `fanout / 2` times as it grows.
    pub fn leveled(fanout: f64) -> Self {
        Self { ratio: fanout, threshold: 2 }
    }
}

impl Default for CompactionOptions {
    fn default() -> Self {
        Self {
            enabled: true,
            levels: vec![LevelRule::tiered(4, 3.0)],
            max_runs: 32,
            min_run_size: 1 << 20,
            sstable_size: None,
            tombstone_threshold: 0.2,
            tombstone_interval: None,
            unchecked_tombstones: false,
        }
    }
}

impl CompactionOptions {
    /// The name of the metadata entry that holds a table's options. A table with the default ones has none.
    pub fn key(table: TableId) -> String {
        format!("{KEY_PREFIX}{}", table.without_namespace())
    }

    /// The table whose options an entry with this name holds, if it holds any.
    pub(crate) fn table_of(name: &str) -> Option<TableId> {
        name.strip_prefix(KEY_PREFIX)?.parse().ok().map(TableId)
    }

    /// Reads an entry. Values that would have compaction run for ever, or never, are brought into range.
    pub(crate) fn decode(entry: &[u8]) -> Self {
        let mut options: Self = serde_json::from_slice(entry).unwrap_or_default();
        if options.levels.is_empty() {
            options.levels = Self::default().levels;
        }
        for rule in &mut options.levels {
            *rule = LevelRule { ratio: rule.ratio.max(1.5), threshold: rule.threshold.clamp(2, MAX_RUNS) };
        }
        Self { max_runs: options.max_runs.clamp(2, MAX_RUNS), min_run_size: options.min_run_size.max(1), ..options }
    }

    /// The change that gives a table these options.
    pub fn change(&self, table: TableId) -> Change {
        match serde_json::to_vec(self) {
            Ok(value) if *self != Self::default() => Change::PutMetadata(Self::key(table), value),
            _ => Change::DeleteMetadata(Self::key(table)),
        }
    }
}
