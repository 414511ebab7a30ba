//! A leader brings its group's members in line with the layout: it adds the new ones as learners, makes them voters
//! when they have caught up and are warm, has the group noted as settled, and removes the old ones.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Cluster;
use crate::entry::Op;
use crate::hints::HintRecipients;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, LayoutChange};
use crate::message::ReplicaRequest;
use crate::replica::{Change, Replica};

enum Step {
    Change(Change),
    Settle { since: u32 },
}

fn next_step(replica: &Replica, group: &Group) -> Option<Step> {
    replica.is_roster_committed().then_some(())?;
    let (membership, wanted) = (replica.membership(), BTreeSet::from_iter(group.target_voters.iter().copied()));
    let needed: BTreeSet<ReplicaId> = wanted.iter().chain(&group.learners).copied().collect();
    let is_ready = |replica_id: &ReplicaId| membership.has_voter(*replica_id) || replica.has_caught_up(*replica_id);
    if !needed.is_subset(&membership.members) {
        Some(Step::Change(Change::Add(&needed - &membership.members)))
    } else if let [_, next] = &membership.voters[..] {
        Some(Step::Change(Change::SetVoters(next.clone())))
    } else if membership.voters.first() != Some(&wanted) {
        wanted.iter().all(is_ready).then_some(Step::Change(Change::SetVoters(wanted)))
    } else if !wanted.contains(&replica.log.replica_id) {
        // The rest is for the next leader, since it takes this one's replica away.
        None
    } else if !group.is_settled() {
        Some(Step::Settle { since: group.target_epoch })
    } else {
        (membership.members != needed).then(|| Step::Change(Change::Remove(&membership.members - &needed)))
    }
}

impl Cluster {
    pub(super) fn tend_members(&self, replica: &Arc<Replica>, group: &Group) {
        if next_step(replica, group).is_some() && !replica.is_tended.swap(true, Relaxed) {
            let (cluster, replica) = (self.shared(), replica.clone());
            self.spawn(async move {
                let is_done = cluster.take_step(&replica).await.is_some();
                replica.is_tended.store(false, Relaxed);
                if is_done {
                    cluster.stir.notify_one();
                }
            });
        }
    }

    /// Whether to leave new voters to their hints for longer. A group that is short of a voter cannot afford to.
    async fn should_warm(&self, replica: &Replica, replicas: &BTreeSet<ReplicaId>) -> bool {
        let (membership, id) = (replica.membership(), replica.log.group);
        let is_whole = membership.voters.iter().flatten().all(|replica_id| self.peers().is_up(replica_id.node));
        if is_whole && id != GroupId::META && self.context.hints.to != HintRecipients::None {
            for replica_id in replicas.iter().filter(|&&replica_id| !membership.has_voter(replica_id)) {
                if self.ask(replica_id.node, id, ReplicaRequest::IsWarm).await.is_err() {
                    return true;
                }
            }
        }
        false
    }

    /// It goes by a layout that is newer than its term, so it cannot undo what an earlier leader did by a later one.
    async fn take_step(&self, replica: &Replica) -> Option<()> {
        let (term, id) = (replica.term()?, replica.log.group);
        self.catch_up_on_layout().await.ok()?;
        match next_step(replica, self.store.layout_full().group(id)?)? {
            Step::Change(Change::SetVoters(replicas)) if self.should_warm(replica, &replicas).await => None,
            Step::Change(change) => replica.change_members(change, term).await.then_some(()),
            Step::Settle { since } => {
                self.propose_to_all(Op::ChangeLayout(LayoutChange::Settle { group: id, since }.into())).await.ok()
            }
        }
    }
}
