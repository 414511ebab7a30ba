//! The keys of the metadata entries that a cluster adds to a database.

use terrace_storage::TableId;

/// The layout. Like the entries of the schema, it is the same on all nodes.
pub const LAYOUT_KEY: &str = "cluster/layout";
/// The layout's revision and its last table. If this entry exists, the stored layout lacks those, its keyspaces and
/// its tables.
pub const REVISION_KEY: &str = "cluster/revision";
/// Followed by a keyspace's number: its part of the layout.
pub const KEYSPACE_PREFIX: &str = "cluster/keyspace/";
/// This node's id.
pub const NODE_ID_KEY: &str = "cluster/node";
/// The host id under which this node has asked to join, until it has stored the answer.
pub const JOINING_KEY: &str = "cluster/joining";
/// Followed by a table's id: when that table was last truncated.
pub const TRUNCATED_PREFIX: &str = "cluster/truncated/";

pub fn truncation_key(table: TableId) -> String {
    format!("{TRUNCATED_PREFIX}{}", table.0)
}

/// Whether an entry says where the node or the cluster's replicas are, and so is no part of the schema.
pub fn is_of_placement(key: &str) -> bool {
    [NODE_ID_KEY, LAYOUT_KEY, REVISION_KEY].contains(&key) || key.starts_with(KEYSPACE_PREFIX)
}
