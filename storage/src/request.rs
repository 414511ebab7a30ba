//! The requests and results of reads and scans.
//!
//! Reads keep no state and return a bounded amount: a *piece* of a partition, with the range that is left to ask for.
//! That is how a partition or a table larger than memory is read.
//!
//! These types travel between the nodes of a cluster, field by field: a change to one needs a new version of that
//! protocol.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::model::{ClusteringRange, PartitionBuf, PartitionKey, Span, TableId, Token};

/// Which rows of a partition are wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowSelection {
    /// The clustering range.
    pub range: ClusteringRange,
    /// Whether pieces are taken from the end of the range. The rows within a piece are always in rising order.
    pub reversed: bool,
    /// Whether to add the head row to a piece that does not cover it.
    pub with_head: bool,
    /// A hint: after about this many stored rows, live or not, the caller will probably stop.
    pub rows: usize,
}

impl Default for RowSelection {
    /// The whole partition.
    fn default() -> Self {
        Self { range: Span::ALL.into(), reversed: false, with_head: false, rows: usize::MAX }
    }
}

/// Asks for the next piece of one partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// The table.
    pub table: TableId,
    /// The partition.
    pub key: PartitionKey,
    /// The rows.
    pub slice: RowSelection,
    /// Whether to leave the row cache alone: neither read nor fill it.
    pub bypass_cache: bool,
}

/// The merged state of a partition over the leading part of a [`RowSelection`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// The rows of that part and no others, but for the head row if it was asked for.
    pub partition: PartitionBuf,
    /// The part of the range that is still to be read, if any. There may be some even if this piece has no rows.
    pub rest: Option<ClusteringRange>,
}

/// Asks for the next partitions of a table, in token order. Scans never touch the row cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan {
    /// The table.
    pub table: TableId,
    /// Where to start, inclusive: a key, [`PartitionKey::before`] a token, or [`PartitionKey::after`] a key.
    pub from: PartitionKey,
    /// Where to stop, inclusive.
    pub last_token: Token,
    /// The rows wanted of each partition. Its hint counts for the whole page.
    pub slice: RowSelection,
}

/// The answer to a [`Scan`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanPage {
    /// The first piece of each partition, which may hold nothing live. Only the last can have a [`Piece::rest`]:
    /// finish that one with [`Read`]s.
    pub partitions: Vec<(PartitionKey, Piece)>,
    /// Whether no partition is left. If one may be, the page is not empty: go on after its last key.
    pub done: bool,
}

/// A prefetch hint: a partition is about to be used.
#[derive(Clone, Debug)]
pub struct Intent<'a> {
    /// The table.
    pub table: TableId,
    /// The serialized partition key.
    pub key: Cow<'a, [u8]>,
    /// Whether the partition will be read, and not only written.
    pub reads: bool,
}
