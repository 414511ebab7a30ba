//! The stored record that makes a database a node of a cluster: its id and the layout.

use std::sync::Arc;

use terrace_storage::{Change, Command, Database, Record};

use crate::Result;
use crate::ids::NodeId;
use crate::layout::Layout;
use crate::node_store::{Durability, HardState, NODE_ID_KEY, NodeStore, load_layout, put_whole_layout};
use crate::raft_log::RaftLog;

/// Stores the id, the layout, other `changes` and the first replicas, in one atomic step.
pub(super) async fn initialize_node(
    store: &Arc<NodeStore>,
    id: NodeId,
    layout: Layout,
    mut changes: Vec<Change>,
    hard_states: Vec<HardState>,
) -> Result<Vec<Arc<RaftLog>>> {
    changes.push(Change::PutMetadata(NODE_ID_KEY.into(), crate::encode_stored(&id, 0)));
    changes.extend(put_whole_layout(&layout));
    let replicas = hard_states.iter().map(|hard_state| hard_state.clone().into_record());
    let records = std::iter::once(Record::Command(Command(changes))).chain(replicas).collect();
    store.log_writer.write(records, None, Durability::Synced).await?;
    let logs: Vec<_> = hard_states.into_iter().map(|hard_state| RaftLog::new(store.clone(), hard_state)).collect();
    // A log learns where its hard state is on disk by writing it.
    for log in &logs {
        log.persist_hard_state().await?;
    }
    Ok(logs)
}

/// The datacenter and the rack with which a node joined its cluster, if it has.
pub fn joined_location(database: &Database) -> Option<[String; 2]> {
    let id: NodeId = crate::decode_stored(&database.metadata_entry(NODE_ID_KEY)?)?;
    let layout = load_layout(database)?;
    Some([layout.datacenter.clone(), layout.nodes.get(&id)?.rack.clone()])
}
