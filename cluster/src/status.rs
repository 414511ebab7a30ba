//! What a node reports: of its cluster to an operator, and of itself to the other nodes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use uuid::Uuid;

use crate::engine_handle::EngineHandle;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::Tier;
use crate::lifecycle::Lifecycle;
use crate::message::{DiskHealth, NodeReport, Transfer};
use crate::metrics::METRICS;
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

/// How old the part of a heartbeat that describes the replicas may be.
const MAX_REPORT_AGE: Duration = Duration::from_millis(400);

/// A cluster, as one of its nodes sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Into how many slices the token ring is cut. A large keyspace has them split further.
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
    /// `serving`, `joining`, `leaving`, `full`, `stalled`, `damaged`, `behind`, `idle` or `down`.
    pub state: String,
    /// The size of its SSTables.
    pub sstable_bytes: u64,
    /// The number of slices that it has, of all keyspaces.
    pub replicas: usize,
    /// The number of slices that it is to have.
    pub wanted_replicas: usize,
    /// The number of slices that it leads, or would lead if they woke.
    pub leads: u32,
    /// The slices that it leads, and that another node is fetching.
    pub transfers: Vec<Transfer>,
}

pub(crate) struct StatusReporter {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
    pub address: SocketAddr,
    pub feature_level: u8,
    /// The part of the report that takes a look at every replica, and when it was made.
    pub of_replicas: Mutex<Option<(Instant, NodeReport)>>,
}

impl StatusReporter {
    pub fn cluster_status(&self) -> Status {
        let layout = self.store.layout();
        let slices = || layout.groups().filter(|(id, _)| *id != GroupId::META).map(|(_, group)| group);
        let nodes = layout.nodes.iter().map(|(&id, node)| {
            let report = self.peers.get(id).map_or_else(|| self.report(Duration::ZERO), |peer| peer.report().clone());
            let has = |replicas: &[ReplicaId]| replicas.iter().any(|replica| replica.node == id);
            let is_up = self.peers.is_up(id);
            let state = match () {
                () if !is_up => "down",
                () if report.disk == DiskHealth::Full => "full",
                () if report.disk == DiskHealth::Stalled => "stalled",
                () if node.is_leaving => "leaving",
                () if layout.groups().any(|(_, it)| has(&it.target_voters) && !has(&it.settled_voters)) => "joining",
                () if !report.is_serving => "idle",
                () if !report.damaged.is_empty() => "damaged",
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
            slices: layout.ring.slices().0,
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

    /// Why this node could not serve a write at `QUORUM` to every slice, or should not be sent one.
    pub fn obstacle(&self) -> Option<String> {
        let (layout, peers) = (self.store.layout(), &self.peers);
        let takes_writes = |node| peers.is_up(node) && !peers.disk_is(node, DiskHealth::Full);
        match peers.own_health().disk {
            _ if !self.lifecycle.is_serving() => Some("this node is starting or stopping".into()),
            DiskHealth::Full => Some("a disk of this node is full".into()),
            DiskHealth::Stalled => Some("a disk of this node hangs, fails or is very slow".into()),
            DiskHealth::Ok => layout
                .groups()
                .find(|(_, group)| !group.has_majority(takes_writes))
                .map(|(id, _)| format!("no majority of the replicas of {} is up and has room", layout.name_of(id))),
        }
    }

    /// What this node's heartbeats carry.
    pub fn node_report(&self) -> NodeReport {
        self.report(MAX_REPORT_AGE)
    }

    fn report(&self, max_age: Duration) -> NodeReport {
        let mut of_replicas = self.of_replicas.lock();
        of_replicas.take_if(|(made, _)| made.elapsed() >= max_age);
        let (_, of_replicas) = of_replicas.get_or_insert_with(|| (Instant::now(), self.describe_replicas())).clone();
        let (peers, NodeReport { disk, damaged, fetching, .. }) = (self.peers.all(), self.peers.own_health());
        NodeReport {
            is_serving: self.lifecycle.is_serving(),
            schema_version: self.engine.get().ok().map(|engine| engine.schema_version()),
            sstable_bytes: self.store.database.sstable_bytes(),
            disk,
            damaged,
            fetching,
            address: Some(self.address),
            unreached: peers.values().filter(|it| !it.is_up() || it.relay().is_some()).map(|it| it.id()).collect(),
            feature_level: self.feature_level,
            ..of_replicas
        }
    }

    fn describe_replicas(&self) -> NodeReport {
        let replicas = self.replicas.all();
        let awake = replicas.values().filter(|replica| replica.raft.is_awake());
        NodeReport {
            is_behind: replicas.values().any(|replica| replica.lag.is_behind()),
            leads: replicas.iter().filter(|(id, replica)| **id != GroupId::META && replica.is_in_charge()).count()
                as u32,
            transfers: awake.flat_map(|replica| replica.raft.snapshots.transfers()).collect(),
            ..NodeReport::default()
        }
    }

    pub fn update_gauges(&self) {
        let (layout, own_id, mut counts) = (self.store.layout(), self.peers.own_id, [0u32; 4]);
        let up = layout.nodes.keys().filter(|&&node| self.peers.is_up(node)).count();
        METRICS.nodes_up.set(up as f64);
        METRICS.nodes_down.set((layout.nodes.len() - up) as f64);
        METRICS.moving.set(layout.moving_groups() as f64);
        let (health, log) = (self.peers.own_health(), self.store.database.try_log_segments());
        log.inspect(|segments| METRICS.log_bytes.set(segments.iter().map(|it| it.bytes).sum::<u64>() as f64));
        METRICS.disk_stalled.set(u8::from(health.disk == DiskHealth::Stalled));
        METRICS.damaged.set(health.damaged.len() as f64);
        METRICS.sleeping.set(self.replicas.all().values().filter(|it| !it.raft.is_awake()).count() as f64);
        METRICS.relayed_peers.set(self.peers.all().values().filter(|peer| peer.relay().is_some()).count() as f64);
        METRICS.feature_level.set(layout.feature_level);
        for (id, group) in layout.groups().filter(|(_, group)| group.replica_on(own_id).is_some()) {
            let has_majority = || group.has_majority(|node| self.peers.is_up(node));
            // An index into `gauges`. A replica that has yet to start is behind, and one that sleeps has the role that it would take.
            let role = self.replicas.get(id).map_or(2, |replica| match replica.raft.leader() {
                Some(leader) if leader == own_id => 0,
                Some(_) if !replica.lag.is_behind() => 1,
                None if !replica.raft.is_awake() && has_majority() => {
                    if replica.lag.is_behind() {
                        2
                    } else {
                        usize::from(!replica.is_in_charge())
                    }
                }
                None if replica.log.first_unapplied() > 0 => 3,
                _ => 2,
            });
            counts[role] += 1;
        }
        let gauges = [&METRICS.leading, &METRICS.following, &METRICS.behind, &METRICS.leaderless];
        gauges.into_iter().zip(counts).for_each(|(gauge, count)| gauge.set(count));
    }
}
