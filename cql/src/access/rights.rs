//! All that one role may do, at one version of the schema.

use std::sync::Arc;

use arc_swap::ArcSwap;
use imbl::OrdMap;
use terrace_storage::TableId;
use uuid::Uuid;

use crate::schema::{KeyspaceKind, Role, Schema, Table};
use crate::syntax::ast::{Permissions, Resource};
use crate::{Error, Result};

/// The permissions of a role and of every role that it was granted.
#[derive(Debug)]
pub(crate) struct Rights {
    pub role: String,
    pub role_id: Uuid,
    pub is_superuser: bool,
    /// The role, and every role that it was granted.
    roles: Vec<Arc<Role>>,
    /// The permissions on tables that the role has been found to have. Empty for a superuser.
    tables: ArcSwap<OrdMap<TableId, Permissions>>,
}

impl Rights {
    pub(crate) fn new(role: &str, role_id: Uuid, schema: &Schema) -> Self {
        let (roles, is_superuser) = (schema.roles.shared_closure(role), schema.roles.is_superuser(role));
        Self { role: role.to_owned(), role_id, is_superuser, roles, tables: ArcSwap::default() }
    }

    /// Whether the role is known to be allowed to use a table in this way. This is the check on the hot path. It knows
    /// the tables that [`Self::require_on_table`] has been asked about.
    #[inline]
    pub fn allows(&self, table: TableId, needed: Permissions) -> bool {
        self.is_superuser || self.tables.load().get(&table).is_some_and(|held| held.contains(needed))
    }

    /// The permissions on a resource, including those inherited from its parents. A grant on `ALL KEYSPACES` does not
    /// cover the system keyspaces.
    pub fn on(&self, resource: &Resource, schema: &Schema) -> Permissions {
        if self.is_superuser {
            return Permissions::ALL;
        }
        let is_system = resource.owner(schema) != KeyspaceKind::User;
        let chain = resource.clone().chain().filter(|link| !(is_system && *link == Resource::AllKeyspaces));
        chain.fold(Permissions::NONE, |all, link| self.roles.iter().fold(all, |all, role| all | role.grant_on(&link)))
    }

    /// Whether the role was granted `SELECT` on a table, as opposed to reading it because everyone may.
    pub fn was_granted_select(&self, table: &Table, schema: &Schema) -> bool {
        self.on(&resource_of(table), schema).contains(Permissions::SELECT)
    }

    pub(crate) fn require(&self, needed: Permissions, resource: &Resource, schema: &Schema) -> Result<()> {
        match needed - self.on(resource, schema) {
            Permissions::NONE => Ok(()),
            lacking => Err(Error::Unauthorized(format!(
                "User {} has no {lacking} permission on {:.300}; a superuser can GRANT it",
                self.role,
                resource.to_string()
            ))),
        }
    }

    pub(crate) fn require_on_table(&self, needed: Permissions, table: &Table, schema: &Schema) -> Result<()> {
        if self.allows(table.id, needed) {
            return Ok(());
        }
        self.check_on_table(needed, table, schema)?;
        self.tables.rcu(|tables| {
            tables.update(table.id, needed | tables.get(&table.id).copied().unwrap_or(Permissions::NONE))
        });
        Ok(())
    }

    /// As in Cassandra, a view is read with `SELECT` on its table. A write to that table reads it, and modifies its views.
    fn check_on_table(&self, mut needed: Permissions, table: &Table, schema: &Schema) -> Result<()> {
        if is_open_to_all(table) {
            needed = needed - Permissions::SELECT;
        } else if let Some(view) = table.view().filter(|_| needed.contains(Permissions::SELECT)) {
            self.require(Permissions::SELECT, &Resource::Table(table.keyspace.clone(), view.base.clone()), schema)?;
            needed = needed - Permissions::SELECT;
        }
        self.require(needed, &resource_of(table), schema)?;
        let keyspace = schema.keyspaces.get(&table.keyspace).filter(|_| needed.contains(Permissions::MODIFY));
        keyspace.into_iter().flat_map(|keyspace| keyspace.views_of(&table.name)).try_for_each(|view| {
            self.require(Permissions::SELECT, &resource_of(table), schema)?;
            self.require(Permissions::MODIFY, &resource_of(view), schema)
        })
    }

    /// `action` completes "only a superuser can ...".
    pub(crate) fn require_superuser(&self, action: &str) -> Result<()> {
        if self.is_superuser { Ok(()) } else { Err(Error::Unauthorized(format!("only a superuser can {action}"))) }
    }
}

fn resource_of(table: &Table) -> Resource {
    Resource::Table(table.keyspace.clone(), table.name.clone())
}

/// The tables that drivers read.
fn is_open_to_all(table: &Table) -> bool {
    matches!(
        (table.keyspace.as_str(), table.name.as_str()),
        ("system_schema" | "system_virtual_schema" | "system_traces", _)
            | ("system", "local" | "peers" | "peers_v2" | "size_estimates" | "table_estimates")
    )
}
