//! Every role with its grants, and how they are kept among storage's metadata.
//!
//! ```text
//! role/<name>                      its id, flags, password hash, identities, the roles that it was granted, and its permissions
//! grant/<keyspace>/<table>/<name>  its id, and its permissions on one table
//! ```
//!
//! A role is granted every table that it creates. Once it has many grants, those on tables move to entries of their
//! own, so that a further table does not rewrite them all.
//!
//! Entries are framed like the schema's. Every role and resource that a role names exists, and memberships form no
//! cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{decode, put, unreadable};
use terrace_storage::{Change, Command, Metadata};
use uuid::Uuid;

use super::TableChange;
use super::draft::KeyspaceChange;
use crate::password::Hash;
use crate::syntax::ast::{Permissions, Resource};
use crate::{Error, Result, invalid};

/// The most bytes in the name of a role.
pub(crate) const MAX_ROLE_NAME: usize = 1024;
const PREFIX: &str = "role/";
const GRANT_PREFIX: &str = "grant/";
/// If a role's own entry would have more grants than this, those on tables move out.
const MAX_INLINE_GRANTS: usize = 64;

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
    /// The names in client certificates that stand for the role. No other role has any of them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub identities: BTreeSet<String>,
    /// The permissions that are stored in the role's entry. No set is empty.
    #[serde(with = "as_pairs")]
    grants: BTreeMap<Resource, Permissions>,
    /// The permissions that have entries of their own, each on a table that `grants` does not have.
    #[serde(skip)]
    table_grants: OrdMap<Resource, Permissions>,
}

impl Role {
    pub fn new() -> Self {
        Self { id: Uuid::new_v4(), ..Self::default() }
    }

    /// The role's own permissions, in no order.
    pub fn grants(&self) -> impl Iterator<Item = (&Resource, &Permissions)> {
        self.grants.iter().chain(&self.table_grants)
    }

    /// The role's own permissions on exactly this resource.
    pub fn grant_on(&self, resource: &Resource) -> Permissions {
        self.grants.get(resource).or_else(|| self.table_grants.get(resource)).copied().unwrap_or_default()
    }

    /// Changes the role's permissions on a resource, and returns those that it had.
    pub fn edit_grant(&mut self, resource: &Resource, edit: impl FnOnce(Permissions) -> Permissions) -> Permissions {
        let is_table = |resource: &Resource| matches!(resource, Resource::Table(..));
        let before = self.grant_on(resource);
        let after = Some(edit(before)).filter(|&it| it != Permissions::NONE).map(|it| (resource.clone(), it));
        let is_inline = !is_table(resource) || self.table_grants.is_empty();
        self.grants.remove(resource);
        self.table_grants.remove(resource);
        if is_inline {
            self.grants.extend(after)
        } else {
            self.table_grants.extend(after)
        }
        if self.grants.len() > MAX_INLINE_GRANTS {
            self.table_grants.extend(self.grants.extract_if(.., |resource, _| is_table(resource)));
        }
        before
    }

    /// The changes to the metadata that turn the role `old` into `new`.
    fn changes(name: &str, old: Option<&Role>, new: Option<&Role>) -> Vec<Change> {
        let none = Role::default();
        let grant = |item| match item {
            DiffItem::Add(on, permissions) | DiffItem::Update { new: (on, permissions), .. } => {
                Some(put(grant_key(on, name)?, &(new?.id, permissions)))
            }
            DiffItem::Remove(on, _) => grant_key(on, name).map(Change::DeleteMetadata),
        };
        let grants = old.unwrap_or(&none).table_grants.diff(&new.unwrap_or(&none).table_grants).filter_map(grant);
        let entry = |role: Option<&Role>| match role {
            Some(role) => put(format!("{PREFIX}{name}"), role),
            None => Change::DeleteMetadata(format!("{PREFIX}{name}")),
        };
        Some(entry(new)).filter(|change| *change != entry(old)).into_iter().chain(grants).collect()
    }
}

