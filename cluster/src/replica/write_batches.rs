//! Joins the plain writes that reach a leader while one of its entries is under way, so that they share the next.
//!
//! Raft's work is mostly for each entry and not for each byte.

use std::sync::Arc;

use parking_lot::Mutex;
use terrace_storage::Mutation;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::entry::Term;
use crate::message::ReplicaError;

/// No write joins a batch that would then have more bytes.
const MAX_BYTES: usize = 64 << 10;

/// The index of a write's entry.
pub type Outcome = Result<u64, ReplicaError>;

/// Who is told a write's outcome, and its share of the proposer's budget.
pub type Waiter = (oneshot::Sender<Outcome>, OwnedSemaphorePermit);

/// Writes that become one entry.
pub struct WriteBatch {
    pub mutation: Arc<Mutation>,
    pub schema: u64,
    pub term: Term,
    waiters: Vec<Waiter>,
}

impl WriteBatch {
    pub fn end(self, outcome: &Outcome) {
        self.waiters.into_iter().for_each(|(waiter, _)| drop(waiter.send(outcome.clone())));
    }
}

#[derive(Default)]
pub struct WriteBatches(Mutex<State>);

#[derive(Default)]
struct State {
    /// The batches of earlier terms hold up none of this one.
    term: Term,
    under_way: usize,
    next: Option<WriteBatch>,
}

impl WriteBatches {
    /// Returns a batch if one is to be proposed now: the write's own if none is under way, or else one that is full. The
    /// caller reports its end with [`WriteBatches::finish`].
    pub fn add(&self, mutation: Arc<Mutation>, schema: u64, term: Term, waiter: Waiter) -> Option<WriteBatch> {
        let mut state = self.0.lock();
        if term != state.term {
            let outdated = std::mem::replace(&mut *state, State { term, ..State::default() }).next;
            outdated.into_iter().for_each(|batch| batch.end(&Err(ReplicaError::Redirect(None))));
        }
        let has_room = |next: &&mut WriteBatch| {
            next.schema == schema && next.mutation.encoded().len() + mutation.encoded().len() <= MAX_BYTES
        };
        if let Some(next) = state.next.as_mut().filter(has_room) {
            Arc::make_mut(&mut next.mutation).append(&mutation);
            next.waiters.push(waiter);
            return None;
        }
        let new = WriteBatch { mutation, schema, term, waiters: vec![waiter] };
        let due = if state.under_way == 0 { Some(new) } else { state.next.replace(new) };
        state.under_way += usize::from(due.is_some());
        due
    }

    /// Returns the batch that is to be proposed in place of one of this term that has ended.
    pub fn finish(&self, term: Term) -> Option<WriteBatch> {
        let mut state = Some(self.0.lock()).filter(|state| state.term == term)?;
        let next = state.next.take();
        state.under_way = state.under_way.saturating_sub(next.is_none().into());
        next
    }
}
