//! What CQL needs of a [`Store`](super::Store) whose tables have indexes.

use super::{ReadOptions, StoreFuture, read_error};
use crate::{Database, IndexDefinition, IndexId, Nearest, Search, SearchPage, TableId};

/// Indexes, and searches by them. A search gives `None` where its indexes are not defined, and the caller then scans.
pub trait Indexed: Send + Sync {
    /// Gives a table these indexes and no others, on this node and until it stops.
    fn define_indexes(&self, table: TableId, indexes: Option<Vec<IndexDefinition>>);

    /// Whether all that this node has of a table is in an index. Until it is, searches scan the rest.
    fn is_index_built(&self, table: TableId, index: IndexId) -> bool;

    /// Finds the next rows that meet some conditions.
    fn search(&self, search: Search, how: ReadOptions) -> StoreFuture<'_, Option<SearchPage>>;

    /// Finds rows among which are those with the nearest vectors. They are as many as are wanted or more, unless they are all.
    fn nearest(&self, nearest: Nearest, how: ReadOptions) -> StoreFuture<'_, Option<SearchPage>>;
}

impl Indexed for Database {
    fn define_indexes(&self, table: TableId, indexes: Option<Vec<IndexDefinition>>) {
        Database::define_indexes(self, table, indexes);
    }

    fn is_index_built(&self, table: TableId, index: IndexId) -> bool {
        Database::is_index_built(self, table, index)
    }

    fn search(&self, search: Search, _: ReadOptions) -> StoreFuture<'_, Option<SearchPage>> {
        Box::pin(async { Database::search(self, search).await.map_err(read_error) })
    }

    fn nearest(&self, nearest: Nearest, _: ReadOptions) -> StoreFuture<'_, Option<SearchPage>> {
        Box::pin(async { Database::nearest(self, nearest).await.map_err(read_error) })
    }
}
