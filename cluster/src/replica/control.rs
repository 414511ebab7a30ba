//! How upkeep steers a replica. An order that fails or is ignored is simply given again later.

use std::collections::BTreeSet;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, Precondition, ServerState};
use terrace_storage::Area;

use super::Replica;
use crate::entry::{Entry, EntryId, Membership, Payload, Term, Vote};
use crate::ids::ReplicaId;
use crate::raft_log::{Durability, HardState, RaftRecord, Stopped};

/// A member that lacks no more entries than this has caught up.
const CLOSE_BEHIND: u64 = 500;

/// A change of members.
pub enum Change {
    /// As learners.
    Add(BTreeSet<ReplicaId>),
    /// The other voters become learners.
    SetVoters(BTreeSet<ReplicaId>),
    /// Of the learners.
    Remove(BTreeSet<ReplicaId>),
}

impl Replica {
    /// The members by the end of its log.
    pub fn membership(&self) -> Membership {
        self.role.borrow_watched().membership_config.membership().into()
    }

    /// Calls `notify` whenever its role, its leader or its roster has changed, until it stops.
    pub fn on_change<F: Fn()>(&self, notify: F) -> impl Future<Output = ()> + use<F> {
        let mut role = self.role.clone();
        async move {
            while role.changed().await.is_ok() {
                notify();
            }
        }
    }

    pub fn is_roster_committed(&self) -> bool {
        let role = self.role.borrow_watched();
        role.membership_config.log_id() == role.committed_membership_config.log_id()
    }

    /// On a leader: whether this member is up, and has all of the log but perhaps its very end.
    pub fn has_caught_up(&self, replica_id: ReplicaId) -> bool {
        let metrics = self.raft.data_metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&replica_id)?);
        let is_close = matched.zip(metrics.last_log).is_some_and(|(matched, last)| {
            matched.leader_id == last.leader_id && matched.index + CLOSE_BEHIND >= last.index
        });
        is_close && self.transport.context.peers.is_up(replica_id.node)
    }

    pub async fn change_members(&self, change: Change, term: Term) -> bool {
        let change = match change {
            Change::Add(replicas) => {
                ChangeMembers::AddNodes(replicas.into_iter().map(|replica_id| (replica_id, EmptyNode {})).collect())
            }
            Change::SetVoters(replicas) => ChangeMembers::ReplaceAllVoters(replicas),
            Change::Remove(replicas) => ChangeMembers::RemoveNodes(replicas),
        };
        let in_term = Precondition::CommittedLeaderId { committed_leader_id: term.into() };
        self.raft.change_membership_if(change, true, [in_term]).await.is_ok()
    }

    /// Stands for election without waiting for its timer, if the others would vote for it.
    pub async fn stand(&self) {
        if self.role.borrow_watched().state == ServerState::Follower {
            let _ = self.raft.trigger().elect(true).await;
        }
    }

    pub async fn hand_over(&self, to: ReplicaId) {
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    pub fn stand_no_more(&self) {
        self.raft.runtime_config().elect(false);
    }

    pub fn has_open_proposals(&self) -> bool {
        self.room.available_permits() < super::proposer::ROOM
    }

    /// Raft purges only what a snapshot covers, so this takes effect by the second call.
    pub async fn purge_up_to(&self, index: u64) {
        let _ = self.raft.trigger().snapshot().await;
        let _ = self.raft.trigger().purge_log(index).await;
    }

    /// Why it cannot go on, if it cannot.
    pub fn failure(&self) -> Option<String> {
        let stopped = self.raft.metrics().borrow_watched().running_state.as_ref().err().map(ToString::to_string);
        let reason = self.divergence.get().map(ToString::to_string).or(stopped)?;
        Some(format!("the replica of {} has stopped: {reason}", self.log.store.layout().name_of(self.log.group)))
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }

    /// Stops it, and removes all that it has.
    pub async fn remove(&self) -> Result<(), Stopped> {
        self.stop().await;
        let (store, mut staging) = (&self.log.store, self.staging.lock().await);
        let (_trees, namespace) = (store.lock_trees().await, self.log.namespace());
        self.log.close();
        let areas = [namespace].into_iter().chain(staging.take()).filter(|&namespace| namespace != Area::NONE);
        let records =
            areas.map(|namespace| store.clear_record(namespace)).chain([RaftRecord::Dropped(self.log.group).record()]);
        store.log_writer.record(records.collect(), None, Durability::Applied).await
    }

    /// Stops it, and ends its log with an entry by which it is the only member. Started again, it commits all that it has.
    pub async fn seize(&self) -> Result<(), Stopped> {
        self.stop().await;
        let HardState { replica_id, vote, last, .. } = self.log.hard_state();
        let last = last.unwrap_or_default();
        let term =
            Term { number: vote.map_or(0, |vote| vote.term.number).max(last.term.number) + 1, leader: replica_id };
        let vote = |hard_state: &mut HardState| hard_state.vote = Some(Vote { term, is_committed: false });
        self.log.update_hard_state(Vec::new(), Durability::Applied, vote).await?;
        let entry = Entry {
            id: EntryId { term, index: last.index + 1 },
            payload: Payload::Membership(Membership::of(&[replica_id])),
        };
        self.log.append(vec![entry], Box::new(|| ()));
        self.log.update_hard_state(Vec::new(), Durability::Synced, |_| ()).await
    }
}
