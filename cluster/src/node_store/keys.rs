//! The keys of the metadata entries that a cluster adds to a database.

use terrace_storage::TableId;

/// The layout. Like the entries of the schema, it is the same on all nodes.
pub const LAYOUT_KEY: &str = "cluster/layout";
/// The layout's revision and its last table. If this entry exists, the stored layout lacks those and its tables.
pub const REVISION_KEY: &str = "cluster/revision";
/// This node's id.
pub const NODE_ID_KEY: &str = "cluster/node";
/// Followed by a table's id: when that table was last truncated.
pub const TRUNCATED_PREFIX: &str = "cluster/truncated/";

pub fn truncation_key(table: TableId) -> String {
    format!("{TRUNCATED_PREFIX}{}", table.0)
}
