//! Has an op committed.

use openraft::errors::ClientWriteError;
use terrace_cql::failed_write;

use super::Replica;
use crate::entry::{ApplyResult, Op};
use crate::message::ReplicaError;
use crate::metrics::METRICS;
use crate::raft::ProposalResponder;

/// The bytes that may wait for a majority.
pub const ROOM: usize = 8 << 20;
/// What a proposal takes of that besides its own.
const OVERHEAD: usize = 512;

impl Replica {
    /// Gives the index of its entry, once that has been applied here. Under a lease, it counts only if no other leader
    /// has come between, and the latches are kept until its outcome is known.
    pub(super) async fn propose(&self, op: Op, lease: Option<u64>) -> Result<u64, ReplicaError> {
        let lease = lease.map(|lease| self.leases.take(lease)).transpose()?;
        let term = lease.as_ref().map(|lease| lease.term).or_else(|| self.term()).ok_or_else(|| self.elsewhere())?;
        if matches!(op, Op::Write { .. }) {
            self.log.store.database.check_room().map_err(|error| ReplicaError::Failed(failed_write(error).into()))?;
        }
        let room = self.room.clone().acquire_many_owned((op.size() + OVERHEAD).min(ROOM) as u32).await;
        let (reply, outcome) = ProposalResponder::holding((room, lease));
        METRICS.proposals.increment(1);
        self.raft.write(op).with_leader(term).responder(reply).await.map_err(|_| ReplicaError::Redirect(None))?;
        match outcome.await {
            Ok(Ok(applied)) if applied.data == ApplyResult::Applied => Ok(applied.log_id.index),
            Ok(Ok(_)) => Err(ReplicaError::Outdated),
            Ok(Err(ClientWriteError::ForwardToLeader(other))) => {
                Err(ReplicaError::Redirect(other.leader_id.map(|replica_id| replica_id.node)))
            }
            _ => Err(ReplicaError::InDoubt),
        }
    }
}
