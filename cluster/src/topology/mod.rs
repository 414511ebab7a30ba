//! How nodes come and go. Each way is one amendment of the layout, and upkeep does the rest.
//!
//! A node's first start is to `found` a cluster or to `join` one. It may `leave`, or be removed; `rescue` does that when
//! a majority has gone with it.

mod create;
mod join;
mod location;
mod quorum_recovery;
mod removal;

use std::net::SocketAddr;
use std::sync::Arc;

pub use create::convert_to_standalone;
pub use location::joined_location;
use terrace_storage::{Change, Command, Record};
use uuid::Uuid;

use crate::entry::Op;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId};
use crate::layout::{Layout, LayoutChange, Node};
use crate::net::Credentials;
use crate::node_store::{LAYOUT_KEY, NODE_ID_KEY, NodeStore};
use crate::raft_log::{Durability, HardState, RaftLog, RaftRecord};
use crate::{Cluster, Error, Options, Result};

/// Gives the node's identity and its books, which it has from then on. `addresses` are for other nodes and for clients.
pub async fn enter(
    store: &Arc<NodeStore>,
    mut logs: Vec<Arc<RaftLog>>,
    options: &Options,
    credentials: &Credentials,
    [address, cql_address]: [SocketAddr; 2],
) -> Result<(NodeId, Node, Vec<Arc<RaftLog>>)> {
    let (rack, tier) = (options.node.rack.clone(), options.tier);
    let capacity = options.capacity.unwrap_or_else(|| store.database.disk_size());
    let node = Node { host_id: Uuid::new_v4(), address, cql_address, rack, tier, capacity, is_leaving: false };
    if logs.is_empty() {
        convert_to_standalone(&store.database).await?;
        logs = match join::apply(store, options, credentials, &node).await? {
            Some((id, layout)) => {
                let replica_id = layout.meta.replica_on(id).unwrap_or_default();
                let hard_state = HardState::new(GroupId::META, replica_id, Default::default(), &[]);
                settle_in(store, id, layout, Vec::new(), vec![hard_state]).await?
            }
            None => create::found(store, options, node.clone()).await?,
        };
    }
    let metadata = store.database.metadata();
    let damaged = || Error::Failed("the record of this node's cluster is damaged, or of a later release".into());
    let id: NodeId = metadata.get(NODE_ID_KEY).and_then(|bytes| crate::decode_stored(bytes)).ok_or_else(damaged)?;
    let layout: Layout = metadata.get(LAYOUT_KEY).and_then(|bytes| crate::decode_stored(bytes)).ok_or_else(damaged)?;
    let known = layout.nodes.get(&id).ok_or(Error::Removed)?.clone();
    let fixed = [
        ("cluster_name", &options.node.cluster_name, &layout.name),
        ("datacenter", &options.node.datacenter, &layout.datacenter),
        ("rack", &options.node.rack, &known.rack),
        ("cluster.tier", &tier.name().into(), &known.tier.name().into()),
    ];
    if let Some((key, given, stored)) = fixed.into_iter().find(|(_, given, stored)| given != stored) {
        refuse!("{key} is {given:?}, but this node joined its cluster with {stored:?}; set that again");
    }
    store.set_layout(layout);
    Ok((id, Node { host_id: known.host_id, ..node }, logs))
}

/// Makes a database a node's, in one step.
async fn settle_in(
    store: &Arc<NodeStore>,
    id: NodeId,
    layout: Layout,
    mut changes: Vec<Change>,
    hard_states: Vec<HardState>,
) -> Result<Vec<Arc<RaftLog>>> {
    changes.push(Change::PutMetadata(NODE_ID_KEY.into(), crate::encode_stored(&id, 0)));
    changes.push(Change::PutMetadata(LAYOUT_KEY.into(), crate::encode_stored(&layout, 0)));
    let notes = hard_states.iter().map(|hard_state| RaftRecord::HardState(hard_state.clone()).record());
    let records = std::iter::once(Record::Command(Command(changes))).chain(notes).collect();
    store.log_writer.record(records, None, Durability::Synced).await?;
    let logs: Vec<_> = hard_states.into_iter().map(|hard_state| RaftLog::new(store.clone(), hard_state)).collect();
    // A book learns where its standing is by writing it.
    for log in &logs {
        log.persist_hard_state().await?;
    }
    Ok(logs)
}

impl Cluster {
    /// Makes an amendment to the latest layout, and again if another got in first. Gives the layout that it was made on.
    async fn amend(&self, make: impl Fn(&Layout) -> Result<LayoutChange>) -> Result<Arc<Layout>> {
        loop {
            self.catch_up_on_layout().await?;
            let layout = self.store.layout_full();
            match self.propose_to_all(Op::ChangeLayout(make(&layout)?.into())).await {
                Err(terrace_cql::Error::Outdated) => {}
                outcome => return Ok(outcome.map(|()| layout)?),
            }
        }
    }
}

impl Layout {
    fn node_with(&self, host_id: Uuid) -> Result<NodeId> {
        let Some((&id, _)) = self.nodes.iter().find(|(_, node)| node.host_id == host_id) else {
            refuse!("no node of the cluster has the host id {host_id}; see `terrace admin status`");
        };
        Ok(id)
    }
}
