//! Tells drivers of the nodes that are added, removed, up or down.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use terrace_storage::store::NodeChange;
use tokio::sync::broadcast;

use crate::ids::NodeId;
use crate::layout::{Layout, Node};
use crate::net::Peers;

/// Each node's CQL address, and whether it serves clients.
type NodeStates = BTreeMap<NodeId, (SocketAddr, bool)>;

pub struct NodeEvents {
    peers: Arc<Peers>,
    events: broadcast::Sender<NodeChange>,
    published: NodeStates,
}

impl NodeEvents {
    pub fn new(peers: Arc<Peers>, events: broadcast::Sender<NodeChange>) -> Self {
        Self { peers, events, published: NodeStates::new() }
    }

    /// Sends an event for each change since the last call.
    pub(super) fn publish(&mut self, layout: &Layout) {
        let state = |(&id, node): (&NodeId, &Node)| Some((id, (node.cql_address, self.peers.get(id)?.is_serving())));
        let now: NodeStates = layout.nodes.iter().filter(|(_, node)| !node.is_leaving).filter_map(state).collect();
        let is_in = |all: &NodeStates, id, address| all.get(&id).is_some_and(|known| known.0 == address);
        let gone = self.published.iter().filter(|(id, (address, _))| !is_in(&now, **id, *address));
        let mut changes: Vec<_> = gone.map(|(_, (address, _))| NodeChange::Removed(*address)).collect();
        for (&id, &(address, is_up)) in &now {
            let was_up = is_in(&self.published, id, address).then(|| self.published[&id].1);
            changes.extend(was_up.is_none().then_some(NodeChange::Added(address)));
            let status = if is_up { NodeChange::Up(address) } else { NodeChange::Down(address) };
            changes.extend((was_up.unwrap_or(false) != is_up).then_some(status));
        }
        // Sending fails only if nobody is listening.
        changes.into_iter().for_each(|change| drop(self.events.send(change)));
        self.published = now;
    }
}
