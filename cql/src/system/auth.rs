//! The tables of `system_auth`. With logins on, reading one takes a grant on that keyspace or table itself.

use super::builder::{Datum, TableBuilder, row};
use crate::Result;
use crate::access::Roles;

/// With logins off, anyone can read this. It then shows no hash, and at least the role that every Cassandra has.
pub(super) fn roles(builder: &mut TableBuilder<'_>, roles: &Roles, has_logins: bool) -> Result<()> {
    if roles.iter().next().is_none() {
        return row!(builder, ["cassandra"], { can_login: true, is_superuser: true });
    }
    roles.iter().try_for_each(|(name, role)| {
        row!(builder, [name], {
            can_login: role.can_login,
            is_superuser: role.is_superuser,
            member_of: Datum::texts(&role.member_of),
            salted_hash: role.hash.as_ref().filter(|_| has_logins).map(|hash| hash.reveal()),
        })
    })
}

pub(super) fn members(builder: &mut TableBuilder<'_>, roles: &Roles) -> Result<()> {
    roles.iter().try_for_each(|(member, role)| role.member_of.iter().try_for_each(|of| row!(builder, [of, member], {})))
}

pub(super) fn permissions(builder: &mut TableBuilder<'_>, roles: &Roles) -> Result<()> {
    for (name, role) in roles.iter() {
        for (resource, permissions) in role.grants() {
            let mut names = Vec::from_iter(permissions.names());
            names.sort_unstable();
            row!(builder, [name, resource.path()], { permissions: Datum::texts(names) })?;
        }
    }
    Ok(())
}

pub(super) fn grantees(builder: &mut TableBuilder<'_>, roles: &Roles) -> Result<()> {
    roles.iter().try_for_each(|(name, role)| role.grants().try_for_each(|(on, _)| row!(builder, [on.path(), name], {})))
}

pub(super) fn identities(builder: &mut TableBuilder<'_>, roles: &Roles) -> Result<()> {
    roles
        .iter()
        .try_for_each(|(name, role)| role.identities.iter().try_for_each(|it| row!(builder, [it], { role: name })))
}
