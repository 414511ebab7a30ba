//! Proposes operations on a leader, and bounds the bytes that wait for a majority.

use std::sync::Arc;

use terrace_storage::Database;
use terrace_storage::store::write_error;
use tokio::sync::Semaphore;

use super::latch_lease::LatchLeases;
use crate::entry::Op;
use crate::message::ReplicaError;
use crate::metrics::METRICS;
use crate::raft::RaftNode;

const MAX_PENDING_BYTES: usize = 8 << 20;
/// What a proposal counts for besides its own bytes.
const OVERHEAD: usize = 512;

pub struct Proposer {
    database: Database,
    raft: Arc<RaftNode>,
    leases: Arc<LatchLeases>,
    /// A permit for each byte of the proposals whose outcome is not known.
    budget: Arc<Semaphore>,
}

impl Proposer {
    pub(super) fn new(database: Database, raft: Arc<RaftNode>, leases: Arc<LatchLeases>) -> Self {
        Self { database, raft, leases, budget: Arc::new(Semaphore::new(MAX_PENDING_BYTES)) }
    }

    /// Returns the index of the operation's entry, once that is applied here. Under a lease, the operation commits only
    /// if no other leader has come between, and the latches are kept until its outcome is known.
    pub(super) async fn propose(&self, op: Op, lease: Option<u64>) -> Result<u64, ReplicaError> {
        let lease = lease.map(|lease| self.leases.take(lease)).transpose()?;
        let term = lease.as_ref().map(|lease| lease.term).or_else(|| self.raft.leader_term());
        let term = term.ok_or_else(|| self.raft.redirect())?;
        if let Op::Write { mutation, .. } = &op {
            self.database.admit(mutation).await.map_err(|error| ReplicaError::Failed(write_error(error).into()))?;
        }
        let permits =
            self.budget.clone().acquire_many_owned((op.size() + OVERHEAD).min(MAX_PENDING_BYTES) as u32).await;
        METRICS.proposals.increment(1);
        self.raft.propose(op, term, (permits, lease)).await
    }

    pub fn has_pending(&self) -> bool {
        self.budget.available_permits() < MAX_PENDING_BYTES
    }
}
