//! Latches on a leader, held for a coordinator that reads a partition and then writes it.
//!
//! The reads need no round of their own. A write is proposed in the term of its lease, so it commits only if this node
//! led throughout; and when nothing is written, a round afterwards shows the same.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_cql::Latches;
use terrace_storage::{TableId, Token};
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use uuid::Uuid;

use super::Replica;
use crate::entry::Term;
use crate::message::ReplicaError;

const LATCHES: usize = 512;
/// A lease that is not used for this long ends, since its coordinator may be dead.
const LIFETIME: Duration = Duration::from_secs(3);
/// A waiter gives up sooner, so that those of a dead coordinator do not each take their turn.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Lease {
    pub term: Term,
    used: Instant,
    _latches: Vec<OwnedMutexGuard<()>>,
}

pub struct Leases {
    latches: Latches,
    /// By number; and the last number, which starts at random so that none outlives a restart.
    held: Mutex<(BTreeMap<u64, Lease>, u64)>,
}

impl Leases {
    pub fn new() -> Self {
        Self {
            latches: Latches::new(LATCHES),
            held: Mutex::new((BTreeMap::new(), Uuid::new_v4().as_u64_pair().0 >> 1)),
        }
    }

    pub fn take(&self, number: u64) -> Result<Lease, ReplicaError> {
        self.held.lock().0.remove(&number).ok_or(ReplicaError::Outdated)
    }

    pub fn renew(&self, number: u64) -> Result<(), ReplicaError> {
        self.held.lock().0.get_mut(&number).map(|lease| lease.used = Instant::now()).ok_or(ReplicaError::Outdated)
    }
}

impl Replica {
    pub(super) async fn latch(&self, partitions: &[(TableId, Token)]) -> Result<u64, ReplicaError> {
        self.term().ok_or_else(|| self.elsewhere())?;
        let lease = async {
            let _latches = self.leases.latches.acquire(partitions).await;
            let term = self.term()?;
            // Only then has it applied all that earlier leaders wrote.
            self.log.wait_applied_when(|applied| applied.term >= term).await;
            Some(Lease { term, used: Instant::now(), _latches })
        };
        let lease = timeout(PATIENCE, lease).await.ok().flatten().ok_or_else(|| self.elsewhere())?;
        let (held, last) = &mut *self.leases.held.lock();
        *last += 1;
        held.insert(*last, lease);
        Ok(*last)
    }

    pub(super) async fn confirm(self: &Arc<Self>, lease: u64) -> Result<(), ReplicaError> {
        let term = self.leases.take(lease)?.term;
        self.barrier().await?;
        if self.term() == Some(term) { Ok(()) } else { Err(ReplicaError::Outdated) }
    }

    pub fn release(&self, lease: u64) {
        drop(self.leases.take(lease));
    }

    pub fn expire_leases(&self) {
        self.leases.held.lock().0.retain(|_, lease| lease.used.elapsed() < LIFETIME);
    }
}
