//! What no statement may do: change the system's keyspaces, or use a feature that Terrace does not have.
//!
//! Each refusal has the error code that Cassandra gives when the feature is off, as most are by default.

use crate::schema::{KeyspaceKind, Schema};
use crate::syntax::ast::{Change, ObjectKind};
use crate::{Error, Result, invalid};

/// Refuses a change to a system keyspace, other than to the replication of one that is replicated.
pub(super) fn protect_system(change: &Change, keyspace: &str, schema: &Schema) -> Result<()> {
    let kind = schema.keyspaces.get(&keyspace.to_ascii_lowercase()).map_or(KeyspaceKind::User, |found| found.kind);
    let message = format!("the system keyspace {keyspace} is not user-modifiable");
    match (kind, change) {
        (KeyspaceKind::User, _)
        | (
            KeyspaceKind::Replicated,
            Change::CreateKeyspace(..) | Change::AlterKeyspace(..) | Change::Drop(ObjectKind::Index, _),
        ) => Ok(()),
        (
            _,
            Change::CreateKeyspace(..)
            | Change::CreateUnsupported(..)
            | Change::CreateView(_)
            | Change::Drop(ObjectKind::Index | ObjectKind::Function | ObjectKind::Aggregate, _),
        ) => Err(Error::Invalid(message)),
        _ => Err(Error::Unauthorized(message)),
    }
}

pub(super) fn unsupported(kind: ObjectKind) -> Error {
    invalid!("user-defined {}s are not supported; use native functions, or compute in the client", kind.name())
}

pub(super) fn no_triggers() -> Error {
    invalid!("triggers are not supported; put the further writes in a batch")
}
