//! What a node tells an operator of its cluster.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::ids::{GroupId, ReplicaId};
use crate::message::NodeReport;
use crate::metrics::METRICS;
use crate::{Cluster, Tier};

/// A cluster, as one of its nodes sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Into how many slices the token space is cut.
    pub slices: u16,
    /// Its Raft groups.
    pub groups: usize,
    /// Those whose replicas are not yet where they belong.
    pub moving: usize,
    /// Those of which no majority is up, by name.
    pub unavailable: Vec<String>,
    /// Its nodes, in the order in which they joined.
    pub nodes: Vec<NodeStatus>,
}

/// A node, as of the last that was heard from it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Names it for as long as its data exists.
    pub host_id: Uuid,
    /// Where other nodes reach it.
    pub address: SocketAddr,
    /// Where clients do.
    pub cql_address: SocketAddr,
    /// Its rack.
    pub rack: String,
    /// The ring that it is on.
    pub tier: Tier,
    /// `serving`, `joining`, `leaving`, `behind`, `idle` or `down`.
    pub state: String,
    /// The size of its SSTables.
    pub sstable_bytes: u64,
    /// The slices that it has, of all keyspaces.
    pub replicas: usize,
    /// Those that it is to have.
    pub wanted_replicas: usize,
    /// The slices that it leads.
    pub leads: u32,
    /// What it is sending.
    pub transfers: Vec<Transfer>,
}

/// A slice on its way to another node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    /// The slice and its keyspace.
    pub what: String,
    /// The CQL address of that node.
    pub to: SocketAddr,
    /// How much has been sent.
    pub sent_bytes: u64,
    /// An estimate of the whole.
    pub about_bytes: u64,
}

impl Cluster {
    /// The state of the cluster.
    pub fn status(&self) -> Status {
        let layout = self.store.layout();
        let slices = || layout.groups().filter(|(id, _)| *id != GroupId::META).map(|(_, group)| group);
        let nodes = layout.nodes.iter().map(|(&id, node)| {
            let report = self.peers().get(id).map_or_else(|| self.report(), |peer| peer.report.lock().clone());
            let has = |replicas: &[ReplicaId]| replicas.iter().any(|replica_id| replica_id.node == id);
            let is_up = self.peers().is_up(id);
            let state = match () {
                () if !is_up => "down",
                () if node.is_leaving => "leaving",
                () if layout.groups().any(|(_, group)| has(&group.target_voters) && !has(&group.settled_voters)) => {
                    "joining"
                }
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
                .filter(|(_, group)| !group.has_majority(|node| self.peers().is_up(node)))
                .map(|(id, _)| layout.name_of(id))
                .collect(),
            nodes: nodes.collect(),
        }
    }

    pub(crate) fn report(&self) -> NodeReport {
        let replicas = self.replicas.load();
        let leading = replicas.iter().filter(|(id, replica)| **id != GroupId::META && replica.term().is_some());
        NodeReport {
            is_serving: self.is_serving.load(Relaxed),
            is_behind: replicas.values().any(|replica| replica.is_behind()),
            schema_version: self.engine().ok().map(|engine| engine.catalog().current().version),
            sstable_bytes: self.store.database.sstable_bytes(),
            leads: leading.count() as u32,
            transfers: replicas.values().flat_map(|replica| replica.transport.transfers()).collect(),
        }
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn report_gauges(&self) {
        let (layout, mut counts) = (self.store.layout(), [0u32; 4]);
        let up = layout.nodes.keys().filter(|&&node| self.peers().is_up(node)).count();
        METRICS.nodes_up.set(up as f64);
        METRICS.nodes_down.set((layout.nodes.len() - up) as f64);
        METRICS.moving.set(layout.moving_groups() as f64);
        METRICS
            .log_bytes
            .set(self.store.database.log_segments().iter().map(|segment| segment.bytes).sum::<u64>() as f64);
        for (id, _) in layout.groups().filter(|(_, group)| group.replica_on(self.id()).is_some()) {
            // One that has yet to start is behind.
            let role = self.replica(id).map_or(2, |replica| match replica.leader() {
                Some(leader) if leader == self.id() => 0,
                Some(_) if !replica.is_behind() => 1,
                None if replica.log.first_unapplied() > 0 => 3,
                _ => 2,
            });
            counts[role] += 1;
        }
        let gauges = [&METRICS.leading, &METRICS.following, &METRICS.behind, &METRICS.leaderless];
        gauges.into_iter().zip(counts).for_each(|(gauge, count)| gauge.set(count));
    }
}
