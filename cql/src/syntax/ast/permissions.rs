//! Permissions, and the resources that they are on. Unlike the rest of the tree, these are also stored, with each role.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

/// What permissions are on. The names of the variants are part of a stored format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Resource {
    /// `ALL KEYSPACES`
    AllKeyspaces,
    /// `KEYSPACE k`
    Keyspace(String),
    /// `ALL TABLES IN KEYSPACE k`
    TablesIn(String),
    /// `TABLE k.t`
    Table(String, String),
    /// `ALL ROLES`
    AllRoles,
    /// `ROLE r`
    Role(String),
    /// `ALL FUNCTIONS`
    AllFunctions,
    /// `ALL FUNCTIONS IN KEYSPACE k`
    FunctionsIn(String),
    /// `ALL MBEANS`
    AllMbeans,
    /// `MBEAN 'name'` or `MBEANS 'pattern'`
    Mbean(String),
}

/// A set of permissions. Its bits are part of a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions(u16);

#[expect(missing_docs, reason = "CQL's own names")]
impl Permissions {
    pub const NONE: Self = Self(0);
    pub const CREATE: Self = Self(1);
    pub const ALTER: Self = Self(1 << 1);
    pub const DROP: Self = Self(1 << 2);
    pub const SELECT: Self = Self(1 << 3);
    pub const MODIFY: Self = Self(1 << 4);
    pub const AUTHORIZE: Self = Self(1 << 5);
    pub const DESCRIBE: Self = Self(1 << 6);
    pub const EXECUTE: Self = Self(1 << 7);
    pub const UNMASK: Self = Self(1 << 8);
    pub const SELECT_MASKED: Self = Self(1 << 9);
    pub const ALL: Self = Self((1 << Self::NAMES.len()) - 1);
}

impl Permissions {
    /// By bit, which is the order that Cassandra lists them in.
    const NAMES: [&str; 10] =
        ["CREATE", "ALTER", "DROP", "SELECT", "MODIFY", "AUTHORIZE", "DESCRIBE", "EXECUTE", "UNMASK", "SELECT_MASKED"];

    /// The one permission with this name, in any case.
    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name)).map(|bit| Self(1 << bit))
    }

    /// The names of the permissions in the set.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (0..).zip(Self::NAMES).filter(move |(bit, _)| self.0 & 1 << bit != 0).map(|(_, name)| name)
    }

    /// Whether all of `others` are in the set.
    #[inline]
    pub fn contains(self, others: Self) -> bool {
        self & others == others
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.names().collect::<Vec<_>>().join(", "))
    }
}

impl BitOr for Permissions {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Permissions {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Permissions {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl Resource {
    /// The permissions that can be granted on the resource.
    pub(crate) fn permissions(&self) -> Permissions {
        use Permissions as P;
        let manage = P::ALTER | P::DROP | P::AUTHORIZE;
        let table = manage | P::SELECT | P::MODIFY | P::UNMASK | P::SELECT_MASKED;
        match self {
            Resource::AllKeyspaces | Resource::Keyspace(_) | Resource::TablesIn(_) => table | P::CREATE,
            Resource::Table(..) => table,
            Resource::AllRoles => manage | P::DESCRIBE | P::CREATE,
            Resource::Role(_) => manage | P::DESCRIBE,
            Resource::AllFunctions | Resource::FunctionsIn(_) => manage | P::EXECUTE | P::CREATE,
            Resource::AllMbeans | Resource::Mbean(_) => P::SELECT | P::MODIFY | P::AUTHORIZE | P::DESCRIBE | P::EXECUTE,
        }
    }
}
