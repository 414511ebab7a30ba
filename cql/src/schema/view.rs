//! What makes a table a materialized view.

use serde::{Deserialize, Serialize};
use terrace_storage::{TableId, Timestamp};

use crate::Result;
use crate::syntax::ast::Relation;
use crate::syntax::parse_relations;

/// The definition of a view, apart from its columns and options. Its columns have the ids of the base table's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct View {
    /// The name of the base table, which is in the same keyspace.
    pub base: String,
    /// The id of that table.
    pub base_id: TableId,
    /// Whether the view was created with `SELECT *`, and so gains the columns that its table does.
    pub includes_all_columns: bool,
    /// What follows `WHERE`.
    pub where_clause: String,
    /// Set while the table is being truncated: when to stop waiting for that, and build the view again.
    pub(crate) renew_at: Option<Timestamp>,
}

impl View {
    pub(crate) fn relations(&self) -> Result<Vec<Relation>> {
        parse_relations(&self.where_clause)
    }
}
