//! The keys that have a counterpart among Terrace's settings.

use std::time::Duration;

use bytesize::ByteSize;

use super::topology::socket;
use super::translation::{Entry, Translation};

/// Keys of Cassandra, each with the setting that takes its value unchanged.
const SAME: [(&str, &str); 37] = [
    ("allow_filtering_enabled", "guardrails.allow_filtering"),
    ("audit_logging_options.audit_logs_dir", "audit.dir"),
    ("audit_logging_options.excluded_categories", "audit.excluded_categories"),
    ("audit_logging_options.excluded_keyspaces", "audit.excluded_keyspaces"),
    ("audit_logging_options.excluded_users", "audit.excluded_users"),
    ("audit_logging_options.included_categories", "audit.included_categories"),
    ("audit_logging_options.included_keyspaces", "audit.included_keyspaces"),
    ("audit_logging_options.included_users", "audit.included_users"),
    ("auto_snapshot", "snapshot.auto"),
    ("auto_snapshot_ttl", "snapshot.auto_ttl"),
    ("batch_size_fail_threshold", "limits.batch_fail_size"),
    ("batch_size_warn_threshold", "limits.batch_warn_size"),
    ("collection_size_fail_threshold", "guardrails.collection_size_fail_threshold"),
    ("collection_size_warn_threshold", "guardrails.collection_size_warn_threshold"),
    ("column_value_size_fail_threshold", "guardrails.column_value_size_fail_threshold"),
    ("column_value_size_warn_threshold", "guardrails.column_value_size_warn_threshold"),
    ("commitlog_directory", "commitlog.dir"),
    ("concurrent_compactors", "compaction.threads"),
    ("concurrent_reads", "sstable.read_threads"),
    ("drop_keyspace_enabled", "guardrails.drop_keyspace"),
    ("drop_truncate_table_enabled", "guardrails.drop_truncate_table"),
    ("in_select_cartesian_product_fail_threshold", "guardrails.in_select_cartesian_product_fail_threshold"),
    ("in_select_cartesian_product_warn_threshold", "guardrails.in_select_cartesian_product_warn_threshold"),
    ("items_per_collection_fail_threshold", "guardrails.items_per_collection_fail_threshold"),
    ("items_per_collection_warn_threshold", "guardrails.items_per_collection_warn_threshold"),
    ("partition_keys_in_select_fail_threshold", "guardrails.partition_keys_in_select_fail_threshold"),
    ("partition_keys_in_select_warn_threshold", "guardrails.partition_keys_in_select_warn_threshold"),
    ("partition_size_fail_threshold", "guardrails.partition_size_fail_threshold"),
    ("partition_size_warn_threshold", "guardrails.partition_size_warn_threshold"),
    ("partition_tombstones_fail_threshold", "guardrails.partition_tombstones_fail_threshold"),
    ("partition_tombstones_warn_threshold", "guardrails.partition_tombstones_warn_threshold"),
    ("slow_query_log_timeout", "slow_query_threshold"),
    ("tables_fail_threshold", "guardrails.tables_fail_threshold"),
    ("tables_warn_threshold", "guardrails.tables_warn_threshold"),
    ("tombstone_failure_threshold", "guardrails.tombstone_failure_threshold"),
    ("tombstone_warn_threshold", "guardrails.tombstone_warn_threshold"),
    ("unlogged_batch_across_partitions_warn_threshold", "limits.unlogged_batch_warn_partitions"),
];

/// Sizes that Cassandra lets be larger: its key, Terrace's setting, and the most that Terrace takes.
const CAPPED: [(&str, &str, &str); 3] = [
    ("commitlog_segment_size", "commitlog.segment_size", "1GiB"),
    ("max_mutation_size", "limits.max_mutation_size", "1GiB"),
    ("native_transport_max_frame_size", "limits.max_frame_size", "256MiB"),
];

/// Each timeout of Terrace takes the longest of these timeouts of Cassandra.
const TIMEOUTS: [(&[&str], &str); 3] = [
    (&["read_request_timeout", "range_request_timeout"], "limits.read_timeout"),
    (&["truncate_request_timeout"], "limits.truncate_timeout"),
    (&["write_request_timeout"], "limits.write_timeout"),
];

