//! From the `compaction` option of a table to the [`CompactionOptions`] that storage obeys.
//!
//! Each of Cassandra's strategies is a setting of storage's one mechanism. The option has been checked when it was set.

use std::str::FromStr;

use terrace_storage::{CompactionOptions, LevelRule};

use super::{OptionMap, TableOptions};

/// Stands for a tier that takes runs of any size. The options are stored as JSON, which has no infinity.
const MAX_RATIO: f64 = u64::MAX as f64;
/// Cassandra's value for no limit on the runs of one compaction.
const UNLIMITED_RUNS: usize = i32::MAX as usize;

impl TableOptions {
    /// How storage compacts the table.
    pub(crate) fn compaction_options(&self) -> CompactionOptions {
        let (entries, mut options) = (&self.compaction, CompactionOptions::default());
        let flag = |name| entries.get(name).map(|value| value.eq_ignore_ascii_case("true"));
        options.enabled = flag("enabled").unwrap_or(true);
        options.unchecked_tombstones = flag("unchecked_tombstone_compaction").unwrap_or(false);
        if let Some(threshold) = number::<f64>(entries, "tombstone_threshold") {
            options.tombstone_threshold = threshold.min(f64::MAX);
        }
        let interval = number::<u64>(entries, "tombstone_compaction_interval");
        options.tombstone_interval = interval.map(|seconds| seconds.try_into().unwrap_or(u32::MAX));
        options.max_runs = number(entries, "max_threshold").unwrap_or(options.max_runs);
        match entries.get("class").and_then(|class| class.rsplit('.').next()) {
            Some("LeveledCompactionStrategy") => set_leveled(entries, &mut options),
            Some("UnifiedCompactionStrategy") => set_unified(entries, &mut options),
            _ => set_tiered(entries, &mut options),
        }
        options
    }
}

/// Cassandra's tier reaches from `bucket_low` to `bucket_high` times its mean size.
fn set_tiered(entries: &OptionMap, options: &mut CompactionOptions) {
    let (low, high) = (number(entries, "bucket_low").unwrap_or(0.5), number(entries, "bucket_high").unwrap_or(1.5));
    let ratio = if low > 0.0 { f64::min(high / low, MAX_RATIO) } else { MAX_RATIO };
    options.levels = vec![LevelRule::tiered(number(entries, "min_threshold").unwrap_or(4), ratio)];
    options.min_run_size = number::<u64>(entries, "min_sstable_size").map_or(options.min_run_size, |size| size.max(1));
}

/// Levels that do not grow would never be merged, so a fanout of 1 counts as 2.
fn set_leveled(entries: &OptionMap, options: &mut CompactionOptions) {
    options.levels = vec![LevelRule::leveled(number(entries, "fanout_size").unwrap_or(10f64).max(2.0))];
    options.sstable_size = number::<u64>(entries, "sstable_size_in_mb").map(|mib| mib << 20);
}

fn set_unified(entries: &OptionMap, options: &mut CompactionOptions) {
    let size = |name| entries.get(name).and_then(|text| parse_size(text)).map(|bytes| bytes as u64);
    if let Some(levels) = entries.get("scaling_parameters").and_then(|text| parse_scaling(text)) {
        options.levels = levels;
    }
    options.sstable_size = size("target_sstable_size");
    options.min_run_size = size("flush_size_override").unwrap_or(options.min_run_size);
    let most = match number::<i32>(entries, "max_sstables_to_compact") {
        None => options.max_runs,
        Some(..=0) => UNLIMITED_RUNS,
        Some(most) => most as usize,
    };
    options.max_runs = options.levels.iter().map(|level| level.threshold).fold(most, Ord::max);
}

fn number<T: FromStr>(entries: &OptionMap, name: &str) -> Option<T> {
    entries.get(name)?.parse().ok()
}

/// The bytes in `100MiB`, `1.5 GB` or `0B`.
pub(crate) fn parse_size(text: &str) -> Option<f64> {
    let text = text.strip_suffix('B')?;
    let (text, base) = text.strip_suffix('i').map_or((text, 1000f64), |text| (text, 1024.0));
    let power = text.chars().last().and_then(|prefix| "KMGTPE".find(prefix)).map_or(0, |at| at as i32 + 1);
    let number: f64 = text[..text.len() - usize::from(power > 0)].trim_end().parse().ok()?;
    Some(number * base.powi(power)).filter(|bytes| (0.0..i64::MAX as f64).contains(bytes))
}

/// The levels in `T4, N, L10`. An integer `w` is `T(2 + w)` if it is positive and `L(2 - w)` otherwise, and `N` is 0.
pub(crate) fn parse_scaling(text: &str) -> Option<Vec<LevelRule>> {
    let level = |parameter: &str| {
        let excess = |fanout: &str| fanout.parse().ok().filter(|fanout: &i32| *fanout >= 2).map(|fanout| fanout - 2);
        let w = match parameter.split_at_checked(1)? {
            ("N", "") => 0,
            ("T", fanout) => excess(fanout)?,
            ("L", fanout) => -excess(fanout)?,
            _ => parameter.parse().ok()?,
        };
        let fanout = 2 + w.unsigned_abs();
        Some(match w {
            1.. => LevelRule::tiered(fanout as usize, (fanout - 1).into()),
            _ => LevelRule::leveled(fanout.into()),
        })
    };
    text.split(',').map(|parameter| level(parameter.trim())).collect()
}
