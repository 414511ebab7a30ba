//! The requests and results of searches by index. They travel between nodes field by field.

use serde::{Deserialize, Serialize};

use super::{IndexId, RowKey, TermCondition};
use crate::model::{ClusteringRange, PartitionKey, TableId, Token};
use crate::request::{Piece, RowSelection};

/// Asks for the next rows of a table that meet some conditions, in the order of a scan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Search {
    /// The table.
    pub table: TableId,
    /// Where to start, inclusive.
    pub from: RowKey,
    /// Where to stop, inclusive.
    pub last_token: Token,
    /// What all must hold. The result may have rows for which some do not.
    pub conditions: Vec<TermCondition>,
    /// The rows wanted of each partition, which cannot be reversed. Its hint counts for the whole page.
    pub slice: RowSelection,
    /// Whether to leave the row cache alone.
    pub bypass_cache: bool,
}

/// Asks for the rows whose vectors are nearest to one, among those that a search finds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nearest {
    /// The rows to choose from. It may have no conditions. Its hint is the number of rows wanted.
    pub among: Search,
    /// The index that has the vectors.
    pub index: IndexId,
    /// The vector, as that index's terms are.
    pub vector: Vec<u8>,
}

/// The answer to a [`Search`] or to a [`Nearest`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SearchPage {
    /// In the order of a scan. There may be none even if the search goes on.
    pub matches: Vec<Match>,
    /// Where a [`Search`] goes on, if it does.
    pub next: Option<RowKey>,
}

/// A row or a partition that was found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Match {
    /// The partition.
    pub key: PartitionKey,
    /// The one row, or all that was asked for of the partition.
    pub rows: ClusteringRange,
    /// The first piece of those rows.
    pub piece: Piece,
}
