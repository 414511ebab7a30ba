//! The options of `CREATE TABLE` and `ALTER TABLE`.

use uuid::Uuid;

use super::{Reader, caching, compaction, compression, retry};
use crate::context::Context;
use crate::schema::MAX_TTL;
use crate::schema::{Table, TableOptions};
use crate::syntax::ast::Properties;
use crate::{Result, ensure, misconfigured};

#[rustfmt::skip]
const KNOWN: &[&str] = &[
    "additional_write_policy", "allow_auto_snapshot", "bloom_filter_fp_chance", "caching", "cdc", "comment",
    "compaction", "compression", "crc_check_chance", "default_time_to_live", "extensions", "gc_grace_seconds", "id",
    "incremental_backups", "max_index_interval", "memtable", "memtable_flush_period_in_ms", "min_index_interval",
    "read_repair", "speculative_retry",
];
/// The memtable configurations that Cassandra ships with.
const MEMTABLES: [&str; 3] = ["default", "skiplist", "trie"];
/// As `bloom_filter_fp_chance`, this asks for the default of the compaction strategy.
const UNSET_CHANCE: f64 = -1.0;
/// The false-positive rate that Cassandra's best Bloom filter cannot reach.
const BEST_FALSE_POSITIVE_CHANCE: f64 = 6.71e-5;

/// The options of a new table, and its id if that was chosen.
pub(in crate::ddl) fn for_new_table(properties: &Properties) -> Result<(TableOptions, Option<Uuid>)> {
    let written = Reader::new(properties, KNOWN)?;
    let options = resolve(&written, TableOptions { bloom_filter_fp_chance: UNSET_CHANCE, ..TableOptions::default() })?;
    let parse = |id: String| id.parse().map_err(|_| misconfigured!("a table's id is a UUID, not '{id}'"));
    Ok((options, written.get("id")?.map(parse).transpose()?))
}

/// The options of a table that had `previous`.
pub(in crate::ddl) fn for_altered_table(properties: &Properties, previous: &TableOptions) -> Result<TableOptions> {
    let written = Reader::new(properties, KNOWN)?;
    if properties.contains_key("id") {
        return Err(misconfigured!("a table's id cannot be changed"));
    }
    resolve(&written, previous.clone())
}

/// Refuses options that do not suit the table's columns.
pub(in crate::ddl) fn check_fit(table: &Table) -> Result<()> {
    ensure!(
        !table.is_counter() || table.options.default_time_to_live == 0,
        "counters do not expire, so their table cannot have a default_time_to_live"
    );
    Ok(())
}

