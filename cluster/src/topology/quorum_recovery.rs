//! Recovers the groups that have lost a majority for good.
//!
//! The survivor with the most complete log becomes the only voter, and maintenance then adds the others as usual. That
//! log has all that any survivor has applied. A group with no survivor starts again, empty.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::coordinator::{MetadataClient, Router};
use crate::error::refuse;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::layout::{Layout, LayoutChange, Tier};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse};
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;
use crate::{Error, Result};

const RETRY: Duration = Duration::from_secs(1);

pub struct QuorumRecovery {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
}

impl QuorumRecovery {
    /// On a node that `cluster.replace` has put in another's place: recovers the slices that lost their majority by
    /// that.
    pub async fn finish_replacement(self: Arc<Self>) {
        let has_lost_slices = |layout: &Layout| {
            layout.groups().any(|(_, group)| !group.has_majority(|node| layout.nodes.contains_key(&node)))
        };
        let mut logged = None;
        while has_lost_slices(&self.store.layout_owned()) {
            let Err(error) = self.recover_slices().await else { return };
            if logged.replace(error.to_string()) != logged {
                tracing::warn!("the slices that needed the replaced node are not rescued yet: {error}");
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    pub(super) async fn recover_metadata(&self, dead: &[NodeId]) -> Result<()> {
        let layout = self.store.layout_owned();
        let missing = layout.nodes.iter().find(|(id, _)| !dead.contains(id) && !self.peers.is_up(**id));
        if let Some((_, node)) = missing {
            refuse!(
                "{} is down too, and may have the latest writes; start it, or name its host id, {}",
                node.cql_address,
                node.host_id
            );
        }
        self.recover_group(&layout, GroupId::META, dead).await?;
        // If another node has taken over, this one must hear from it first.
        self.replicas.wait_for_all(|_| self.replicas.has_metadata_quorum()).await;
        Ok(())
    }

    pub(super) async fn recover_slices(&self) -> Result<()> {
        // A mirror may have entries that no survivor has, so all mirrors start again first.
        self.reset(&[]).await?;
        let (layout, mut lost) = (self.store.layout_owned(), Vec::new());
        for id in layout.groups().skip(1).map(|(id, _)| id).collect::<Vec<_>>() {
            if !self.recover_group(&layout, id, &[]).await? {
                tracing::warn!("no replica of {} is left, so its rows are lost", layout.name_of(id));
                lost.push(id);
            }
        }
        self.reset(&lost).await
    }

    async fn reset(&self, groups: &[GroupId]) -> Result<()> {
        let reset = |layout: &Layout| Ok(LayoutChange::Reset { epoch: layout.epoch, groups: groups.to_vec() });
        self.metadata.update_layout(reset).await
    }

    /// Returns whether the group has a survivor.
    async fn recover_group(&self, layout: &Layout, id: GroupId, dead: &[NodeId]) -> Result<bool> {
        let remains = |replica: ReplicaId| layout.nodes.contains_key(&replica.node) && !dead.contains(&replica.node);
        let Some(group) = layout.group(id) else { return Ok(true) };
        let has_data = |it: ReplicaId| remains(it) && (id == GroupId::META || layout.nodes[&it.node].tier == Tier::Hdd);
        let survivors: Vec<_> = group.replicas.iter().copied().filter(|&replica| has_data(replica)).collect();
        let calls: Vec<_> = survivors.iter().map(|it| self.router.send(it.node, id, ReplicaRequest::Inspect)).collect();
        let results = join_all(calls).await;
        let no_response = || Error::Failed(format!("a replica of {} did not answer; try again", layout.name_of(id)));
        let mut logs = Vec::new();
        for (replica, result) in survivors.into_iter().zip(results) {
            match result {
                Ok(ReplicaResponse::Log(last, membership)) => logs.extend(last.map(|last| (last, replica, membership))),
                // That node has not started its replica yet.
                Err(ReplicaError::Redirect(_))
                    if self.peers.is_up(replica.node) && !group.settled_voters.contains(&replica) => {}
                _ => return Err(no_response()),
            }
        }
        let Some((_, best, membership)) = logs.into_iter().max_by_key(|log| log.0) else { return Ok(false) };
        if !membership.has_majority(remains) {
            self.router.send(best.node, id, ReplicaRequest::ForceSoleVoter).await.map_err(|_| no_response())?;
        }
        Ok(true)
    }
}
