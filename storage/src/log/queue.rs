//! Writes that wait to be committed. Those that a thread queues together, or while the log is busy, form a group.
//!
//! Each thread has a stripe of its own, so that cores do not contend. Writes in different stripes are in no order: none
//! of them has been acknowledged. Commands have the last stripe, so each follows all that was queued before it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SetOnce};

use crate::error::{Error, Result};
use crate::record::Record;
use crate::signal::Signal;
use crate::stripe::{Padded, STRIPES, own_stripe};

/// What a queued write takes beyond its bytes.
const WRITE_OVERHEAD: usize = 128;
const COMMAND_STRIPE: usize = STRIPES;

/// Identifies a group, and brings its result to all of its writers.
#[derive(Default)]
pub(crate) struct Ticket {
    stripe: usize,
    is_handed_over: AtomicBool,
    pub outcome: SetOnce<Result<()>>,
}

impl Ticket {
    /// Whether a writer may commit the group on its own thread: it holds no command, and has not been left to the
    /// commit thread.
    pub fn may_commit_inline(&self) -> bool {
        self.stripe != COMMAND_STRIPE && !self.is_handed_over.load(Relaxed)
    }
}

pub(crate) struct Group {
    pub records: Vec<Record>,
    /// The sum of the records' sizes.
    pub size: usize,
    guards: Vec<Box<dyn Send>>,
    permits: usize,
    ticket: Arc<Ticket>,
}

pub(crate) struct Queue {
    /// The group that is forming in each stripe, if any.
    stripes: [Padded<Mutex<Option<Group>>>; STRIPES + 1],
    /// Notified for the commit thread.
    pub arrival: Signal,
    /// One permit for each byte that may be queued or being committed. Closed with the queue.
    semaphore: Padded<Semaphore>,
    capacity: usize,
    is_closed: AtomicBool,
}

impl Queue {
    pub fn new(capacity: usize) -> Self {
        let (stripes, arrival, is_closed) = Default::default();
        Self { stripes, arrival, semaphore: Padded(Semaphore::new(capacity)), capacity, is_closed }
    }

    /// Waits for capacity, and adds the record to a group. From then on the write goes ahead, whatever becomes of its
    /// caller.
    pub async fn push(&self, record: Record, guard: Option<Box<dyn Send>>) -> Result<Arc<Ticket>> {
        let permits = (record.size() + WRITE_OVERHEAD).min(self.capacity);
        match self.semaphore.try_acquire_many(permits as u32) {
            Ok(permit) => permit.forget(),
            Err(_) => {
                self.arrival.notify();
                self.semaphore.acquire_many(permits as u32).await.map_err(|_| Error::closed())?.forget();
            }
        }

        let stripe = if matches!(record, Record::Command(_)) { COMMAND_STRIPE } else { own_stripe() };
        let mut forming = self.stripes[stripe].lock();
        if self.is_closed.load(Relaxed) {
            return Err(Error::closed());
        }
        let group = forming.get_or_insert_with(|| Group::in_stripe(stripe));
        group.size += record.size();
        group.permits += permits;
        group.records.push(record);
        group.guards.extend(guard);
        Ok(group.ticket.clone())
    }

    /// Leaves a group to the commit thread.
    pub fn hand_over(&self, ticket: &Ticket) {
        if !ticket.is_handed_over.swap(true, Relaxed) {
            self.arrival.notify();
        }
    }

    /// The group with this ticket, if it is still waiting and takes no more than `size`.
    pub fn take(&self, ticket: &Arc<Ticket>, size: usize) -> Option<Group> {
        self.stripes[ticket.stripe].lock().take_if(|group| Arc::ptr_eq(&group.ticket, ticket) && group.size <= size)
    }

    /// All groups that are waiting.
    pub fn take_all(&self) -> Vec<Group> {
        let commands = self.stripes[COMMAND_STRIPE].lock().take();
        self.stripes[..COMMAND_STRIPE].iter().filter_map(|stripe| stripe.lock().take()).chain(commands).collect()
    }

    /// Gives a group's writers its result, and frees its capacity.
    pub fn finish(&self, group: Group, result: Result<()>) {
        drop(group.guards);
        let _ = group.ticket.outcome.set(result);
        self.semaphore.add_permits(group.permits);
    }

    /// Refuses the writes that are waiting, and all later ones.
    pub fn close(&self) {
        self.semaphore.close();
        // The stripes' locks make the store visible to writers.
        self.is_closed.store(true, Relaxed);
        self.take_all().into_iter().for_each(|group| self.finish(group, Err(Error::closed())));
        self.arrival.notify();
    }
}

impl Group {
    fn in_stripe(stripe: usize) -> Self {
        let ticket = Arc::new(Ticket { stripe, ..Ticket::default() });
        Self { records: Vec::new(), size: 0, guards: Vec::new(), permits: 0, ticket }
    }
}
