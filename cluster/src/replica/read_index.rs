//! Makes sure that a replica has all that has been committed: Raft's ReadIndex.
//!
//! A *round* has the leader show, by a majority, that it still leads, and then waits for its index to be applied here.
//! One runs at a time, and all the reads that arrive meanwhile share the next.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use openraft::ReadPolicy;
use parking_lot::Mutex;
use terrace_storage::Timestamp;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Replica;
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::metrics::METRICS;
use crate::net::ConnectionKind;
use crate::raft_log::{Durability, READ_LEASE};

/// After this long, it is better to ask another replica.
const PATIENCE: Duration = Duration::from_secs(1);
const SYNC_PATIENCE: Duration = Duration::from_secs(5);

type Waiter = oneshot::Sender<Result<u64, ReplicaError>>;

pub struct Rounds {
    /// When the last round that succeeded began.
    proven: AtomicI64,
    /// The same for a round that left a mirror trusted, by a clock that neither steps nor stands still, in microseconds
    /// since its birth.
    trusted_at: AtomicI64,
    birth: Instant,
    /// Those who wait for the next round. It is `None` while no task runs rounds.
    waiting: Mutex<Option<Vec<Waiter>>>,
}

impl Rounds {
    pub fn new() -> Self {
        Self { proven: 0.into(), trusted_at: i64::MIN.into(), birth: Instant::now(), waiting: Mutex::default() }
    }

    #[inline]
    fn age(&self) -> i64 {
        self.birth.elapsed().as_micros() as i64
    }

    /// Whether it is a mirror that may serve a read at `ONE` as it is.
    #[inline]
    pub fn have_earned_trust(&self) -> bool {
        self.trusted_at.load(Acquire) > self.age() - READ_LEASE.as_micros() as i64
    }

    /// Whether the replica has all that was committed at this time.
    #[inline]
    pub fn have_proven(&self, time: Timestamp) -> bool {
        self.proven.load(Acquire) > time
    }
}

impl Replica {
    /// Waits until all that has been committed is applied here, and gives an index that covers it.
    pub async fn barrier(self: &Arc<Self>) -> Result<u64, ReplicaError> {
        let (waiter, outcome) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().run_rounds());
            Vec::new()
        };
        self.rounds.waiting.lock().get_or_insert_with(start).push(waiter);
        outcome.await.unwrap_or(Err(ReplicaError::Redirect(None)))
    }

    async fn run_rounds(self: Arc<Self>) {
        loop {
            let waiters = {
                let mut waiting = self.rounds.waiting.lock();
                let Some(waiters) = waiting.take().filter(|waiters| !waiters.is_empty()) else { return };
                *waiting = Some(Vec::new());
                waiters
            };
            let (start, age) = (self.log.store.now(), self.rounds.age());
            let outcome = timeout(PATIENCE, self.round()).await.unwrap_or_else(|_| Err(self.elsewhere()));
            if outcome.is_ok() {
                self.rounds.proven.store(start, Release);
                if self.is_mirror() && self.log.has_read_lease() {
                    self.rounds.trusted_at.store(age, Release);
                }
            }
            waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
        }
    }

    async fn round(&self) -> Result<u64, ReplicaError> {
        let (peers, leader) = (&self.transport.context.peers, self.leader().ok_or(ReplicaError::Redirect(None))?);
        METRICS.read_rounds.increment(1);
        let index = if let Some(index) = self.attested_index().await {
            index
        } else if leader == peers.own {
            let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
            linearizer.map_err(|_| self.elsewhere())?.read_log_id().index()
        } else {
            match peers
                .call::<ReplicaResult>(
                    leader,
                    ConnectionKind::Raft,
                    &Request::Replica(self.log.group, ReplicaRequest::ReadIndex),
                )
                .await
            {
                Ok(Ok(ReplicaResponse::Number(index))) => index,
                _ => return Err(self.elsewhere()),
            }
        };
        self.log.wait_applied(index).await;
        Ok(index)
    }

    /// Waits until an entry is applied, and would be at once after a power cut. A mirror serves nothing after a start
    /// until it has caught up, so it need not sync.
    pub(super) async fn apply_durably(&self, index: u64) -> Result<(), ReplicaError> {
        self.catch_up_to(index).await?;
        if !self.is_mirror() {
            let synced = self.log.store.log_writer.record(Vec::new(), None, Durability::Synced);
            timeout(SYNC_PATIENCE, synced).await.ok().and_then(Result::ok).ok_or(ReplicaError::Redirect(None))?;
        }
        Ok(())
    }

    pub async fn catch_up_to(&self, index: u64) -> Result<(), ReplicaError> {
        timeout(PATIENCE, self.log.wait_applied(index)).await.map_err(|_| ReplicaError::Redirect(None))
    }
}
