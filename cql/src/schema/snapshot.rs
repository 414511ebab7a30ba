//! One version of the whole schema, and the lookup of names in it.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::Metadata;
use uuid::Uuid;

use super::{Keyspace, KeyspaceKind, Roles, Table, records};
use crate::syntax::ast::QualifiedName;
use crate::{Error, Result, invalid};

/// The schema at one moment.
#[derive(Clone, Debug, Default)]
pub struct Schema {
    /// Grows with every change while the process runs: what was planned at the same generation still holds.
    pub generation: u64,
    /// The version that drivers compare between nodes. It survives restarts.
    pub version: Uuid,
    /// No table or index has had this id, or a greater one.
    pub next_table_id: u64,
    /// Every keyspace by name, the system's included.
    pub keyspaces: BTreeMap<String, Arc<Keyspace>>,
    /// Every role, with its grants. A change to them makes a new generation, but no new version.
    pub roles: Roles,
}

impl Schema {
    /// The users' keyspaces and the roles that a backup or a snapshot has in its metadata.
    pub fn from_metadata(metadata: &Metadata) -> Result<Self> {
        let mut keyspaces = BTreeMap::new();
        records::load(metadata, &mut keyspaces)?;
        let keyspaces = keyspaces.into_iter().map(|(name, keyspace)| (name, Arc::new(keyspace))).collect();
        Ok(Self { keyspaces, roles: Roles::load(metadata)?, ..Self::default() })
    }

    /// The keyspace with this name.
    pub fn keyspace(&self, name: &str) -> Result<&Arc<Keyspace>> {
        self.keyspaces
            .get(name)
            .ok_or_else(|| invalid!("Keyspace '{name}' does not exist; DESCRIBE KEYSPACES lists those that do"))
    }

    /// The table with this name, in the keyspace `current` unless the name has its own.
    pub fn table(&self, name: &QualifiedName, current: Option<&str>) -> Result<&Arc<Table>> {
        self.keyspace(keyspace_of(name, current)?)?.table(&name.name)
    }

    /// The error for a write to a system table.
    pub(crate) fn refuse_write(&self, table: &Table) -> Error {
        let message = format!("the system table {}.{} can only be read", table.keyspace, table.name);
        match self.keyspaces.get(&table.keyspace) {
            Some(keyspace) if keyspace.kind == KeyspaceKind::Virtual => Error::Invalid(message),
            _ => Error::Unauthorized(message),
        }
    }

    /// Every table, the system's included.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.keyspaces.values().flat_map(|keyspace| keyspace.tables.values())
    }
}

/// The keyspace that `name` belongs to: its own, or else the one in use.
pub fn keyspace_of<'a>(name: &'a QualifiedName, current: Option<&'a str>) -> Result<&'a str> {
    name.keyspace
        .as_deref()
        .or(current)
        .ok_or_else(|| invalid!("No keyspace has been specified: USE one, or write keyspace.{}", name.name))
}
