//! Takes nodes out of the cluster: this one, which hands on its replicas first, or dead ones.

use std::sync::Arc;

use uuid::Uuid;

use super::QuorumRecovery;
use crate::coordinator::MetadataClient;
use crate::error::refuse;
use crate::ids::NodeId;
use crate::layout::{Layout, Tier};
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::{Error, Result};

pub struct NodeRemoval {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub metadata: Arc<MetadataClient>,
    pub recovery: Arc<QuorumRecovery>,
}

impl NodeRemoval {
    /// Marks this node as leaving. Maintenance then moves its replicas, and removes it from the layout.
    pub async fn start_decommission(&self, force: bool) -> Result<()> {
        let leave = |layout: &Layout| {
            let mut nodes = layout.nodes.clone();
            let own = nodes.get_mut(&self.peers.own_id).ok_or(Error::Removed)?;
            let is_new = !std::mem::replace(&mut own.is_leaving, true) && own.tier == Tier::Hdd;
            let staying = nodes.values().filter(|node| node.is_on(Tier::Hdd)).count();
            let mut stored = layout.keyspaces.values().filter(|keyspace| !keyspace.groups.is_empty());
            let short = stored.find(|keyspace| staying < layout.ring.replicas(0, keyspace.factor).len());
            if staying == 0 {
                refuse!("this is the last node of its cluster that keeps data");
            } else if let Some(keyspace) = short.filter(|_| is_new && !force) {
                let (name, factor) = (&keyspace.name, keyspace.factor);
                refuse!(
                    "keyspace {name} has replication factor {factor}, and {staying} nodes would be left; lower that, or use --force"
                );
            }
            Ok(layout.with_nodes(nodes, &layout.ring))
        };
        self.metadata.update_layout(leave).await
    }

    /// Removes dead nodes. With `force`, it also recovers the groups of which they were a majority.
    pub async fn remove_dead(&self, host_ids: &[Uuid], force: bool) -> Result<()> {
        let layout = self.store.layout_owned();
        let dead = host_ids.iter().map(|&host_id| layout.node_with(host_id)).collect::<Result<Vec<NodeId>>>()?;
        let remains = |node| layout.nodes.contains_key(&node) && !dead.contains(&node);
        let lost = layout.groups().find(|(_, group)| !group.has_majority(remains));
        if let Some(node) = dead.iter().find(|&&node| self.peers.is_up(node)) {
            refuse!("{} is up; run `terrace admin decommission` on it", layout.nodes[node].cql_address);
        } else if layout.nodes.iter().all(|(id, node)| dead.contains(id) || node.tier == Tier::Ssd) {
            refuse!("only SSD nodes would be left, and they keep no data");
        } else if force {
            self.recovery.recover_metadata(&dead).await?;
        } else if dead.is_empty() {
            refuse!("name the nodes to remove by their host ids");
        } else if let Some((group, _)) = lost {
            refuse!(
                "{} would have no majority left; bring a node back, or use --force and lose what only they had",
                layout.name_of(group)
            );
        }
        self.metadata.update_layout(|layout| Ok(layout.without_nodes(&dead))).await?;
        if force { self.recovery.recover_slices().await } else { Ok(()) }
    }
}
