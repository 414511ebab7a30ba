//! The keys that have a counterpart among Terrace's settings.

use std::time::Duration;

use bytesize::ByteSize;

use super::topology::socket;
use super::translation::{Entry, Translation};

/// Cassandra's key, and the one that takes its value as it is.
const SAME: [(&str, &str); 9] = [
    ("auto_snapshot", "snapshot.auto"),
    ("auto_snapshot_ttl", "snapshot.auto_ttl"),
    ("batch_size_fail_threshold", "limits.batch_fail_size"),
    ("batch_size_warn_threshold", "limits.batch_warn_size"),
    ("commitlog_directory", "commitlog.dir"),
    ("concurrent_reads", "sstable.read_threads"),
    ("drop_keyspace_enabled", "guardrails.drop_keyspace"),
    ("drop_truncate_table_enabled", "guardrails.drop_truncate_table"),
    ("unlogged_batch_across_partitions_warn_threshold", "limits.unlogged_batch_warn_partitions"),
];

/// The same for sizes that Cassandra lets be larger, with the most that Terrace takes.
const CAPPED: [(&str, &str, &str); 3] = [
    ("commitlog_segment_size", "commitlog.segment_size", "1GiB"),
    ("max_mutation_size", "limits.max_mutation_size", "1GiB"),
    ("native_transport_max_frame_size", "limits.max_frame_size", "256MiB"),
];

/// Each of Terrace's takes the longest of Cassandra's.
const TIMEOUTS: [(&[&str], &str); 3] = [
    (&["read_request_timeout", "range_request_timeout"], "limits.read_timeout"),
    (&["truncate_request_timeout"], "limits.truncate_timeout"),
    (&["write_request_timeout"], "limits.write_timeout"),
];

/// Cassandra raises a shorter timeout to this.
const MIN_TIMEOUT: Duration = Duration::from_millis(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

pub fn apply(it: &mut Translation) {
    for (theirs, ours) in SAME {
        map(it, theirs, ours, |_| true);
    }
    for (theirs, ours, most) in CAPPED {
        let Some(Entry { key, value }) = it.get(theirs) else { continue };
        let value = if bytes(&value) > bytes(most) { capped(it, &key, most) } else { value };
        it.set(ours, value, &key);
    }
    for (theirs, ours) in TIMEOUTS {
        let given: Vec<_> = theirs.iter().filter_map(|key| it.take(key)).collect();
        // One that is no duration counts as the longest, so that it is the one reported.
        let longest = given.into_iter().max_by_key(|entry| duration(&entry.value).unwrap_or(Duration::MAX));
        let Some(Entry { key, value }) = longest else { continue };
        let value = match duration(&value) {
            Some(timeout) if timeout < MIN_TIMEOUT => capped(it, &key, "10ms"),
            Some(timeout) if timeout > MAX_TIMEOUT => capped(it, &key, "24h"),
            _ => value,
        };
        it.set(ours, value, &key);
    }
    map(it, "slow_query_log_timeout", "slow_query_threshold", |_| true);
    // These are off by default there, which says nothing of what is wanted here.
    map(it, "row_cache_size", "cache.ram_size", |size| bytes(size) != Some(0));
    map(it, "commitlog_sync_period", "commitlog.sync_period", |period| duration(period) != Some(Duration::ZERO));
    map(it, "native_transport_max_concurrent_connections", "limits.max_connections", |count| !count.starts_with('-'));
    if let Some(Entry { key, value }) = it.get("commitlog_sync") {
        it.set("commitlog.sync", if value.eq_ignore_ascii_case("batch") { "group" } else { &value }, &key);
    }
    if let Some(first) = it.list("data_file_directories").first().cloned() {
        it.set("data_dir", first, "data_file_directories");
    }
    memtables(it);
    listen(it);
}

fn map(it: &mut Translation, theirs: &str, ours: &'static str, applies: impl FnOnce(&str) -> bool) {
    if let Some(Entry { key, value }) = it.get(theirs).filter(|entry| applies(&entry.value)) {
        it.set(ours, value, &key);
    }
}

fn capped(it: &mut Translation, key: &str, bound: &str) -> String {
    it.notes.push(format!("{key} is outside Terrace's range, and counts as {bound}"));
    bound.into()
}

/// A bare number is no size, unless it is 0.
fn bytes(size: &str) -> Option<u64> {
    size.parse().ok().filter(|_| size == "0" || size.ends_with(char::is_alphabetic)).map(|size: ByteSize| size.as_u64())
}

/// In capitals, `M` would be months.
pub fn duration(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|_| !text.contains(char::is_uppercase))
}

/// Off-heap space counts only where Cassandra would use it.
fn memtables(it: &mut Translation) {
    let is_off_heap =
        it.get("memtable_allocation_type").is_some_and(|it| it.value.to_lowercase().starts_with("offheap"));
    let keys = ["memtable_heap_space", "memtable_offheap_space"].into_iter().take(1 + usize::from(is_off_heap));
    let spaces: Vec<_> = keys.filter_map(|key| it.get(key)).filter(|space| bytes(&space.value) != Some(0)).collect();
    spaces.iter().for_each(|space| it.mark_used(&space.key));
    if let Some(bad) = spaces.iter().find(|space| bytes(&space.value).is_none()) {
        it.set("memtable.size", &bad.value, &bad.key);
    } else if let Some(first) = spaces.first() {
        let sum = spaces.iter().filter_map(|space| bytes(&space.value)).fold(0, u64::saturating_add);
        it.set("memtable.size", format!("{}KiB", sum >> 10), &first.key);
        it.mark_used("memtable_allocation_type");
    }
}

fn listen(it: &mut Translation) {
    if it.get("rpc_interface").is_some() && it.given("listen").is_none() {
        it.stop("rpc_interface", "names an interface, and Terrace takes an address; set listen");
    }
    let (host, port) = (it.take("rpc_address"), it.take("native_transport_port"));
    let Some(from) = host.as_ref().or(port.as_ref()) else { return };
    let address =
        socket(host.as_ref().map_or("127.0.0.1", |it| &it.value), port.as_ref().map_or("9042", |it| &it.value));
    it.set("listen", address, &from.key);
}
