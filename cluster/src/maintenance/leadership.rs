//! Moves each group's leadership to its first target voter that is fit to lead, which is where drivers look first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Reconfigurer;
use crate::entry::Term;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, Layout};
use crate::lifecycle::Lifecycle;
use crate::metrics::METRICS;
use crate::net::Peers;
use crate::replica::Replica;
use crate::replica_set::ReplicaSet;

/// The time between two attempts to campaign or to transfer leadership.
const RETRY: Duration = Duration::from_millis(350);

pub struct LeaderBalancer {
    peers: Arc<Peers>,
    replicas: Arc<ReplicaSet>,
    lifecycle: Arc<Lifecycle>,
    reconfigurer: Arc<Reconfigurer>,
    groups: BTreeMap<GroupId, GroupState>,
}

#[derive(Default)]
struct GroupState {
    /// The term in which this node led the group at the last step.
    leader_term: Option<Term>,
    last_attempt: Option<Instant>,
}

impl LeaderBalancer {
    pub fn new(
        peers: Arc<Peers>,
        replicas: Arc<ReplicaSet>,
        lifecycle: Arc<Lifecycle>,
        reconfigurer: Arc<Reconfigurer>,
    ) -> Self {
        Self { peers, replicas, lifecycle, reconfigurer, groups: BTreeMap::new() }
    }

    /// For each replica: campaigns, transfers leadership, or as the rightful leader has the members reconfigured.
    pub(super) async fn step(&mut self, layout: &Layout) {
        let (peers, replicas, is_retiring) = (&*self.peers, self.replicas.all_owned(), self.lifecycle.is_retiring());
        self.groups.retain(|id, _| replicas.contains_key(id));
        for (&id, replica) in replicas.iter() {
            let Some(group) = layout.group(id) else { continue };
            let (state, term) = (self.groups.entry(id).or_default(), replica.raft.leader_term());
            if std::mem::replace(&mut state.leader_term, term) != term && term.is_some() {
                METRICS.elections_won.increment(1);
                replica.lag.set_behind(false);
                state.last_attempt = None;
            }
            replica.leases.expire();
            if is_retiring {
                replica.raft.disable_elections();
            }
            let may_try = state.last_attempt.is_none_or(|attempt| attempt.elapsed() >= RETRY);
            if term.is_none() {
                if may_try && !is_retiring && replica.raft.leader().is_none() && is_preferred(peers, replica, group) {
                    state.last_attempt = Some(Instant::now());
                    replica.raft.campaign().await;
                }
            } else if let Some(successor) = successor(peers, replica, group, self.lifecycle.is_retiring()) {
                if may_try {
                    state.last_attempt = Some(Instant::now());
                    replica.raft.transfer_leadership(successor).await;
                }
            } else {
                self.reconfigurer.step(replica, group);
            }
        }
    }
}

/// Whether this replica is the first voter that is up.
fn is_preferred(peers: &Peers, replica: &Replica, group: &Group) -> bool {
    let membership = replica.raft.membership();
    let mut voters = group.target_voters.iter().chain(&group.replicas).filter(|&&id| membership.has_voter(id));
    voters.find(|id| peers.is_up(id.node)) == Some(&replica.log.replica_id)
}

/// The member that should lead in place of this replica.
fn successor(peers: &Peers, replica: &Replica, group: &Group, is_retiring: bool) -> Option<ReplicaId> {
    // A new leader would start the snapshots again.
    let is_idle = || replica.snapshot_sender.transfers().is_empty() && !replica.is_reconfiguring.load(Relaxed);
    (is_retiring || is_idle()).then_some(())?;
    let is_before_own = |id: &&ReplicaId| is_retiring || **id != replica.log.replica_id;
    let fallbacks = group.replicas.iter().filter(|_| is_retiring);
    let mut candidates = group.target_voters.iter().take_while(is_before_own).chain(fallbacks).copied();
    candidates.find(|&id| is_eligible(peers, replica, id) && replica.raft.has_caught_up(id))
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
