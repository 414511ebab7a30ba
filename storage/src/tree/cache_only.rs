//! The source of rows for cache-only trees, on a node that only caches the rows of others.
//!
//! A tree in a [cache-only](crate::Namespace::is_cache_only) namespace takes every write, and its flushes update the
//! row cache as usual. But it keeps no SSTable, so a miss asks an [`Origin`] instead.

use std::pin::Pin;

use crate::cursor::PartitionRange;
use crate::request::Read;

/// Where a cache-only tree's rows are.
pub trait Origin: Sync {
    /// What [`Database::read_around`](crate::Database::read_around) gives on a database that has at least the writes
    /// which this one has at the call. It may have later ones, which this one must then be given too.
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<PartitionRange>> + Send + '_>>;
}
