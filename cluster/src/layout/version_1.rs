//! The layout as the first release stored it.

use std::collections::BTreeMap;

use serde::Deserialize;
use terrace_storage::TableId;
use uuid::Uuid;

use super::{Group, Keyspace, Layout, Node, Ring, Table};
use crate::feature_level;
use crate::ids::{NodeId, ReplicaId, Slices};

#[derive(Deserialize)]
pub struct LayoutV1 {
    cluster: Uuid,
    name: String,
    datacenter: String,
    slices: Slices,
    epoch: u32,
    revision: u64,
    nodes: BTreeMap<NodeId, Node>,
    last_node: NodeId,
    ring: Ring,
    mirrors: Ring,
    meta: GroupV1,
    keyspaces: BTreeMap<u32, KeyspaceV1>,
    last_keyspace: u32,
    tables: BTreeMap<TableId, Table>,
    last_table: TableId,
}

#[derive(Deserialize)]
struct KeyspaceV1 {
    name: String,
    key: String,
    factor: u32,
    groups: Vec<GroupV1>,
}

#[derive(Deserialize)]
struct GroupV1 {
    initial_voters: Vec<ReplicaId>,
    target_voters: Vec<ReplicaId>,
    learners: Vec<ReplicaId>,
    target_epoch: u32,
    settled_voters: Vec<ReplicaId>,
    replicas: Vec<ReplicaId>,
}

impl From<LayoutV1> for Layout {
    fn from(old: LayoutV1) -> Self {
        Self {
            cluster: old.cluster,
            name: old.name,
            datacenter: old.datacenter,
            slices: old.slices,
            feature_level: feature_level::FIRST,
            epoch: old.epoch,
            revision: old.revision,
            nodes: old.nodes,
            last_node: old.last_node,
            ring: old.ring,
            mirrors: old.mirrors,
            meta: old.meta.into(),
            keyspaces: old.keyspaces.into_iter().map(|(id, keyspace)| (id, Keyspace::from(keyspace).into())).collect(),
            last_keyspace: old.last_keyspace,
            tables: old.tables.into_iter().collect(),
            last_table: old.last_table,
        }
    }
}

impl From<KeyspaceV1> for Keyspace {
    fn from(KeyspaceV1 { name, key, factor, groups }: KeyspaceV1) -> Self {
        Self { name, key, factor, depth: 0, groups: groups.into_iter().map(|group| Some(group.into())).collect() }
    }
}

impl From<GroupV1> for Group {
    fn from(
        GroupV1 { initial_voters, target_voters, learners, target_epoch, settled_voters, replicas }: GroupV1,
    ) -> Self {
        Self { initial_voters, target_voters, learners, target_epoch, settled_voters, replicas, ..Self::default() }
    }
}
