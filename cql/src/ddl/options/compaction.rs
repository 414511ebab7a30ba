//! The `compaction` option, checked as Cassandra checks it. `schema::compaction` gives it its effect.

use super::sub_options::{Rule, Rules, check, class_of};
use crate::schema::{OptionMap, parse_scaling, parse_size};
use crate::{Result, misconfigured};

const PACKAGE: &str = "org.apache.cassandra.db.compaction.";
pub(super) const LEVELED: &str = "LeveledCompactionStrategy";
pub(super) const TIME_WINDOW: &str = "TimeWindowCompactionStrategy";
const MIB: f64 = 1024.0 * 1024.0;

const NUMBER: Rule = Rule::Custom("a number", |value| value.parse::<f64>().is_ok());
const LARGE_SIZE: Rule =
    Rule::Custom("a size of 1MiB or more", |value| parse_size(value).is_some_and(|size| size >= MIB));

const COMMON: Rules = &[
    ("enabled", Rule::Boolean),
    ("log_all", Rule::Boolean),
    ("only_purge_repaired_tombstones", Rule::Anything),
    ("provide_overlapping_tombstones", Rule::Word(&["NONE", "ROW", "CELL"])),
    ("tombstone_compaction_interval", Rule::NOT_NEGATIVE),
    ("tombstone_threshold", Rule::Custom("a number from 0 up", |value| value.parse().is_ok_and(|n: f64| n >= 0.0))),
    ("unchecked_tombstone_compaction", Rule::Boolean),
];
const TIERS: Rules = &[
    ("bucket_high", NUMBER),
    ("bucket_low", NUMBER),
    ("max_threshold", Rule::Integer(2, i32::MAX as i64)),
    ("min_sstable_size", Rule::NOT_NEGATIVE),
    ("min_threshold", Rule::Integer(2, i32::MAX as i64)),
];
const LEVELS: Rules = &[
    ("fanout_size", Rule::POSITIVE),
    ("single_sstable_uplevel", Rule::Anything),
    ("sstable_size_in_mb", Rule::POSITIVE),
];
const WINDOWS: Rules = &[
    ("compaction_window_size", Rule::POSITIVE),
    (
        "compaction_window_unit",
        Rule::Custom("MINUTES, HOURS or DAYS", |unit| matches!(unit, "MINUTES" | "HOURS" | "DAYS")),
    ),
    ("expired_sstable_check_frequency_seconds", Rule::NOT_NEGATIVE),
    (
        "timestamp_resolution",
        Rule::Custom("SECONDS, MILLISECONDS, MICROSECONDS or NANOSECONDS", |unit| {
            matches!(unit, "SECONDS" | "MILLISECONDS" | "MICROSECONDS" | "NANOSECONDS")
        }),
    ),
    ("unsafe_aggressive_sstable_expiration", Rule::Word(&["false"])),
];
const UNIFIED: Rules = &[
    ("base_shard_count", Rule::POSITIVE),
    ("expired_sstable_check_frequency_seconds", Rule::Integer(1, i64::MAX)),
    ("flush_size_override", LARGE_SIZE),
    ("max_sstables_to_compact", Rule::Integer(i32::MIN as i64, i32::MAX as i64)),
    ("min_sstable_size", Rule::Custom("a size such as 100MiB", |value| parse_size(value).is_some())),
    ("overlap_inclusion_method", Rule::Word(&["NONE", "SINGLE", "TRANSITIVE"])),
    ("scaling_parameters", Rule::Custom("a list such as 'T4, N, L10'", |value| parse_scaling(value).is_some())),
    ("sstable_growth", Rule::Custom("from 0 to 1, or to 100%", is_fraction)),
    ("target_sstable_size", LARGE_SIZE),
    ("unsafe_aggressive_sstable_expiration", Rule::Boolean),
];

pub(super) fn resolve(written: &OptionMap) -> Result<OptionMap> {
    let mut entries = written.clone();
    let class = class_of("compaction", &mut entries, PACKAGE)?;
    match class.as_str() {
        "SizeTieredCompactionStrategy" => check_tiers(&class, &mut entries, &[])?,
        TIME_WINDOW => check_tiers(&class, &mut entries, WINDOWS)?,
        LEVELED => {
            check_tiers(&class, &mut entries, LEVELS)?;
            let last_level =
                number(&entries, "fanout_size", 10.0).powi(8) * number(&entries, "sstable_size_in_mb", 1.0);
            require(
                last_level * MIB < i64::MAX as f64,
                "'fanout_size' and 'sstable_size_in_mb' make the levels too large",
            )?;
        }
        "UnifiedCompactionStrategy" => {
            check(&class, &entries, &[COMMON, UNIFIED])?;
            let size = |name| entries.get(name).and_then(|value| parse_size(value));
            let limit = size("target_sstable_size").unwrap_or(1024.0 * MIB) * std::f64::consts::FRAC_1_SQRT_2;
            let fits = size("min_sstable_size").is_none_or(|least| least < limit.ceil());
            require(fits, "'min_sstable_size' must be under 70% of 'target_sstable_size'")?;
        }
        _ => {
            return Err(misconfigured!(
                "the compaction class is SizeTieredCompactionStrategy, {LEVELED}, {TIME_WINDOW} or \
                 UnifiedCompactionStrategy, not {class}"
            ));
        }
    }
    entries.insert("class".into(), format!("{PACKAGE}{class}"));
    Ok(entries)
}

/// Whether a stored `compaction` option names this strategy.
pub(super) fn has_class(compaction: &OptionMap, class: &str) -> bool {
    compaction.get("class").and_then(|full| full.strip_prefix(PACKAGE)) == Some(class)
}

/// Checks a strategy that takes the options of size tiers besides its `own`, and fills in the thresholds.
fn check_tiers(class: &str, entries: &mut OptionMap, own: Rules) -> Result<()> {
    check(class, entries, &[COMMON, TIERS, own])?;
    entries.entry("min_threshold".into()).or_insert("4".into());
    entries.entry("max_threshold".into()).or_insert("32".into());
    let number = |name, default| number(entries, name, default);
    require(number("min_threshold", 0.0) <= number("max_threshold", 0.0), "'min_threshold' is above 'max_threshold'")?;
    require(number("bucket_low", 0.5) < number("bucket_high", 1.5), "'bucket_low' must be under 'bucket_high'")
}

fn require(holds: bool, complaint: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(misconfigured!("in the option compaction, {complaint}")) }
}

fn number(entries: &OptionMap, name: &str, default: f64) -> f64 {
    entries.get(name).and_then(|value| value.parse().ok()).unwrap_or(default)
}

fn is_fraction(text: &str) -> bool {
    let (text, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    text.trim().parse().is_ok_and(|part: f64| (0.0..=whole).contains(&part))
}
