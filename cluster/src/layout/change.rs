//! The changes to a layout. Every node applies them in the same order, so they must depend on nothing but the layout.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{TreeName, replication_in};
use terrace_storage::{Change, TableId};

use super::ring::{MAX_COPIES, Member};
use super::{Group, Keyspace, Layout, Node, Ring, Table, Tier};
use crate::feature_level;
use crate::ids::{GroupId, NodeId, ReplicaId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LayoutChange {
    /// Sets the nodes and their rings. The proposer computes the rings, so that releases need not agree on how.
    Nodes { epoch: u32, nodes: BTreeMap<NodeId, Node>, ring: Ring, mirrors: Ring },
    /// The first release's form of [`GroupEdit::Settle`].
    Settle { group: GroupId, target_epoch: u32 },
    /// A node has new addresses.
    Move { node: NodeId, address: SocketAddr, cql_address: SocketAddr },
    /// No replica of these groups is left, so they start again, empty. So does every mirror.
    Reset { epoch: u32, groups: Vec<GroupId> },
    /// Records what the leaders of some groups have done. An edit that is out of date is skipped.
    Groups(Vec<(GroupId, GroupEdit)>),
    /// A keyspace's slices have grown, and are to be split to this depth.
    Deepen { keyspace: u32, depth: u8 },
    /// All nodes of this epoch support a higher feature level.
    FeatureLevel { epoch: u32, level: u8 },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum GroupEdit {
    /// The group's voters are now the targets that were set in this epoch.
    Settle { target_epoch: u32 },
    /// The group, which had this depth, has logged its split.
    Split { depth: u8 },
    /// This mirror is warm, and takes over from the old one.
    Warm(ReplicaId),
}

impl Layout {
    /// The change after which the cluster has these nodes, on an even ring that is as near to `ring` as it can be.
    pub fn with_nodes(&self, nodes: BTreeMap<NodeId, Node>, ring: &Ring) -> LayoutChange {
        let slices = self.slices.at_depth(self.ring_depth());
        let rebalance = |ring: &Ring, tier, copies| {
            let members = nodes.iter().filter(|(_, node)| node.is_on(tier));
            let members = members.map(|(&id, node)| (id, Member { rack: &node.rack, capacity: node.capacity }));
            ring.rebalanced(slices, &members.collect(), copies)
        };
        let (ring, mirrors) = (rebalance(ring, Tier::Hdd, MAX_COPIES), rebalance(&self.mirrors, Tier::Ssd, 1));
        LayoutChange::Nodes { epoch: self.epoch, nodes, ring, mirrors }
    }

    /// The change after which the rings have twice the slices. It moves nothing.
    pub fn with_halved_slices(&self) -> LayoutChange {
        let (nodes, ring, mirrors) = (self.nodes.clone(), self.ring.halved(), self.mirrors.halved());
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
            LayoutChange::Nodes { epoch, .. }
            | LayoutChange::Reset { epoch, .. }
            | LayoutChange::FeatureLevel { epoch, .. }
                if *epoch != self.epoch =>
            {
                return false;
            }
            LayoutChange::Nodes { nodes, ring, mirrors, .. } => {
                (self.nodes, self.ring, self.mirrors) = (nodes.clone(), ring.clone(), mirrors.clone());
                self.last_node = nodes.keys().copied().fold(self.last_node, Ord::max);
                self.update_targets();
            }
            &LayoutChange::Settle { group, target_epoch } => {
                return self.edit_group(group, GroupEdit::Settle { target_epoch }).is_some();
            }
            LayoutChange::Groups(edits) => edits.iter().for_each(|&(id, edit)| _ = self.edit_group(id, edit)),
            LayoutChange::Deepen { keyspace, depth } => {
                let Some(keyspace) = self.keyspaces.get_mut(keyspace).map(Arc::make_mut) else { return false };
                keyspace.depth = keyspace.depth.max(*depth).min(self.slices.max_depth());
            }
            LayoutChange::FeatureLevel { level, .. } => {
                (self.feature_level, self.epoch) = (self.feature_level.max(*level), self.epoch + 1);
            }
            LayoutChange::Move { node, address, cql_address } => {
                let Some(node) = self.nodes.get_mut(node) else { return false };
                (node.address, node.cql_address) = (*address, *cql_address);
            }
            LayoutChange::Reset { groups, .. } => {
                for &id in groups {
                    self.group_mut(id).into_iter().for_each(|it| *it = Group { depth: it.depth, ..Group::default() });
                }
                let groups = self.keyspaces.values_mut().flat_map(|keyspace| &mut Arc::make_mut(keyspace).groups);
                groups.flatten().for_each(|group| group.retain_mirrors(|_| false));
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
                let new = || Keyspace { name, key: key.clone(), ..Keyspace::default() }.into();
                let keyspace = self.keyspaces.entry(id).or_insert_with(new);
                if keyspace.factor != factor {
                    Arc::make_mut(keyspace).factor = factor;
                    self.update_targets_of(id);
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
        let depth = self.ring_depth();
        if let Some(entry) = self.keyspaces.get_mut(&keyspace).filter(|keyspace| keyspace.groups.is_empty()) {
            let group = Group { depth, ..Group::default() };
            Arc::make_mut(entry).groups = vec![Some(group); self.slices.at_depth(depth).0.into()];
            self.update_targets_of(keyspace);
        }
    }

    /// `None` if the edit is out of date.
    fn edit_group(&mut self, id: GroupId, edit: GroupEdit) -> Option<()> {
        let (slices, group) = (self.slices, self.group_mut(id)?);
        match edit {
            GroupEdit::Settle { target_epoch } => (group.target_epoch == target_epoch).then(|| group.settle()),
            GroupEdit::Warm(mirror) => (group.warming == Some(mirror)).then(|| group.retain_mirrors(|id| id == mirror)),
            GroupEdit::Split { depth } => {
                (group.depth == depth && depth < slices.max_depth() && id != GroupId::META).then_some(())?;
                group.depth += 1;
                let (half, slice) =
                    (Group { initial_voters: Vec::new(), ..group.clone() }, slices.second_half(id.slice, depth));
                let groups = &mut Arc::make_mut(self.keyspaces.get_mut(&id.keyspace)?).groups;
                groups.resize(groups.len().max(usize::from(slice) + 1), None);
                groups[usize::from(slice)] = Some(half);
                self.update_target(GroupId { slice, ..id });
                Some(())
            }
        }
    }

    fn group_mut(&mut self, id: GroupId) -> Option<&mut Group> {
        match id {
            GroupId::META => Some(&mut self.meta),
            _ => Arc::make_mut(self.keyspaces.get_mut(&id.keyspace)?).groups.get_mut(usize::from(id.slice))?.as_mut(),
        }
    }

    /// Starts a new epoch, in which every group's targets are the nodes that the ring gives it.
    fn update_targets(&mut self) {
        self.epoch += 1;
        let voters = self.ring.replicas(0, u32::MAX);
        let others: Vec<_> = self.nodes.keys().copied().filter(|node| !voters.contains(node)).collect();
        self.meta.set_target((voters, &others), self.epoch, None);
        let groups: Vec<_> = self.groups().skip(1).map(|(id, _)| id).collect();
        groups.into_iter().for_each(|id| _ = self.update_target(id));
    }

    /// Like [`Layout::update_targets`], where only one keyspace has changed.
    fn update_targets_of(&mut self, keyspace: u32) {
        self.epoch += 1;
        let groups: Vec<_> = self.groups_in(keyspace).map(|(id, _)| id).collect();
        groups.into_iter().for_each(|id| _ = self.update_target(id));
    }

    /// A group that spans several slices of the rings goes by the first.
    fn update_target(&mut self, id: GroupId) -> Option<()> {
        let keyspace = Arc::make_mut(self.keyspaces.get_mut(&id.keyspace)?);
        let group = keyspace.groups.get_mut(usize::from(id.slice))?.as_mut()?;
        let slice = self.ring.slices().of(*self.slices.tokens(id.slice, group.depth).start());
        let nodes = (self.ring.replicas(slice, keyspace.factor), self.mirrors.replicas(slice, 1));
        let stays: &dyn Fn(NodeId) -> bool = &|node| self.nodes.contains_key(&node);
        group.set_target(nodes, self.epoch, (self.feature_level >= feature_level::GROWTH).then_some(stays));
        Some(())
    }
}
