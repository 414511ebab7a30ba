//! The permission that each schema change requires. Reads and writes declare their own.

use super::rights::Rights;
use crate::Result;
use crate::schema::{Schema, keyspace_of};
use crate::syntax::ast::{Change, ObjectKind, Permissions as P, QualifiedName, Resource};

/// Fails unless `rights` allow a change in `keyspace`, with `current` as the keyspace in use.
///
/// A statement whose target does not exist, so that no permission can be named, passes here and fails later.
pub(crate) fn check_ddl(
    change: &Change,
    keyspace: &str,
    current: Option<&str>,
    rights: &Rights,
    schema: &Schema,
) -> Result<()> {
    let table = |name: &str| Resource::Table(keyspace.to_owned(), name.to_owned());
    let tables = || Resource::TablesIn(keyspace.to_owned());
    let (needed, resource) = match change {
        Change::CreateKeyspace(..) => (P::CREATE, Resource::AllKeyspaces),
        Change::AlterKeyspace(..) => (P::ALTER, Resource::Keyspace(keyspace.to_owned())),
        Change::DropKeyspace(_) => (P::DROP, Resource::Keyspace(keyspace.to_owned())),
        Change::CreateTable(_) | Change::CreateType(..) => (P::CREATE, tables()),
        Change::CopyTable(copy) => {
            let source = Resource::Table(keyspace_of(&copy.source, current)?.to_owned(), copy.source.name.clone());
            rights.require(P::SELECT, &source, schema)?;
            (P::CREATE, tables())
        }
        Change::AlterType(..) => (P::ALTER, tables()),
        Change::CreateView(create) => (P::ALTER, table(&create.base.name)),
        Change::AlterView(name) | Change::AlterViewOptions(name, _) | Change::Drop(ObjectKind::View, name) => {
            match schema.keyspaces.get(keyspace).and_then(|keyspace| keyspace.tables.get(&name.name)?.view()) {
                Some(view) => (P::ALTER, table(&view.base)),
                None => return Ok(()),
            }
        }
        Change::Drop(ObjectKind::Type, _) => (P::DROP, tables()),
        Change::AlterTable(name, _) => (P::ALTER, table(&name.name)),
        Change::Drop(ObjectKind::Table, name) => (P::DROP, table(&name.name)),
        Change::CreateIndex(create) => (P::ALTER, table(&create.table.name)),
        Change::Drop(ObjectKind::Index, name) => {
            match schema.keyspaces.get(keyspace).and_then(|keyspace| keyspace.index(&name.name)) {
                Some((indexed, _)) => (P::ALTER, table(&indexed.name)),
                None => return Ok(()),
            }
        }
        Change::CreateUnsupported(..) => (P::CREATE, Resource::FunctionsIn(keyspace.to_owned())),
        Change::CreateTrigger(_) | Change::DropTrigger(..) => return rights.require_superuser("manage triggers"),
        Change::Drop(ObjectKind::Function | ObjectKind::Aggregate, _) => return Ok(()),
    };
    rights.require(needed, &resource, schema)
}

/// Fails unless `rights` allow `TRUNCATE` of a table, with `current` as the keyspace in use.
pub(crate) fn check_truncate(
    name: &QualifiedName,
    current: Option<&str>,
    rights: &Rights,
    schema: &Schema,
) -> Result<()> {
    let keyspace = keyspace_of(name, current)?;
    rights.require(P::MODIFY, &Resource::Table(keyspace.to_owned(), name.name.clone()), schema)
}
