//! Which nodes there are, and which of them keep what. Every node has a copy, which the metadata group keeps in step.
//!
//! The `ring` says where replicas belong, and each [`Group`] how far it has got there. Only `amend` changes a layout.
//! It is stored and sent field by field.

mod change;
mod ring;

use std::collections::BTreeMap;
use std::net::SocketAddr;

pub use change::LayoutChange;
pub use ring::Ring;
use serde::{Deserialize, Serialize};
use terrace_storage::{TableId, Token};
use uuid::Uuid;

use crate::ids::{GroupId, NodeId, ReplicaId, Slices};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub cluster: Uuid,
    pub name: String,
    pub datacenter: String,
    pub slices: Slices,
    /// Grows whenever seats may have been given out.
    pub epoch: u32,
    /// Counts the changes to the schema.
    pub revision: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    pub last_node: NodeId,
    /// That of the HDD nodes.
    pub ring: Ring,
    /// That of the SSD nodes, with one for each slice if there are any.
    pub mirrors: Ring,
    pub meta: Group,
    pub keyspaces: BTreeMap<u32, Keyspace>,
    pub last_keyspace: u32,
    pub tables: BTreeMap<TableId, Table>,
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
    /// Its weight on its ring, in bytes.
    pub capacity: u64,
    /// It is off the ring, and goes once its replicas have moved.
    pub is_leaving: bool,
}

impl Node {
    pub fn is_on(&self, ring: Tier) -> bool {
        self.tier == ring && !self.is_leaving
    }
}

/// What a node is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// It votes, and keeps all rows of its slices.
    Hdd,
    /// It serves reads from a cache of its slices.
    Ssd,
}

impl Tier {
    /// As settings spell it.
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
    /// The metadata entry that defines it.
    pub key: String,
    pub factor: u32,
    /// One for each slice, from its first table on.
    pub groups: Vec<Group>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub keyspace: u32,
    pub is_index: bool,
}

/// The seats of a Raft group. Its own log has the last word on who votes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Its first voters, which start as its members. All others start with nothing, and are sent a snapshot.
    pub initial_voters: Vec<ReplicaId>,
    /// Who should vote, with the preferred leader first.
    pub target_voters: Vec<ReplicaId>,
    /// Who should get the log without a vote: the mirror of a slice, or all other nodes for the metadata group.
    pub learners: Vec<ReplicaId>,
    /// The epoch in which `wanted` last got other members.
    pub target_epoch: u32,
    /// Who voted when it was last settled. They have all the data.
    pub settled_voters: Vec<ReplicaId>,
    /// Who runs a replica: all of those, and whoever was wanted in between, since they may have come to vote.
    pub replicas: Vec<ReplicaId>,
}

impl Group {
    pub fn replica_on(&self, node: NodeId) -> Option<ReplicaId> {
        self.replicas.iter().copied().find(|replica_id| replica_id.node == node)
    }

    /// Whether its replicas are where they belong.
    pub fn is_settled(&self) -> bool {
        let is_needed = |replica_id| self.target_voters.contains(replica_id) || self.learners.contains(replica_id);
        self.settled_voters == self.target_voters && self.replicas.iter().all(is_needed)
    }

    /// Whether the nodes that pass the test are a majority of those that serve it.
    pub fn has_majority(&self, test: impl Fn(NodeId) -> bool) -> bool {
        2 * self.settled_voters.iter().filter(|replica_id| test(replica_id.node)).count() > self.settled_voters.len()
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

    /// A slice's mirror comes before its replicas, so that drivers ask it first.
    pub fn tokens_of(&self, node: NodeId) -> Vec<Token> {
        [self.ring.tokens_of(node, self.slices, 0), self.mirrors.tokens_of(node, self.slices, ring::MAX_COPIES)]
            .concat()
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
