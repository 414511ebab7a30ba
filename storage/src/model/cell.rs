//! Cells, row markers and deletions, and which of two wins.
//!
//! The rules are Cassandra 5.0's. Each is a total order, which is what makes merging commutative.

use std::cmp::Reverse;

use super::ColumnId;
use crate::codec::{EMPTY, Put, Reader};

/// When a write happened, as its client says; by convention in microseconds since 1970.
pub type Timestamp = i64;

/// The server's clock, in seconds since 1970.
pub type Seconds = i64;

/// A tombstone. It shadows what was written at or before its timestamp. Of two, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deletion {
    /// The timestamp of the delete.
    pub timestamp: Timestamp,
    /// When the server took it. The grace period runs from here.
    pub at: Seconds,
}

impl Deletion {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_signed(self.timestamp);
        out.put_signed(self.at);
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { timestamp: reader.signed()?, at: reader.signed()? })
    }
}

/// The end of a value that was written with a time to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    /// The time to live that was asked for, in seconds.
    pub ttl: u32,
    /// The first second in which the value is gone.
    pub at: Seconds,
}

impl Expiry {
    /// The expiry of a write made `now`. A `ttl` of zero means none.
    pub fn after(ttl: u32, now: Seconds) -> Option<Self> {
        (ttl > 0).then(|| Self { ttl, at: now.saturating_add(ttl.into()) })
    }

    /// Whether the expiry is yet to come.
    #[inline]
    fn is_ahead(self, now: Seconds) -> bool {
        now < self.at && self.ttl > 0
    }

    /// The expiry of a cell whose value has been thrown away. It has passed even if the clock steps back.
    pub(super) fn spent(self) -> Self {
        Self { ttl: 0, ..self }
    }

    /// The later expiry wins; of equal ones, the more recent write.
    fn rank(self) -> (Seconds, Reverse<u32>) {
        (self.at, Reverse(self.ttl))
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_varint(self.ttl.into());
        out.put_signed(self.at);
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { ttl: reader.number()?, at: reader.signed()? })
    }
}

/// What INSERT leaves to keep a row alive even when it has no cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marker {
    /// The timestamp of the insert.
    pub timestamp: Timestamp,
    /// The marker's end, if the insert had a time to live.
    pub expiry: Option<Expiry>,
}

impl Marker {
    /// Whether the marker has not expired by `now`.
    pub fn is_live(self, now: Seconds) -> bool {
        self.expiry.is_none_or(|expiry| expiry.is_ahead(now))
    }

    /// Of two markers, the one of greater rank wins.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        (self.timestamp, self.expiry.map(Expiry::rank))
    }
}

/// How long a cell's value lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    /// Until the value is overwritten or deleted.
    Forever,
    /// Until the value's time to live has passed.
    Until(Expiry),
    /// The cell is a tombstone, which the server took at this time.
    Deleted(Seconds),
}

impl From<Option<Expiry>> for Life {
    fn from(expiry: Option<Expiry>) -> Self {
        expiry.map_or(Self::Forever, Self::Until)
    }
}

/// One value, or its tombstone.
///
/// A column holds either one cell with an empty path, or elements with non-empty paths. In the second case a
/// tombstone with an empty path deletes the elements written at or before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell<'a> {
    /// The cell's column.
    pub column: ColumnId,
    /// Which element of a collection or user type it is, in `memcmp` order.
    pub path: &'a [u8],
    /// The timestamp of the write.
    pub timestamp: Timestamp,
    /// Whether the cell lasts, expires or is a tombstone.
    pub life: Life,
    /// The serialized value; empty in a tombstone.
    pub value: &'a [u8],
}

impl<'a> Cell<'a> {
    /// A value for a whole column.
    pub fn new(column: ColumnId, value: &'a [u8], timestamp: Timestamp, expiry: Option<Expiry>) -> Self {
        Self { column, path: EMPTY, timestamp, life: expiry.into(), value }
    }

    /// A tombstone for a whole column, elements included.
    pub fn tombstone(column: ColumnId, deletion: Deletion) -> Self {
        Self { column, path: EMPTY, timestamp: deletion.timestamp, life: Life::Deleted(deletion.at), value: EMPTY }
    }

    /// The same cell, for one element.
    pub fn at(self, path: &'a [u8]) -> Self {
        Self { path, ..self }
    }

    /// Whether a read made `now` sees its value.
    #[inline]
    pub fn is_live(&self, now: Seconds) -> bool {
        match self.life {
            Life::Forever => true,
            Life::Until(expiry) => expiry.is_ahead(now),
            Life::Deleted(_) => false,
        }
    }

    /// The cell's end, if it was written with a time to live.
    pub fn expiry(&self) -> Option<Expiry> {
        match self.life {
            Life::Until(expiry) => Some(expiry),
            Life::Forever | Life::Deleted(_) => None,
        }
    }

    /// Where the cell sorts in its row.
    #[inline]
    pub(crate) fn place(&self) -> (ColumnId, &'a [u8]) {
        (self.column, self.path)
    }

    /// Of two cells in one place, the one of greater rank wins: the later timestamp; then a tombstone over an
    /// expiring value over a lasting one; then the later end; then the greater value.
    pub(crate) fn rank(&self) -> impl Ord + use<'a> {
        let life = match self.life {
            Life::Forever => (0, (0, Reverse(0))),
            Life::Until(expiry) => (1, expiry.rank()),
            Life::Deleted(at) => (2, (at, Reverse(0))),
        };
        (self.timestamp, life, self.value)
    }
}
