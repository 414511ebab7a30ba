//! Moves each group's leadership to its first target voter that is fit to lead, which is where drivers look first, and puts
//! idle groups to sleep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::Reconfigurer;
use crate::entry::Term;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, Layout};
use crate::metrics::METRICS;
use crate::net::Peers;
use crate::replica::Replica;
use crate::replica_set::ReplicaSet;

/// The time between two attempts to campaign, to transfer leadership or to go to sleep.
const RETRY: Duration = Duration::from_millis(350);
/// While more of a node's replicas than this are awake, a group goes to sleep after the short time.
pub(super) const CROWD: usize = 128;
const SHORT_IDLE: Duration = Duration::from_secs(2);
/// A replica that has heard from no leader for this long goes to sleep by itself.
const ORPHAN_IDLE: Duration = Duration::from_secs(6);

pub struct LeaderBalancer {
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub reconfigurer: Arc<Reconfigurer>,
    pub sleep_after: Duration,
    /// Of the replicas that are awake.
    pub groups: BTreeMap<GroupId, GroupState>,
}

pub struct GroupState {
    /// The term in which this node led the group at the last step.
    leader_term: Option<Term>,
    used_at: Instant,
    /// The last attempt, and its task. That waits if the replica's Raft is waiting for a disk.
    attempt: Option<(Instant, JoinHandle<()>)>,
}

enum Action {
    Campaign,
    HandOver(ReplicaId),
    SleepWithMembers,
    SleepAlone,
}

impl LeaderBalancer {
    /// For each replica that is awake: campaigns, transfers leadership, has the members reconfigured, or goes to sleep.
    pub(super) fn step(&mut self, layout: &Layout) {
        let (replicas, is_retiring, now) =
            (self.replicas.all_owned(), self.replicas.context.lifecycle.is_retiring(), Instant::now());
        self.groups.retain(|id, _| replicas.get(id).is_some_and(|replica| replica.raft.is_awake()));
        let idle_limit = if self.groups.len() > CROWD { SHORT_IDLE.min(self.sleep_after) } else { self.sleep_after };
        for (&id, replica) in replicas.iter().filter(|(_, replica)| replica.raft.is_awake()) {
            let (raft, group) = (&replica.raft, layout.group(id));
            let state = self.groups.entry(id).or_insert(GroupState { leader_term: None, used_at: now, attempt: None });
            let term = raft.leader_term();
            if std::mem::replace(&mut state.leader_term, term) != term && term.is_some() {
                METRICS.elections_won.increment(1);
                replica.lag.set_behind(false);
                state.attempt = None;
            }
            replica.leases.expire();
            if is_retiring {
                raft.instance().inspect(|instance| instance.disable_elections());
            }
            if raft.take_is_used() || id == GroupId::META {
                state.used_at = now;
            }
            let idle = now - state.used_at;
            let action = if term.is_none() {
                let should_campaign = || !is_retiring && raft.leader().is_none() && raft.is_preferred();
                if idle >= ORPHAN_IDLE && replica.log.is_at_rest() {
                    Some(Action::SleepAlone)
                } else {
                    should_campaign().then_some(Action::Campaign)
                }
            } else if let Some(successor) = group.and_then(|group| successor(&self.peers, replica, group, is_retiring))
            {
                Some(Action::HandOver(successor))
            } else {
                let is_busy = group.is_some_and(|group| self.reconfigurer.step(replica, layout, group));
                (!is_busy && idle >= idle_limit).then_some(Action::SleepWithMembers)
            };
            let may_try = state.attempt.as_ref().is_none_or(|(at, task)| now - *at >= RETRY && task.is_finished());
            if let Some(action) = action.filter(|_| may_try) {
                state.attempt = Some((now, tokio::spawn(action.take(replica.clone()))));
            }
        }
    }
}

impl Action {
    async fn take(self, replica: Arc<Replica>) {
        let raft = &replica.raft;
        match (self, raft.instance()) {
            (Self::Campaign, Some(instance)) => instance.campaign().await,
            (Self::HandOver(successor), Some(instance)) => instance.transfer_leadership(successor).await,
            (Self::SleepWithMembers, instance) => {
                drop(instance);
                raft.sleep_with_members().await;
            }
            (Self::SleepAlone, instance) => {
                drop(instance);
                raft.sleep_at(replica.log.with_hard_state(|it| it.last)).await;
            }
            (_, None) => {}
        }
    }
}

/// The member that should lead in place of this replica.
fn successor(peers: &Peers, replica: &Replica, group: &Group, is_retiring: bool) -> Option<ReplicaId> {
    let (own_id, id) = (replica.log.replica_id, replica.log.group);
    let must_go = is_retiring || !peers.is_fit(own_id.node, id);
    // A new leader would have the snapshots fetched again from another entry.
    let is_idle = || replica.raft.snapshots.transfers().is_empty() && !replica.is_reconfiguring.load(Relaxed);
    (must_go || group.target_voters.first() != Some(&own_id) && is_idle()).then_some(())?;
    let fallbacks = group.replicas.iter().filter(|_| must_go);
    let candidates = group.target_voters.iter().take_while(|&&it| must_go || it != own_id).chain(fallbacks).copied();
    let mut candidates = candidates.filter(|&it| is_eligible(peers, replica, it) && replica.raft.has_caught_up(it));
    // A leader that has lost its vote, or is stopping, must hand over even to a node that is not well.
    let takes_any = is_retiring || !replica.raft.membership().has_voter(own_id);
    candidates.clone().find(|it| peers.is_fit(it.node, id)).or_else(|| candidates.next().filter(|_| takes_any))
}

/// Whether a member is a voter on another node that serves clients.
fn is_eligible(peers: &Peers, replica: &Replica, member: ReplicaId) -> bool {
    peers.get(member.node).is_some_and(|peer| peer.is_serving()) && replica.raft.membership().has_voter(member)
}

/// Whether this replica leads a group that another would take over.
pub fn can_transfer_leadership(peers: &Peers, replica: &Replica) -> bool {
    replica.raft.is_leader()
        && replica.raft.is_majority_up()
        && replica.raft.membership().members.iter().any(|&id| is_eligible(peers, replica, id))
}
