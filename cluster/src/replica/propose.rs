//! Has an op committed.

use openraft::errors::ClientWriteError;
use terrace_cql::failed_write;

use super::Replica;
use crate::entry::{Op, Verdict};
use crate::message::Miss;
use crate::metrics::METRICS;
use crate::raft::Reply;

/// The bytes that may wait for a majority.
pub const ROOM: usize = 8 << 20;
/// What a proposal takes of that besides its own.
const OVERHEAD: usize = 512;

impl Replica {
    /// Gives the index of its entry, once that has been applied here. Under a lease, it counts only if no other leader
    /// has come between, and the latches are kept until its outcome is known.
    pub(super) async fn propose(&self, op: Op, lease: Option<u64>) -> Result<u64, Miss> {
        let lease = lease.map(|lease| self.leases.take(lease)).transpose()?;
        let term = lease.as_ref().map(|lease| lease.term).or_else(|| self.term()).ok_or_else(|| self.elsewhere())?;
        if matches!(op, Op::Write { .. }) {
            self.book.depot.database.check_room().map_err(|error| Miss::Failed(failed_write(error).into()))?;
        }
        let room = self.room.clone().acquire_many_owned((op.size() + OVERHEAD).min(ROOM) as u32).await;
        let (reply, outcome) = Reply::holding((room, lease));
        METRICS.proposals.increment(1);
        self.raft.write(op).with_leader(term).responder(reply).await.map_err(|_| Miss::Elsewhere(None))?;
        match outcome.await {
            Ok(Ok(applied)) if applied.data == Verdict::Done => Ok(applied.log_id.index),
            Ok(Ok(_)) => Err(Miss::Outdated),
            Ok(Err(ClientWriteError::ForwardToLeader(other))) => {
                Err(Miss::Elsewhere(other.leader_id.map(|seat| seat.node)))
            }
            _ => Err(Miss::InDoubt),
        }
    }
}
