//! One run of openraft, from a replica's waking to its going to sleep: its role, its proposals, and its controls.
//!
//! A control that fails or is ignored reports nothing, since maintenance repeats it on a later tick.

use std::collections::BTreeSet;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias;
use openraft::{ChangeMembers, EmptyNode, Precondition, ReadPolicy, ServerState};

use super::config::{ProposalResponder, Types, config};
use super::log_storage::LogStorage;
use super::network::{self, NetworkFactory, Raft};
use super::state_machine::StateMachine;
use crate::entry::{ApplyResult, EntryId, Membership, Proposal, Term};
use crate::ids::ReplicaId;
use crate::message::{RaftRequest, RaftResponse, ReplicaError};

pub enum MembershipChange {
    AddLearners(BTreeSet<ReplicaId>),
    /// The other voters become learners.
    SetVoters(BTreeSet<ReplicaId>),
    RemoveLearners(BTreeSet<ReplicaId>),
}

pub struct Instance {
    id: ReplicaId,
    raft: Raft,
    role: alias::WatchReceiverOf<Types, RaftServerMetrics<Types>>,
}

impl Instance {
    pub(super) async fn start(network: NetworkFactory, log: LogStorage, state: StateMachine) -> Result<Self, String> {
        let id = log.0.replica_id;
        let raft = Raft::new(id, config(), network, log, state).await.map_err(|error| error.to_string())?;
        // Raft answers this after it has first reported its role.
        raft.with_raft_state(|_| ()).await.map_err(|error| error.to_string())?;
        Ok(Self { id, role: raft.server_metrics(), raft })
    }

    /// This replica's term, if it takes itself for the leader. Another may have been elected meanwhile.
    #[inline]
    pub(super) fn leader_term(&self) -> Option<Term> {
        let role = self.role.borrow_watched();
        (role.state == ServerState::Leader).then(|| role.vote.leader_id.into())
    }

    /// The last known leader.
    pub(super) fn leader(&self) -> Option<ReplicaId> {
        let role = self.role.borrow_watched();
        role.current_leader.filter(|&leader| leader != self.id || role.state == ServerState::Leader)
    }

    /// Waits until there is a leader, or Raft has stopped.
    pub(super) async fn wait_for_leader(&self) {
        let mut role = self.role.clone();
        while self.leader().is_none() && role.changed().await.is_ok() {}
    }

    /// The latest membership in the log, committed or not.
    pub(super) fn membership(&self) -> Membership {
        self.role.borrow_watched().membership_config.membership().into()
    }

    pub fn is_membership_committed(&self) -> bool {
        let role = self.role.borrow_watched();
        role.membership_config.log_id() == role.committed_membership_config.log_id()
    }

    /// On a leader: how many entries a member lacks, if it has any of this term.
    pub fn lag_of(&self, member: ReplicaId) -> Option<u64> {
        let metrics = self.raft.data_metrics();
        let metrics = metrics.borrow_watched();
        let (matched, last) =
            (EntryId::from((*metrics.replication.as_ref()?.get(&member)?)?), EntryId::from(metrics.last_log?));
        (matched.term == last.term).then(|| last.index.saturating_sub(matched.index))
    }

    /// Calls `notify` whenever the role, the leader or the membership has changed, until Raft stops.
    pub(super) fn on_change<F: Fn()>(&self, notify: F) -> impl Future<Output = ()> + use<F> {
        let mut role = self.role.clone();
        async move {
            while role.changed().await.is_ok() {
                notify();
            }
        }
    }

    /// Why Raft has stopped, if it has.
    pub(super) fn failure(&self) -> Option<String> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(ToString::to_string)
    }

    pub(super) async fn propose(
        &self,
        proposal: Proposal,
        term: Term,
        guard: impl Send + 'static,
    ) -> Result<u64, ReplicaError> {
        let (responder, outcome) = ProposalResponder::holding(guard);
        self.raft
            .write(proposal)
            .with_leader(term)
            .responder(responder)
            .await
            .map_err(|_| ReplicaError::Redirect(None))?;
        match outcome.await {
            Ok(Ok(applied)) if applied.data == ApplyResult::Applied => Ok(applied.log_id.index),
            Ok(Ok(_)) => Err(ReplicaError::Outdated),
            Ok(Err(ClientWriteError::ForwardToLeader(other))) => {
                Err(ReplicaError::Redirect(other.leader_id.map(|id| id.node)))
            }
            _ => Err(ReplicaError::InDoubt),
        }
    }

    /// On a leader: confirms the leadership with a majority, and returns an index that covers all committed entries.
    pub async fn read_index(&self) -> Option<u64> {
        Some(self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?.read_log_id().index())
    }

    pub(super) fn deliver(&self, message: RaftRequest) -> impl Future<Output = Option<RaftResponse>> {
        network::deliver(&self.raft, message)
    }

    /// Returns whether the change was made. It is made only in `term`.
    pub async fn change_membership(&self, change: MembershipChange, term: Term) -> bool {
        let change = match change {
            MembershipChange::AddLearners(ids) => {
                ChangeMembers::AddNodes(ids.into_iter().map(|id| (id, EmptyNode {})).collect())
            }
            MembershipChange::SetVoters(ids) => ChangeMembers::ReplaceAllVoters(ids),
            MembershipChange::RemoveLearners(ids) => ChangeMembers::RemoveNodes(ids),
        };
        let in_term = Precondition::CommittedLeaderId { committed_leader_id: term.into() };
        self.raft.change_membership_if(change, true, [in_term]).await.is_ok()
    }

    /// Starts an election without waiting for the timer, if a pre-vote succeeds.
    pub async fn campaign(&self) {
        if self.role.borrow_watched().state == ServerState::Follower {
            let _ = self.raft.trigger().elect(true).await;
        }
    }

    pub async fn transfer_leadership(&self, to: ReplicaId) {
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    pub fn disable_elections(&self) {
        self.raft.runtime_config().elect(false);
    }

    /// Raft purges only what a snapshot covers, so this takes effect by the second call.
    pub(super) async fn purge_up_to(&self, index: u64) {
        let _ = self.raft.trigger().snapshot().await;
        let _ = self.raft.trigger().purge_log(index).await;
    }

    pub(super) async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }
}