fn grant_key(resource: &Resource, role: &str) -> Option<String> {
    let Resource::Table(keyspace, table) = resource else { return None };
    Some(format!("{GRANT_PREFIX}{keyspace}/{table}/{role}"))
}

/// The table and the role of a grant's key. Only the name of a role can have a slash in it.
fn parse_grant_key(key: &str) -> Option<(Resource, &str)> {
    let (keyspace, rest) = key.strip_prefix(GRANT_PREFIX)?.split_once('/')?;
    let (table, role) = rest.split_once('/')?;
    Some((Resource::Table(keyspace.into(), table.into()), role))
}

/// Every role, by name. A copy shares the roles that neither has changed.
#[derive(Clone, Debug, Default)]
pub struct Roles(BTreeMap<String, Arc<Role>>);

impl Roles {
    pub(crate) fn load(metadata: &Metadata) -> Result<Self> {
        let mut roles = Self::default();
        // Backwards, since roles sort after their grants.
        metadata.iter().rev().try_for_each(|(key, entry)| roles.set_entry(key, Some(entry)))?;
        Ok(roles)
    }

    /// Makes the changes that another node has logged as `command`.
    pub(super) fn replay(&mut self, command: &Command) -> Result<()> {
        command.0.iter().try_for_each(|change| match change {
            Change::PutMetadata(key, entry) => self.set_entry(key, Some(entry)),
            Change::DeleteMetadata(key) => self.set_entry(key, None),
            _ => Ok(()),
        })
    }

    /// Follows a metadata entry that is stored or deleted, if it is that of a role or of a grant.
    fn set_entry(&mut self, key: &str, entry: Option<&[u8]>) -> Result<()> {
        if let Some(name) = key.strip_prefix(PREFIX) {
            let damaged = |error| Error::Server(format!("cannot read the role {name:?}: {error}"));
            let (new, old) = (entry.map(decode::<Role>).transpose().map_err(damaged)?, self.0.remove(name));
            if let Some(mut role) = new {
                role.table_grants = old.filter(|old| old.id == role.id).unwrap_or_default().table_grants.clone();
                self.0.insert(name.to_owned(), Arc::new(role));
            }
        } else if let Some((table, name)) = parse_grant_key(key)
            && let Some(role) = self.0.get_mut(name).map(Arc::make_mut)
        {
            let grant =
                entry.map(decode::<(Uuid, Permissions)>).transpose().map_err(|error| unreadable(key, &error))?;
            match grant.filter(|(id, _)| *id == role.id) {
                Some((_, permissions)) => role.table_grants.insert(table, permissions),
                None => role.table_grants.remove(&table),
            };
        }
        Ok(())
    }

