//! Keeps this node's entry in the layout current: updates its addresses, and removes it once the node has left.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::coordinator::MetadataClient;
use crate::ids::{GroupId, NodeId};
use crate::layout::{Group, Layout, LayoutChange};
use crate::lifecycle::Lifecycle;
use crate::replica_set::ReplicaSet;

pub struct OwnEntry {
    pub id: NodeId,
    pub address: SocketAddr,
    pub cql_address: SocketAddr,
    pub replicas: Arc<ReplicaSet>,
    pub metadata: Arc<MetadataClient>,
    pub lifecycle: Arc<Lifecycle>,
}

impl OwnEntry {
    pub(super) fn step(&self, layout: &Layout) {
        let Self { id, address, cql_address, .. } = *self;
        let Some((known, meta)) = layout.nodes.get(&id).zip(self.replicas.get(GroupId::META)) else { return };
        let has_moved = (known.address, known.cql_address) != (address, cql_address);
        let is_needed = |(_, group): (_, &Group)| match group.replica_on(id) {
            Some(replica) => !(group.learners.contains(&replica) && group.is_settled()),
            None => false,
        };
        let has_left = known.is_leaving && !layout.groups().any(is_needed);
        if (has_moved || has_left) && !meta.is_reconfiguring.swap(true, Relaxed) {
            let metadata = self.metadata.clone();
            self.lifecycle.spawn(async move {
                let change = match has_left {
                    true => meta.log.store.layout().without_nodes(&[id]),
                    false => LayoutChange::Move { node: id, address, cql_address },
                };
                // If this fails, the next step tries again.
                let _ = metadata.commit_layout_change(change).await;
                meta.is_reconfiguring.store(false, Relaxed);
            });
        }
    }
}
