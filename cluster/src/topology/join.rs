//! A new node applies to a seed, which has it put in the layout.
//!
//! One that comes with empty directories to a member's address takes that member's place, under a new id. A disk that did
//! not mount looks the same, so unless `cluster.replace` names the member, that happens only if no data depends on it.

use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::error::refuse;
use crate::ids::{NodeId, ReplicaId};
use crate::layout::{Group, Layout, LayoutChange, Node};
use crate::message::{JoinRequest, JoinResponse, Request};
use crate::net::{ConnectError, Connection, Credentials, Hello};
use crate::node_store::NodeStore;
use crate::{Cluster, Error, Options, Result};

const RETRY: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(20);

/// Gives `None` if this node is to found the cluster: it is the first seed, and no other is in one.
pub async fn apply(
    store: &NodeStore,
    options: &Options,
    credentials: &Credentials,
    node: &Node,
) -> Result<Option<(NodeId, Layout)>> {
    let (cluster_name, datacenter) = (options.node.cluster_name.clone(), options.node.datacenter.clone());
    let request = Request::Join(JoinRequest { cluster_name, datacenter, node: node.clone(), replace: options.replace });
    let mut said = String::new();
    loop {
        let (mut may_found, mut reasons) = (options.seeds.is_empty(), Vec::new());
        for (position, seed) in options.seeds.iter().enumerate() {
            let addresses: Vec<_> = lookup_host(seed).await.into_iter().flatten().collect();
            if addresses.contains(&node.address) {
                may_found |= position == 0;
                continue;
            }
            let connection = match addresses.first() {
                Some(&address) => Connection::open(address, credentials, Hello::default()).await,
                None => Err(std::io::Error::other("the name is not known").into()),
            };
            let connection = match connection {
                Ok(connection) => connection,
                Err(ConnectError::Mismatch(reason)) => refuse!("cannot join through {seed}: {reason}"),
                Err(failure) => {
                    reasons.push(format!("{seed}: {failure}"));
                    continue;
                }
            };
            if !store.database.tables().is_empty() {
                refuse!(
                    "{seed} is in a cluster, and only an empty node can join one; use other directories, and then `terrace import`"
                );
            }
            may_found = false;
            match timeout(PATIENCE, connection.call(&request)).await {
                Ok(Ok(JoinResponse::Granted(id, layout))) => {
                    info!(nodes = layout.nodes.len(), "joined the cluster through {seed}");
                    return Ok(Some((id, *layout)));
                }
                Ok(Ok(JoinResponse::Refused(reason))) => refuse!("cannot join through {seed}: {reason}"),
                Ok(Ok(JoinResponse::Deferred(reason))) => reasons.push(format!("{seed}: {reason}")),
                _ => reasons.push(format!("{seed}: no answer")),
            }
        }
        if may_found && options.replace.is_none() {
            return Ok(None);
        } else if said != reasons.join("; ") {
            said = reasons.join("; ");
            info!("waiting to join: {said}");
        }
        sleep(RETRY).await;
    }
}

impl Cluster {
    pub(crate) async fn admit(&self, application: JoinRequest) -> JoinResponse {
        self.try_admit(&application).await.unwrap_or_else(|error| match error {
            Error::Refused(reason) => JoinResponse::Refused(reason),
            error => JoinResponse::Deferred(error.to_string()),
        })
    }

    async fn try_admit(&self, application: &JoinRequest) -> Result<JoinResponse> {
        let grant = || {
            let layout = self.store.layout();
            let id = layout.node_with(application.node.host_id)?;
            Ok(JoinResponse::Granted(id, Layout::clone(&layout).into()))
        };
        // If the metadata group needs the node that is to be replaced, nothing can be asked of it.
        let caught_up = self.catch_up_on_layout().await;
        if let granted @ Ok(_) = grant() {
            // The answer to its last application was lost.
            return granted;
        } else if let Err(error) = caught_up {
            self.admitting(&self.store.layout(), application)?;
            return Err(error.into());
        }
        self.amend(|layout| self.admitting(layout, application)).await?;
        info!(node = %application.node.address, "a node joins");
        grant()
    }

    /// Fails unless every group has a majority without the `old` node and the one that is `named`, and so a whole copy.
    fn check_dispensable(&self, layout: &Layout, old: NodeId, named: Option<NodeId>) -> Result<()> {
        let is_left = |node| node != old && Some(node) != named && layout.nodes.contains_key(&node);
        let first_without_majority = |test: &dyn Fn(NodeId) -> bool| {
            // While a group moves, either set may be its voters.
            let has_majority = |replicas: &[ReplicaId]| {
                replicas.iter().all(|replica_id| replica_id.node != old)
                    || 2 * replicas.iter().filter(|replica_id| test(replica_id.node)).count() > replicas.len()
            };
            let lacks_one =
                |(_, group): &(_, &Group)| !has_majority(&group.settled_voters) || !has_majority(&group.target_voters);
            layout.groups().find(lacks_one).map(|(id, _)| layout.name_of(id))
        };
        let host_id = layout.nodes[&old].host_id;
        let advice = |lack: String| {
            format!(
                "this node's directories are empty, but its address is that of the member {host_id}, without which {lack}. \
                 If a disk is not mounted, mount it and start again. If that data is gone for good, set \
                 cluster.replace={host_id}, which loses the rows that no other node has"
            )
        };
        if let Some(name) = first_without_majority(&is_left) {
            return Err(Error::Refused(advice(format!("{name} has no majority"))));
        }
        match first_without_majority(&|node| is_left(node) && self.peers().is_up(node)) {
            Some(name) => Err(Error::Failed(advice(format!("no majority of {name} is up")))),
            None => Ok(()),
        }
    }

    fn admitting(
        &self,
        layout: &Layout,
        JoinRequest { cluster_name, datacenter, node, replace }: &JoinRequest,
    ) -> Result<LayoutChange> {
        if *cluster_name != layout.name {
            refuse!("its cluster_name is {:?}, and this node's is {cluster_name:?}", layout.name);
        } else if *datacenter != layout.datacenter {
            refuse!(
                "its datacenter is {:?}, and this node's is {datacenter:?}; a cluster has only one",
                layout.datacenter
            );
        }
        let at_address = layout.nodes.iter().find(|(_, other)| other.address == node.address).map(|(&id, _)| id);
        let named = replace.map(|host_id| layout.node_with(host_id)).transpose()?;
        let (id, mut nodes, mut ring) = (NodeId(layout.last_node.0 + 1), layout.nodes.clone(), layout.ring.clone());
        for old in named.into_iter().chain(at_address) {
            if self.peers().is_up(old) {
                return Err(Error::Failed("the node that this one is to replace is still up".into()));
            }
            if Some(old) != named {
                self.check_dispensable(layout, old, named)?;
            } else if !self.is_schema_rescued() && !layout.meta.has_majority(|node| node != old) {
                refuse!(
                    "the schema has no majority without the node that cluster.replace names; run `terrace admin \
                     removenode --force {}` on another, and then start this one without cluster.replace",
                    layout.nodes[&old].host_id
                );
            }
            nodes.remove(&old);
            ring = ring.replacing(old, id);
        }
        if nodes.values().filter(|other| other.tier == node.tier).count() >= layout.slices.0.into() {
            refuse!("the cluster has {} slices, and so room for no more nodes of a tier than that", layout.slices.0);
        }
        nodes.insert(id, node.clone());
        Ok(layout.with_nodes(nodes, &ring))
    }
}