    /// The changes to the metadata that turn `before` into these.
    pub(crate) fn changes_since(&self, before: &Roles) -> Vec<Change> {
        let dropped = before.0.keys().filter(|name| !self.0.contains_key(*name));
        let is_kept = |name, new| before.0.get(name).is_some_and(|old| Arc::ptr_eq(old, new));
        let changed = self.0.iter().filter(|&(name, new)| !is_kept(name, new)).map(|(name, _)| name);
        dropped.chain(changed).flat_map(|name| Role::changes(name, before.get(name), self.get(name))).collect()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Role)> {
        self.0.iter().map(|(name, role)| (name.as_str(), &**role))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Role> {
        self.0.get(name).map(Arc::as_ref)
    }

    /// The role that a name in a client certificate stands for.
    pub(crate) fn with_identity(&self, identity: &str) -> Option<(&str, &Role)> {
        self.iter().find(|(_, role)| role.identities.contains(identity))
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
        self.revoke(&Resource::Role(name.to_owned()));
        for role in self.0.values_mut().filter(|role| role.member_of.contains(name)) {
            Arc::make_mut(role).member_of.remove(name);
        }
    }

    /// Adds the roles of `saved` that do not exist, without their permissions. Those that exist keep their passwords.
    pub(crate) fn restore_roles(&mut self, saved: &Roles) {
        let missing: Vec<_> = saved.iter().filter(|(name, _)| self.get(name).is_none()).collect();
        for (name, role) in missing {
            let Role { id, can_login, is_superuser, hash, member_of, mut identities, .. } = role.clone();
            identities.retain(|identity| self.with_identity(identity).is_none());
            let role = Role { id, can_login, is_superuser, hash, member_of, identities, ..Role::default() };
            self.0.insert(name.into(), role.into());
        }
    }

    /// Gives the roles the permissions that they have in `saved`, on the resources that pass a test. Another role of the same
    /// name gets none.
    pub(crate) fn restore_grants(&mut self, saved: &Roles, test: impl Fn(&Resource) -> bool) {
        for (name, old) in saved.iter() {
            for (resource, &permissions) in old.grants().filter(|(resource, _)| test(resource)) {
                if let Some(role) = self.0.get_mut(name).filter(|role| role.id == old.id) {
                    Arc::make_mut(role).edit_grant(resource, |now| now | permissions);
                }
            }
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

    /// The roles of a [closure](Self::closure), to be kept.
    pub(crate) fn shared_closure(&self, name: &str) -> Vec<Arc<Role>> {
        self.closure(name).into_keys().filter_map(|name| self.0.get(name).cloned()).collect()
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
    pub(super) fn update_grants(&mut self, change: &KeyspaceChange, author: Option<&str>) {
        let name = || change.name.clone();
        let table = |table: &TableChange| Resource::Table(name(), table.table().name.clone());
        let mut gone: Vec<_> = change.tables.iter().filter(|it| it.new.is_none()).map(table).collect();
        let mut new: Vec<_> =
            change.tables.iter().filter(|it| it.old.is_none() && it.table().view().is_none()).map(table).collect();
        match (&change.before, &change.after) {
            (Some(_), None) => {
                gone.extend([Resource::Keyspace(name()), Resource::TablesIn(name()), Resource::FunctionsIn(name())]);
            }
            (None, Some(_)) => new.extend([Resource::Keyspace(name()), Resource::FunctionsIn(name())]),
            _ => {}
        }
        gone.iter().for_each(|resource| self.revoke(resource));
        if let Some(author) = author {
            new.into_iter().for_each(|resource| self.grant_to_creator(author, resource));
        }
    }

    /// Takes the permissions on a resource from every role.
    fn revoke(&mut self, resource: &Resource) {
        for role in self.0.values_mut().filter(|role| role.grant_on(resource) != Permissions::NONE) {
            Arc::make_mut(role).edit_grant(resource, |_| Permissions::NONE);
        }
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replay_and_a_load_give_the_roles_that_were_logged() {
        let (mut roles, mut replayed, mut metadata) = (Roles::default(), Roles::default(), Metadata::new());
        let (mut rng, mut most_entries) = (fastrand::Rng::with_seed(1), 0);
        for step in 0..1500 {
            let (before, name) = (roles.clone(), ["a", "b/c"][rng.usize(..2)]);
            let table = Resource::Table("ks".into(), format!("t{}", rng.u8(..150)));
            match rng.u16(..500) {
                0 => roles.remove(name),
                1..20 => roles.entry(name).can_login ^= true,
                20..100 => roles.revoke(&table),
                n => {
                    let permissions = [Permissions::SELECT, Permissions::ALTER][usize::from(n % 2)];
                    roles.entry(name).edit_grant(&table, |_| permissions);
                }
            }
            let command = Command(roles.changes_since(&before));
            for change in command.0.clone() {
                match change {
                    Change::PutMetadata(key, entry) => metadata.insert(key, entry),
                    Change::DeleteMetadata(key) => metadata.remove(&key),
                    other => panic!("{other:?}"),
                };
            }
            // A node may replay a command twice.
            (0..2).for_each(|_| replayed.replay(&command).unwrap());
            assert!(replayed.0 == roles.0, "step {step}");
            assert!(step % 20 != 0 || Roles::load(&metadata).unwrap().0 == roles.0, "step {step}");
            most_entries = most_entries.max(metadata.len());
        }
        assert!(most_entries > MAX_INLINE_GRANTS);
    }
}
