//! The way back for groups that have lost a majority for good.
//!
//! The survivor with the most complete log becomes the only voter, and upkeep then adds the others as usual. That log has
//! all that any survivor has applied. A group with no survivor starts again, empty.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::error::refuse;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::layout::{Layout, LayoutChange, Tier};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse};
use crate::{Cluster, Error, Result};

const RETRY: Duration = Duration::from_secs(1);

impl Cluster {
    /// On a node that `cluster.replace` has put in another's place: rescues the slices that have lost their majority by that.
    pub(crate) async fn finish_replacement(self: Arc<Self>) {
        let has_lost_slices = |layout: &Layout| {
            layout.groups().any(|(_, group)| !group.has_majority(|node| layout.nodes.contains_key(&node)))
        };
        let mut said = None;
        while has_lost_slices(&self.store.layout_full()) {
            let Err(error) = self.rescue_slices().await else { return };
            if said.replace(error.to_string()) != said {
                tracing::warn!("the slices that needed the replaced node are not rescued yet: {error}");
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    pub(super) async fn rescue_schema(&self, dead: &[NodeId]) -> Result<()> {
        let layout = self.store.layout_full();
        let missing = layout.nodes.iter().find(|(id, _)| !dead.contains(id) && !self.peers().is_up(**id));
        if let Some((_, node)) = missing {
            refuse!(
                "{} is down too, and may have the latest writes; start it, or name its host id, {}",
                node.cql_address,
                node.host_id
            );
        }
        self.rescue(&layout, GroupId::META, dead).await?;
        // If another node has taken over, this one must hear from it first.
        self.wait_for_replicas(|_| self.is_schema_rescued()).await;
        Ok(())
    }

    /// Whether a majority of the metadata group is up by its own log, which is ahead of the layout after a rescue.
    pub(crate) fn is_schema_rescued(&self) -> bool {
        let membership = self.replica(GroupId::META).map(|replica| replica.membership()).unwrap_or_default();
        !membership.voters.is_empty() && membership.has_majority(|replica_id| self.peers().is_up(replica_id.node))
    }

    pub(super) async fn rescue_slices(&self) -> Result<()> {
        // A mirror may have entries that no survivor has, so all start again first.
        self.amend(|layout| Ok(LayoutChange::Reset { epoch: layout.epoch, groups: Vec::new() })).await?;
        let (layout, mut groups) = (self.store.layout_full(), Vec::new());
        for id in layout.groups().skip(1).map(|(id, _)| id).collect::<Vec<_>>() {
            if !self.rescue(&layout, id, &[]).await? {
                tracing::warn!("no replica of {} is left, so its rows are lost", layout.name_of(id));
                groups.push(id);
            }
        }
        self.amend(|layout| Ok(LayoutChange::Reset { epoch: layout.epoch, groups: groups.clone() })).await.map(drop)
    }

    /// Returns whether the group has a survivor.
    async fn rescue(&self, layout: &Layout, id: GroupId, dead: &[NodeId]) -> Result<bool> {
        let is_left =
            |replica_id: ReplicaId| layout.nodes.contains_key(&replica_id.node) && !dead.contains(&replica_id.node);
        let Some(group) = layout.group(id) else { return Ok(true) };
        let has_it = |replica_id: ReplicaId| {
            is_left(replica_id) && (id == GroupId::META || layout.nodes[&replica_id.node].tier == Tier::Hdd)
        };
        let replicas: Vec<_> = group.replicas.iter().copied().filter(|&replica_id| has_it(replica_id)).collect();
        let answers = join_all(
            replicas
                .iter()
                .map(|replica_id| self.ask(replica_id.node, id, ReplicaRequest::Inspect))
                .collect::<Vec<_>>(),
        )
        .await;
        let silent = || Error::Failed(format!("a replica of {} did not answer; try again", layout.name_of(id)));
        let mut logs = Vec::new();
        for (replica_id, answer) in replicas.into_iter().zip(answers) {
            match answer {
                Ok(ReplicaResponse::Log(last, membership)) => {
                    logs.extend(last.map(|last| (last, replica_id, membership)))
                }
                // It has not started its replica yet.
                Err(ReplicaError::Redirect(_))
                    if self.peers().is_up(replica_id.node) && !group.settled_voters.contains(&replica_id) => {}
                _ => return Err(silent()),
            }
        }
        let Some((_, best, membership)) = logs.into_iter().max_by_key(|log| log.0) else { return Ok(false) };
        if !membership.has_majority(is_left) {
            self.ask(best.node, id, ReplicaRequest::ForceSoleVoter).await.map_err(|_| silent())?;
        }
        Ok(true)
    }
}
