//! The layout: which nodes there are, and which have replicas of which groups. Every node has a copy, which the
//! metadata group keeps in step.
//!
//! The `ring` says where replicas belong, and each [`Group`] how far it has got there. Only `change` modifies a layout.
//! A layout is stored and sent field by field.

mod change;
mod ring;

use std::collections::BTreeMap;
use std::net::SocketAddr;

pub use change::LayoutChange;
use imbl::OrdMap;
pub use ring::Ring;
use serde::{Deserialize, Serialize};
use terrace_storage::{TableId, Token};
use uuid::Uuid;

use crate::Result;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId, ReplicaId, Slices};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub cluster: Uuid,
    pub name: String,
    pub datacenter: String,
    pub slices: Slices,
    /// Grows whenever replicas may have been assigned.
    pub epoch: u32,
    /// Counts the changes to the schema.
    pub revision: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    pub last_node: NodeId,
    /// The ring of the HDD nodes.
    pub ring: Ring,
    /// The ring of the SSD nodes, with one node for each slice if there are any.
    pub mirrors: Ring,
    pub meta: Group,
    pub keyspaces: BTreeMap<u32, Keyspace>,
    pub last_keyspace: u32,
    /// A copy of the layout shares this map.
    #[serde(with = "as_map")]
    pub tables: OrdMap<TableId, Table>,
    /// A greater id is that of a table which this copy of the layout has yet to hear of.
    pub last_table: TableId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub host_id: Uuid,
    pub address: SocketAddr,
    pub cql_address: SocketAddr,
    pub rack: String,
    pub tier: Tier,
    /// The node's weight on its ring, in bytes.
    pub capacity: u64,
    /// The node is off the ring, and is removed once its replicas have moved.
    pub is_leaving: bool,
}

impl Node {
    pub fn is_on(&self, tier: Tier) -> bool {
        self.tier == tier && !self.is_leaving
    }
}

/// What a node is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// The node votes, and keeps all rows of its slices.
    Hdd,
    /// The node serves reads from a cache of its slices.
    Ssd,
}

impl Tier {
    /// The tier as settings spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Hdd => "hdd",
            Self::Ssd => "ssd",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyspace {
    pub name: String,
    /// The key of the metadata entry that defines the keyspace.
    pub key: String,
    pub factor: u32,
    /// One for each slice, once the keyspace has had a table.
    pub groups: Vec<Group>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub keyspace: u32,
    pub is_index: bool,
}

/// The replicas of a Raft group. The group's own log has the last word on who votes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The voters that the group started with. All other replicas start with nothing, and are sent a snapshot.
    pub initial_voters: Vec<ReplicaId>,
    /// The replicas that should vote, with the preferred leader first.
    pub target_voters: Vec<ReplicaId>,
    /// The replicas that should get the log without a vote: the mirror of a slice, or all other nodes for the metadata
    /// group.
    pub learners: Vec<ReplicaId>,
    /// The epoch in which `target_voters` last got other members.
    pub target_epoch: u32,
    /// The voters when the group was last settled. They have all the data.
    pub settled_voters: Vec<ReplicaId>,
    /// Every replica that runs: those above, and any that was a target in between, since it may have become a voter.
    pub replicas: Vec<ReplicaId>,
}

impl Group {
    pub fn replica_on(&self, node: NodeId) -> Option<ReplicaId> {
        self.replicas.iter().copied().find(|id| id.node == node)
    }

    /// Whether the group's replicas are where they belong.
    pub fn is_settled(&self) -> bool {
        let is_needed = |id| self.target_voters.contains(id) || self.learners.contains(id);
        self.settled_voters == self.target_voters && self.replicas.iter().all(is_needed)
    }

    /// Whether the nodes that pass the test have a majority of the settled voters.
    pub fn has_majority(&self, test: impl Fn(NodeId) -> bool) -> bool {
        2 * self.settled_voters.iter().filter(|id| test(id.node)).count() > self.settled_voters.len()
    }
}

impl Layout {
    #[inline]
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        match id {
            GroupId::META => Some(&self.meta),
            _ => self.keyspaces.get(&id.keyspace)?.groups.get(usize::from(id.slice)),
        }
    }

    /// All groups, with the metadata group first.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        let data = self.keyspaces.iter().flat_map(|(&keyspace, entry)| {
            (0..).zip(&entry.groups).map(move |(slice, group)| (GroupId { keyspace, slice }, group))
        });
        std::iter::once((GroupId::META, &self.meta)).chain(data)
    }

    /// How many groups have replicas that are not yet where they belong.
    pub fn moving_groups(&self) -> usize {
        self.groups().filter(|(_, group)| !group.is_settled()).count()
    }

    /// The group that keeps a table's partitions with this token.
    #[inline]
    pub fn group_of(&self, table: TableId, token: Token) -> Option<GroupId> {
        Some(GroupId { keyspace: self.tables.get(&table)?.keyspace, slice: self.slices.of(token) })
    }

    /// The groups that keep a table.
    pub fn groups_of(&self, table: TableId) -> Vec<GroupId> {
        let keyspace = self.tables.get(&table).map(|table| table.keyspace);
        (0..self.slices.0).filter_map(|slice| Some(GroupId { keyspace: keyspace?, slice })).collect()
    }

    /// The tokens that a node publishes. A slice's mirror comes before its voters, so that drivers ask it first.
    pub fn tokens_of(&self, node: NodeId) -> Vec<Token> {
        [self.ring.tokens_of(node, self.slices, 0), self.mirrors.tokens_of(node, self.slices, ring::MAX_COPIES)]
            .concat()
    }

    pub fn node_with(&self, host_id: Uuid) -> Result<NodeId> {
        let Some((&id, _)) = self.nodes.iter().find(|(_, node)| node.host_id == host_id) else {
            refuse!("no node of the cluster has the host id {host_id}; see `terrace admin status`");
        };
        Ok(id)
    }

    pub fn has_dropped(&self, table: TableId) -> bool {
        table <= self.last_table && !self.tables.contains_key(&table)
    }

    pub fn has_removed(&self, node: NodeId) -> bool {
        node <= self.last_node && !self.nodes.contains_key(&node)
    }

    /// What an operator calls a group.
    pub fn name_of(&self, id: GroupId) -> String {
        match self.keyspaces.get(&id.keyspace) {
            Some(keyspace) => format!("slice {} of {}", id.slice, keyspace.name),
            None if id == GroupId::META => "the schema".into(),
            None => "a dropped keyspace".into(),
        }
    }
}

/// Stores and sends the tables as a plain map.
mod as_map {
    use serde::{Deserializer, Serializer};

    use super::{BTreeMap, Deserialize, OrdMap, Table, TableId};

    pub fn serialize<S: Serializer>(tables: &OrdMap<TableId, Table>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(tables)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<OrdMap<TableId, Table>, D::Error> {
        BTreeMap::<TableId, Table>::deserialize(deserializer).map(OrdMap::from_iter)
    }
}
