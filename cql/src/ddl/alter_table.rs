//! `ALTER TABLE`.

use std::collections::{BTreeMap, BTreeSet};

use super::create_table::{add_masks, build_column, check_fields, check_static};
use super::rules::{absent, check_name, existing, present};
use super::type_compatibility::can_read;
use super::{options, view};
use crate::context::Context;
use crate::schema::{Column, Draft, DroppedColumn, Keyspace, Table, check_table_size, expand_user_types};
use crate::syntax::ast::{AlterTable, ColumnDefinition};
use crate::types::Type;
use crate::{Result, ensure, invalid, masks, misconfigured};

pub(super) fn alter(
    draft: &mut Draft<'_>,
    keyspace: &str,
    name: &str,
    how: &AlterTable,
    guarded: bool,
    cx: &Context<'_>,
) -> Result<()> {
    existing(draft.keyspace(), keyspace)?;
    let (schema, keyspace) = (draft.schema, &**draft.schema.keyspace(keyspace)?);
    let Some(before) = keyspace.tables.get(name) else { return absent("table", name, guarded) };
    ensure!(before.view().is_none(), "{name} is a view; use ALTER MATERIALIZED VIEW");
    let mut table = Table::clone(before);
    match how {
        AlterTable::Add(columns, guarded) => {
            ensure!(!table.is_compact, "no column can be added to a table with COMPACT STORAGE");
            add(keyspace, &mut table, columns, *guarded)?;
            add_masks(&mut table, columns.iter().filter(|it| before.find_column(&it.name).is_none()), schema)?;
        }
        AlterTable::Drop(columns, guarded, timestamp) => {
            let timestamp = timestamp.unwrap_or_else(|| cx.services.timestamps.next(cx.now_micros));
            drop(&mut table, columns.iter().collect(), *guarded, timestamp)?;
        }
        // Cassandra takes IF EXISTS here, but refuses a missing column all the same.
        AlterTable::Rename(renames, _) => rename(&mut table, renames)?,
        AlterTable::With(properties) => {
            table.options = options::for_altered_table(properties, &table.options)?;
            options::check_fit(&table)?;
            options::warn(&table.options, |name| properties.contains_key(name), cx);
        }
        AlterTable::ChangeMask(name, mask, guarded) => match (before.find_column(name), mask) {
            (Some(column), Some(mask)) => {
                _ = table.masks.insert(column.id, masks::define(mask, before, column, schema)?)
            }
            (Some(column), None) => _ = table.masks.remove(&column.id),
            (None, _) => absent("column", name, *guarded)?,
        },
        AlterTable::ChangeType(column) => {
            return Err(invalid!("the type of a column cannot be changed; add a new column in place of {column}"));
        }
        AlterTable::DropCompactStorage => {
            return Err(invalid!("COMPACT STORAGE cannot be dropped; copy the rows to a table without it"));
        }
    }
    table.is_altered |= table.columns() != before.columns();
    let views = keyspace.views_of(name).map(|it| view::follow_table(it, before, &table)).collect::<Result<Vec<_>>>()?;
    for table in views.into_iter().chain([table]) {
        existing(draft.keyspace_for(&table.name), &keyspace.name)?.put_table(table);
    }
    Ok(())
}

fn add(keyspace: &Keyspace, table: &mut Table, definitions: &[ColumnDefinition], guarded: bool) -> Result<()> {
    let mut added: BTreeMap<&str, Column> = BTreeMap::new();
    let mut next_id = table.next_column_id();
    for definition in definitions {
        let name = definition.name.as_str();
        let mut column = build_column(keyspace, next_id, definition)?;
        if table.find_column(name).is_some() || added.contains_key(name) {
            present("column", name, guarded)?;
            continue;
        }
        check_fields(&column)?;
        match table.dropped_columns.iter().find(|dropped| dropped.name == name) {
            Some(dropped) => restore(table, &mut column, dropped)?,
            None => next_id.0 += 1,
        }
        added.insert(name, column);
    }
    let is_counter = table.is_counter();
    let misfit = added.values().any(|column| (column.ty == Type::Counter) != is_counter);
    table.edit_columns(|columns| columns.extend(added.into_values()));
    check_static(table)?;
    check_table_size(table)?;
    if misfit {
        return Err(misconfigured!("counters can be added only to a table of counters, and nothing else can"));
    }
    Ok(())
}

/// Makes `column` take over from the dropped column of its name. Cells newer than the drop come back.
fn restore(table: &Table, column: &mut Column, dropped: &DroppedColumn) -> Result<()> {
    let DroppedColumn { name, ty, kind, .. } = dropped;
    ensure!(!table.is_counter(), "the counter {name} was dropped and cannot be added again; choose another name");
    ensure!(
        column.kind == *kind && can_read(&column.ty, ty),
        "a {} column {name} of type {ty} was dropped, and its data may remain: add it like that, or by another name",
        kind.name()
    );
    (column.id, column.dropped_at) = (dropped.id, Some(dropped.dropped_at));
    Ok(())
}

fn drop(table: &mut Table, names: BTreeSet<&String>, guarded: bool, dropped_at: i64) -> Result<()> {
    let mut dropped = Vec::new();
    for &name in &names {
        let Some(column) = table.find_column(name) else {
            absent::<()>("column", name, guarded)?;
            continue;
        };
        ensure!(!column.is_primary_key(), "the column {name} is in the PRIMARY KEY, so it cannot be dropped");
        ensure!(
            !matches!(column.ty, Type::Udt { frozen: false, .. }),
            "the column {name} has a user type that is not frozen, so it cannot be dropped"
        );
        ensure!(!table.is_dense(), "the value column of a table with COMPACT STORAGE cannot be dropped");
        check_not_indexed(table, column)?;
        let ty = expand_user_types(&column.ty);
        dropped.push(DroppedColumn { id: column.id, name: name.clone(), ty, kind: column.kind, dropped_at });
    }
    table.edit_columns(|columns| columns.retain(|column| !names.contains(&column.name)));
    table.masks.retain(|id, _| dropped.iter().all(|column| column.id != *id));
    // The sort is stable, so of two drops of one name this one is kept.
    dropped.append(&mut table.dropped_columns);
    dropped.sort_by(|a, b| a.name.cmp(&b.name));
    dropped.dedup_by_key(|column| column.id);
    table.dropped_columns = dropped;
    Ok(())
}

fn rename(table: &mut Table, renames: &[(String, String)]) -> Result<()> {
    let mut new_names = BTreeMap::new();
    for (old, new) in renames {
        let column = table.column(old)?;
        check_name(new)?;
        ensure!(column.is_primary_key(), "only columns of the PRIMARY KEY can be renamed, and {old} is not one");
        ensure!(table.find_column(new).is_none(), "{old} cannot be renamed to {new}: another column has that name");
        check_not_indexed(table, column)?;
        new_names.insert(column.id, new);
    }
    ensure!(
        new_names.values().collect::<BTreeSet<_>>().len() == new_names.len(),
        "two columns cannot be renamed to the same name"
    );
    table.edit_columns(|columns| {
        for column in columns {
            if let Some(new) = new_names.get(&column.id) {
                column.name.clone_from(new);
            }
        }
    });
    Ok(())
}

fn check_not_indexed(table: &Table, column: &Column) -> Result<()> {
    match table.indexes.iter().find(|index| index.column == column.id) {
        Some(index) => Err(invalid!("the column {} has the index {}; drop that first", column.name, index.name)),
        None => Ok(()),
    }
}
