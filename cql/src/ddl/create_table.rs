//! `CREATE TABLE`.

use std::collections::HashMap;

use terrace_storage::{ColumnId, TableId};
use uuid::Uuid;

use super::options;
use super::rules::{check_name, check_table_name};
use crate::context::Context;
use crate::schema::{Column, ColumnKind, Keyspace, KeyspaceKind, Schema, Table, check_table_size};
use crate::syntax::ast::{ColumnDefinition, CreateTable, PrimaryKey};
use crate::types::Type;
use crate::{Error, Result, ensure, invalid, masks};

/// The most columns that a table may have, counting those that were dropped.
const MAX_COLUMNS: usize = 10_000;

pub(super) fn create(
    schema: &Schema,
    keyspace: &mut Keyspace,
    id: TableId,
    statement: &CreateTable,
    guarded: bool,
    cx: &Context<'_>,
) -> Result<()> {
    let name = statement.name.name.as_str();
    if keyspace.tables.contains_key(name) {
        primary_key(statement)?;
        let exists = Error::AlreadyExists { keyspace: keyspace.name.as_str().into(), table: name.into() };
        return if guarded { Ok(()) } else { Err(exists) };
    }
    let mut table = build_table(keyspace, id, statement)?;
    add_masks(&mut table, &statement.columns, schema)?;
    check_uuid_is_free(&table, schema, cx)?;
    options::warn(&table.options, |_| true, cx);
    keyspace.put_table(table);
    Ok(())
}

/// Gives columns that the table has the masks that their definitions ask for.
pub(super) fn add_masks<'a>(
    table: &mut Table,
    definitions: impl IntoIterator<Item = &'a ColumnDefinition>,
    schema: &Schema,
) -> Result<()> {
    for (name, mask) in definitions.into_iter().filter_map(|it| Some((&it.name, it.mask.as_ref()?))) {
        let column = table.column(name)?;
        let (id, mask) = (column.id, masks::define(mask, table, column, schema)?);
        table.masks.insert(id, mask);
    }
    Ok(())
}

pub(super) fn check_uuid_is_free(table: &Table, schema: &Schema, cx: &Context<'_>) -> Result<()> {
    let system = schema.keyspaces.values().filter(|keyspace| keyspace.kind != KeyspaceKind::User);
    let system = system.flat_map(|keyspace| keyspace.tables.values()).find(|other| other.uuid == table.uuid);
    if let Some(other) = system.or(cx.services.schema.tables().with_uuid(table.uuid)) {
        return Err(invalid!("the id {} belongs to {}.{}; leave WITH ID out", table.uuid, other.keyspace, other.name));
    }
    Ok(())
}

/// The table that `statement` describes.
pub(crate) fn build_table(keyspace: &Keyspace, id: TableId, statement: &CreateTable) -> Result<Table> {
    let key = primary_key(statement)?;
    let (options, uuid) = options::for_new_table(&statement.properties)?;
    let columns = (0..).zip(&statement.columns).map(|(id, column)| build_column(keyspace, ColumnId(id), column));
    let mut columns = columns.collect::<Result<Vec<_>>>()?;
    columns.iter().try_for_each(check_fields)?;
    place_key(&mut columns, key)?;

    let mut table = Table::new(id, uuid.unwrap_or_else(Uuid::new_v4), &keyspace.name, &statement.name.name, columns);
    table.options = options;
    order_clustering(&mut table, statement)?;
    check_static(&table)?;
    table.is_compact = statement.compact_storage;
    check_compact(&table)?;
    let mut values = table.static_columns().iter().chain(table.regular_columns());
    ensure!(
        values.all(|column| (column.ty == Type::Counter) == table.is_counter()),
        "counters cannot be mixed with other columns outside the primary key; give them a table of their own"
    );
    options::check_fit(&table)?;
    check_table_name(&table.name)?;
    check_table_size(&table)?;
    Ok(table)
}

