//! The stored record that makes a database a node of a cluster: its id and the layout.

use std::sync::Arc;

use terrace_storage::{Change, Command, Database, Record};
use uuid::Uuid;

use crate::Result;
use crate::ids::NodeId;
use crate::layout::Layout;
use crate::node_store::{Durability, HardState, JOINING_KEY, NODE_ID_KEY, NodeStore, load_layout, put_whole_layout};
use crate::raft_log::RaftLog;

/// The host id of a node that is in no cluster yet. It is stored first, so that a node which is admitted and crashes is
/// known again, at any address.
pub(super) async fn reserve_host_id(store: &NodeStore) -> Result<Uuid> {
    let host_id = store.database.metadata_entry(JOINING_KEY).and_then(|it| crate::decode_stored(&it));
    let host_id = host_id.unwrap_or_else(Uuid::new_v4);
    let put = Command(vec![Change::PutMetadata(JOINING_KEY.into(), crate::encode_stored(&host_id, 0))]);
    store.log_writer.write(vec![Record::Command(put)], None, Durability::Synced).await?;
    Ok(host_id)
}

/// Stores the id, the layout, other `changes` and the first replicas, in one atomic step.
pub(super) async fn initialize_node(
    store: &Arc<NodeStore>,
    id: NodeId,
    layout: Layout,
    mut changes: Vec<Change>,
    hard_states: Vec<HardState>,
) -> Result<Vec<Arc<RaftLog>>> {
    changes.push(Change::PutMetadata(NODE_ID_KEY.into(), crate::encode_stored(&id, 0)));
    changes.push(Change::DeleteMetadata(JOINING_KEY.into()));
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
