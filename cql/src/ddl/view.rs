//! `CREATE`, `ALTER` and `DROP` of a materialized view, and what a change to a table does to its views.

use std::collections::BTreeSet;

use terrace_storage::TableId;
use uuid::Uuid;

use super::create_table::{check_uuid_is_free, place_key};
use super::options;
use super::rules::{absent, check_table_name};
use crate::context::Context;
use crate::schema::{Column, ColumnKind, Keyspace, Schema, Table, View};
use crate::syntax::ast::{CreateView, Order, Properties, Relation, Selectable, Selector};
use crate::syntax::clause_text;
use crate::view::check_filter;
use crate::{Error, Result, ensure, invalid};

pub(super) fn create(
    schema: &Schema,
    keyspace: &mut Keyspace,
    id: TableId,
    statement: &CreateView,
    guarded: bool,
    cx: &Context<'_>,
) -> Result<()> {
    let name = statement.name.name.as_str();
    if statement.compact_storage {
        return Err(Error::Syntax("a view cannot have COMPACT STORAGE".into()));
    }
    let (options, uuid) = options::for_new_table(&statement.properties)?;
    let base = keyspace.table(&statement.base.name)?;
    if let Some(other) = keyspace.tables.get(name) {
        ensure!(other.view().is_some(), "a table is named {name} already");
        let exists = Error::AlreadyExists { keyspace: keyspace.name.as_str().into(), table: name.into() };
        return if guarded { Ok(()) } else { Err(exists) };
    }
    check_base(base)?;
    let mut columns = selected_columns(base, &statement.selectors)?;
    place_key(&mut columns, &statement.primary_key)?;
    let mut view = Table::new(id, uuid.unwrap_or_else(Uuid::new_v4), &keyspace.name, name, columns);
    order_clustering(&mut view, base, &statement.clustering_order)?;
    check_key(&view, base, &statement.relations)?;
    view.view = Some(View {
        base: base.name.clone(),
        base_id: base.id,
        includes_all_columns: statement.selectors.is_empty(),
        where_clause: clause_text(&statement.relations)?,
        renew_at: None,
    });
    check_filter(&statement.relations, base, schema)?;
    view.options = options;
    copy_masks(&mut view, base);
    check_no_ttl(&view)?;
    check_table_name(name)?;
    check_uuid_is_free(&view, schema, cx)?;
    keyspace.put_table(view);
    Ok(())
}

pub(super) fn alter(keyspace: &mut Keyspace, name: &str, properties: &Properties, guarded: bool) -> Result<()> {
    let Some(view) = keyspace.view(name) else { return absent("materialized view", name, guarded) };
    let mut view = Table::clone(view);
    view.options = options::for_altered_table(properties, &view.options)?;
    check_no_ttl(&view)?;
    ensure!(view.options.gc_grace_seconds > 0, "a view cannot be given a gc_grace_seconds of 0");
    keyspace.put_table(view);
    Ok(())
}

pub(super) fn drop(keyspace: &mut Keyspace, name: &str, guarded: bool) -> Result<()> {
    match keyspace.view(name) {
        Some(_) => Ok(_ = keyspace.tables.remove(name)),
        None => absent("materialized view", name, guarded),
    }
}

/// What a view becomes when its table is altered from `before` to `base`.
pub(super) fn follow_table(view: &Table, before: &Table, base: &Table) -> Result<Table> {
    let (name, mut next) = (&view.name, view.clone());
    ensure!(base.options.gc_grace_seconds > 0, "the table has the view {name}, so its gc_grace_seconds cannot be 0");
    ensure!(
        before.columns().iter().all(|column| base.column_by_id(column.id).is_some()),
        "no column can be dropped from a table that has a view; drop {name} first"
    );
    let Some(definition) = &mut next.view else { return Ok(next) };
    let mut relations = definition.relations()?;
    for name in relations.iter_mut().flat_map(names_mut) {
        name.clone_from(&base.column_by_id(before.column(name)?.id).unwrap_or(before.column(name)?).name);
    }
    definition.where_clause = clause_text(&relations)?;
    let is_gained = |column: &&Column| definition.includes_all_columns && before.column_by_id(column.id).is_none();
    let gained: Vec<_> = base.regular_columns().iter().filter(is_gained).cloned().collect();
    next.edit_columns(|columns| {
        for column in columns.iter_mut() {
            column.name = base.column_by_id(column.id).unwrap_or(column).name.clone();
        }
        columns.extend(gained);
    });
    next.is_altered |= next.columns() != view.columns();
    copy_masks(&mut next, base);
    Ok(next)
}

