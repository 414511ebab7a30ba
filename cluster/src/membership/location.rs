//! Where a node is, by its own record.

use terrace_storage::Database;

use crate::depot::{IDENTITY, LAYOUT};
use crate::ids::NodeId;
use crate::layout::Layout;

/// The datacenter and the rack with which a node joined its cluster, if it has.
pub fn joined_location(database: &Database) -> Option<[String; 2]> {
    let metadata = database.metadata();
    let id: NodeId = crate::decode_stored(metadata.get(IDENTITY)?)?;
    let layout: Layout = crate::decode_stored(metadata.get(LAYOUT)?)?;
    Some([layout.datacenter.clone(), layout.nodes.get(&id)?.rack.clone()])
}
