//! The statements that change roles and grants.
//!
//! Each is authorized before it is validated, so that a refusal does not reveal what exists. Both happen under the
//! schema registry's lock, against the roles that the statement then changes.

use std::sync::Arc;

use crate::access::Rights;
use crate::context::Context;
use crate::password::Hash;
use crate::schema::{KeyspaceKind, MAX_ROLE_NAME, Roles, Schema};
use crate::syntax::ast::{Access, Direction, IdentityChange, Permissions as P, Resource, RoleOptions};
use crate::{Error, Result, ensure, invalid};

pub(super) async fn execute(statement: &Access, current: Option<&str>, cx: &Context<'_>) -> Result<()> {
    let apply = |hash, schema: &Schema, roles: &mut Roles| {
        let Some(rights) = cx.rights(schema)? else { return Ok(()) };
        Edit { rights: &rights, schema, roles, hash, cx }.apply(statement, current)
    };
    let mut hash = None;
    if let Some(password) = statement.options().and_then(|options| options.password.as_ref()) {
        // Hashing is too slow to hold the lock for, and is not worth it for a statement that fails on a copy.
        let schema = cx.schema();
        apply(None, &schema, &mut schema.roles.clone())?;
        hash = Some(cx.services.authorizer.hasher()?.hash(password).await?);
    }
    cx.services.schema.change_roles(cx.topology(), |schema, roles| apply(hash, schema, roles)).await
}

/// One statement, as it is applied to a copy of the roles.
struct Edit<'a> {
    /// The rights of the statement's author.
    rights: &'a Rights,
    /// The schema before the statement.
    schema: &'a Schema,
    roles: &'a mut Roles,
    /// The hash of the password in the statement.
    hash: Option<Arc<Hash>>,
    cx: &'a Context<'a>,
}

