//! Cassandra's data model, in bytes.
//!
//! A table is partitions in token order ([`PartitionKey`]); a [`Partition`] is [`Row`]s in clustering order, with
//! tombstones; a row is [`Cell`]s in column order.
//!
//! One encoding serves mutations, memtables and the cache, and is read in place. An encoded partition is always
//! *reconciled*: nothing in it is shadowed by a tombstone in it. So a reader only has to skip what is not live.
//! [`merge()`] is the one function that combines partitions, and [`PartitionBuilder`] makes them from loose edits.

mod builder;
mod cell;
mod fragments;
mod ids;
mod key;
mod merge;
mod merge_shortcut;
mod partition;
mod pieces;
mod position;
mod purge;
mod range;
mod row;
mod shadowing;
#[cfg(test)]
mod tests;
mod token;
mod tombstones;
mod writer;

pub use builder::{PartitionBuilder, RowBuilder};
pub use cell::{Cell, Deletion, Expiry, Life, Marker, Seconds, Timestamp};
pub(crate) use fragments::{RowJoiner, column_tombstone, fragments, last_place, split_after};
pub use ids::{ColumnId, LogPosition, Namespace, TableId};
pub use key::{KeyRef, PartitionKey};
pub(crate) use merge::merge;
pub use partition::{Partition, PartitionBuf, Rows};
pub(crate) use pieces::{cut, join, leading_rows, leading_span};
pub(crate) use position::{KeyRange, Position};
pub(crate) use purge::Purge;
pub use range::{Clustering, ClusteringRange, Span};
pub(crate) use row::RowHead;
pub use row::{Cells, Row};
pub(crate) use shadowing::{shadows_by_purgeable, values};
pub use token::Token;
pub use tombstones::RangeTombstone;
pub(crate) use writer::PartitionWriter;
