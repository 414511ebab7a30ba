//! The rows that a keyspace or a table has in each table of `system_schema` or `system_virtual_schema`.

use super::builder::{Datum, TableBuilder, row};
use crate::Result;
use crate::schema::{ColumnKind, IndexKind, Keyspace, OptionMap, Table};

pub(super) fn keyspaces(builder: &mut TableBuilder<'_>, keyspace: &Keyspace) -> Result<()> {
    row!(builder, [&keyspace.name], { durable_writes: keyspace.durable_writes, replication: &keyspace.replication })
}

pub(super) fn virtual_keyspaces(builder: &mut TableBuilder<'_>, keyspace: &Keyspace) -> Result<()> {
    row!(builder, [&keyspace.name], {})
}

/// As in Cassandra, the newer options are null unless they were changed, and `cdc` is null because capture is off.
pub(super) fn table(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    let options = &table.options;
    // Without `compound`, drivers take a table to have compact storage, and hide its columns.
    let flags: &[&str] = if table.is_counter() { &["compound", "counter"] } else { &["compound"] };
    row!(builder, [&table.keyspace, &table.name], {
        additional_write_policy: &options.additional_write_policy,
        allow_auto_snapshot: (!options.allow_auto_snapshot).then_some(false),
        bloom_filter_fp_chance: options.bloom_filter_fp_chance,
        caching: &options.caching,
        comment: &options.comment,
        compaction: &options.compaction,
        compression: &options.compression,
        crc_check_chance: options.crc_check_chance,
        dclocal_read_repair_chance: 0.0,
        default_time_to_live: options.default_time_to_live,
        extensions: &OptionMap::new(),
        flags: Datum::texts(flags),
        gc_grace_seconds: options.gc_grace_seconds,
        id: table.uuid,
        incremental_backups: (!options.incremental_backups).then_some(false),
        max_index_interval: options.max_index_interval,
        memtable: Some(&options.memtable).filter(|memtable| *memtable != "default"),
        memtable_flush_period_in_ms: options.memtable_flush_period_in_ms,
        min_index_interval: options.min_index_interval,
        read_repair: &options.read_repair,
        read_repair_chance: 0.0,
        speculative_retry: &options.speculative_retry,
    })
}

pub(super) fn virtual_table(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    row!(builder, [&table.keyspace, &table.name], { comment: &table.options.comment })
}

pub(super) fn columns(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    for column in table.columns() {
        let order = if column.is_descending() { "desc" } else { "asc" };
        row!(builder, [&table.keyspace, &table.name, &column.name], {
            clustering_order: if column.kind == ColumnKind::Clustering { order } else { "none" },
            column_name_bytes: &column.name,
            kind: column.kind.name(),
            position: if column.is_primary_key() { column.position as i32 } else { -1 },
            type: column.ty.to_string(),
        })?;
    }
    Ok(())
}

pub(super) fn dropped_columns(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    for column in &table.dropped_columns {
        row!(builder, [&table.keyspace, &table.name, &column.name], {
            dropped_time: column.dropped_at / 1000,
            kind: column.kind.name(),
            type: column.ty.to_string(),
        })?;
    }
    Ok(())
}

pub(super) fn types(builder: &mut TableBuilder<'_>, keyspace: &Keyspace) -> Result<()> {
    keyspace.types.values().try_for_each(|definition| {
        row!(builder, [&keyspace.name, &definition.name], {
            field_names: Datum::texts(definition.fields.iter().map(|field| &field.name)),
            field_types: Datum::texts(definition.fields.iter().map(|field| field.ty.to_string())),
        })
    })
}

pub(super) fn indexes(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    for index in &table.indexes {
        let mut options = index.options.clone();
        options.insert("target".into(), index.target_text(table));
        row!(builder, [&table.keyspace, &table.name, &index.name], {
            kind: if index.kind == IndexKind::Legacy { "COMPOSITES" } else { "CUSTOM" },
            options: &options,
        })?;
    }
    Ok(())
}
