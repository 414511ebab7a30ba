//! The definition of an index.

use serde::{Deserialize, Serialize};
use terrace_storage::{ColumnId, TableId};

use super::OptionMap;

/// An index on one column of a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    /// Its name, which is unique in the keyspace.
    pub name: String,
    /// The storage table that holds its entries. It is created, truncated and dropped with the index's table.
    pub id: TableId,
    /// The column indexed.
    pub column: ColumnId,
    /// What of the column is indexed.
    pub target: IndexTarget,
    /// Which queries it serves.
    pub kind: IndexKind,
    /// As written: `class_name`, unless the index is a legacy one, and the entries of `WITH OPTIONS`.
    pub options: OptionMap,
}

/// What an index holds of its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IndexTarget {
    /// The value of a column that is not a collection.
    Simple,
    /// The elements of a list or a set, or the values of a map.
    Values,
    /// The keys of a map.
    Keys,
    /// The pairs of a map.
    Entries,
    /// A frozen collection as one value.
    Full,
}

/// The kind of Cassandra index that an index stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IndexKind {
    /// A plain secondary index.
    Legacy,
    /// A storage-attached index: `USING 'sai'`.
    Sai,
}
