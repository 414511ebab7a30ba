//! A node leaves of its own accord, and hands on its replicas; or it is dead, and is removed.

use std::sync::atomic::Ordering::Relaxed;

use uuid::Uuid;

use crate::entry::Op;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId};
use crate::layout::{Group, Layout, LayoutChange, Tier};
use crate::{Cluster, Error, Result};

impl Cluster {
    /// Takes this node off the ring, and returns once it has [ended](Self::ended). That goes on if the future is dropped,
    /// and after a restart. Without `force`, it leaves no keyspace with fewer nodes than its replication factor.
    pub async fn decommission(&self, force: bool) -> Result<()> {
        let leave = |layout: &Layout| {
            let mut nodes = layout.nodes.clone();
            let own = nodes.get_mut(&self.id()).ok_or(Error::Removed)?;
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
        self.amend(leave).await?;
        match self.ended().await {
            Error::Removed => Ok(()),
            failure => Err(failure),
        }
    }

    /// Removes dead nodes. Their replicas are then made anew from the others. With `force`, it does so even where they
    /// were a majority, which loses the writes that only they had.
    pub async fn remove_nodes(&self, host_ids: &[Uuid], force: bool) -> Result<()> {
        let layout = self.store.layout_full();
        let dead = host_ids.iter().map(|&host_id| layout.node_with(host_id)).collect::<Result<Vec<NodeId>>>()?;
        let is_left = |node| layout.nodes.contains_key(&node) && !dead.contains(&node);
        let lost = layout.groups().find(|(_, group)| !group.has_majority(is_left));
        if let Some(node) = dead.iter().find(|&&node| self.peers().is_up(node)) {
            refuse!("{} is up; run `terrace admin decommission` on it", layout.nodes[node].cql_address);
        } else if layout.nodes.iter().all(|(id, node)| dead.contains(id) || node.tier == Tier::Ssd) {
            refuse!("only SSD nodes would be left, and they keep no data");
        } else if force {
            self.rescue_schema(&dead).await?;
        } else if dead.is_empty() {
            refuse!("name the nodes to remove by their host ids");
        } else if let Some((group, _)) = lost {
            refuse!(
                "{} would have no majority left; bring a node back, or use --force and lose what only they had",
                layout.name_of(group)
            );
        }
        self.amend(|layout| Ok(layout.without(&dead))).await?;
        if force { self.rescue_slices().await } else { Ok(()) }
    }

    /// Has the layout show this node's addresses; and if it is leaving and has nothing left, not show it at all.
    pub(crate) fn tend_own_entry(&self, layout: &Layout) {
        let (id, address, cql_address) = (self.id(), self.own.address, self.own.cql_address);
        let Some((known, meta)) = layout.nodes.get(&id).zip(self.replica(GroupId::META)) else { return };
        let has_moved = (known.address, known.cql_address) != (address, cql_address);
        let is_needed = |(_, group): (_, &Group)| match group.replica_on(id) {
            Some(replica_id) => !(group.learners.contains(&replica_id) && group.is_settled()),
            None => false,
        };
        let is_spent = known.is_leaving && !layout.groups().any(is_needed);
        if (has_moved || is_spent) && !meta.is_tended.swap(true, Relaxed) {
            let cluster = self.shared();
            self.spawn(async move {
                let change = match is_spent {
                    true => cluster.store.layout().without(&[id]),
                    false => LayoutChange::Move { node: id, address, cql_address },
                };
                // If it fails, the next look tries again.
                let _ = cluster.propose_to_all(Op::ChangeLayout(change.into())).await;
                meta.is_tended.store(false, Relaxed);
            });
        }
    }
}

impl Layout {
    fn without(&self, gone: &[NodeId]) -> LayoutChange {
        let mut nodes = self.nodes.clone();
        nodes.retain(|id, _| !gone.contains(id));
        // A node that was leaving stays, if no other does.
        if !nodes.values().any(|node| node.is_on(Tier::Hdd)) {
            nodes.values_mut().for_each(|node| node.is_leaving = false);
        }
        self.with_nodes(nodes, &self.ring)
    }
}
