//! The LSM trees of all tables: their state, and reads of it.
//!
//! - State: a `version` is an immutable view of every tree. The `version_set` applies records and publishes new
//!   versions. Each tree has `table_metrics`, and a `pending_purge` for each compaction that is purging it.
//! - Reads: the `reader` finds stored data, and `merge` puts the memtables over it. A `scan` walks both. Misses on one key share a
//!   `single_flight` to the `disk_reader` or, in a `cache_only` tree, to its origin. The `index_loader` brings
//!   filters and index pages off the slow disk before reads need them.
//! - A `search` finds rows by the parts of an index.

mod cache_only;
mod disk_reader;
mod index_loader;
mod merge;
mod pending_purge;
mod reader;
mod scan;
mod search;
mod single_flight;
mod table_metrics;
mod version;
mod version_set;

pub use cache_only::Origin;
pub(crate) use index_loader::IndexLoader;
pub(crate) use pending_purge::{PendingPurge, PurgeGuard};
pub(crate) use reader::TreeReader;
pub use scan::PartitionVisitor;
pub(crate) use search::Searcher;
pub(crate) use version::{Changes, Tree, Version};
pub(crate) use version_set::{AppliedVersion, VersionSet};
