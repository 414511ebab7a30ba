//! The options of a table, as `system_schema.tables` and DESCRIBE show them.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

/// The longest time to live, in seconds: twenty years.
pub(crate) const MAX_TTL: i64 = 20 * 365 * 24 * 60 * 60;

/// The value of an option that is a map.
pub type OptionMap = BTreeMap<String, String>;

/// The options of a table. `caching`, `default_time_to_live`, `gc_grace_seconds` and `compaction` have an
/// effect; the others are only stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[expect(missing_docs, reason = "each field is the CQL option of its name")]
pub struct TableOptions {
    pub additional_write_policy: String,
    pub allow_auto_snapshot: bool,
    pub bloom_filter_fp_chance: f64,
    pub caching: OptionMap,
    pub cdc: bool,
    pub comment: String,
    pub compaction: OptionMap,
    pub compression: OptionMap,
    pub crc_check_chance: f64,
    pub default_time_to_live: i32,
    pub gc_grace_seconds: i32,
    pub incremental_backups: bool,
    pub max_index_interval: i32,
    pub memtable: String,
    pub memtable_flush_period_in_ms: i32,
    pub min_index_interval: i32,
    pub read_repair: String,
    pub speculative_retry: String,
}

impl Default for TableOptions {
    fn default() -> Self {
        let map = |pairs: &[(&str, &str)]| pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        TableOptions {
            additional_write_policy: "99p".into(),
            allow_auto_snapshot: true,
            bloom_filter_fp_chance: 0.01,
            caching: map(&[("keys", "ALL"), ("rows_per_partition", "NONE")]),
            cdc: false,
            comment: String::new(),
            compaction: map(&[
                ("class", "org.apache.cassandra.db.compaction.SizeTieredCompactionStrategy"),
                ("max_threshold", "32"),
                ("min_threshold", "4"),
            ]),
            compression: map(&[
                ("chunk_length_in_kb", "16"),
                ("class", "org.apache.cassandra.io.compress.LZ4Compressor"),
            ]),
            crc_check_chance: 1.0,
            default_time_to_live: 0,
            gc_grace_seconds: 864_000,
            incremental_backups: true,
            max_index_interval: 2048,
            memtable: "default".into(),
            memtable_flush_period_in_ms: 0,
            min_index_interval: 128,
            read_repair: "BLOCKING".into(),
            speculative_retry: "99p".into(),
        }
    }
}

impl TableOptions {
    /// Whether the row cache holds this table's rows: always, unless `caching` has `'enabled': 'false'`.
    pub fn is_cached(&self) -> bool {
        self.caching.get("enabled").is_none_or(|enabled| enabled != "false")
    }

    /// The width of the windows of `TimeWindowCompactionStrategy`, in the unit of the table's timestamps.
    pub fn time_window(&self) -> Option<NonZeroU64> {
        let option = |name| self.compaction.get(name).map(String::as_str);
        option("class").filter(|class| class.ends_with(".TimeWindowCompactionStrategy"))?;
        let units: u64 = option("compaction_window_size").map_or(Some(1), |size| size.parse().ok())?;
        let seconds: u64 = match option("compaction_window_unit") {
            Some("MINUTES") => 60,
            Some("HOURS") => 60 * 60,
            _ => 24 * 60 * 60,
        };
        let ticks = match option("timestamp_resolution") {
            Some("SECONDS") => 1,
            Some("MILLISECONDS") => 1_000,
            Some("NANOSECONDS") => 1_000_000_000,
            _ => 1_000_000,
        };
        NonZeroU64::new(units.saturating_mul(seconds * ticks))
    }

    /// The read and write thresholds of the SSD tier that `caching` sets, by number or else by preset.
    pub fn thresholds(&self) -> (Option<u8>, Option<u8>) {
        let preset = self.caching.get("admission").and_then(|name| terrace_storage::Admission::preset(name));
        let number = |name| self.caching.get(name).and_then(|text| text.parse().ok());
        (
            number("read_threshold").or(preset.map(|preset| preset.read_threshold)),
            number("write_threshold").or(preset.map(|preset| preset.write_threshold)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_window_is_a_day_of_microseconds_unless_it_says_otherwise() {
        let mut options = TableOptions::default();
        assert_eq!(options.time_window(), None);
        let mut window_with = |name: &str, value: &str| {
            options.compaction.insert(name.into(), value.into());
            options.time_window().unwrap().get()
        };
        let class = "org.apache.cassandra.db.compaction.TimeWindowCompactionStrategy";
        assert_eq!(window_with("class", class), 86_400_000_000);
        assert_eq!(window_with("compaction_window_unit", "HOURS"), 3_600_000_000);
        assert_eq!(window_with("compaction_window_size", "2"), 7_200_000_000);
        assert_eq!(window_with("timestamp_resolution", "SECONDS"), 7_200);
    }
}