/// Warns of options that are rarely intended, or have no effect. Only those for which `is_set` holds are looked at.
pub(in crate::ddl) fn warn(options: &TableOptions, is_set: impl Fn(&str) -> bool, cx: &Context<'_>) {
    let is = |name, word| options.compaction.get(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
    let warnings = [
        (
            "compaction",
            compaction::has_class(&options.compaction, compaction::TIME_WINDOW) && options.default_time_to_live == 0,
            "The table has time windows but no default_time_to_live: rows written without a TTL never expire",
        ),
        ("cdc", options.cdc, "cdc = true has no effect: Terrace captures no changes, so no consumer will see any"),
        (
            "compaction",
            is("provide_overlapping_tombstones", "ROW") || is("provide_overlapping_tombstones", "CELL"),
            "The compaction option provide_overlapping_tombstones has no effect: deleted rows go when they are merged \
             with their tombstones",
        ),
        (
            "compaction",
            is("unsafe_aggressive_sstable_expiration", "true"),
            "The compaction option unsafe_aggressive_sstable_expiration has no effect: an expired SSTable stays while \
             it may hide older data",
        ),
        (
            "compaction",
            is("log_all", "true"),
            "The compaction option log_all has no effect: Terrace writes no compaction.log",
        ),
        (
            "compaction",
            is("only_purge_repaired_tombstones", "true"),
            "The compaction option only_purge_repaired_tombstones has no effect: tombstones go after gc_grace_seconds",
        ),
        (
            "allow_auto_snapshot",
            !options.allow_auto_snapshot,
            "allow_auto_snapshot = false has no effect: snapshot.auto decides whether DROP and TRUNCATE keep a copy",
        ),
        (
            "memtable_flush_period_in_ms",
            options.memtable_flush_period_in_ms > 0,
            "memtable_flush_period_in_ms has no effect: Terrace flushes when memory or the commit log fills",
        ),
    ];
    for (name, applies, warning) in warnings {
        if applies && is_set(name) {
            cx.warn(warning.into());
        }
    }
}

fn resolve(written: &Reader<'_>, mut options: TableOptions) -> Result<TableOptions> {
    written.set("allow_auto_snapshot", &mut options.allow_auto_snapshot)?;
    written.set("bloom_filter_fp_chance", &mut options.bloom_filter_fp_chance)?;
    written.set("cdc", &mut options.cdc)?;
    written.set("comment", &mut options.comment)?;
    written.set("crc_check_chance", &mut options.crc_check_chance)?;
    written.set("default_time_to_live", &mut options.default_time_to_live)?;
    written.set("gc_grace_seconds", &mut options.gc_grace_seconds)?;
    written.set("incremental_backups", &mut options.incremental_backups)?;
    written.set("max_index_interval", &mut options.max_index_interval)?;
    written.set("memtable", &mut options.memtable)?;
    written.set("memtable_flush_period_in_ms", &mut options.memtable_flush_period_in_ms)?;
    written.set("min_index_interval", &mut options.min_index_interval)?;
    written.set("read_repair", &mut options.read_repair)?;
    options.read_repair.make_ascii_uppercase();
    for (name, policy) in [
        ("additional_write_policy", &mut options.additional_write_policy),
        ("speculative_retry", &mut options.speculative_retry),
    ] {
        if let Some(text) = written.get::<String>(name)? {
            *policy = retry::resolve(name, &text)?;
        }
    }
    options.caching = written.map("caching")?.map_or(Ok(options.caching), caching::resolve)?;
    options.compaction = written.map("compaction")?.map_or(Ok(options.compaction), compaction::resolve)?;
    options.compression = written.map("compression")?.map_or(Ok(options.compression), compression::resolve)?;
    if options.bloom_filter_fp_chance == UNSET_CHANCE {
        let is_leveled = compaction::has_class(&options.compaction, compaction::LEVELED);
        options.bloom_filter_fp_chance = if is_leveled { 0.1 } else { 0.01 };
    }
    check_ranges(&options)?;
    Ok(options)
}

fn check_ranges(options: &TableOptions) -> Result<()> {
    let chance = options.bloom_filter_fp_chance;
    let rules = [
        (
            chance > BEST_FALSE_POSITIVE_CHANCE && chance <= 1.0,
            "bloom_filter_fp_chance must be above 0.0000671, up to 1",
        ),
        ((0.0..=1.0).contains(&options.crc_check_chance), "crc_check_chance must be from 0 to 1"),
        (
            (0..=MAX_TTL).contains(&options.default_time_to_live.into()),
            "default_time_to_live must be from 0 to 630720000",
        ),
        (options.gc_grace_seconds >= 0, "gc_grace_seconds must be 0 or more"),
        (options.min_index_interval >= 1, "min_index_interval must be 1 or more"),
        (options.max_index_interval >= options.min_index_interval, "max_index_interval is under min_index_interval"),
        (MEMTABLES.contains(&options.memtable.as_str()), "memtable must be 'default', 'skiplist' or 'trie'"),
        (options.memtable_flush_period_in_ms >= 0, "memtable_flush_period_in_ms must be 0 or more"),
        (matches!(options.read_repair.as_str(), "BLOCKING" | "NONE"), "read_repair must be 'BLOCKING' or 'NONE'"),
    ];
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, complaint)| Err(misconfigured!("{complaint}")))
}
