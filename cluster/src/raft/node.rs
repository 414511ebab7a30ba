//! One running Raft instance: its role, its proposals, and the controls that maintenance uses.
//!
//! A control that fails or is ignored reports nothing, since maintenance repeats it on a later tick.

use std::collections::BTreeSet;
use std::sync::Arc;

use openraft::async_runtime::watch::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias;
use openraft::{ChangeMembers, EmptyNode, Precondition, ReadPolicy, ServerState};

use super::config::{ProposalResponder, Types, config};
use super::log_storage::LogStorage;
use super::network::{self, NetworkFactory, Raft};
use super::state_machine::StateMachine;
use super::{SnapshotSender, Transport};
use crate::entry::{ApplyResult, Membership, Op, Term};
use crate::ids::{NodeId, ReplicaId};
use crate::message::{RaftRequest, RaftResponse, ReplicaError};
use crate::net::Peers;
use crate::raft_log::RaftLog;
use crate::{Error, Result};

/// A member that lacks no more entries than this has caught up.
const CAUGHT_UP_LAG: u64 = 500;

pub enum MembershipChange {
    AddLearners(BTreeSet<ReplicaId>),
    /// The other voters become learners.
    SetVoters(BTreeSet<ReplicaId>),
    RemoveLearners(BTreeSet<ReplicaId>),
}

pub struct RaftNode {
    id: ReplicaId,
    raft: Raft,
    role: alias::WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    peers: Arc<Peers>,
}

impl RaftNode {
    pub async fn start(log: Arc<RaftLog>, transport: Arc<Transport>, snapshots: Arc<SnapshotSender>) -> Result<Self> {
        let (id, peers, network) = (log.replica_id, transport.peers.clone(), NetworkFactory { transport, snapshots });
        let raft = Raft::new(id, config(), network, LogStorage(log.clone()), StateMachine::new(log)).await;
        let raft = raft.map_err(|error| Error::Failed(format!("a replica cannot start: {error}")))?;
        Ok(Self { id, role: raft.server_metrics(), raft, peers })
    }

    /// This replica's term, if it takes itself for the leader. Another may have been elected meanwhile.
    #[inline]
    pub fn leader_term(&self) -> Option<Term> {
        let role = self.role.borrow_watched();
        (role.state == ServerState::Leader).then(|| role.vote.leader_id.into())
    }

    #[inline]
    pub fn is_leader(&self) -> bool {
        self.leader_term().is_some()
    }

    /// The last known leader, if its node is up.
    pub fn leader(&self) -> Option<NodeId> {
        let role = self.role.borrow_watched();
        let is_live = |leader: &ReplicaId| match *leader == self.id {
            true => role.state == ServerState::Leader,
            false => self.peers.is_up(leader.node),
        };
        role.current_leader.filter(is_live).map(|leader| leader.node)
    }

    /// The error that sends a request on to the leader.
    pub fn redirect(&self) -> ReplicaError {
        ReplicaError::Redirect(self.leader())
    }

    /// The latest membership in the log, committed or not.
    pub fn membership(&self) -> Membership {
        self.role.borrow_watched().membership_config.membership().into()
    }

    pub fn is_membership_committed(&self) -> bool {
        let role = self.role.borrow_watched();
        role.membership_config.log_id() == role.committed_membership_config.log_id()
    }

    /// Whether a majority of the latest membership is up.
    pub fn is_majority_up(&self) -> bool {
        self.membership().has_majority(|id| self.peers.is_up(id.node))
    }

    /// On a leader: whether a member is up, and has all of the log but perhaps its very end.
    pub fn has_caught_up(&self, member: ReplicaId) -> bool {
        let metrics = self.raft.data_metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref().and_then(|all| *all.get(&member)?);
        let is_close = matched.zip(metrics.last_log).is_some_and(|(matched, last)| {
            matched.leader_id == last.leader_id && matched.index + CAUGHT_UP_LAG >= last.index
        });
        is_close && self.peers.is_up(member.node)
    }

    /// Calls `notify` whenever the role, the leader or the membership has changed, until Raft stops.
    pub fn on_change<F: Fn()>(&self, notify: F) -> impl Future<Output = ()> + use<F> {
        let mut role = self.role.clone();
        async move {
            while role.changed().await.is_ok() {
                notify();
            }
        }
    }

    /// Why Raft has stopped, if it has.
    pub fn failure(&self) -> Option<String> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(ToString::to_string)
    }

    /// Proposes an operation in `term`, and returns the index of its entry once that is applied here. `guard` is
    /// dropped only when the outcome is known, even if the future is dropped first.
    pub async fn propose(&self, op: Op, term: Term, guard: impl Send + 'static) -> Result<u64, ReplicaError> {
        let (responder, outcome) = ProposalResponder::holding(guard);
        self.raft.write(op).with_leader(term).responder(responder).await.map_err(|_| ReplicaError::Redirect(None))?;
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
    pub async fn read_index(&self) -> Result<u64, ReplicaError> {
        let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        Ok(linearizer.map_err(|_| self.redirect())?.read_log_id().index())
    }

    /// Hands Raft a message from another member.
    pub fn deliver(&self, message: RaftRequest) -> impl Future<Output = Option<RaftResponse>> {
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
    pub async fn purge_up_to(&self, index: u64) {
        let _ = self.raft.trigger().snapshot().await;
        let _ = self.raft.trigger().purge_log(index).await;
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }
}
