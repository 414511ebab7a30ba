//! The definition of an index.

use serde::{Deserialize, Serialize};
use terrace_storage::{ColumnId, TableId};

use super::{Column, OptionMap, Table};
use crate::syntax::quote_name;
use crate::types::Type;

/// An index on one column of a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    /// The index's name, which is unique in the keyspace.
    pub name: String,
    /// An id that no table and no other index has. In format 1, a hidden table with this id held the index.
    pub id: TableId,
    /// The column indexed.
    pub column: ColumnId,
    /// What of the column is indexed.
    pub target: IndexTarget,
    /// Which queries the index serves.
    pub kind: IndexKind,
    /// As written: `class_name`, unless the index is a legacy one, and the entries of `WITH OPTIONS`.
    pub options: OptionMap,
}

impl Index {
    /// The column indexed, given the index's table.
    pub fn column_of<'t>(&self, table: &'t Table) -> &'t Column {
        table.column_by_id(self.column).expect("an indexed column cannot be dropped")
    }

    /// The type of what is indexed; for the entries of a map, those of its keys and its values.
    pub fn value_types<'t>(&self, table: &'t Table) -> Vec<&'t Type> {
        let column = &self.column_of(table).ty;
        let mut children = column.children();
        match self.target {
            IndexTarget::Simple | IndexTarget::Full => vec![column],
            IndexTarget::Entries => children,
            IndexTarget::Keys => children.into_iter().take(1).collect(),
            IndexTarget::Values => children.pop().into_iter().collect(),
        }
    }

    /// The column as `CREATE INDEX` names it, such as `keys(scores)`.
    pub fn target_text(&self, table: &Table) -> String {
        let column = quote_name(&self.column_of(table).name);
        match self.target {
            IndexTarget::Simple => column.into_owned(),
            IndexTarget::Values => format!("values({column})"),
            IndexTarget::Keys => format!("keys({column})"),
            IndexTarget::Entries => format!("entries({column})"),
            IndexTarget::Full => format!("full({column})"),
        }
    }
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
    /// `USING 'org.apache.cassandra.index.sasi.SASIIndex'`.
    Sasi,
}
