//! `LIST ROLES`, `LIST USERS` and `LIST PERMISSIONS`, with Cassandra's columns. None is paged.
//!
//! A role sees itself and the roles that it was granted. `DESCRIBE` on roles shows it more.

use std::collections::BTreeMap;

use crate::Result;
use crate::access::Rights;
use crate::request::{Outcome, Rows};
use crate::schema::{Role, Schema};
use crate::syntax::ast::{Listing, Permissions, Resource};
use crate::types::{Type, packed};

const KEYSPACE: &str = "system_auth";
/// Every role has access to all datacenters.
const DATACENTERS: &[u8] = b"ALL";

pub(super) fn roles(listing: &Listing, rights: &Rights, schema: &Schema) -> Result<Outcome> {
    let options = ("options", Type::map(Type::Text, Type::Text));
    let mut rows = Rows::with_columns(
        KEYSPACE,
        "roles",
        [
            ("role", Type::Text),
            ("super", Type::Boolean),
            ("login", Type::Boolean),
            options,
            ("datacenters", Type::Text),
        ],
    );
    let no_options = packed::pack_collection(0, [""; 0]);
    for (name, role) in visible(listing, rights, schema)? {
        let (is_superuser, can_login) = ([role.is_superuser.into()], [role.can_login.into()]);
        rows.push_row([name.as_bytes(), &is_superuser, &can_login, &no_options, DATACENTERS].map(Some));
    }
    Ok(Outcome::Rows(rows))
}

pub(super) fn users(rights: &Rights, schema: &Schema) -> Result<Outcome> {
    let mut rows = Rows::with_columns(
        KEYSPACE,
        "roles",
        [("name", Type::Text), ("super", Type::Boolean), ("datacenters", Type::Text)],
    );
    let everyone = Listing { role: None, recursive: true };
    for (name, _) in visible(&everyone, rights, schema)?.into_iter().filter(|(_, role)| role.can_login) {
        rows.push_row([name.as_bytes(), &[schema.roles.is_superuser(name).into()], DATACENTERS].map(Some));
    }
    Ok(Outcome::Rows(rows))
}

fn visible<'a>(listing: &'a Listing, rights: &'a Rights, schema: &'a Schema) -> Result<BTreeMap<&'a str, &'a Role>> {
    let may_see_all = rights.require(Permissions::DESCRIBE, &Resource::AllRoles, schema);
    if listing.role.is_none() && may_see_all.is_ok() {
        return Ok(schema.roles.iter().collect());
    }
    let name = listing.role.as_deref().unwrap_or(&rights.role);
    let role = schema.roles.existing(name)?;
    if !schema.roles.closure(&rights.role).contains_key(name) {
        may_see_all?;
    }
    let mut found = schema.roles.closure(name);
    found.retain(|&other, _| listing.recursive || other == name || role.member_of.contains(other));
    Ok(found)
}

/// `NORECURSIVE` leaves out the parents of `resource`. The roles that a role was granted are always listed with it.
pub(super) fn permissions(
    wanted: Permissions,
    resource: Option<Resource>,
    listing: &Listing,
    rights: &Rights,
    schema: &Schema,
) -> Result<Outcome> {
    resource.iter().try_for_each(|resource| resource.check_exists(schema))?;
    let roles = match &listing.role {
        None => {
            rights.require(Permissions::DESCRIBE, &Resource::AllRoles, schema)?;
            schema.roles.iter().collect()
        }
        Some(name) => {
            schema.roles.existing(name)?;
            if !schema.roles.closure(&rights.role).contains_key(name.as_str()) {
                rights.require(Permissions::DESCRIBE, &Resource::Role(name.clone()), schema)?;
            }
            schema.roles.closure(name)
        }
    };
    let links = if listing.recursive { usize::MAX } else { 1 };
    let chain: Option<Vec<_>> = resource.map(|resource| resource.chain().take(links).collect());

    let mut rows = Rows::with_columns(
        KEYSPACE,
        "role_permissions",
        ["role", "username", "resource", "permission"].map(|it| (it, Type::Text)),
    );
    for (name, role) in roles {
        let mut grants = Vec::from_iter(role.grants());
        grants.retain(|(resource, _)| chain.as_ref().is_none_or(|chain| chain.contains(resource)));
        grants.sort_by_cached_key(|(resource, _)| resource.path());
        for (resource, &held) in grants {
            let resource = resource.to_string();
            for permission in (held & wanted).names() {
                rows.push_row([name, name, &resource, permission].map(|text| Some(text.as_bytes())));
            }
        }
    }
    Ok(if rows.count == 0 { Outcome::Void } else { Outcome::Rows(rows) })
}
