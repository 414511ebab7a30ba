//! The hierarchy of resources: what each inherits from, whether it exists, and how Cassandra spells it.

use std::fmt;

use super::roles::MAX_ROLE_NAME;
use super::{KeyspaceKind, Schema, keyspace_of};
use crate::syntax::ast::{Resource, ResourceName};
use crate::{Result, ensure, invalid};

impl ResourceName {
    /// The resource, with `current` as the keyspace in use. It may not exist.
    pub(crate) fn resolve(&self, current: Option<&str>) -> Result<Resource> {
        match self {
            ResourceName::Table(name) => Ok(Resource::Table(keyspace_of(name, current)?.into(), name.name.clone())),
            ResourceName::Function(name) => {
                Err(invalid!("there is no user-defined function {name}, and native functions need no permission"))
            }
            ResourceName::Other(resource) => Ok(resource.clone()),
        }
    }
}

impl Resource {
    /// The resource and its ancestors, innermost first.
    pub(crate) fn chain(self) -> impl Iterator<Item = Resource> {
        std::iter::successors(Some(self), |resource| match resource {
            Resource::Table(keyspace, _) => Some(Resource::TablesIn(keyspace.clone())),
            Resource::TablesIn(keyspace) => Some(Resource::Keyspace(keyspace.clone())),
            Resource::Keyspace(_) => Some(Resource::AllKeyspaces),
            Resource::Role(_) => Some(Resource::AllRoles),
            Resource::FunctionsIn(_) => Some(Resource::AllFunctions),
            Resource::Mbean(_) => Some(Resource::AllMbeans),
            Resource::AllKeyspaces | Resource::AllRoles | Resource::AllFunctions | Resource::AllMbeans => None,
        })
    }

    /// The keyspace that the resource is, or is in.
    pub(crate) fn keyspace(&self) -> Option<&str> {
        match self {
            Resource::Keyspace(name)
            | Resource::TablesIn(name)
            | Resource::Table(name, _)
            | Resource::FunctionsIn(name) => Some(name),
            _ => None,
        }
    }

    /// The kind of the resource's keyspace; `User` if it has none, or that does not exist.
    pub(crate) fn owner(&self, schema: &Schema) -> KeyspaceKind {
        self.keyspace().and_then(|name| schema.keyspaces.get(name)).map_or(KeyspaceKind::User, |found| found.kind)
    }

    /// Fails unless the resource exists. Terrace has no MBeans, and accepts any name for one, so that scripts which
    /// grant them still run.
    pub(crate) fn check_exists(&self, schema: &Schema) -> Result<()> {
        match self {
            Resource::Table(keyspace, table) => schema.keyspace(keyspace)?.table(table).map(drop),
            Resource::Role(name) => schema.roles.existing(name).map(drop),
            Resource::Mbean(name) => {
                ensure!(name.len() <= MAX_ROLE_NAME, "the name of an MBean can have {MAX_ROLE_NAME} bytes");
                Ok(())
            }
            _ => self.keyspace().map_or(Ok(()), |name| schema.keyspace(name).map(drop)),
        }
    }

    /// The resource's name in `system_auth`, by which `LIST` sorts too.
    pub(crate) fn path(&self) -> String {
        match self {
            Resource::AllKeyspaces => "data".into(),
            Resource::Keyspace(name) => format!("data/{name}"),
            Resource::TablesIn(name) => format!("data/{name}/*"),
            Resource::Table(keyspace, table) => format!("data/{keyspace}/{table}"),
            Resource::AllRoles => "roles".into(),
            Resource::Role(name) => format!("roles/{name}"),
            Resource::AllFunctions => "functions".into(),
            Resource::FunctionsIn(name) => format!("functions/{name}"),
            Resource::AllMbeans => "mbean".into(),
            Resource::Mbean(name) => format!("mbean/{name}"),
        }
    }
}

/// As `LIST` shows it.
impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Resource::AllKeyspaces => write!(f, "<all keyspaces>"),
            Resource::Keyspace(name) => write!(f, "<keyspace {name}>"),
            Resource::TablesIn(name) => write!(f, "<all tables in {name}>"),
            Resource::Table(keyspace, table) => write!(f, "<table {keyspace}.{table}>"),
            Resource::AllRoles => write!(f, "<all roles>"),
            Resource::Role(name) => write!(f, "<role {name}>"),
            Resource::AllFunctions => write!(f, "<all functions>"),
            Resource::FunctionsIn(name) => write!(f, "<all functions in {name}>"),
            Resource::AllMbeans => write!(f, "<all mbeans>"),
            Resource::Mbean(name) => write!(f, "<mbean {name}>"),
        }
    }
}
