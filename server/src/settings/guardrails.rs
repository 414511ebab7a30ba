//! The settings under `guardrails`, and those under `limits` that the engine counts among its guardrails.

use anyhow::Result;
use terrace_cql::{Guardrails, Threshold};

use super::layers::Layers;
use super::values::{Bytes, count, duration, flag, size};

/// As in Cassandra, this turns a threshold off.
const OFF: &str = "-1";

#[derive(Clone, Copy)]
enum Unit {
    Bytes,
    Count,
}

pub fn take(layers: &mut Layers) -> Result<Guardrails> {
    let mut it = Guardrails::default();
    it.truncate_timeout = layers.take("limits.truncate_timeout", duration, "60s")?;
    it.batch_warn_size = layers.take("limits.batch_warn_size", size(0..=usize::MAX), Bytes(it.batch_warn_size))?;
    it.batch_fail_size = layers.take("limits.batch_fail_size", size(0..=usize::MAX), Bytes(it.batch_fail_size))?;
    let (partitions, default) = (count(0..=i32::MAX as usize), it.unlogged_batch_warn_partitions);
    it.unlogged_batch_warn_partitions = layers.take("limits.unlogged_batch_warn_partitions", partitions, default)?;
    it.drop_truncate_table = layers.take("guardrails.drop_truncate_table", flag, it.drop_truncate_table)?;
    it.drop_keyspace = layers.take("guardrails.drop_keyspace", flag, it.drop_keyspace)?;
    it.allow_filtering = layers.take("guardrails.allow_filtering", flag, it.allow_filtering)?;
    it.shows_keys = layers.take("log_partition_keys", flag, it.shows_keys)?;
    for ([warn, fail], threshold, unit) in [
        (
            ["guardrails.tombstone_warn_threshold", "guardrails.tombstone_failure_threshold"],
            &mut it.tombstones,
            Unit::Count,
        ),
        (
            ["guardrails.partition_size_warn_threshold", "guardrails.partition_size_fail_threshold"],
            &mut it.partition_size,
            Unit::Bytes,
        ),
        (
            ["guardrails.partition_tombstones_warn_threshold", "guardrails.partition_tombstones_fail_threshold"],
            &mut it.partition_tombstones,
            Unit::Count,
        ),
        (
            ["guardrails.collection_size_warn_threshold", "guardrails.collection_size_fail_threshold"],
            &mut it.collection_size,
            Unit::Bytes,
        ),
        (
            ["guardrails.items_per_collection_warn_threshold", "guardrails.items_per_collection_fail_threshold"],
            &mut it.items_per_collection,
            Unit::Count,
        ),
        (
            ["guardrails.column_value_size_warn_threshold", "guardrails.column_value_size_fail_threshold"],
            &mut it.column_value_size,
            Unit::Bytes,
        ),
        (
            [
                "guardrails.partition_keys_in_select_warn_threshold",
                "guardrails.partition_keys_in_select_fail_threshold",
            ],
            &mut it.partition_keys_in_select,
            Unit::Count,
        ),
        (
            [
                "guardrails.in_select_cartesian_product_warn_threshold",
                "guardrails.in_select_cartesian_product_fail_threshold",
            ],
            &mut it.in_select_cartesian_product,
            Unit::Count,
        ),
        (["guardrails.tables_warn_threshold", "guardrails.tables_fail_threshold"], &mut it.tables, Unit::Count),
    ] {
        *threshold = Threshold {
            warn: unit.take(layers, warn, threshold.warn)?,
            fail: unit.take(layers, fail, threshold.fail)?,
        };
    }
    Ok(it)
}

impl Unit {
    fn take(self, layers: &mut Layers, key: &'static str, default: Option<u64>) -> Result<Option<u64>> {
        let parse = |text: &str| {
            let amount = match self {
                _ if text == OFF => return Ok(None),
                // Cassandra takes a size of nothing for no limit.
                Self::Bytes => size(0..=usize::MAX)(text).map(|bytes| Some(bytes).filter(|&bytes| bytes > 0)),
                Self::Count => count(0..=i64::MAX as usize)(text).map(Some),
            };
            amount.map(|amount| amount.map(|it| it as u64)).map_err(|expected| format!("{OFF}, or {expected}"))
        };
        let default = match (default, self) {
            (None, _) => OFF.to_owned(),
            (Some(bytes), Self::Bytes) => Bytes(bytes as usize).to_string(),
            (Some(count), Self::Count) => count.to_string(),
        };
        layers.take(key, parse, default)
    }
}