/// A static or regular column, as `CREATE TABLE` or `ALTER TABLE ... ADD` defines it.
pub(super) fn build_column(keyspace: &Keyspace, id: ColumnId, definition: &ColumnDefinition) -> Result<Column> {
    let name = &definition.name;
    check_name(name)?;
    ensure!((id.0 as usize) < MAX_COLUMNS, "a table can have {MAX_COLUMNS} columns, counting those that were dropped");
    let ty = keyspace.resolve_type(&definition.type_name)?;
    Ok(Column::new(id, name, ty, if definition.is_static { ColumnKind::Static } else { ColumnKind::Regular }))
}

/// A cell holds a whole field, so the fields of a user type that is not frozen cannot need cells of their own.
pub(super) fn check_fields(Column { name, ty, .. }: &Column) -> Result<()> {
    ensure!(
        !(ty.is_multi_cell() && ty.children().into_iter().any(Type::is_multi_cell)),
        "the type {ty} has a collection that is not frozen, so the column {name} must be frozen<{ty}>"
    );
    Ok(())
}

pub(super) fn check_static(table: &Table) -> Result<()> {
    ensure!(
        table.static_columns().is_empty() || !table.clustering().is_empty(),
        "a static column is shared by the rows of a partition, so it needs a table with clustering columns"
    );
    Ok(())
}

fn check_compact(table: &Table) -> Result<()> {
    let (regular, is_dense) = (table.regular_columns(), table.is_dense());
    let problem = if !table.is_compact {
        return Ok(());
    } else if !table.static_columns().is_empty() {
        "cannot have static columns"
    } else if regular.iter().any(|column| column.ty.is_multi_cell()) {
        "needs its collections and user types to be frozen"
    } else if is_dense && regular.len() > 1 {
        "and clustering columns has at most one column outside its PRIMARY KEY"
    } else if !is_dense && regular.is_empty() {
        "needs a column outside its partition key"
    } else {
        return Ok(());
    };
    Err(invalid!("a table with COMPACT STORAGE {problem}"))
}

fn primary_key(statement: &CreateTable) -> Result<&PrimaryKey> {
    match statement.primary_keys.as_slice() {
        [key] => Ok(key),
        keys => Err(invalid!("a table needs exactly one PRIMARY KEY, and {} has {}", statement.name, keys.len())),
    }
}

/// Gives the columns of the primary key their kinds and positions.
pub(super) fn place_key(columns: &mut [Column], key: &PrimaryKey) -> Result<()> {
    let mut by_name = HashMap::new();
    for column in columns {
        if let Some(twin) = by_name.insert(column.name.clone(), column) {
            return Err(invalid!("the column {} is defined twice", twin.name));
        }
    }
    for (kind, names) in [(ColumnKind::PartitionKey, &key.partition), (ColumnKind::Clustering, &key.clustering)] {
        for (position, name) in names.iter().enumerate() {
            let column =
                by_name.get_mut(name).ok_or_else(|| invalid!("the PRIMARY KEY names {name}, which is not a column"))?;
            let ty = &column.ty;
            ensure!(!column.is_primary_key(), "the PRIMARY KEY names {name} twice");
            ensure!(column.kind != ColumnKind::Static, "the static column {name} cannot be in the PRIMARY KEY");
            ensure!(!ty.is_multi_cell(), "the column {name} is in the PRIMARY KEY, so it must be frozen<{ty}>");
            ensure!(*ty != Type::Counter, "the counter {name} cannot be in the PRIMARY KEY");
            ensure!(!ty.contains_duration(), "durations have no order, so {name} cannot be in the PRIMARY KEY");
            (column.kind, column.position) = (kind, position);
        }
    }
    Ok(())
}

fn order_clustering(table: &mut Table, statement: &CreateTable) -> Result<()> {
    table.edit_columns(|columns| {
        let mut clustering = columns.iter_mut().filter(|column| column.kind == ColumnKind::Clustering);
        statement.clustering_order.iter().try_for_each(|(name, order)| {
            let column = clustering.next().filter(|column| column.name == *name).ok_or_else(|| {
                invalid!("CLUSTERING ORDER BY lists the clustering columns in their order; {name} is out of place")
            })?;
            column.order = *order;
            Ok(())
        })
    })
}