fn check_base(base: &Table) -> Result<()> {
    let name = &base.name;
    ensure!(base.view().is_none(), "{name} is a view, and cannot have views of its own");
    ensure!(!base.is_counter(), "{name} is a table of counters, and cannot have views");
    ensure!(!base.is_compact, "{name} has COMPACT STORAGE, and cannot have views");
    ensure!(base.options.gc_grace_seconds > 0, "{name} has a gc_grace_seconds of 0, and cannot have views");
    Ok(())
}

fn check_no_ttl(view: &Table) -> Result<()> {
    ensure!(
        view.options.default_time_to_live == 0,
        "the rows of a view expire with those of its table, so it cannot have a default_time_to_live"
    );
    Ok(())
}

fn copy_masks(view: &mut Table, base: &Table) {
    view.masks = base
        .masks
        .iter()
        .filter(|(id, _)| view.column_by_id(**id).is_some())
        .map(|(id, it)| (*id, it.clone()))
        .collect();
}

/// The columns of a view, all regular so far.
fn selected_columns(base: &Table, selectors: &[Selector]) -> Result<Vec<Column>> {
    let mut positions = BTreeSet::from_iter((0..base.columns().len()).filter(|_| selectors.is_empty()));
    for selector in selectors {
        let Selector { selectable: Selectable::Column(name), alias: None } = selector else {
            return Err(invalid!("a view selects whole columns, with no function and no alias"));
        };
        positions.insert(base.position(name)?);
    }
    let copy = |column: &Column| {
        ensure!(column.kind != ColumnKind::Static, "the static column {} cannot be in a view", column.name);
        Ok(Column { kind: ColumnKind::Regular, position: 0, order: Order::Ascending, ..column.clone() })
    };
    positions.into_iter().map(|position| copy(&base.columns()[position])).collect()
}

/// Without `CLUSTERING ORDER BY`, a column sorts as it does in the table. So it does in the partition key.
fn order_clustering(view: &mut Table, base: &Table, written: &[(String, Order)]) -> Result<()> {
    ensure!(
        written.is_empty() || written.iter().map(|(name, _)| name).eq(view.clustering().iter().map(|it| &it.name)),
        "the CLUSTERING ORDER BY of a view lists all its clustering columns, in their order"
    );
    view.edit_columns(|columns| {
        for column in columns.iter_mut().filter(|column| column.is_primary_key()) {
            let inherited = base.column_by_id(column.id).map(|column| column.order);
            let chosen = written.get(column.position).filter(|_| column.kind == ColumnKind::Clustering);
            column.order = chosen.map(|(_, order)| *order).or(inherited).unwrap_or_default();
        }
    });
    Ok(())
}

/// Each row of the table must have at most one row in the view, and the other way round.
fn check_key(view: &Table, base: &Table, relations: &[Relation]) -> Result<()> {
    let is_key = |table: &Table, column: &Column| table.column_by_id(column.id).is_some_and(Column::is_primary_key);
    if let Some(missing) = base.primary_key().iter().find(|column| !is_key(view, column)) {
        return Err(invalid!("the PRIMARY KEY of a view has all of its table's; add {}", missing.name));
    }
    ensure!(
        view.primary_key().len() <= base.primary_key().len() + 1,
        "the PRIMARY KEY of a view can have only one column that is not in its table's"
    );
    let mut restricted = BTreeSet::new();
    for mut relation in relations.iter().cloned() {
        let is_filter = !matches!(relation, Relation::IsNotNull(_));
        for name in names_mut(&mut relation) {
            let column = base.column(name)?;
            ensure!(
                column.is_primary_key() || !is_filter,
                "{name} is not in the table's primary key, so a view can restrict it only by IS NOT NULL"
            );
            restricted.insert(column.id);
        }
    }
    match view.primary_key().iter().find(|column| !restricted.contains(&column.id)) {
        Some(column) => Err(invalid!("{0} is in the PRIMARY KEY of the view; add WHERE {0} IS NOT NULL", column.name)),
        None => Ok(()),
    }
}

/// The columns that a relation names.
fn names_mut(relation: &mut Relation) -> &mut [String] {
    match relation {
        Relation::Column(name, _) | Relation::Like(name, _) | Relation::IsNotNull(name) => std::slice::from_mut(name),
        Relation::Element { column, .. } => std::slice::from_mut(column),
        Relation::Tuple(names, _) | Relation::Token(names, ..) => names,
        Relation::Not(negated) => names_mut(negated),
        Relation::IndexExpression(..) => &mut [],
    }
}
