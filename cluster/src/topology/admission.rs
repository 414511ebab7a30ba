//! A seed's side of a join: checks the new node, and puts it in the layout.
//!
//! A node that comes with empty directories to a member's address replaces that member, under a new id. A disk that did
//! not mount looks the same, so unless `cluster.replace` names the member, that happens only if no data depends on it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::info;

use crate::coordinator::MetadataClient;
use crate::error::refuse;
use crate::ids::{NodeId, ReplicaId};
use crate::layout::{Group, Layout, LayoutChange};
use crate::message::{JoinRequest, JoinResponse};
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;
use crate::{Error, Result, feature_level};

/// Beyond so many nodes of a tier, the rings have at least so many slices for each, so that the load is even within a quarter.
const FEW_NODES: usize = 3;
const SLICES_PER_NODE: usize = 4;
/// How long a join waits for slices to be split, before the new node is told to ask again.
const SPLIT_WAIT: Duration = Duration::from_secs(5);
const SPLIT_POLL: Duration = Duration::from_millis(50);

pub struct Admission {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub metadata: Arc<MetadataClient>,
}

impl Admission {
    pub async fn admit(&self, request: JoinRequest) -> JoinResponse {
        self.try_admit(&request).await.unwrap_or_else(|error| match error {
            Error::Refused(reason) => JoinResponse::Refused(reason),
            error => JoinResponse::Deferred(error.to_string()),
        })
    }

    async fn try_admit(&self, request: &JoinRequest) -> Result<JoinResponse> {
        let grant = || {
            let layout = self.store.layout();
            let id = layout.node_with(request.node.host_id)?;
            Ok(JoinResponse::Granted(id, Layout::clone(&layout).into()))
        };
        // This fails if the metadata group needs the node that is to be replaced.
        let caught_up = self.metadata.catch_up().await;
        if let granted @ Ok(_) = grant() {
            // The response to the node's last request was lost.
            return granted;
        } else if let Err(error) = caught_up {
            self.plan_join(&self.store.layout(), request)?;
            return Err(error.into());
        }
        self.make_room(request).await?;
        self.metadata.update_layout(|layout| self.plan_join(layout, request)).await?;
        info!(node = %request.node.address, "a node joins");
        grant()
    }

    /// Splits the rings' slices until there are enough for one more node. The groups must have followed before the node
    /// takes any of them, or it would be sent both halves.
    async fn make_room(&self, request: &JoinRequest) -> Result<()> {
        let deadline = Instant::now() + SPLIT_WAIT;
        loop {
            let layout = self.store.layout_owned();
            let LayoutChange::Nodes { nodes, .. } = self.plan_join(&layout, request)? else { return Ok(()) };
            let (count, depth) =
                (nodes.values().filter(|it| it.tier == request.node.tier).count(), layout.ring_depth());
            let wanted = if count <= FEW_NODES { count } else { SLICES_PER_NODE * count };
            if nodes.len() <= layout.nodes.len() {
                return Ok(());
            } else if usize::from(layout.ring.slices().0) < wanted && can_split(&layout) {
                info!(slices = 2 * layout.ring.slices().0, "splitting the slices to make room for a node");
                match self.metadata.commit_layout_change(layout.with_halved_slices()).await {
                    Ok(()) | Err(terrace_storage::store::Error::Outdated) => {}
                    Err(error) => return Err(error.into()),
                }
            } else if layout.groups().skip(1).all(|(_, group)| group.depth >= depth) {
                return Ok(());
            } else if Instant::now() >= deadline {
                return Err(Error::Failed("slices are being split to make room for this node".into()));
            } else {
                sleep(SPLIT_POLL).await;
            }
        }
    }

    /// Fails unless every group has a majority without the `old` node and the one that is `named`, and so a whole copy.
    fn check_replaceable(&self, layout: &Layout, old: NodeId, named: Option<NodeId>) -> Result<()> {
        let remains = |node| node != old && Some(node) != named && layout.nodes.contains_key(&node);
        let first_without_majority = |test: &dyn Fn(NodeId) -> bool| {
            let has_majority = |voters: &[ReplicaId]| {
                voters.iter().all(|id| id.node != old)
                    || 2 * voters.iter().filter(|id| test(id.node)).count() > voters.len()
            };
            // While a group moves, either set may be its voters.
            let lacks_one =
                |(_, it): &(_, &Group)| !has_majority(&it.settled_voters) || !has_majority(&it.target_voters);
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
        if let Some(name) = first_without_majority(&remains) {
            return Err(Error::Refused(advice(format!("{name} has no majority"))));
        }
        match first_without_majority(&|node| remains(node) && self.peers.is_up(node)) {
            Some(name) => Err(Error::Failed(advice(format!("no majority of {name} is up")))),
            None => Ok(()),
        }
    }

    /// The change that adds the node, in place of those that it replaces.
    fn plan_join(&self, layout: &Layout, request: &JoinRequest) -> Result<LayoutChange> {
        let JoinRequest { cluster_name, datacenter, node, replace, feature_level: supported } = request;
        if *cluster_name != layout.name {
            refuse!("its cluster_name is {:?}, and this node's is {cluster_name:?}", layout.name);
        } else if *datacenter != layout.datacenter {
            refuse!(
                "its datacenter is {:?}, and this node's is {datacenter:?}; a cluster has only one",
                layout.datacenter
            );
        }
        if layout.node_with(node.host_id).is_ok() {
            // Another of the node's requests has got in first. This one must not replace the node by itself.
            return Err(Error::Failed("this node has just been admitted".into()));
        }
        feature_level::mismatch(*supported, layout.feature_level).map_or(Ok(()), |it| Err(Error::Refused(it)))?;
        let at_address = layout.nodes.iter().find(|(_, other)| other.address == node.address).map(|(&id, _)| id);
        let named = replace.map(|host_id| layout.node_with(host_id)).transpose()?;
        let (id, mut nodes, mut ring) = (NodeId(layout.last_node.0 + 1), layout.nodes.clone(), layout.ring.clone());
        for old in named.into_iter().chain(at_address) {
            if self.peers.is_up(old) {
                return Err(Error::Failed("the node that this one is to replace is still up".into()));
            }
            if Some(old) != named {
                self.check_replaceable(layout, old, named)?;
            } else if !self.replicas.has_metadata_quorum() && !layout.meta.has_majority(|node| node != old) {
                refuse!(
                    "the schema has no majority without the node that cluster.replace names; run `terrace admin \
                     removenode --force {}` on another, and then start this one without cluster.replace",
                    layout.nodes[&old].host_id
                );
            }
            nodes.remove(&old);
            ring = ring.replacing(old, id);
        }
        let slices = layout.ring.slices().0;
        if nodes.values().filter(|other| other.tier == node.tier).count() >= slices.into() && !can_split(layout) {
            refuse!(
                "the cluster has {slices} slices, and so room for no more nodes of a tier than that; slices are split from \
                 feature level {}",
                feature_level::GROWTH
            );
        }
        nodes.insert(id, node.clone());
        Ok(layout.with_nodes(nodes, &ring))
    }
}

fn can_split(layout: &Layout) -> bool {
    layout.feature_level >= feature_level::GROWTH && layout.ring_depth() < layout.slices.max_depth()
}
