//! Statements about roles and permissions.

use std::fmt;

use super::{Permissions, QualifiedName, Resource};

/// A statement about roles, users, identities or permissions. A user is a role that can log in.
#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    /// `CREATE ROLE`, and its `IF NOT EXISTS`.
    CreateRole(String, RoleOptions, bool),
    /// `ALTER ROLE`, and its `IF EXISTS`.
    AlterRole(String, RoleOptions, bool),
    /// `DROP ROLE`, and its `IF EXISTS`.
    DropRole(String, bool),
    /// `GRANT role TO member`, or its `REVOKE`.
    Membership(Direction, String, String),
    /// `GRANT permissions ON resource TO role`, or its `REVOKE`.
    Grant(Direction, Permissions, ResourceName, String),
    /// `LIST ROLES`.
    ListRoles(Listing),
    /// `LIST USERS`.
    ListUsers,
    /// `LIST permissions [ON resource]`.
    ListPermissions(Permissions, Option<ResourceName>, Listing),
    /// `ADD IDENTITY` that names none. The parser gives [`Access::Identity`].
    AddIdentity,
    /// Likewise `DROP IDENTITY`, and its `IF EXISTS`.
    DropIdentity(bool),
    /// `ADD IDENTITY` or `DROP IDENTITY`.
    Identity(IdentityChange),
}

/// A change to the names in client certificates that stand for roles.
#[derive(Clone, Debug, PartialEq)]
pub enum IdentityChange {
    /// `ADD IDENTITY`.
    Add {
        /// The name in a certificate.
        identity: String,
        /// `TO ROLE`.
        role: String,
        /// `IF NOT EXISTS`.
        guarded: bool,
    },
    /// `DROP IDENTITY`.
    Drop {
        /// The name in a certificate.
        identity: String,
        /// `IF EXISTS`.
        guarded: bool,
    },
}

impl Access {
    /// The options of the role that it creates or alters.
    pub fn options(&self) -> Option<&RoleOptions> {
        match self {
            Access::CreateRole(_, options, _) | Access::AlterRole(_, options, _) => Some(options),
            _ => None,
        }
    }

    /// Whether the statement's text has a password, a hash, or custom options that could be either.
    pub fn has_secret(&self) -> bool {
        self.options().is_some_and(|options| options.password.is_some() || options.has_custom)
    }
}

/// Whether something is given or taken back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// `GRANT`
    Grant,
    /// `REVOKE`
    Revoke,
}

/// `[OF role] [NORECURSIVE]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    /// `OF`.
    pub role: Option<String>,
    /// False with `NORECURSIVE`.
    pub recursive: bool,
}

/// What follows a role's name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RoleOptions {
    /// `PASSWORD` or `HASHED PASSWORD`.
    pub password: Option<Password>,
    /// `LOGIN`.
    pub login: Option<bool>,
    /// `SUPERUSER`.
    pub superuser: Option<bool>,
    /// Whether there is `OPTIONS`.
    pub has_custom: bool,
    /// `ACCESS TO`: the datacenters named, or none for all.
    pub datacenters: Option<Vec<String>>,
    /// `ACCESS FROM`: the groups of addresses named, or none for all.
    pub cidr_groups: Option<Vec<String>>,
}

/// A password as a statement gives it. `Debug` does not show it.
#[derive(Clone, PartialEq)]
pub enum Password {
    /// `PASSWORD`
    Plain(String),
    /// `HASHED PASSWORD`
    Hashed(String),
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

/// What follows `ON`.
#[derive(Clone, Debug, PartialEq)]
pub enum ResourceName {
    /// `TABLE`, perhaps of the keyspace in use.
    Table(QualifiedName),
    /// `FUNCTION`.
    Function(QualifiedName),
    /// Any other, which means the same in every keyspace.
    Other(Resource),
}

impl ResourceName {
    /// The permissions that can be granted on the resource.
    pub(crate) fn permissions(&self) -> Permissions {
        match self {
            ResourceName::Table(_) => Resource::Table(String::new(), String::new()).permissions(),
            ResourceName::Function(_) => Resource::AllFunctions.permissions() - Permissions::CREATE,
            ResourceName::Other(resource) => resource.permissions(),
        }
    }
}
