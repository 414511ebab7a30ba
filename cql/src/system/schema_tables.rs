//! The rows that a keyspace or a table has in each table of `system_schema` or `system_virtual_schema`.

use super::builder::{Datum, TableBuilder, row, values};
use crate::Result;
use crate::masks::MaskCall;
use crate::schema::{ColumnKind, IndexKind, Keyspace, OptionMap, Schema, Table};
use crate::types::{Type, packed};

pub(super) fn keyspaces(builder: &mut TableBuilder<'_>, keyspace: &Keyspace) -> Result<()> {
    row!(builder, [&keyspace.name], { durable_writes: keyspace.durable_writes, replication: &keyspace.replication })
}

pub(super) fn virtual_keyspaces(builder: &mut TableBuilder<'_>, keyspace: &Keyspace) -> Result<()> {
    row!(builder, [&keyspace.name], {})
}

pub(super) fn table(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    // Without `compound`, drivers take a table to have compact storage, and hide its columns.
    let flags = [
        (!table.is_compact || table.clustering().len() > 1, "compound"),
        (table.is_counter(), "counter"),
        (table.is_dense(), "dense"),
    ];
    let flags: Vec<_> = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
    table.view().map_or_else(|| with_options(builder, table, [("flags", Datum::texts(flags))]), |_| Ok(()))
}

pub(super) fn view(builder: &mut TableBuilder<'_>, table: &Table, schema: &Schema) -> Result<()> {
    let Some(view) = table.view() else { return Ok(()) };
    let base = schema.keyspaces.get(&table.keyspace).and_then(|keyspace| keyspace.tables.get(&view.base));
    let own = [
        ("base_table_id", base.map(|base| base.uuid).into()),
        ("base_table_name", (&view.base).into()),
        ("include_all_columns", view.includes_all_columns.into()),
        ("where_clause", (&view.where_clause).into()),
    ];
    with_options(builder, table, own)
}

/// As in Cassandra, the newer options are null unless they were changed, and `cdc` is null because capture is off.
fn with_options<const N: usize>(builder: &mut TableBuilder<'_>, table: &Table, own: [(&str, Datum); N]) -> Result<()> {
    let options = &table.options;
    let shared = values!({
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
    });
    let values: Vec<_> = own.into_iter().chain(shared).collect();
    builder.add((&table.keyspace).into(), &[(&table.name).into()], &values)
}

pub(super) fn virtual_table(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    row!(builder, [&table.keyspace, &table.name], { comment: &table.options.comment })
}

pub(super) fn columns(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    let (own, hidden) = (table.columns().iter().map(|it| (it, false)), table.hidden_columns());
    for (column, is_hidden) in own.chain(hidden.iter().map(|it| (it, true))) {
        // Cassandra keeps the values of a compact table without clustering columns as static ones.
        let is_static = table.is_compact && !table.is_dense() && !is_hidden && column.kind == ColumnKind::Regular;
        let order = if column.is_descending() { "desc" } else { "asc" };
        row!(builder, [&table.keyspace, &table.name, &column.name], {
            clustering_order: if column.kind == ColumnKind::Clustering { order } else { "none" },
            column_name_bytes: &column.name,
            kind: if is_static { ColumnKind::Static } else { column.kind }.name(),
            position: if column.is_primary_key() { column.position as i32 } else { -1 },
            type: if is_hidden && table.is_dense() { "empty".into() } else { column.ty.to_string() },
        })?;
    }
    Ok(())
}

pub(super) fn column_masks(builder: &mut TableBuilder<'_>, table: &Table) -> Result<()> {
    for column in table.columns() {
        let Some(mask) = MaskCall::of(table, column)? else { continue };
        let text = |(ty, value): (&Type, Option<&[u8]>)| match value {
            Some(value) if *ty == Type::Blob || !ty.children().is_empty() => hex::encode(value),
            value => value.map(|value| ty.to_text(value)).unwrap_or_default(),
        };
        let nulls = mask.arguments().map(|(_, value)| [u8::from(value.is_none())]);
        row!(builder, [&table.keyspace, &table.name, &column.name], {
            function_argument_nulls: packed::pack_collection(nulls.len(), nulls),
            function_argument_types: Datum::texts(mask.arguments().map(|(ty, _)| ty.to_string())),
            function_argument_values: Datum::texts(mask.arguments().map(text).collect::<Vec<String>>()),
            function_keyspace: "system",
            function_name: mask.name(),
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
