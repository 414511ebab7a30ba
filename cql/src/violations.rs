//! Counts and logs the violations of guardrails. Each guardrail logs at most one warning and one refusal a second.

use std::net::SocketAddr;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use metrics::{Counter, counter, describe_counter};
use terrace_storage::Timestamp;

/// A guardrail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guardrail {
    AllowFiltering,
    BatchSize,
    BatchWithoutGrace,
    CollectionSize,
    ColumnValueSize,
    DropKeyspace,
    DropTruncateTable,
    InProduct,
    ItemsPerCollection,
    KeysInSelect,
    PartitionSize,
    PartitionTombstones,
    Tables,
    Tombstones,
    UnloggedBatch,
}

/// In the order of [`Guardrail`], and Cassandra's where it has one.
const NAMES: [&str; 15] = [
    "allow_filtering",
    "batch_size",
    "batch_without_grace",
    "collection_size",
    "column_value_size",
    "drop_keyspace_enabled",
    "drop_truncate_table_enabled",
    "in_select_cartesian_product",
    "items_per_collection",
    "partition_keys_in_select",
    "partition_size",
    "partition_tombstones",
    "tables",
    "tombstones",
    "unlogged_batch",
];

/// What a violation leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    Warn,
    Fail,
}

/// For each guardrail and severity: the count, and the second of the last line in the log.
pub(crate) struct Violations([[(Counter, AtomicI64); 2]; NAMES.len()]);

impl Guardrail {
    pub fn name(self) -> &'static str {
        NAMES[self as usize]
    }
}

impl Default for Violations {
    fn default() -> Self {
        const TOTAL: &str = "terrace_guardrail_violations_total";
        describe_counter!(TOTAL, "Warnings and refusals of each guardrail.");
        let state = |name, action| (counter!(TOTAL, "guardrail" => name, "action" => action), AtomicI64::new(0));
        Self(NAMES.map(|name| ["warn", "fail"].map(|action| state(name, action))))
    }
}

impl Violations {
    pub fn count(&self, guardrail: Guardrail, severity: Severity) {
        self.0[guardrail as usize][severity as usize].0.increment(1);
    }

    /// Counts a client's violation, and logs it unless throttled.
    pub fn report(
        &self,
        (guardrail, severity): (Guardrail, Severity),
        message: &str,
        client: SocketAddr,
        now: Timestamp,
    ) {
        self.count(guardrail, severity);
        let ((_, logged), second) = (&self.0[guardrail as usize][severity as usize], now / 1_000_000);
        if logged.load(Relaxed) < second && logged.fetch_max(second, Relaxed) < second {
            tracing::warn!(%client, "{}", one_line(message));
        }
    }
}

/// The text with its control characters spelled out, since names and keys come from clients.
pub(crate) fn one_line(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
