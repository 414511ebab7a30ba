//! The layout: which nodes there are, and which have replicas of which groups. Every node has a copy, which the
//! metadata group keeps in step.
//!
//! The `ring` says where replicas belong, and each [`Group`] how far it has got there. Only `change` modifies a layout.
//! A layout is stored and sent field by field; `version_1` reads that of the first release.

mod change;
mod group;
mod ring;
mod version_1;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use change::{GroupEdit, LayoutChange};
pub use group::Group;
use imbl::OrdMap;
pub use ring::Ring;
use serde::{Deserialize, Serialize};
use terrace_storage::{TableId, Token};
use uuid::Uuid;
pub use version_1::LayoutV1;

use crate::Result;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId, Slices};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub cluster: Uuid,
    pub name: String,
    pub datacenter: String,
    /// The slices that the cluster was founded with. Those of the rings and of each keyspace are these, split.
    pub slices: Slices,
    pub feature_level: u8,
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
    /// A copy of the layout shares each until it changes.
    pub keyspaces: BTreeMap<u32, Arc<Keyspace>>,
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
    /// The depth to which its size has its slices split.
    pub depth: u8,
    /// By the numbers of their slices, once the keyspace has had a table. There are gaps while slices are being split.
    pub groups: Vec<Option<Group>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub keyspace: u32,
    pub is_index: bool,
}

impl Keyspace {
    #[inline]
    pub fn group(&self, slice: u16) -> Option<&Group> {
        self.groups.get(usize::from(slice))?.as_ref()
    }

    fn numbered_groups(&self) -> impl Iterator<Item = (u16, &Group)> {
        self.groups.iter().zip(0..).filter_map(|(group, slice)| Some((slice, group.as_ref()?)))
    }
}

impl Layout {
    #[inline]
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        match id {
            GroupId::META => Some(&self.meta),
            _ => self.keyspaces.get(&id.keyspace)?.group(id.slice),
        }
    }

    /// All groups, with the metadata group first. A slice comes before those that were split off it.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        let data = self.keyspaces.keys().flat_map(|&keyspace| self.groups_in(keyspace));
        std::iter::once((GroupId::META, &self.meta)).chain(data)
    }

    pub fn groups_in(&self, keyspace: u32) -> impl Iterator<Item = (GroupId, &Group)> {
        let groups = self.keyspaces.get(&keyspace).into_iter().flat_map(|it| it.numbered_groups());
        groups.map(move |(slice, group)| (GroupId { keyspace, slice }, group))
    }

    /// Whether a group's replicas are not yet where they belong, or it is yet to be split.
    pub fn is_moving(&self, id: GroupId, group: &Group) -> bool {
        !group.is_settled() || group.warming.is_some() || group.depth < self.wanted_depth(id.keyspace)
    }

    pub fn moving_groups(&self) -> usize {
        self.groups().filter(|(id, group)| self.is_moving(*id, group)).count()
    }

    /// The group that keeps a table's partitions with this token.
    #[inline]
    pub fn group_of(&self, table: TableId, token: Token) -> Option<GroupId> {
        self.locate(table, token).map(|(id, _)| id)
    }

    /// Like [`Layout::group_of`], with the group's replicas.
    #[inline]
    pub fn locate(&self, table: TableId, token: Token) -> Option<(GroupId, &Group)> {
        let keyspace = self.tables.get(&table)?.keyspace;
        let (entry, mut slice, mut depth) = (self.keyspaces.get(&keyspace)?, self.slices.of(token), 0);
        loop {
            let group = entry.group(slice)?;
            if depth >= group.depth {
                return Some((GroupId { keyspace, slice }, group));
            } else if self.slices.at_depth(depth + 1).of(token) % 2 == 1 {
                slice = self.slices.second_half(slice, depth);
            }
            depth += 1;
        }
    }

    /// The tokens of the slice of a table that has this one.
    pub fn slice_around(&self, table: TableId, token: Token) -> RangeInclusive<Token> {
        let slices = self.slices.at_depth(self.locate(table, token).map_or(0, |(_, group)| group.depth));
        slices.first_token(slices.of(token))..=slices.last_token(slices.of(token))
    }

    /// The groups that keep a table.
    pub fn groups_of(&self, table: TableId) -> Vec<GroupId> {
        self.tables.get(&table).into_iter().flat_map(|it| self.groups_in(it.keyspace)).map(|(id, _)| id).collect()
    }

    /// The depth of the rings' slices.
    pub fn ring_depth(&self) -> u8 {
        (self.ring.slices().0 / self.slices.0.max(1)).max(1).ilog2() as u8
    }

    /// The depth to which a keyspace's slices are to be split. Each then lies within one slice of the rings.
    pub fn wanted_depth(&self, keyspace: u32) -> u8 {
        self.keyspaces.get(&keyspace).map_or(0, |keyspace| keyspace.depth.max(self.ring_depth()))
    }

    /// The tokens that a node publishes. A slice's mirror comes before its voters, so that drivers ask it first.
    pub fn tokens_of(&self, node: NodeId) -> Vec<Token> {
        let slices = self.ring.slices();
        [self.ring.tokens_of(node, slices, 0), self.mirrors.tokens_of(node, slices, ring::MAX_COPIES)].concat()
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
