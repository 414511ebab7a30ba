//! What a node reports: of its cluster to an operator, and of itself to the other nodes.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::engine_handle::EngineHandle;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::Tier;
use crate::lifecycle::Lifecycle;
use crate::message::{NodeReport, Transfer};
use crate::metrics::METRICS;
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

/// A cluster, as one of its nodes sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Into how many slices the token ring is cut.
    pub slices: u16,
    /// The number of Raft groups.
    pub groups: usize,
    /// The number of groups whose replicas are not yet where they belong.
    pub moving: usize,
    /// The names of the groups of which no majority is up.
    pub unavailable: Vec<String>,
    /// The nodes, in the order in which they joined.
    pub nodes: Vec<NodeStatus>,
}

/// A node, as of its last heartbeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Names the node for as long as its data exists.
    pub host_id: Uuid,
    /// Where other nodes reach it.
    pub address: SocketAddr,
    /// Where clients reach it.
    pub cql_address: SocketAddr,
    /// The node's rack.
    pub rack: String,
    /// The node's tier.
    pub tier: Tier,
    /// `serving`, `joining`, `leaving`, `behind`, `idle` or `down`.
    pub state: String,
    /// The size of its SSTables.
    pub sstable_bytes: u64,
    /// The number of slices that it has, of all keyspaces.
    pub replicas: usize,
    /// The number of slices that it is to have.
    pub wanted_replicas: usize,
    /// The number of slices that it leads.
    pub leads: u32,
    /// The slices that it is sending.
    pub transfers: Vec<Transfer>,
}

pub(crate) struct StatusReporter {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
}

impl StatusReporter {
    pub fn cluster_status(&self) -> Status {
        let layout = self.store.layout();
        let slices = || layout.groups().filter(|(id, _)| *id != GroupId::META).map(|(_, group)| group);
        let nodes = layout.nodes.iter().map(|(&id, node)| {
            let report = self.peers.get(id).map_or_else(|| self.node_report(), |peer| peer.report.lock().clone());
            let has = |replicas: &[ReplicaId]| replicas.iter().any(|replica| replica.node == id);
            let is_up = self.peers.is_up(id);
            let state = match () {
                () if !is_up => "down",
                () if node.is_leaving => "leaving",
                () if layout.groups().any(|(_, it)| has(&it.target_voters) && !has(&it.settled_voters)) => "joining",
                () if !report.is_serving => "idle",
                () if report.is_behind => "behind",
                () => "serving",
            };
            NodeStatus {
                host_id: node.host_id,
                address: node.address,
                cql_address: node.cql_address,
                rack: node.rack.clone(),
                tier: node.tier,
                state: state.into(),
                sstable_bytes: report.sstable_bytes,
                replicas: slices().filter(|group| has(&group.settled_voters) || has(&group.learners)).count(),
                wanted_replicas: slices().filter(|group| has(&group.target_voters) || has(&group.learners)).count(),
                leads: if is_up { report.leads } else { 0 },
                transfers: if is_up { report.transfers } else { Vec::new() },
            }
        });
        Status {
            slices: layout.slices.0,
            groups: layout.groups().count(),
            moving: layout.moving_groups(),
            unavailable: layout
                .groups()
                .filter(|(_, group)| !group.has_majority(|node| self.peers.is_up(node)))
                .map(|(id, _)| layout.name_of(id))
                .collect(),
            nodes: nodes.collect(),
        }
    }

    /// What this node's heartbeats carry.
    pub fn node_report(&self) -> NodeReport {
        let replicas = self.replicas.all();
        let leading = replicas.iter().filter(|(id, replica)| **id != GroupId::META && replica.raft.is_leader());
        NodeReport {
            is_serving: self.lifecycle.is_serving(),
            is_behind: replicas.values().any(|replica| replica.lag.is_behind()),
            schema_version: self.engine.get().ok().map(|engine| engine.schema_version()),
            sstable_bytes: self.store.database.sstable_bytes(),
            leads: leading.count() as u32,
            transfers: replicas.values().flat_map(|replica| replica.snapshot_sender.transfers()).collect(),
        }
    }

    pub fn update_gauges(&self) {
        let (layout, own_id, mut counts) = (self.store.layout(), self.peers.own_id, [0u32; 4]);
        let up = layout.nodes.keys().filter(|&&node| self.peers.is_up(node)).count();
        METRICS.nodes_up.set(up as f64);
        METRICS.nodes_down.set((layout.nodes.len() - up) as f64);
        METRICS.moving.set(layout.moving_groups() as f64);
        METRICS.log_bytes.set(self.store.database.log_segments().iter().map(|it| it.bytes).sum::<u64>() as f64);
        for (id, _) in layout.groups().filter(|(_, group)| group.replica_on(own_id).is_some()) {
            // An index into `gauges`. A replica that has yet to start is behind.
            let role = self.replicas.get(id).map_or(2, |replica| match replica.raft.leader() {
                Some(leader) if leader == own_id => 0,
                Some(_) if !replica.lag.is_behind() => 1,
                None if replica.log.first_unapplied() > 0 => 3,
                _ => 2,
            });
            counts[role] += 1;
        }
        let gauges = [&METRICS.leading, &METRICS.following, &METRICS.behind, &METRICS.leaderless];
        gauges.into_iter().zip(counts).for_each(|(gauge, count)| gauge.set(count));
    }
}