impl Edit<'_> {
    fn apply(mut self, statement: &Access, current: Option<&str>) -> Result<()> {
        match statement {
            Access::CreateRole(name, options, guarded) => self.create(name, options, *guarded),
            Access::AlterRole(name, options, guarded) => self.alter(name, options, *guarded),
            Access::DropRole(name, guarded) => self.drop(name, *guarded),
            Access::Membership(direction, role, member) => self.membership(*direction, role, member),
            Access::Grant(direction, permissions, resource, grantee) => {
                self.grant(*direction, *permissions, &resource.resolve(current)?, grantee)
            }
            Access::Identity(IdentityChange::Add { identity, role, guarded }) => {
                self.add_identity(identity, role, *guarded)
            }
            Access::Identity(IdentityChange::Drop { identity, guarded }) => self.drop_identity(identity, *guarded),
            Access::AddIdentity | Access::DropIdentity(_) => Err(invalid!("name the identity")),
            Access::ListRoles(_) | Access::ListUsers | Access::ListPermissions(..) => Ok(()),
        }
    }

    fn require(&self, needed: P, resource: Resource) -> Result<()> {
        self.rights.require(needed, &resource, self.schema)
    }

    fn create(&mut self, name: &str, options: &RoleOptions, guarded: bool) -> Result<()> {
        self.require(P::CREATE, Resource::AllRoles)?;
        if options.superuser == Some(true) {
            self.rights.require_superuser("create a superuser")?;
        }
        self.check(options)?;
        ensure!((1..=MAX_ROLE_NAME).contains(&name.len()), "the name of a role has from 1 to {MAX_ROLE_NAME} bytes");
        if self.roles.get(name).is_some() {
            ensure!(guarded, "the role '{name}' already exists; add IF NOT EXISTS to keep it");
            return Ok(());
        }
        self.set(name, options);
        self.roles.grant_to_creator(&self.rights.role, Resource::Role(name.to_owned()));
        Ok(())
    }

    fn alter(&mut self, name: &str, options: &RoleOptions, guarded: bool) -> Result<()> {
        if options.superuser.is_some() {
            if self.roles.closure(&self.rights.role).contains_key(name) {
                let message = "nobody can change whether their own role, or one that it was granted, is a superuser";
                return Err(Error::Unauthorized(message.into()));
            }
            self.rights.require_superuser("change whether a role is one")?;
        }
        if options.datacenters.is_some() || options.cidr_groups.is_some() {
            self.rights.require_superuser("change where a role has access")?;
        }
        if name != self.rights.role {
            self.require(P::ALTER, Resource::Role(name.to_owned()))?;
        } else if options.login.is_some() || options.has_custom {
            self.rights.require_superuser("change more of its own role than the password")?;
        }
        self.check(options)?;
        ensure!(*options != RoleOptions::default(), "say what to alter, for example WITH PASSWORD");
        if !guarded || self.roles.get(name).is_some() {
            self.roles.existing(name)?;
            self.set(name, options);
        }
        Ok(())
    }

    /// Refuses options that Terrace cannot enforce. Restricting a role to this node's datacenter restricts nothing, and
    /// passes.
    fn check(&self, options: &RoleOptions) -> Result<()> {
        let here = &self.cx.services.node.datacenter;
        ensure!(!options.has_custom, "a role has no custom OPTIONS; leave them out");
        ensure!(
            options.datacenters.iter().flatten().all(|name| name == here),
            "the only datacenter is '{here}'; name that, or write ACCESS TO ALL DATACENTERS"
        );
        ensure!(
            options.cidr_groups.as_ref().is_none_or(Vec::is_empty),
            "there are no CIDR groups; write ACCESS FROM ALL CIDRS, and restrict addresses with a firewall"
        );
        Ok(())
    }

    fn set(&mut self, name: &str, options: &RoleOptions) {
        let role = self.roles.entry(name);
        role.can_login = options.login.unwrap_or(role.can_login);
        role.is_superuser = options.superuser.unwrap_or(role.is_superuser);
        role.hash = self.hash.take().or(role.hash.take());
    }

    fn drop(&mut self, name: &str, guarded: bool) -> Result<()> {
        self.require(P::DROP, Resource::Role(name.to_owned()))?;
        if self.roles.is_superuser(name) {
            self.rights.require_superuser("drop a superuser")?;
        }
        if !guarded {
            self.roles.existing(name)?;
        }
        ensure!(name != self.rights.role, "a role cannot drop itself; log in as another");
        self.roles.remove(name);
        Ok(())
    }

    fn add_identity(&mut self, identity: &str, role: &str, guarded: bool) -> Result<()> {
        self.require(P::CREATE, Resource::AllRoles)?;
        if self.roles.is_superuser(role) {
            self.rights.require_superuser("give a superuser an identity")?;
        }
        self.roles.existing(role)?;
        ensure!((1..=MAX_ROLE_NAME).contains(&identity.len()), "an identity has from 1 to {MAX_ROLE_NAME} bytes");
        match self.roles.with_identity(identity) {
            Some(_) => ensure!(guarded, "the identity '{identity}' already exists; drop it first"),
            None => _ = self.roles.entry(role).identities.insert(identity.to_owned()),
        }
        Ok(())
    }

    fn drop_identity(&mut self, identity: &str, guarded: bool) -> Result<()> {
        self.require(P::DROP, Resource::AllRoles)?;
        let Some(role) = self.roles.with_identity(identity).map(|(name, _)| name.to_owned()) else {
            ensure!(guarded, "the identity '{identity:.300}' doesn't exist; add IF EXISTS if that is all right");
            return Ok(());
        };
        if self.roles.is_superuser(&role) {
            self.rights.require_superuser("drop the identity of a superuser")?;
        }
        self.roles.entry(&role).identities.remove(identity);
        Ok(())
    }

    fn membership(&mut self, direction: Direction, role: &str, member: &str) -> Result<()> {
        self.require(P::AUTHORIZE, Resource::Role(role.to_owned()))?;
        self.roles.existing(role)?;
        self.roles.existing(member)?;
        if direction == Direction::Revoke {
            let was_member = self.roles.entry(member).member_of.remove(role);
            ensure!(was_member, "'{member}' was not itself granted '{role}'; see LIST ROLES OF it NORECURSIVE");
            return Ok(());
        }
        ensure!(!self.roles.closure(member).contains_key(role), "'{member}' has the role '{role}' already");
        ensure!(
            !self.roles.closure(role).contains_key(member),
            "'{role}' has the role '{member}', so this would make a cycle; revoke that first"
        );
        self.roles.entry(member).member_of.insert(role.to_owned());
        Ok(())
    }

    fn grant(&mut self, direction: Direction, permissions: P, resource: &Resource, grantee: &str) -> Result<()> {
        self.require(permissions | P::AUTHORIZE, resource.clone())?;
        self.roles.existing(grantee)?;
        resource.check_exists(self.schema)?;
        if matches!(resource.owner(self.schema), KeyspaceKind::Local | KeyspaceKind::Replicated) {
            ensure!(!matches!(resource, Resource::FunctionsIn(_)), "native functions need no permission");
            if direction == Direction::Grant && !(P::SELECT | P::ALTER).contains(permissions) {
                return Err(Error::Unauthorized("only SELECT and ALTER can be granted in a system keyspace".into()));
            }
        }
        let role = self.roles.entry(grantee);
        let (unchanged, state) = match direction {
            Direction::Grant => (permissions & role.edit_grant(resource, |held| held | permissions), "already"),
            Direction::Revoke => (permissions - role.edit_grant(resource, |held| held - permissions), "not"),
        };
        if unchanged != P::NONE {
            self.cx.warn(format!("Role '{grantee}' was {state} granted {unchanged} on {resource}"));
        }
        Ok(())
    }
}
