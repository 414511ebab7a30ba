//! A leader brings its group in line with the layout. It adds the new members as learners, makes them voters when they have
//! caught up and are warm, has the old ones stop serving, marks the group as settled, and removes the old ones. A settled
//! group that is too shallow is split: first in its own log, and then in the layout.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;

use crate::coordinator::{MetadataClient, Router};
use crate::entry::Op;
use crate::hints::HintRecipients;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, GroupEdit, Layout};
use crate::lifecycle::Lifecycle;
use crate::message::ReplicaRequest;
use crate::net::Peers;
use crate::raft::MembershipChange;
use crate::replica::Replica;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

enum Step {
    Change(MembershipChange),
    /// The group waits for a member to catch up, or for another leader.
    Wait,
    Edit(GroupEdit),
    Split,
}

/// What is next for a group, if its leader is to be this replica.
fn next_step(replica: &Replica, layout: &Layout, group: &Group) -> Option<Step> {
    let (current, target) = (replica.raft.membership(), BTreeSet::from_iter(group.target_voters.iter().copied()));
    let needed: BTreeSet<ReplicaId> = target.iter().chain(&group.learners).copied().collect();
    let is_ready = |id: &ReplicaId| current.has_voter(*id) || replica.raft.has_caught_up(*id);
    Some(if replica.log.depth() > group.depth {
        // The second half has the members that the layout has now, so those must not change first.
        Step::Edit(GroupEdit::Split { depth: group.depth })
    } else if !needed.is_subset(&current.members) {
        Step::Change(MembershipChange::AddLearners(&needed - &current.members))
    } else if let [_, next] = &current.voters[..] {
        Step::Change(MembershipChange::SetVoters(next.clone()))
    } else if current.voters.first() != Some(&target) {
        if target.iter().all(is_ready) { Step::Change(MembershipChange::SetVoters(target)) } else { Step::Wait }
    } else if !group.is_settled() {
        Step::Edit(GroupEdit::Settle { target_epoch: group.target_epoch })
    } else if current.members != needed {
        Step::Change(MembershipChange::RemoveLearners(&current.members - &needed))
    } else if group.depth < layout.wanted_depth(replica.log.group.keyspace) {
        Step::Split
    } else {
        Step::Edit(GroupEdit::Warm(group.warming?))
    })
}

/// Whether a group is not as the layout wants it.
pub(super) fn has_work(replica: &Replica, layout: &Layout, group: &Group) -> bool {
    next_step(replica, layout, group).is_some()
}

pub struct Reconfigurer {
    pub peers: Arc<Peers>,
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
    pub lifecycle: Arc<Lifecycle>,
    pub hint_recipients: HintRecipients,
}

impl Reconfigurer {
    /// Starts a task for the group's next step, if there is one and no such task runs. Returns whether the group must stay
    /// awake: it need not while it waits for a node that is down.
    pub(super) fn step(self: &Arc<Self>, replica: &Arc<Replica>, layout: &Layout, group: &Group) -> bool {
        let Some(step) = next_step(replica, layout, group) else { return replica.is_reconfiguring.load(Relaxed) };
        if !matches!(step, Step::Wait) && !replica.is_reconfiguring.swap(true, Relaxed) {
            let (this, replica) = (self.clone(), replica.clone());
            self.lifecycle.spawn(async move {
                let is_done = this.take_step(&replica).await.is_some();
                replica.is_reconfiguring.store(false, Relaxed);
                is_done.then(|| this.lifecycle.wake_maintenance());
            });
        }
        group.replicas.iter().all(|id| self.peers.is_up(id.node) || !layout.nodes.contains_key(&id.node))
    }

    /// The step goes by a layout that is newer than the leader's term, and by a log that has been applied up to that. So it
    /// cannot undo what an earlier leader did.
    async fn take_step(&self, replica: &Replica) -> Option<()> {
        let (term, id) = (replica.raft.leader_term()?, replica.log.group);
        timeout(REQUEST_TIMEOUT, replica.log.wait_applied_when(|applied| applied.term >= term)).await.ok()?;
        self.metadata.catch_up().await.ok()?;
        let (layout, instance) = (replica.log.store.layout_owned(), replica.raft.instance()?);
        let group = layout.group(id).filter(|_| instance.is_membership_committed())?;
        let edit = match next_step(replica, &layout, group)? {
            Step::Wait => return None,
            Step::Change(MembershipChange::SetVoters(voters)) if self.should_warm(replica, &voters).await => {
                return None;
            }
            Step::Change(change @ (MembershipChange::AddLearners(_) | MembershipChange::SetVoters(_))) => {
                return instance.change_membership(change, term).await.then_some(());
            }
            Step::Edit(edit @ GroupEdit::Split { .. }) => edit,
            // The remaining steps remove this replica, so they are for the next leader.
            _ if !group.target_voters.contains(&replica.log.replica_id) => return None,
            Step::Change(change) => return instance.change_membership(change, term).await.then_some(()),
            Step::Split => {
                replica.raft.propose(Op::Split { depth: group.depth }, term, ()).await.ok()?;
                GroupEdit::Split { depth: group.depth }
            }
            Step::Edit(edit @ GroupEdit::Settle { .. }) => {
                self.stop_old_voters(replica, &layout, group).await.map(|()| edit)?
            }
            Step::Edit(edit @ GroupEdit::Warm(mirror)) => self.is_warm(id, mirror).await.then_some(edit)?,
        };
        self.metadata.commit_edit(id, edit).await;
        (replica.log.store.layout().group(id) != Some(group)).then_some(())
    }

    /// Once the group is settled, a write at `ALL` no longer waits for the old voters. So they must serve no more reads by then.
    async fn stop_old_voters(&self, replica: &Replica, layout: &Layout, group: &Group) -> Option<()> {
        let (log, id) = (&replica.log, replica.log.group);
        let (entry, members) = log.if_membership_stable(|it| Some((it.membership.0?, it.membership.1.clone())))?;
        let is_old =
            |it: &&ReplicaId| id != GroupId::META && !members.has_voter(**it) && layout.nodes.contains_key(&it.node);
        for old in group.settled_voters.iter().filter(is_old) {
            self.ask(id, *old, ReplicaRequest::StopReads(entry.index)).await.then_some(())?;
        }
        Some(())
    }

    /// Whether new voters should warm their caches for longer. A group that is short of a voter cannot afford to wait.
    async fn should_warm(&self, replica: &Replica, voters: &BTreeSet<ReplicaId>) -> bool {
        let (current, group) = (replica.raft.membership(), replica.log.group);
        let are_all_fit = current.voters.iter().flatten().all(|id| self.peers.is_fit(id.node, group));
        if are_all_fit && group != GroupId::META {
            for &id in voters.iter().filter(|&&id| !current.has_voter(id)) {
                if !self.is_warm(group, id).await {
                    return true;
                }
            }
        }
        false
    }

    async fn is_warm(&self, group: GroupId, member: ReplicaId) -> bool {
        self.hint_recipients == HintRecipients::None || self.ask(group, member, ReplicaRequest::IsWarm).await
    }

    async fn ask(&self, group: GroupId, member: ReplicaId, request: ReplicaRequest) -> bool {
        matches!(timeout(REQUEST_TIMEOUT, self.router.send(member.node, group, request)).await, Ok(Ok(_)))
    }
}
