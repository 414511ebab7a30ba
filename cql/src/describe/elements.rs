//! Which objects a `DESCRIBE` is about, in an order in which they can be created.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::schema::{Index, Keyspace, KeyspaceKind, Schema, Table, keyspace_of};
use crate::syntax::ast::{ObjectKind, QualifiedName};
use crate::types::UserType;
use crate::{Result, invalid};

/// One object of the schema, which makes one row.
#[derive(Clone, Copy)]
pub(super) enum Element<'a> {
    Keyspace(&'a Keyspace),
    Type(&'a UserType),
    /// A table or a view.
    Table(&'a Keyspace, &'a Table),
    Index(&'a Table, &'a Index),
}

impl<'a> Element<'a> {
    /// The object's keyspace, its kind and its own name.
    pub fn names(self) -> [&'a str; 3] {
        match self {
            Element::Keyspace(keyspace) => [&keyspace.name, "keyspace", &keyspace.name],
            Element::Type(definition) => [&definition.keyspace, "type", &definition.name],
            Element::Table(_, view) if view.view().is_some() => [&view.keyspace, "materialized_view", &view.name],
            Element::Table(_, table) => [&table.keyspace, "table", &table.name],
            Element::Index(table, index) => [&table.keyspace, "index", &index.name],
        }
    }
}

/// Every keyspace, without what it holds.
pub(super) fn keyspaces(schema: &Schema) -> Vec<Element<'_>> {
    by_name(&schema.keyspaces).map(Element::Keyspace).collect()
}

/// Everything in the users' keyspaces, and if `full` in the system's too.
pub(super) fn whole_schema(schema: &Schema, full: bool) -> Vec<Element<'_>> {
    by_name(&schema.keyspaces)
        .filter(|keyspace| full || keyspace.kind == KeyspaceKind::User)
        .flat_map(whole_keyspace)
        .collect()
}

/// A keyspace, its types, and its tables, each followed by its indexes and views.
pub(super) fn whole_keyspace(keyspace: &Keyspace) -> Vec<Element<'_>> {
    let mut elements = vec![Element::Keyspace(keyspace)];
    elements.extend(keyspace.sorted_types().into_iter().map(|definition| Element::Type(definition)));
    let views: Vec<_> = by_name(&keyspace.tables).filter(|table| table.view().is_some()).collect();
    elements.extend(tables(keyspace).flat_map(|table| with_dependents(keyspace, table, views.iter().copied())));
    elements
}

/// The objects of one kind in the keyspace in use, or else in every keyspace.
pub(super) fn list<'a>(schema: &'a Schema, kind: ObjectKind, current: Option<&str>) -> Result<Vec<Element<'a>>> {
    Ok(match current {
        Some(name) => of_kind(schema.keyspace(name)?, kind),
        None => by_name(&schema.keyspaces).flat_map(|keyspace| of_kind(keyspace, kind)).collect(),
    })
}

/// The object of this kind and name.
pub(super) fn object<'a>(
    schema: &'a Schema,
    kind: ObjectKind,
    name: &QualifiedName,
    current: Option<&str>,
) -> Result<Vec<Element<'a>>> {
    let keyspace = schema.keyspace(keyspace_of(name, current)?)?;
    find(keyspace, kind, &name.name)
        .ok_or_else(|| invalid!("the {} '{}' was not found in keyspace '{}'", kind.name(), name.name, keyspace.name))
}

/// The keyspace, or else the table, index or view with this name.
pub(super) fn named<'a>(schema: &'a Schema, name: &QualifiedName, current: Option<&str>) -> Result<Vec<Element<'a>>> {
    if name.keyspace.is_none() && (current.is_none() || schema.keyspaces.contains_key(&name.name)) {
        return Ok(whole_keyspace(schema.keyspace(&name.name)?));
    }
    let keyspace = schema.keyspace(keyspace_of(name, current)?)?;
    let kinds = [ObjectKind::Table, ObjectKind::Index, ObjectKind::View];
    kinds.into_iter().find_map(|kind| find(keyspace, kind, &name.name)).ok_or_else(|| {
        invalid!("'{}' not found in keyspace '{}': no table, index or view has that name", name.name, keyspace.name)
    })
}

fn find<'a>(keyspace: &'a Keyspace, kind: ObjectKind, name: &str) -> Option<Vec<Element<'a>>> {
    match kind {
        ObjectKind::Table => {
            let table = keyspace.tables.get(name).filter(|table| table.view().is_none())?;
            Some(with_dependents(keyspace, table, by_name(&keyspace.tables)))
        }
        ObjectKind::View => keyspace.view(name).map(|view| vec![Element::Table(keyspace, view)]),
        ObjectKind::Type => keyspace.types.get(name).map(|definition| vec![Element::Type(definition)]),
        ObjectKind::Index => keyspace.index(name).map(|(table, index)| vec![Element::Index(table, index)]),
        ObjectKind::Function | ObjectKind::Aggregate => None,
    }
}

fn of_kind(keyspace: &Keyspace, kind: ObjectKind) -> Vec<Element<'_>> {
    match kind {
        ObjectKind::Table => tables(keyspace).map(|table| Element::Table(keyspace, table)).collect(),
        ObjectKind::Type => by_name(&keyspace.types).map(Element::Type).collect(),
        _ => Vec::new(),
    }
}

fn tables(keyspace: &Keyspace) -> impl Iterator<Item = &Table> {
    by_name(&keyspace.tables).filter(|table| table.view().is_none())
}

/// A table, its indexes, and those of the `others` that are its views.
fn with_dependents<'a>(
    keyspace: &'a Keyspace,
    table: &'a Table,
    others: impl Iterator<Item = &'a Table>,
) -> Vec<Element<'a>> {
    let mut indexes: Vec<_> = table.indexes.iter().map(|index| Element::Index(table, index)).collect();
    indexes.sort_by_cached_key(|index| index.names()[2].to_lowercase());
    let views = others.filter(|other| other.view().is_some_and(|view| view.base_id == table.id));
    [Element::Table(keyspace, table)]
        .into_iter()
        .chain(indexes)
        .chain(views.map(|it| Element::Table(keyspace, it)))
        .collect()
}

/// In the order of their names, whatever their case.
fn by_name<T>(objects: &BTreeMap<String, Arc<T>>) -> impl Iterator<Item = &T> {
    let mut objects: Vec<_> = objects.iter().collect();
    objects.sort_by_cached_key(|(name, _)| name.to_lowercase());
    objects.into_iter().map(|(_, object)| &**object)
}
