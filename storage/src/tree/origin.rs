//! Trees that keep no rows, for a node that only caches those of others.
//!
//! A tree in a [hollow](crate::Namespace::is_cache_only) area takes every write as usual, and its flushes mend the row cache as
//! usual. But it keeps no SSTable. What a miss would read from those, it asks of an [`Origin`].

use std::pin::Pin;

use crate::cursor::PartitionRange;
use crate::request::Read;

/// Where a hollow tree's rows are.
pub trait Origin: Sync {
    /// What [`Database::read_around`](crate::Database::read_around) gives on a database that has at least the writes which this one has at the call.
    /// It may have later ones, which this one must then be given too.
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<PartitionRange>> + Send + '_>>;
}
