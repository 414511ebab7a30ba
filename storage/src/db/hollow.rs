//! Trees that keep no rows, for a node that only caches those of others.
//!
//! A tree in a [hollow](crate::Area::is_hollow) area takes every write as usual, and its flushes mend the row cache as
//! usual. But it keeps no SSTable. What a miss would read from those, it asks of an [`Origin`].

use std::pin::Pin;

use super::Database;
use crate::cursor::Covered;
use crate::error::Result;
use crate::model::{KeyRef, TableId};
use crate::request::{Piece, Read};

/// Where a hollow tree's rows are.
pub trait Origin: Sync {
    /// What [`Database::read_around`] gives on a database that has at least the writes which this one has at the call.
    /// It may have later ones, which this one must then be given too.
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<Covered>> + Send + '_>>;
}

impl Database {
    /// Reads the next piece of a partition of a hollow tree.
    pub async fn read_through(&self, read: Read, origin: &dyn Origin) -> Result<Piece> {
        self.read_with(read, Some(origin)).await
    }

    /// Whether a table exists, and its rows go in the row cache.
    #[inline]
    pub fn caches(&self, table: TableId) -> bool {
        self.shared().forest.version().trees.get(&table).is_some_and(|tree| tree.options.cached)
    }

    /// Whether either tier of the cache seems to have some of a partition.
    pub fn has_cached(&self, table: TableId, key: &[u8]) -> bool {
        let version = self.shared().forest.version();
        version.trees.get(&table).is_some_and(|tree| self.shared().cache.has(&tree.pass, key))
    }

    /// Whether a partition is known to have had no write before the last flush.
    pub fn is_new(&self, table: TableId, key: KeyRef<'_>) -> bool {
        self.shared().forest.version().trees.get(&table).is_some_and(|tree| tree.is_known_to_lack_on_disk(key))
    }
}
