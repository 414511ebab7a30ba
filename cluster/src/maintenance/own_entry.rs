//! Keeps this node's entry in the layout current: updates its addresses, and removes it once the node has left. On the
//! leader of the metadata group, it also raises the feature level.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::coordinator::MetadataClient;
use crate::ids::{GroupId, NodeId};
use crate::layout::{Group, Layout, LayoutChange};
use crate::lifecycle::Lifecycle;
use crate::net::Peers;
use crate::replica_set::ReplicaSet;

pub struct OwnEntry {
    pub id: NodeId,
    pub address: SocketAddr,
    pub cql_address: SocketAddr,
    /// The highest that this node supports.
    pub feature_level: u8,
    pub peers: Arc<Peers>,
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
            Some(replica) => {
                !(group.learners.contains(&replica)
                    && group.is_settled()
                    && group.warming.is_none_or(|it| it == replica))
            }
            None => false,
        };
        let has_left = known.is_leaving && !layout.groups().any(is_needed);
        let level = if meta.raft.is_leader() { self.common_feature_level(layout) } else { 0 };
        if (has_moved || has_left || level > layout.feature_level) && !meta.is_reconfiguring.swap(true, Relaxed) {
            let (metadata, epoch) = (self.metadata.clone(), layout.epoch);
            self.lifecycle.spawn(async move {
                let change = match (has_left, has_moved) {
                    (true, _) => meta.log.store.layout().without_nodes(&[id]),
                    (_, true) => LayoutChange::Move { node: id, address, cql_address },
                    _ => LayoutChange::FeatureLevel { epoch, level },
                };
                // If this fails, the next step tries again.
                let _ = metadata.commit_layout_change(change).await;
                meta.is_reconfiguring.store(false, Relaxed);
            });
        }
    }

    /// The level that all nodes support. One that is down may come back with any release.
    fn common_feature_level(&self, layout: &Layout) -> u8 {
        let level_of =
            |&node| self.peers.get(node).filter(|peer| peer.is_up()).map_or(0, |peer| peer.report().feature_level);
        layout.nodes.keys().filter(|&&node| node != self.id).map(level_of).fold(self.feature_level, Ord::min)
    }
}
