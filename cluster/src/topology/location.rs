//! Where a node is, by its own record.

use terrace_storage::Database;

use crate::ids::NodeId;
use crate::layout::Layout;
use crate::node_store::{LAYOUT_KEY, NODE_ID_KEY};

/// The datacenter and the rack with which a node joined its cluster, if it has.
pub fn joined_location(database: &Database) -> Option<[String; 2]> {
    let metadata = database.metadata();
    let id: NodeId = crate::decode_stored(metadata.get(NODE_ID_KEY)?)?;
    let layout: Layout = crate::decode_stored(metadata.get(LAYOUT_KEY)?)?;
    Some([layout.datacenter.clone(), layout.nodes.get(&id)?.rack.clone()])
}
