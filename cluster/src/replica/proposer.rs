//! Proposes operations on a leader, and bounds the bytes that wait for a majority.
//!
//! A write's entry names the *fence* that the leader had applied: it has the updates of all views up to that one. If a later
//! fence gets into the log first, the write is rejected and its coordinator sends it again.

use std::sync::Arc;

use terrace_storage::store::{ViewRules, WriteOptions, write_error};
use terrace_storage::{Mutation, TableId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

use super::latch_lease::{ACQUIRE_TIMEOUT, LatchLease, LatchLeases};
use super::view_updates::{Step, ViewDeriver};
use super::write_batches::{Outcome, WriteBatch, WriteBatches};
use crate::engine_handle::EngineHandle;
use crate::entry::{Op, Term};
use crate::message::{ReplicaError, ReplicaResponse, ReplicaResult};
use crate::metrics::METRICS;
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;

const MAX_PENDING_BYTES: usize = 8 << 20;
/// What a proposal counts for besides its own bytes.
const OVERHEAD: usize = 512;

pub struct Proposer {
    log: Arc<RaftLog>,
    raft: Arc<RaftNode>,
    leases: Arc<LatchLeases>,
    engine: Arc<EngineHandle>,
    views: ViewDeriver,
    batches: WriteBatches,
    /// A permit for each byte of the proposals whose outcome is not known.
    budget: Arc<Semaphore>,
}

impl Proposer {
    pub(super) fn new(
        log: Arc<RaftLog>,
        raft: Arc<RaftNode>,
        leases: Arc<LatchLeases>,
        engine: Arc<EngineHandle>,
    ) -> Self {
        let (views, budget) = (ViewDeriver::new(log.clone()), Arc::new(Semaphore::new(MAX_PENDING_BYTES)));
        Self { log, raft, leases, engine, views, batches: WriteBatches::default(), budget }
    }

    /// Returns the index of the operation's entry, once that is applied here. Under a lease, the operation commits only
    /// if no other leader has come between, and the latches are kept until its outcome is known.
    pub(super) async fn propose(self: &Arc<Self>, op: Op, lease: Option<u64>) -> ReplicaResult {
        let lease = lease.map(|lease| self.leases.take(lease)).transpose()?;
        if matches!(&op, Op::Write { mutation, .. } if !self.log.covers_write(mutation)) {
            return Err(ReplicaError::Outdated);
        }
        self.raft.wake_for_request().await;
        let term = lease.as_ref().map(|lease| lease.term).or_else(|| self.raft.leader_term());
        let term = term.ok_or_else(|| self.raft.redirect())?;
        let op = match op {
            Op::Write { mutation, schema } if schema != WriteOptions::ENTRIES.schema => {
                let fence = self.log.with_hard_state(|state| state.fence);
                let rules = self.engine.get().map_err(|_| ReplicaError::Redirect(None))?.view_rules();
                if fence.is_some_and(|view| rules.next_table_id() <= view.0) {
                    return Err(ReplicaError::Outdated);
                } else if rules.affected_by(&mutation).is_some() {
                    return Box::pin(self.propose_with_views(&mutation, &**rules, fence, term, lease)).await;
                }
                Op::Write { mutation, schema: after(fence) }
            }
            op => op,
        };
        let index = match op {
            Op::Write { mutation, schema } if lease.is_none() => self.submit_in_batch(mutation, schema, term).await,
            op => Box::pin(self.submit(op, term, lease)).await,
        };
        index.map(ReplicaResponse::Number)
    }

    async fn submit_in_batch(self: &Arc<Self>, mutation: Arc<Mutation>, schema: u64, term: Term) -> Outcome {
        let permits = self.admit(Some(&mutation), mutation.encoded().len()).await?;
        let (waiter, outcome) = oneshot::channel();
        if let Some(batch) = self.batches.add(mutation, schema, term, (waiter, permits)) {
            tokio::spawn(self.clone().propose_batches(batch));
        }
        outcome.await.unwrap_or(Err(ReplicaError::InDoubt))
    }

    /// Runs as a task, since the callers may give up.
    async fn propose_batches(self: Arc<Self>, first: WriteBatch) {
        let mut next = Some(first);
        while let Some(batch) = next {
            METRICS.proposals.increment(1);
            let (op, term) = (Op::Write { mutation: batch.mutation.clone(), schema: batch.schema }, batch.term);
            batch.end(&self.raft.propose(op, term, ()).await);
            next = self.batches.finish(term);
        }
    }

    async fn propose_with_views(
        &self,
        write: &Mutation,
        rules: &dyn ViewRules,
        mut fence: Option<TableId>,
        term: Term,
        lease: Option<LatchLease>,
    ) -> ReplicaResult {
        let affected = rules.affected_by(write).ok_or(ReplicaError::Outdated)?;
        if fence < Some(affected.newest_view) {
            // The write itself is not in the log, whatever becomes of the fence.
            let fenced = self.submit(Op::Fence(affected.newest_view), term, ()).await;
            fence = fenced.map(|_| Some(affected.newest_view)).map_err(|_| self.raft.redirect())?;
        }
        let latches = timeout(ACQUIRE_TIMEOUT, self.views.latch(&affected.partitions, term)).await;
        let guard = Arc::new((latches.map_err(|_| self.raft.redirect())?, lease));
        let mut has_begun = false;
        loop {
            let step = async {
                let Step { mutation, updates, is_last } = self.views.derive(write, rules, term).await?;
                let op = Op::Write { mutation: mutation.into(), schema: after(fence) };
                Ok((self.submit(op, term, guard.clone()).await?, updates, is_last))
            };
            match step.await {
                Ok((index, None, true)) => return Ok(ReplicaResponse::Number(index)),
                Ok((index, Some(updates), true)) => return Ok(ReplicaResponse::Derived(index, updates)),
                // The view updates of an earlier part are left to be replayed.
                Ok(_) => has_begun = true,
                Err(error) => return Err(if has_begun { ReplicaError::InDoubt } else { error }),
            }
        }
    }

    /// `guard` is kept until the outcome is known.
    async fn submit(&self, op: Op, term: Term, guard: impl Send + 'static) -> Result<u64, ReplicaError> {
        let write = if let Op::Write { mutation, .. } = &op { Some(&**mutation) } else { None };
        let permits = self.admit(write, op.size()).await?;
        METRICS.proposals.increment(1);
        self.raft.propose(op, term, (permits, guard)).await
    }

    /// Waits until storage takes the write, and the budget has room for so many bytes.
    async fn admit(&self, write: Option<&Mutation>, size: usize) -> Result<OwnedSemaphorePermit, ReplicaError> {
        if let Some(mutation) = write {
            let admitted = self.log.store.database.admit(mutation).await;
            admitted.map_err(|error| ReplicaError::Failed(write_error(error).into()))?;
        }
        let permits = self.budget.clone().acquire_many_owned((size + OVERHEAD).min(MAX_PENDING_BYTES) as u32).await;
        permits.map_err(|_| ReplicaError::Redirect(None))
    }

    pub fn has_pending(&self) -> bool {
        self.budget.available_permits() < MAX_PENDING_BYTES
    }
}

/// The `schema` of a write that knows of the views up to a fence.
fn after(fence: Option<TableId>) -> u64 {
    fence.map_or(0, |view| view.0 + 1)
}
