//! The numbers by which storage knows things. None is ever reused.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names a table. A table created again under an old name gets a new id, so old data cannot reach it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u64);

/// Names a set of trees, at most one for each table. A node of a cluster keeps each of its replicas in a namespace, so
/// that it can empty, replace or drop one without touching the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Namespace(pub u32);

impl Namespace {
    /// The default namespace, which holds the tables themselves.
    pub const NONE: Self = Self(0);
    const CACHE_ONLY: u32 = 1 << 31;

    /// The cache-only namespace with the same number. Its trees keep no SSTables.
    pub fn cache_only(self) -> Self {
        Self(self.0 | Self::CACHE_ONLY)
    }

    /// Whether the namespace's trees keep no rows, but only a cache of those of an [`Origin`](crate::Origin).
    #[inline]
    pub fn is_cache_only(self) -> bool {
        self.0 & Self::CACHE_ONLY != 0
    }

    /// The namespace's number, without the cache-only flag.
    pub fn number(self) -> u32 {
        self.0 & !Self::CACHE_ONLY
    }
}

impl TableId {
    /// The id of this table's tree in a namespace.
    #[inline]
    pub fn within(self, namespace: Namespace) -> Self {
        Self(self.0 | u64::from(namespace.0) << 32)
    }

    /// The namespace that this tree is in.
    pub fn namespace(self) -> Namespace {
        Namespace((self.0 >> 32) as u32)
    }

    /// The id of the table that this tree belongs to.
    pub fn without_namespace(self) -> Self {
        Self(self.0 & u64::from(u32::MAX))
    }
}

/// Names a column within its table. A row's cells are in the order of these ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

/// Numbers the records of the log from 1. Zero lies before them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogPosition(pub u64);

impl LogPosition {
    /// The position of the following record.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for TableId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
