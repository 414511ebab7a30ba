//! What the node that orders a table's writes needs in order to keep its materialized views.
//!
//! That node latches the partitions of a write, has the view updates derived from what is stored, and commits both together.
//! Each derivation gets a greater *version* than any before it on those partitions. So view updates can be applied late,
//! twice or out of order.

use super::StoreFuture;
use crate::{Mutation, Piece, Read, Seconds, TableId, Timestamp, Token};

/// The key of the metadata entry that holds, in decimal, a bound on the versions that a standalone node has given.
pub const VIEW_VERSION_KEY: &str = "view/version";

/// The views of one version of the schema.
pub trait ViewRules: Send + Sync {
    /// These rules include every view with a smaller id.
    fn next_table_id(&self) -> u64;

    /// What of a write concerns views, if anything does.
    fn affected_by(&self, write: &Mutation) -> Option<Affected>;

    /// Works out the view updates of a write. Its [`Affected::partitions`] must be latched until those are committed.
    fn derive<'a>(&'a self, write: &'a Mutation, source: Derivation<'a>) -> StoreFuture<'a, Derived>;
}

/// The part of a write that concerns views.
pub struct Affected {
    /// The partitions that it changes of tables with views.
    pub partitions: Vec<(TableId, Token)>,
    /// The greatest id among those views. All writes that did not know of it must end before this one is derived.
    pub newest_view: TableId,
}

/// What view updates are derived from.
#[derive(Clone, Copy)]
pub struct Derivation<'a> {
    /// Reads the latched partitions, with all earlier writes.
    pub read: &'a (dyn Fn(Read) -> StoreFuture<'a, Piece> + Sync),
    /// The timestamp of the view updates.
    pub version: Timestamp,
    /// The time of any deletions among them.
    pub now: Seconds,
}

/// What to commit for a write.
pub struct Derived {
    /// What takes the write's place, if anything does.
    pub replacement: Option<Mutation>,
    /// Whether that is only the first part of a large deletion. The write must then be derived again.
    pub is_partial: bool,
    /// The updates of views.
    pub views: Mutation,
}

/// Reads the entry at [`VIEW_VERSION_KEY`].
pub fn view_version_in(entry: Option<Vec<u8>>) -> Timestamp {
    entry.and_then(|entry| str::from_utf8(&entry).ok()?.parse().ok()).unwrap_or_default()
}
