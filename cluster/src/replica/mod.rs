//! This node's member of one group.
//!
//! - Any replica can `query` its rows, after a `barrier` if they must be current, for which the members `attest`.
//!   It `receive`s Raft's messages, checks them for `divergence`, and keeps track of its `lag`.
//! - A leader can `propose`, gives out each `lease` on latches, and sends through its `outlet`.
//! - `warmth` is its part in read hints. One on an SSD node is a `mirror`.
//! - `control` is how upkeep steers it, and the `site` is what all replicas of a node share.

mod context;
mod control;
mod divergence;
mod lag;
mod latch_lease;
mod mirror;
mod proposer;
mod read_index;
mod reader;
mod snapshot_receiver;
mod term_check;
mod transport;
mod warmth;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub use context::ReplicaContext;
pub use control::Change;
use divergence::Divergence;
use lag::Lag;
use latch_lease::Leases;
use openraft::ServerState;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias;
use read_index::Rounds;
pub use term_check::TermConfirmation;
use terrace_storage::Area;
use tokio::sync::{Mutex, Semaphore};
pub use transport::Transport;

use crate::entry::Term;
use crate::hints::{HintBuffer, HitSampler};
use crate::ids::{NodeId, ReplicaId};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult};
use crate::raft::{self, LogStorage, NetworkFactory, Raft, StateMachine, Types};
use crate::raft_log::RaftLog;
use crate::{Error, Result};

pub struct Replica {
    pub log: Arc<RaftLog>,
    pub transport: Arc<Transport>,
    raft: Raft,
    role: alias::WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    rounds: Rounds,
    leases: Leases,
    lag: Lag,
    /// Its reads, for hints.
    buffer: parking_lot::Mutex<HintBuffer>,
    sieve: HitSampler,
    /// Room for proposals whose outcome is not known.
    room: Arc<Semaphore>,
    /// The area that a snapshot is arriving in.
    staging: Mutex<Option<Area>>,
    /// Set once its log is known not to fit its leader's. The node then stops.
    divergence: OnceLock<Divergence>,
    /// Whether a task of upkeep is busy with its members.
    pub is_tended: AtomicBool,
}

impl Replica {
    pub async fn start(log: Arc<RaftLog>, context: Arc<ReplicaContext>) -> Result<Arc<Self>> {
        let transport = Arc::new(Transport::new(log.clone(), context));
        let (network, storage, machine) =
            (NetworkFactory(transport.clone()), LogStorage(log.clone()), StateMachine::new(log.clone()));
        let raft = Raft::new(log.replica_id, raft::config(), network, storage, machine).await;
        let raft = raft.map_err(|error| Error::Failed(format!("a replica cannot start: {error}")))?;
        Ok(Arc::new(Self {
            log,
            transport,
            role: raft.server_metrics(),
            raft,
            rounds: Rounds::new(),
            leases: Leases::new(),
            lag: Lag::new(),
            buffer: Default::default(),
            sieve: HitSampler::default(),
            room: Arc::new(Semaphore::new(proposer::ROOM)),
            staging: Mutex::default(),
            divergence: OnceLock::new(),
            is_tended: AtomicBool::default(),
        }))
    }

    /// Its term, if it takes itself for the leader. Another may have been elected meanwhile.
    #[inline]
    pub fn term(&self) -> Option<Term> {
        let role = self.role.borrow_watched();
        (role.state == ServerState::Leader).then(|| role.vote.leader_id.into())
    }

    /// The leader that it last heard of, if that node is up.
    pub fn leader(&self) -> Option<NodeId> {
        let role = self.role.borrow_watched();
        let is_live = |leader: &ReplicaId| match *leader == self.log.replica_id {
            true => role.state == ServerState::Leader,
            false => self.transport.context.peers.is_up(leader.node),
        };
        role.current_leader.filter(is_live).map(|leader| leader.node)
    }

    fn elsewhere(&self) -> ReplicaError {
        ReplicaError::Redirect(self.leader())
    }

    pub async fn answer(self: &Arc<Self>, ask: ReplicaRequest) -> ReplicaResult {
        match ask {
            ReplicaRequest::Propose(op, lease) => Box::pin(self.propose(op, lease)).await.map(ReplicaResponse::Number),
            ReplicaRequest::Query(query, freshness) => self.query(query, freshness).await,
            ReplicaRequest::ReadIndex if self.term().is_some() => self.barrier().await.map(ReplicaResponse::Number),
            ReplicaRequest::ReadIndex | ReplicaRequest::ForceSoleVoter => Err(self.elsewhere()),
            ReplicaRequest::Latch(partitions) => Box::pin(self.latch(&partitions)).await.map(ReplicaResponse::Number),
            ReplicaRequest::ConfirmLease(lease) => self.confirm(lease).await.map(|()| ReplicaResponse::Done),
            ReplicaRequest::ReleaseLease(lease) => self.leases.take(lease).map(|_| ReplicaResponse::Done),
            ReplicaRequest::WaitApplied(index) => self
                .apply_durably(index)
                .await
                .map(|()| ReplicaResponse::ReadLeaseHolders(self.log.read_lease_holders())),
            ReplicaRequest::ConfirmTerm => {
                self.attest().map(ReplicaResponse::TermConfirmation).ok_or(ReplicaError::Redirect(None))
            }
            ReplicaRequest::IsWarm => {
                self.is_warm().then_some(ReplicaResponse::Done).ok_or(ReplicaError::Redirect(None))
            }
            ReplicaRequest::Inspect => Ok(ReplicaResponse::Log(self.log.hard_state().last, self.membership())),
        }
    }
}
