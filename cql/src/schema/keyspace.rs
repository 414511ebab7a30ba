//! A keyspace and what it holds.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Index, OptionMap, Table};
use crate::types::UserType;
use crate::{Result, invalid};

/// A keyspace.
#[derive(Clone, Debug, PartialEq)]
pub struct Keyspace {
    /// The keyspace's name.
    pub name: String,
    /// Who owns the keyspace.
    pub kind: KeyspaceKind,
    /// The `replication` option, with the full name of its `class`.
    pub replication: OptionMap,
    /// The `durable_writes` option.
    pub durable_writes: bool,
    /// The keyspace's tables and views by name.
    pub tables: BTreeMap<String, Arc<Table>>,
    /// The keyspace's user-defined types by name.
    pub types: BTreeMap<String, Arc<UserType>>,
}

/// Who owns a keyspace, which decides what statements may do to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyspaceKind {
    /// Made by `CREATE KEYSPACE`.
    User,
    /// `system` or `system_schema`: nothing about it can be changed.
    Local,
    /// `system_auth`, `system_distributed` or `system_traces`: only its own options can be changed.
    Replicated,
    /// Listed in `system_virtual_schema` and not in `system_schema`: nothing about it can be changed.
    Virtual,
}

impl Keyspace {
    /// An empty keyspace with durable writes.
    pub fn new(name: &str, kind: KeyspaceKind, replication: OptionMap) -> Keyspace {
        let (tables, types) = Default::default();
        Keyspace { name: name.to_owned(), kind, replication, durable_writes: true, tables, types }
    }

    /// The table with this name.
    pub fn table(&self, name: &str) -> Result<&Arc<Table>> {
        self.tables.get(name).ok_or_else(|| {
            invalid!("table {name} does not exist in keyspace {}; DESCRIBE TABLES lists them", self.name)
        })
    }

    /// The materialized view with this name.
    pub fn view(&self, name: &str) -> Option<&Arc<Table>> {
        self.tables.get(name).filter(|table| table.view().is_some())
    }

    /// The materialized views of the table with this name. This searches every table.
    pub fn views_of<'a>(&'a self, base: &'a str) -> impl Iterator<Item = &'a Arc<Table>> {
        self.tables.values().filter(move |table| table.view().is_some_and(|view| view.base == base))
    }

    /// The table with this name, and then its views.
    pub(crate) fn with_views<'a>(&'a self, name: &'a str) -> Result<impl Iterator<Item = &'a Arc<Table>>> {
        Ok(std::iter::once(self.table(name)?).chain(self.views_of(name)))
    }

    /// The index with this name, and its table.
    pub fn index(&self, name: &str) -> Option<(&Arc<Table>, &Index)> {
        self.tables.values().find_map(|table| Some((table, table.indexes.iter().find(|index| index.name == name)?)))
    }

    pub(crate) fn has_same_options(&self, other: &Keyspace) -> bool {
        (&self.replication, self.durable_writes) == (&other.replication, other.durable_writes)
    }

    /// Adds a table, in place of any with its name.
    pub fn put_table(&mut self, table: Table) {
        self.tables.insert(table.name.clone(), Arc::new(table));
    }
}