/// Cassandra raises a shorter timeout to this.
const MIN_TIMEOUT: Duration = Duration::from_millis(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

pub fn apply(translation: &mut Translation) {
    for (cassandra_key, setting) in SAME {
        map(translation, cassandra_key, setting, |_| true);
    }
    for (cassandra_key, setting, most) in CAPPED {
        let Some(Entry { key, value }) = translation.get(cassandra_key) else { continue };
        let value = if bytes(&value) > bytes(most) { capped(translation, &key, most) } else { value };
        translation.set(setting, value, &key);
    }
    for (cassandra_key, setting) in TIMEOUTS {
        let given: Vec<_> = cassandra_key.iter().filter_map(|key| translation.take(key)).collect();
        // A value that is not a duration counts as the longest, so that it is the one reported.
        let longest = given.into_iter().max_by_key(|entry| duration(&entry.value).unwrap_or(Duration::MAX));
        let Some(Entry { key, value }) = longest else { continue };
        let value = match duration(&value) {
            Some(timeout) if timeout < MIN_TIMEOUT => capped(translation, &key, "10ms"),
            Some(timeout) if timeout > MAX_TIMEOUT => capped(translation, &key, "24h"),
            _ => value,
        };
        translation.set(setting, value, &key);
    }
    // The names from before Cassandra 5.0.
    map(
        translation,
        "compaction_tombstone_warning_threshold",
        "guardrails.partition_tombstones_warn_threshold",
        |_| true,
    );
    for (name, unit) in [("", ""), ("_mb", "MiB")] {
        if let Some(Entry { key, value }) =
            translation.get(&format!("compaction_large_partition_warning_threshold{name}"))
        {
            translation.set("guardrails.partition_size_warn_threshold", value + unit, &key);
        }
    }
    // Cassandra has these off by default, so a value that means "off" is not carried over.
    map(translation, "row_cache_size", "cache.ram_size", |size| bytes(size) != Some(0));
    map(translation, "commitlog_sync_period", "commitlog.sync_period", |period| {
        duration(period) != Some(Duration::ZERO)
    });
    map(translation, "native_transport_max_concurrent_connections", "limits.max_connections", |count| {
        !count.starts_with('-')
    });
    if let Some(Entry { key, value }) = translation.get("commitlog_sync") {
        translation.set("commitlog.sync", if value.eq_ignore_ascii_case("batch") { "group" } else { &value }, &key);
    }
    if let Some(Entry { key, value }) = translation.get("compaction_throughput") {
        translation.set("compaction.throughput", value.strip_suffix("/s").unwrap_or(&value), &key);
    }
    if let Some(first) = translation.list("data_file_directories").first().cloned() {
        translation.set("data_dir", first, "data_file_directories");
    }
    audit(translation);
    memtables(translation);
    listen(translation);
}

/// Terrace's key and value for a single setting, which may be given under Cassandra's name.
pub fn own_name(key: &str, value: &str) -> (String, String) {
    match key {
        "compaction_throughput" => ("compaction.throughput".into(), value.strip_suffix("/s").unwrap_or(value).into()),
        _ => (SAME.iter().find(|pair| pair.0 == key).map_or(key, |pair| pair.1).into(), value.into()),
    }
}

/// The key of Cassandra that takes the same values as a setting.
pub fn name_of(setting: &str) -> Option<&'static str> {
    SAME.iter().find(|pair| pair.1 == setting).map(|pair| pair.0)
}

/// Whether a key of Cassandra has a setting that takes its value.
pub fn has_counterpart(key: &str) -> bool {
    SAME.iter().any(|pair| pair.0 == key)
}

fn audit(translation: &mut Translation) {
    let key = |name| format!("audit_logging_options.{name}");
    let Some(is_on) = translation.flag(&key("enabled")) else { return };
    translation.set("audit.enabled", is_on.to_string(), &key("enabled"));
    if is_on {
        // Unless told otherwise, Cassandra audits every category.
        translation.set("audit.included_categories", "", &key("enabled"));
        if let Some(Entry { key, value }) = translation.get(&key("max_log_size")) {
            translation.set("audit.max_size", value + "B", &key);
        }
        if translation.get(&key("archive_command")).is_some() {
            translation.stop(&key("archive_command"), "is set, but Terrace runs no command on the audit log's files");
        }
    }
}

fn map(translation: &mut Translation, cassandra_key: &str, setting: &'static str, applies: impl FnOnce(&str) -> bool) {
    if let Some(Entry { key, value }) = translation.get(cassandra_key).filter(|entry| applies(&entry.value)) {
        translation.set(setting, value, &key);
    }
}

fn capped(translation: &mut Translation, key: &str, bound: &str) -> String {
    translation.notes.push(format!("{key} is outside Terrace's range, and counts as {bound}"));
    bound.into()
}

/// Parses a size. It needs a unit, unless it is 0.
fn bytes(size: &str) -> Option<u64> {
    size.parse().ok().filter(|_| size == "0" || size.ends_with(char::is_alphabetic)).map(|size: ByteSize| size.as_u64())
}

/// Parses a duration. Capitals are refused, since `M` would mean months.
pub fn duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|_| !text.contains(char::is_uppercase))
}

/// Sets `memtable.size` to the sum of heap and off-heap space. The latter counts only if Cassandra would use it.
fn memtables(translation: &mut Translation) {
    let is_off_heap =
        translation.get("memtable_allocation_type").is_some_and(|it| it.value.to_lowercase().starts_with("offheap"));
    let keys = ["memtable_heap_space", "memtable_offheap_space"].into_iter().take(1 + usize::from(is_off_heap));
    let spaces: Vec<_> =
        keys.filter_map(|key| translation.get(key)).filter(|space| bytes(&space.value) != Some(0)).collect();
    spaces.iter().for_each(|space| translation.mark_used(&space.key));
    if let Some(bad) = spaces.iter().find(|space| bytes(&space.value).is_none()) {
        translation.set("memtable.size", &bad.value, &bad.key);
    } else if let Some(first) = spaces.first() {
        let sum = spaces.iter().filter_map(|space| bytes(&space.value)).fold(0, u64::saturating_add);
        translation.set("memtable.size", format!("{}KiB", sum >> 10), &first.key);
        translation.mark_used("memtable_allocation_type");
    }
}

fn listen(translation: &mut Translation) {
    if translation.get("rpc_interface").is_some() && translation.given("listen").is_none() {
        translation.stop("rpc_interface", "names an interface, and Terrace takes an address; set listen");
    }
    let (host, port) = (translation.take("rpc_address"), translation.take("native_transport_port"));
    let Some(from) = host.as_ref().or(port.as_ref()) else { return };
    let address =
        socket(host.as_ref().map_or("127.0.0.1", |it| &it.value), port.as_ref().map_or("9042", |it| &it.value));
    translation.set("listen", address, &from.key);
}
