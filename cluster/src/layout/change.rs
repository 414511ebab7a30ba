//! The changes to a layout. Every node applies them in the same order, so they must depend on nothing but the layout.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{TreeName, replication_in};
use terrace_storage::{Change, TableId};

use super::ring::{MAX_COPIES, Member};
use super::{Group, Keyspace, Layout, Node, Ring, Table, Tier};
use crate::ids::{GroupId, NodeId, ReplicaId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LayoutChange {
    /// Sets the nodes and their rings. The proposer computes the rings, so that releases need not agree on how.
    Nodes { epoch: u32, nodes: BTreeMap<NodeId, Node>, ring: Ring, mirrors: Ring },
    /// A group's voters are now the targets that were set in this epoch.
    Settle { group: GroupId, target_epoch: u32 },
    /// A node has new addresses.
    Move { node: NodeId, address: SocketAddr, cql_address: SocketAddr },
    /// No replica of these groups is left, so they start again, empty. So does every mirror.
    Reset { epoch: u32, groups: Vec<GroupId> },
}

impl Layout {
    /// The change after which the cluster has these nodes, on an even ring that is as near to `ring` as it can be.
    pub fn with_nodes(&self, nodes: BTreeMap<NodeId, Node>, ring: &Ring) -> LayoutChange {
        let rebalance = |ring: &Ring, tier, copies| {
            let members = nodes.iter().filter(|(_, node)| node.is_on(tier));
            let members = members.map(|(&id, node)| (id, Member { rack: &node.rack, capacity: node.capacity }));
            ring.rebalanced(self.slices, &members.collect(), copies)
        };
        let (ring, mirrors) = (rebalance(ring, Tier::Hdd, MAX_COPIES), rebalance(&self.mirrors, Tier::Ssd, 1));
        LayoutChange::Nodes { epoch: self.epoch, nodes, ring, mirrors }
    }

    /// The change after which these nodes are gone.
    pub fn without_nodes(&self, gone: &[NodeId]) -> LayoutChange {
        let mut nodes = self.nodes.clone();
        nodes.retain(|id, _| !gone.contains(id));
        // A node that was leaving stays, if no other does.
        if !nodes.values().any(|node| node.is_on(Tier::Hdd)) {
            nodes.values_mut().for_each(|node| node.is_leaving = false);
        }
        self.with_nodes(nodes, &self.ring)
    }

    /// Returns false, and changes nothing, if the change was made on an older layout.
    pub fn apply(&mut self, change: &LayoutChange) -> bool {
        match change {
            LayoutChange::Nodes { epoch, .. } | LayoutChange::Reset { epoch, .. } if *epoch != self.epoch => {
                return false;
            }
            LayoutChange::Nodes { nodes, ring, mirrors, .. } => {
                (self.nodes, self.ring, self.mirrors) = (nodes.clone(), ring.clone(), mirrors.clone());
                self.last_node = nodes.keys().copied().fold(self.last_node, Ord::max);
                self.update_targets();
            }
            LayoutChange::Settle { group, target_epoch } => match self.group_mut(*group) {
                Some(group) if group.target_epoch == *target_epoch => group.settle(),
                _ => return false,
            },
            LayoutChange::Move { node, address, cql_address } => {
                let Some(node) = self.nodes.get_mut(node) else { return false };
                (node.address, node.cql_address) = (*address, *cql_address);
            }
            LayoutChange::Reset { groups, .. } => {
                for &id in groups {
                    self.group_mut(id).map(std::mem::take);
                }
                for group in self.keyspaces.values_mut().flat_map(|keyspace| &mut keyspace.groups) {
                    let mirrors = std::mem::take(&mut group.learners);
                    group.replicas.retain(|id| !mirrors.contains(id));
                }
                self.update_targets();
            }
        }
        true
    }

    /// Updates the keyspaces and tables for a change to the schema.
    pub fn apply_schema_change(&mut self, change: &Change) {
        match change {
            Change::PutMetadata(key, _) => {
                let Some((name, factor)) = replication_in(change) else { return };
                let id = self.keyspace_named(&name).unwrap_or(self.last_keyspace + 1);
                self.last_keyspace = self.last_keyspace.max(id);
                let new = || Keyspace { name, key: key.clone(), ..Keyspace::default() };
                let keyspace = self.keyspaces.entry(id).or_insert_with(new);
                if std::mem::replace(&mut keyspace.factor, factor) != factor {
                    self.update_targets();
                }
            }
            Change::DeleteMetadata(key) => self.keyspaces.retain(|_, keyspace| keyspace.key != *key),
            Change::PutTable(id, options) => self.put_table(*id, &options.name),
            Change::DropTable(id) => drop(self.tables.remove(id)),
            Change::TruncateTable(_) => {}
        }
    }

    pub fn keyspace_named(&self, name: &str) -> Option<u32> {
        self.keyspaces.iter().find(|(_, keyspace)| keyspace.name == name).map(|(&id, _)| id)
    }

    fn put_table(&mut self, id: TableId, name: &str) {
        let name = TreeName::parse(name);
        let Some(keyspace) = self.keyspace_named(name.keyspace) else { return };
        self.tables.insert(id, Table { keyspace, is_index: name.index.is_some() });
        self.last_table = self.last_table.max(id);
        if let Some(keyspace) = self.keyspaces.get_mut(&keyspace).filter(|keyspace| keyspace.groups.is_empty()) {
            keyspace.groups.resize(self.slices.0.into(), Group::default());
            self.update_targets();
        }
    }

    fn group_mut(&mut self, id: GroupId) -> Option<&mut Group> {
        match id {
            GroupId::META => Some(&mut self.meta),
            _ => self.keyspaces.get_mut(&id.keyspace)?.groups.get_mut(usize::from(id.slice)),
        }
    }

    /// Starts a new epoch, in which every group's targets are the nodes that the ring gives it.
    fn update_targets(&mut self) {
        self.epoch += 1;
        let voters = self.ring.replicas(0, u32::MAX);
        let others: Vec<_> = self.nodes.keys().copied().filter(|node| !voters.contains(node)).collect();
        self.meta.set_target(voters, &others, self.epoch);
        for keyspace in self.keyspaces.values_mut() {
            for (slice, group) in (0..).zip(&mut keyspace.groups) {
                group.set_target(
                    self.ring.replicas(slice, keyspace.factor),
                    self.mirrors.replicas(slice, 1),
                    self.epoch,
                );
            }
        }
    }
}

impl Group {
    fn set_target(&mut self, voters: &[NodeId], learners: &[NodeId], epoch: u32) {
        let replica_id = |&node| self.replica_on(node).unwrap_or(ReplicaId { node, epoch });
        let (target_voters, learners): (Vec<_>, Vec<_>) =
            (voters.iter().map(replica_id).collect(), learners.iter().map(replica_id).collect());
        let has_same_voters = target_voters.len() == self.target_voters.len()
            && target_voters.iter().all(|id| self.target_voters.contains(id));
        let stays_settled = has_same_voters && self.is_settled();
        if !has_same_voters {
            self.target_epoch = epoch;
        }
        self.replicas.extend(target_voters.iter().chain(&learners).filter(|id| id.epoch == epoch));
        (self.target_voters, self.learners) = (target_voters, learners);
        if self.initial_voters.is_empty() {
            self.initial_voters = self.target_voters.clone();
            self.settle();
        } else if stays_settled {
            self.settle();
        }
    }

    fn settle(&mut self) {
        self.settled_voters = self.target_voters.clone();
        self.replicas = [&self.target_voters[..], &self.learners].concat();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes<const N: usize>(ids: [u32; N]) -> [NodeId; N] {
        ids.map(NodeId)
    }

    #[test]
    fn a_replica_stays_until_its_group_has_settled_without_it() {
        let mut group = Group::default();
        group.set_target(&nodes([1, 2]), &[], 1);
        group.set_target(&nodes([1, 3]), &[], 2);
        group.set_target(&nodes([1, 4]), &[], 3);
        assert_eq!(group.replicas.iter().map(|id| id.node).collect::<Vec<_>>(), nodes([1, 2, 3, 4]));
        assert_eq!((group.target_epoch, group.is_settled(), &group.settled_voters), (3, false, &group.initial_voters));

        group.settle();
        group.set_target(&nodes([2, 1]), &[], 4);
        assert_eq!(
            group.target_voters,
            [ReplicaId { node: NodeId(2), epoch: 4 }, ReplicaId { node: NodeId(1), epoch: 1 }]
        );
    }

    #[test]
    fn another_preferred_leader_moves_nothing() {
        let mut group = Group::default();
        group.set_target(&nodes([1, 2]), &[], 1);
        group.set_target(&nodes([2, 1]), &[], 2);
        assert!(group.is_settled());
    }
}
