//! The way back for groups that have lost a majority for good.
//!
//! The survivor with the most complete log becomes the only voter, and upkeep then adds the others as usual. That log has
//! all that any survivor has applied. A group with no survivor starts again, empty.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::error::refuse;
use crate::ids::{GroupId, NodeId, Seat};
use crate::layout::{Amendment, Layout, Tier};
use crate::message::{Answer, Ask, Miss};
use crate::{Cluster, Error, Result};

const RETRY: Duration = Duration::from_secs(1);

impl Cluster {
    /// On a node that `cluster.replace` has put in another's place: rescues the slices that have lost their majority by that.
    pub(crate) async fn finish_replacement(self: Arc<Self>) {
        let has_lost_slices = |layout: &Layout| {
            layout.groups().any(|(_, group)| !group.has_majority(|node| layout.nodes.contains_key(&node)))
        };
        let mut said = None;
        while has_lost_slices(&self.depot.layout_full()) {
            let Err(error) = self.rescue_slices().await else { return };
            if said.replace(error.to_string()) != said {
                tracing::warn!("the slices that needed the replaced node are not rescued yet: {error}");
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    pub(super) async fn rescue_schema(&self, dead: &[NodeId]) -> Result<()> {
        let layout = self.depot.layout_full();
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
        let roster = self.replica(GroupId::META).map(|replica| replica.roster()).unwrap_or_default();
        !roster.voters.is_empty() && roster.has_majority(|seat| self.peers().is_up(seat.node))
    }

    pub(super) async fn rescue_slices(&self) -> Result<()> {
        // A mirror may have entries that no survivor has, so all start again first.
        self.amend(|layout| Ok(Amendment::Refound { epoch: layout.epoch, groups: Vec::new() })).await?;
        let (layout, mut groups) = (self.depot.layout_full(), Vec::new());
        for id in layout.groups().skip(1).map(|(id, _)| id).collect::<Vec<_>>() {
            if !self.rescue(&layout, id, &[]).await? {
                tracing::warn!("no replica of {} is left, so its rows are lost", layout.name_of(id));
                groups.push(id);
            }
        }
        self.amend(|layout| Ok(Amendment::Refound { epoch: layout.epoch, groups: groups.clone() })).await.map(drop)
    }

    /// Returns whether the group has a survivor.
    async fn rescue(&self, layout: &Layout, id: GroupId, dead: &[NodeId]) -> Result<bool> {
        let is_left = |seat: Seat| layout.nodes.contains_key(&seat.node) && !dead.contains(&seat.node);
        let Some(group) = layout.group(id) else { return Ok(true) };
        let has_it = |seat: Seat| is_left(seat) && (id == GroupId::META || layout.nodes[&seat.node].tier == Tier::Hdd);
        let seats: Vec<_> = group.seats.iter().copied().filter(|&seat| has_it(seat)).collect();
        let answers =
            join_all(seats.iter().map(|seat| self.ask(seat.node, id, Ask::Inspect)).collect::<Vec<_>>()).await;
        let silent = || Error::Failed(format!("a replica of {} did not answer; try again", layout.name_of(id)));
        let mut logs = Vec::new();
        for (seat, answer) in seats.into_iter().zip(answers) {
            match answer {
                Ok(Answer::Log(last, roster)) => logs.extend(last.map(|last| (last, seat, roster))),
                // It has not started its replica yet.
                Err(Miss::Elsewhere(_)) if self.peers().is_up(seat.node) && !group.serving.contains(&seat) => {}
                _ => return Err(silent()),
            }
        }
        let Some((_, best, roster)) = logs.into_iter().max_by_key(|log| log.0) else { return Ok(false) };
        if !roster.has_majority(is_left) {
            self.ask(best.node, id, Ask::Seize).await.map_err(|_| silent())?;
        }
        Ok(true)
    }
}
