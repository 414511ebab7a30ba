//! All that one role may do, at one version of the schema.

use std::collections::BTreeMap;

use terrace_storage::TableId;
use uuid::Uuid;

use crate::schema::{KeyspaceKind, Schema, Table};
use crate::syntax::ast::{Permissions, Resource};
use crate::{Error, Result};

/// The permissions of a role and of every role that it was granted.
#[derive(Debug)]
pub(crate) struct Rights {
    pub role: String,
    pub role_id: Uuid,
    pub is_superuser: bool,
    grants: BTreeMap<Resource, Permissions>,
    /// The effective permissions on each table that has any, sorted by id. Empty for a superuser.
    tables: Vec<(TableId, Permissions)>,
}

impl Rights {
    pub(crate) fn new(role: &str, role_id: Uuid, schema: &Schema) -> Self {
        let mut grants = BTreeMap::<_, Permissions>::new();
        for (resource, &permissions) in schema.roles.closure(role).values().flat_map(|role| &role.grants) {
            let all = grants.entry(resource.clone()).or_default();
            *all = *all | permissions;
        }
        let is_superuser = schema.roles.is_superuser(role);
        let mut rights = Self { role: role.to_owned(), role_id, is_superuser, grants, tables: Vec::new() };
        if !is_superuser {
            let on = |table: &Table| {
                let open = if is_open_to_all(table) { Permissions::SELECT } else { Permissions::NONE };
                (table.id, rights.on(&resource_of(table), schema) | open)
            };
            rights.tables = schema.tables().map(|table| on(table)).filter(|it| it.1 != Permissions::NONE).collect();
            rights.tables.sort_unstable_by_key(|it| it.0);
        }
        rights
    }

    /// Whether the role may use a table in this way. This is the check on the hot path.
    #[inline]
    pub fn allows(&self, table: TableId, needed: Permissions) -> bool {
        self.is_superuser
            || self.tables.binary_search_by_key(&table, |it| it.0).is_ok_and(|at| self.tables[at].1.contains(needed))
    }

    /// The permissions on a resource, including those inherited from its parents. A grant on `ALL KEYSPACES` does not
    /// cover the system keyspaces.
    pub fn on(&self, resource: &Resource, schema: &Schema) -> Permissions {
        if self.is_superuser {
            return Permissions::ALL;
        }
        let is_system = resource.owner(schema) != KeyspaceKind::User;
        let chain = resource.clone().chain().filter(|link| !(is_system && *link == Resource::AllKeyspaces));
        chain.filter_map(|link| self.grants.get(&link).copied()).fold(Permissions::NONE, |all, some| all | some)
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
        if self.allows(table.id, needed) { Ok(()) } else { self.require(needed, &resource_of(table), schema) }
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
