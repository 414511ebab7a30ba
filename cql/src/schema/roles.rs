//! Every role with its grants, and how they are kept among storage's metadata.
//!
//! ```text
//! role/<name>  its id, flags, password hash, the roles that it was granted, and its permissions by resource
//! ```
//!
//! Entries are framed like the schema's. Every role and resource that a role names exists, and memberships form no
//! cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{decode, put};
use terrace_storage::{Change, Metadata};
use uuid::Uuid;

use super::Keyspace;
use crate::password::Hash;
use crate::syntax::ast::{Permissions, Resource};
use crate::{Error, Result, invalid};

/// The most bytes in the name of a role.
pub(crate) const MAX_ROLE_NAME: usize = 1024;
const PREFIX: &str = "role/";

/// A role.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Role {
    /// Distinguishes the role from an earlier one of the same name, whose sessions must not inherit its rights.
    pub id: Uuid,
    pub can_login: bool,
    pub is_superuser: bool,
    pub hash: Option<Arc<Hash>>,
    /// The roles that were granted to this one directly.
    pub member_of: BTreeSet<String>,
    /// The role's own permissions. No set is empty.
    #[serde(with = "as_pairs")]
    pub grants: BTreeMap<Resource, Permissions>,
}

impl Role {
    pub fn new() -> Self {
        Self { id: Uuid::new_v4(), ..Self::default() }
    }

    /// Changes the role's permissions on a resource, and returns those that it had.
    pub fn edit_grant(&mut self, resource: &Resource, edit: impl FnOnce(Permissions) -> Permissions) -> Permissions {
        let before = self.grants.remove(resource).unwrap_or_default();
        self.grants.extend(Some(edit(before)).filter(|&it| it != Permissions::NONE).map(|it| (resource.clone(), it)));
        before
    }
}

/// Every role, by name. A copy shares the roles that neither has changed.
#[derive(Clone, Debug, Default)]
pub struct Roles(BTreeMap<String, Arc<Role>>);

impl Roles {
    pub(crate) fn load(metadata: &Metadata) -> Result<Self> {
        let entries = metadata.iter().filter_map(|(key, entry)| Some((key.strip_prefix(PREFIX)?, entry)));
        let role = |(name, entry): (&str, &Vec<u8>)| match decode(entry) {
            Ok(role) => Ok((name.to_owned(), role)),
            Err(error) => Err(Error::Server(format!("cannot read the role {name:?}: {error}"))),
        };
        entries.map(role).collect::<Result<_>>().map(Self)
    }

    /// The changes to the metadata that turn `before` into these.
    pub(crate) fn changes_since(&self, before: &Roles) -> Vec<Change> {
        let dropped = before.0.keys().filter(|name| !self.0.contains_key(*name));
        let is_kept = |name, new| before.0.get(name).is_some_and(|old| Arc::ptr_eq(old, new) || old == new);
        let changed = self.0.iter().filter(|&(name, new)| !is_kept(name, new));
        let deletions = dropped.map(|name| Change::DeleteMetadata(format!("{PREFIX}{name}")));
        deletions.chain(changed.map(|(name, role)| put(format!("{PREFIX}{name}"), role))).collect()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Role)> {
        self.0.iter().map(|(name, role)| (name.as_str(), &**role))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Role> {
        self.0.get(name).map(Arc::as_ref)
    }

    pub(crate) fn existing(&self, name: &str) -> Result<&Role> {
        self.get(name).ok_or_else(|| invalid!("the role '{name:.300}' doesn't exist; LIST ROLES shows those that do"))
    }

    /// The role with this name, which is created if there is none.
    pub(crate) fn entry(&mut self, name: &str) -> &mut Role {
        Arc::make_mut(self.0.entry(name.to_owned()).or_insert_with(|| Arc::new(Role::new())))
    }

    /// Removes a role and every mention of it.
    pub(crate) fn remove(&mut self, name: &str) {
        self.0.remove(name);
        self.revoke_where(|resource| matches!(resource, Resource::Role(role) if role == name));
        for role in self.0.values_mut().filter(|role| role.member_of.contains(name)) {
            Arc::make_mut(role).member_of.remove(name);
        }
    }

    /// A role and all that it was granted, directly or not.
    pub(crate) fn closure<'a>(&'a self, name: &'a str) -> BTreeMap<&'a str, &'a Role> {
        let (mut found, mut next) = (BTreeMap::new(), vec![name]);
        while let Some(name) = next.pop() {
            if let Some(role) = self.get(name)
                && found.insert(name, role).is_none()
            {
                next.extend(role.member_of.iter().map(String::as_str));
            }
        }
        found
    }

    /// Whether a role is a superuser, or was granted one.
    pub(crate) fn is_superuser(&self, name: &str) -> bool {
        self.closure(name).values().any(|role| role.is_superuser)
    }

    /// Gives the creator of a resource every permission on it.
    pub(crate) fn grant_to_creator(&mut self, creator: &str, resource: Resource) {
        if let Some(role) = self.0.get_mut(creator) {
            Arc::make_mut(role).edit_grant(&resource, |_| resource.permissions());
        }
    }

    /// Updates grants after a change of one keyspace: those on what is gone are revoked, and `author` gets them on what
    /// is new.
    pub(crate) fn update_grants(&mut self, before: Option<&Keyspace>, after: Option<&Keyspace>, author: Option<&str>) {
        match (before, after) {
            (Some(before), None) => self.revoke_where(|resource| resource.keyspace() == Some(&before.name)),
            (None, Some(after)) => author.into_iter().for_each(|author| {
                self.grant_to_creator(author, Resource::Keyspace(after.name.clone()));
                self.grant_to_creator(author, Resource::FunctionsIn(after.name.clone()));
            }),
            (Some(before), Some(after)) => {
                for dropped in tables_only_in(before, after) {
                    self.revoke_where(|resource| *resource == dropped);
                }
                if let Some(author) = author {
                    tables_only_in(after, before).for_each(|created| self.grant_to_creator(author, created));
                }
            }
            (None, None) => {}
        }
    }

    fn revoke_where(&mut self, is_gone: impl Fn(&Resource) -> bool) {
        for role in self.0.values_mut().filter(|role| role.grants.keys().any(&is_gone)) {
            Arc::make_mut(role).grants.retain(|resource, _| !is_gone(resource));
        }
    }
}

fn tables_only_in(one: &Keyspace, other: &Keyspace) -> impl Iterator<Item = Resource> {
    let names = one.tables.keys().filter(|name| !other.tables.contains_key(*name));
    names.map(|name| Resource::Table(one.name.clone(), name.clone()))
}

/// Stores the grants as a list of pairs, since JSON has only text for keys.
mod as_pairs {
    use serde::{Deserializer, Serializer};

    use super::{BTreeMap, Deserialize, Permissions, Resource};

    type Grants = BTreeMap<Resource, Permissions>;

    pub fn serialize<S: Serializer>(grants: &Grants, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(grants)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Grants, D::Error> {
        Vec::deserialize(deserializer).map(Grants::from_iter)
    }
}
