//! A leader brings its group's members in line with the layout: it adds the new ones as learners, makes them voters
//! when they have caught up and are warm, marks the group as settled, and removes the old ones.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::coordinator::{MetadataClient, Router};
use crate::hints::HintRecipients;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, LayoutChange};
use crate::lifecycle::Lifecycle;
use crate::message::ReplicaRequest;
use crate::net::Peers;
use crate::raft::MembershipChange;
use crate::replica::Replica;

enum Step {
    Change(MembershipChange),
    Settle { target_epoch: u32 },
}

fn next_step(replica: &Replica, group: &Group) -> Option<Step> {
    replica.raft.is_membership_committed().then_some(())?;
    let (current, target) = (replica.raft.membership(), BTreeSet::from_iter(group.target_voters.iter().copied()));
    let needed: BTreeSet<ReplicaId> = target.iter().chain(&group.learners).copied().collect();
    let is_ready = |id: &ReplicaId| current.has_voter(*id) || replica.raft.has_caught_up(*id);
    if !needed.is_subset(&current.members) {
        Some(Step::Change(MembershipChange::AddLearners(&needed - &current.members)))
    } else if let [_, next] = &current.voters[..] {
        Some(Step::Change(MembershipChange::SetVoters(next.clone())))
    } else if current.voters.first() != Some(&target) {
        target.iter().all(is_ready).then_some(Step::Change(MembershipChange::SetVoters(target)))
    } else if !target.contains(&replica.log.replica_id) {
        // The remaining steps remove this replica, so they are for the next leader.
        None
    } else if !group.is_settled() {
        Some(Step::Settle { target_epoch: group.target_epoch })
    } else {
        (current.members != needed).then(|| Step::Change(MembershipChange::RemoveLearners(&current.members - &needed)))
    }
}

pub struct Reconfigurer {
    pub peers: Arc<Peers>,
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
    pub lifecycle: Arc<Lifecycle>,
    pub hint_recipients: HintRecipients,
}

impl Reconfigurer {
    /// Starts a task for the group's next step, if there is one and no such task runs.
    pub(super) fn step(self: &Arc<Self>, replica: &Arc<Replica>, group: &Group) {
        if next_step(replica, group).is_some() && !replica.is_reconfiguring.swap(true, Relaxed) {
            let (this, replica) = (self.clone(), replica.clone());
            self.lifecycle.spawn(async move {
                let is_done = this.take_step(&replica).await.is_some();
                replica.is_reconfiguring.store(false, Relaxed);
                if is_done {
                    this.lifecycle.wake_maintenance();
                }
            });
        }
    }

    /// Whether new voters should warm their caches for longer. A group that is short of a voter cannot afford to wait.
    async fn should_warm(&self, replica: &Replica, voters: &BTreeSet<ReplicaId>) -> bool {
        let (current, group) = (replica.raft.membership(), replica.log.group);
        let are_all_up = current.voters.iter().flatten().all(|id| self.peers.is_up(id.node));
        if are_all_up && group != GroupId::META && self.hint_recipients != HintRecipients::None {
            for id in voters.iter().filter(|&&id| !current.has_voter(id)) {
                if self.router.send(id.node, group, ReplicaRequest::IsWarm).await.is_err() {
                    return true;
                }
            }
        }
        false
    }

    /// The step goes by a layout that is newer than the leader's term, so it cannot undo what an earlier leader did by
    /// a later layout.
    async fn take_step(&self, replica: &Replica) -> Option<()> {
        let (term, group) = (replica.raft.leader_term()?, replica.log.group);
        self.metadata.catch_up().await.ok()?;
        match next_step(replica, replica.log.store.layout_owned().group(group)?)? {
            Step::Change(MembershipChange::SetVoters(voters)) if self.should_warm(replica, &voters).await => None,
            Step::Change(change) => replica.raft.change_membership(change, term).await.then_some(()),
            Step::Settle { target_epoch } => {
                self.metadata.commit_layout_change(LayoutChange::Settle { group, target_epoch }).await.ok()
            }
        }
    }
}
