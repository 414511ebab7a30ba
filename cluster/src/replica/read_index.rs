//! Raft's ReadIndex: makes sure that a replica has applied all that has been committed.
//!
//! A *round* has a majority confirm the leader, and then waits for the leader's index to be applied here. One round
//! runs at a time, and all the reads that arrive meanwhile share the next.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::Timestamp;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::{idle_check, term_check};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::metrics::METRICS;
use crate::net::ConnectionKind;
use crate::raft::RaftNode;
use crate::raft_log::{READ_LEASE, RaftLog};

/// After this long, it is better to ask another replica.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
const QUICK_ROUND: Duration = Duration::from_millis(20);

type Waiter = oneshot::Sender<Result<u64, ReplicaError>>;

pub struct ReadIndex {
    log: Arc<RaftLog>,
    raft: Arc<RaftNode>,
    /// When the last successful round began.
    current_as_of: AtomicI64,
    /// When the last round that renewed a mirror's read lease began, in microseconds since `created`. That clock
    /// neither steps nor stands still.
    lease_start: AtomicI64,
    created: Instant,
    /// Whether the last round succeeded quickly. It is false while one has been running for long.
    is_quick: AtomicBool,
    /// The reads that wait for the next round. `None` while no task runs rounds.
    waiting: Mutex<Option<Vec<Waiter>>>,
}

impl ReadIndex {
    pub(super) fn new(log: Arc<RaftLog>, raft: Arc<RaftNode>) -> Self {
        let (current_as_of, lease_start) = (0.into(), i64::MIN.into());
        Self {
            log,
            raft,
            current_as_of,
            lease_start,
            created: Instant::now(),
            is_quick: false.into(),
            waiting: Mutex::default(),
        }
    }

    #[inline]
    fn age(&self) -> i64 {
        self.created.elapsed().as_micros() as i64
    }

    /// Whether the replica is a mirror that may serve a read at `ONE` without a round.
    #[inline]
    pub(super) fn has_read_lease(&self) -> bool {
        self.lease_start.load(Acquire) > self.age() - READ_LEASE.as_micros() as i64
    }

    /// Whether the replica is known to have all that was committed at this time.
    #[inline]
    pub(super) fn is_current_as_of(&self, time: Timestamp) -> bool {
        self.current_as_of.load(Acquire) > time
    }

    #[inline]
    pub fn is_quick(&self) -> bool {
        self.is_quick.load(Relaxed)
    }

    /// Waits until all that has been committed is applied here, and returns an index that covers it.
    pub async fn wait(self: &Arc<Self>) -> Result<u64, ReplicaError> {
        let (waiter, outcome) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().run_rounds());
            Vec::new()
        };
        self.waiting.lock().get_or_insert_with(start).push(waiter);
        outcome.await.unwrap_or(Err(ReplicaError::Redirect(None)))
    }

    async fn run_rounds(self: Arc<Self>) {
        loop {
            let waiters = {
                let mut waiting = self.waiting.lock();
                let Some(waiters) = waiting.take().filter(|waiters| !waiters.is_empty()) else { return };
                *waiting = Some(Vec::new());
                waiters
            };
            let (start, age) = (self.log.store.now(), self.age());
            let mut round = pin!(self.round());
            let quick = timeout(QUICK_ROUND, &mut round).await;
            self.is_quick.store(matches!(quick, Ok(Ok(_))), Relaxed);
            let outcome = match quick {
                Ok(outcome) => outcome,
                Err(_) => timeout(ROUND_TIMEOUT, round).await.unwrap_or_else(|_| Err(self.raft.redirect())),
            };
            if outcome.is_ok() {
                self.current_as_of.store(start, Release);
                if self.log.is_mirror() && self.log.grants_own_read_lease() {
                    self.lease_start.store(age, Release);
                }
            }
            waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
        }
    }

    async fn round(&self) -> Result<u64, ReplicaError> {
        let peers = &self.raft.transport.peers;
        METRICS.read_rounds.increment(1);
        if !self.raft.is_awake()
            && let Some(index) = Box::pin(idle_check::read_index(&self.log, peers)).await
        {
            return Ok(index);
        }
        self.raft.wake_for_request().await;
        let leader = self.raft.leader().ok_or_else(|| self.raft.redirect())?;
        let index = if let Some(index) = term_check::read_index(&self.log, &self.raft).await {
            index
        } else if leader == peers.own_id {
            let instance = self.raft.instance().ok_or(ReplicaError::Redirect(None))?;
            Box::pin(instance.read_index()).await.ok_or_else(|| self.raft.redirect())?
        } else {
            let request = Request::Replica(self.log.group, ReplicaRequest::ReadIndex);
            match peers.call::<ReplicaResult>(leader, ConnectionKind::Raft, &request).await {
                Ok(Ok(ReplicaResponse::Number(index))) => index,
                _ => return Err(self.raft.redirect()),
            }
        };
        self.log.wait_applied(index).await;
        Ok(index)
    }
}
