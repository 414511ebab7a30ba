//! Latches on a leader, leased to a coordinator that reads a partition and then writes it.
//!
//! The reads need no ReadIndex round. A write is proposed in the term of its lease, so it commits only if this node led
//! throughout; and when nothing is written, a round afterwards shows the same.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::store::Latches;
use terrace_storage::{TableId, Token};
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use super::read_index::ReadIndex;
use crate::entry::Term;
use crate::message::ReplicaError;
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;

const LATCHES: usize = 512;
/// A lease that is not used for this long ends, since its coordinator may be dead.
const LIFETIME: Duration = Duration::from_secs(3);
/// Shorter than a lease's lifetime, so that the waiting requests of a dead coordinator do not each get a lease in turn.
pub(super) const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping a lease releases its latches.
pub struct LatchLease {
    pub term: Term,
    last_used: Instant,
    _latches: Vec<OwnedMutexGuard<()>>,
}

pub struct LatchLeases {
    log: Arc<RaftLog>,
    raft: Arc<RaftNode>,
    read_index: Arc<ReadIndex>,
    /// Made on first use, since most slices have no conditions or counters.
    latches: OnceLock<Latches>,
    granted: Mutex<Granted>,
}

struct Granted {
    by_id: BTreeMap<u64, LatchLease>,
    /// Starts at random, so that no id is valid after a restart.
    last_id: u64,
}

impl LatchLeases {
    pub(super) fn new(log: Arc<RaftLog>, raft: Arc<RaftNode>, read_index: Arc<ReadIndex>) -> Self {
        let granted = Granted { by_id: BTreeMap::new(), last_id: Uuid::new_v4().as_u64_pair().0 >> 1 };
        Self { log, raft, read_index, latches: OnceLock::new(), granted: granted.into() }
    }

    /// Latches these partitions, and returns the id of the lease.
    pub(super) async fn grant(&self, partitions: &[(TableId, Token)]) -> Result<u64, ReplicaError> {
        self.log.covers(partitions.iter().map(|&(_, token)| token)).then_some(()).ok_or(ReplicaError::Outdated)?;
        self.raft.wake_for_request().await;
        self.raft.leader_term().ok_or_else(|| self.raft.redirect())?;
        let lease = async {
            let _latches = self.latches.get_or_init(|| Latches::new(LATCHES)).acquire(partitions).await;
            let term = self.raft.leader_term()?;
            // Only then has this replica applied all that earlier leaders wrote.
            self.log.wait_applied_when(|applied| applied.term >= term).await;
            Some(LatchLease { term, last_used: Instant::now(), _latches })
        };
        let lease = timeout(ACQUIRE_TIMEOUT, lease).await.ok().flatten().ok_or_else(|| self.raft.redirect())?;
        let Granted { by_id, last_id } = &mut *self.granted.lock();
        *last_id += 1;
        by_id.insert(*last_id, lease);
        Ok(*last_id)
    }

    pub(super) fn renew(&self, id: u64) -> Result<(), ReplicaError> {
        self.raft.touch();
        let mut granted = self.granted.lock();
        granted.by_id.get_mut(&id).map(|lease| lease.last_used = Instant::now()).ok_or(ReplicaError::Outdated)
    }

    pub(super) fn take(&self, id: u64) -> Result<LatchLease, ReplicaError> {
        self.granted.lock().by_id.remove(&id).ok_or(ReplicaError::Outdated)
    }

    /// Ends a lease, and checks that this replica led throughout.
    pub(super) async fn confirm(&self, id: u64) -> Result<(), ReplicaError> {
        let term = self.take(id)?.term;
        self.read_index.wait().await?;
        if self.raft.leader_term() == Some(term) { Ok(()) } else { Err(ReplicaError::Outdated) }
    }

    pub fn release(&self, id: u64) {
        drop(self.take(id));
    }

    pub fn expire(&self) {
        self.granted.lock().by_id.retain(|_, lease| lease.last_used.elapsed() < LIFETIME);
    }
}
