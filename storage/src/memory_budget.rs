//! The budget for what reads, flushes and compactions hold of SSTables and memtables: blocks as they are read,
//! decompressed and decoded, and the pieces merged from them.
//!
//! Each piece of work has one [`Reservation`], and each of its buffers a [`Charge`] on that.
//!
//! - A query that needs more than is free fails, drops all that it holds, waits its turn for a larger reservation, and
//!   starts again. So nothing waits for memory while it holds some, and there is no deadlock.
//! - A query that is the only one with a reservation may exceed the budget. So one that is larger than it still ends.
//! - Flushes and compactions cannot start again, and there are only a few. They never wait, and leave less to queries.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use crate::error::{AtPath, Result};
use crate::metrics::Metrics;

/// What any work may hold without being counted, so that small reads take no lock and never wait.
const UNCOUNTED: usize = 512 << 10;
/// Reservations are multiples of this.
const STEP: usize = 256 << 10;
/// How many times what it lacked a query waits for.
const GROWTH: usize = 3;

pub(crate) struct MemoryBudget {
    size: usize,
    state: Mutex<State>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct State {
    /// The bytes that queries have reserved.
    queries: usize,
    /// The bytes reserved by flushes, compactions and refills of the cache.
    background: usize,
    /// The queries that wait, in order, and for how many bytes.
    waiting: VecDeque<(usize, oneshot::Sender<Reservation>)>,
}

/// The part of the budget that one piece of work has, until it is dropped.
pub(crate) struct Reservation {
    budget: Option<Arc<MemoryBudget>>,
    is_query: bool,
    reserved: Cell<usize>,
    /// The sum of its charges.
    used: Cell<usize>,
    /// What the reservation would have had to reserve for a charge that was refused.
    shortfall: Cell<Option<usize>>,
}

/// The bytes of one buffer within a [`Reservation`], until it is dropped.
pub(crate) struct Charge<'a> {
    reservation: &'a Reservation,
    bytes: usize,
}

impl MemoryBudget {
    pub fn new(size: usize, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { size, state: Mutex::default(), metrics })
    }

    /// An empty reservation for a query, whose charges may be refused.
    pub fn for_query(self: &Arc<Self>) -> Reservation {
        Reservation::new(Some(self.clone()), true)
    }

    /// An empty reservation whose charges are never refused.
    pub fn for_background(self: &Arc<Self>) -> Reservation {
        Reservation::new(Some(self.clone()), false)
    }

    /// Waits for a reservation that leaves ample room for a query with this [`Reservation::shortfall`].
    pub async fn wait_for(self: &Arc<Self>, shortfall: usize) -> Reservation {
        self.metrics.read_memory_waits.increment(1);
        let (sender, granted) = oneshot::channel();
        {
            let mut state = self.state.lock();
            state.waiting.push_back((shortfall.saturating_mul(GROWTH).min(self.size), sender));
            self.grant(state);
        }
        granted.await.expect("a waiter is only removed to be answered")
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The bytes of all reservations.
    pub fn reserved(&self) -> usize {
        let state = self.state.lock();
        state.queries + state.background
    }

    /// Whether a query that has `held` bytes may have `more`.
    fn has_room(&self, state: &State, held: usize, more: usize) -> bool {
        state.queries == held || state.queries + state.background + more <= self.size
    }

    fn try_reserve(&self, reservation: &Reservation, more: usize) -> bool {
        let (mut state, held) = (self.state.lock(), reservation.reserved.get());
        if !reservation.is_query {
            state.background += more;
        } else if (held > 0 || state.waiting.is_empty()) && self.has_room(&state, held, more) {
            state.queries += more;
        } else {
            return false;
        }
        reservation.reserved.set(held + more);
        true
    }

    fn release(self: &Arc<Self>, reservation: &Reservation, bytes: usize) {
        let mut state = self.state.lock();
        *(if reservation.is_query { &mut state.queries } else { &mut state.background }) -= bytes;
        reservation.reserved.set(reservation.reserved.get() - bytes);
        self.grant(state);
    }

    /// Answers the first waiters, as far as there is room for them.
    fn grant(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        while let Some((bytes, sender)) = state.waiting.front()
            && (sender.is_closed() || self.has_room(&state, 0, *bytes))
            && let Some((bytes, sender)) = state.waiting.pop_front()
        {
            if !sender.is_closed() {
                let reservation = self.for_query();
                state.queries += bytes;
                reservation.reserved.set(bytes);
                // If the waiter has just gone, its reservation is dropped here, which takes the lock.
                MutexGuard::unlocked(&mut state, || drop(sender.send(reservation)));
            }
        }
    }
}

impl Reservation {
    fn new(budget: Option<Arc<MemoryBudget>>, is_query: bool) -> Self {
        Self { budget, is_query, reserved: 0.into(), used: 0.into(), shortfall: None.into() }
    }

    /// A reservation outside any budget, for offline tools, and for copies in RAM that a thread makes and uses without
    /// waiting.
    pub fn unlimited() -> Self {
        Self::new(None, false)
    }

    pub fn charge(&self) -> Charge<'_> {
        Charge { reservation: self, bytes: 0 }
    }

    /// If a charge has been refused, how many bytes that would have taken.
    pub fn shortfall(&self) -> Option<usize> {
        self.shortfall.get()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(budget) = self.budget.as_ref().filter(|_| self.reserved.get() > 0) {
            budget.release(self, self.reserved.get());
        }
    }
}

impl Charge<'_> {
    /// Changes the charge's size. Growth can fail, and the work must then end: see [`Reservation::shortfall`].
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            self.reserve(self.reservation.used.get() + bytes - self.bytes)?;
            self.reservation.used.update(|used| used + bytes - self.bytes);
            self.bytes = bytes;
        } else {
            self.shrink_to(bytes);
        }
        Ok(())
    }

    /// A query keeps what it has reserved until it ends, so that it is not refused what it had before.
    pub fn shrink_to(&mut self, bytes: usize) {
        let (reservation, freed) = (self.reservation, self.bytes.saturating_sub(bytes));
        reservation.used.update(|used| used - freed);
        self.bytes -= freed;
        let spare = reservation.reserved.get().saturating_sub(reservation.used.get());
        if let Some(budget) = reservation.budget.as_ref().filter(|_| !reservation.is_query && spare >= STEP) {
            budget.release(reservation, spare - spare % STEP);
        }
    }

    /// Whether the work's other buffers take so much that this one should not be kept for later.
    pub fn is_memory_short(&self) -> bool {
        self.reservation
            .budget
            .as_ref()
            .is_some_and(|budget| self.reservation.used.get() - self.bytes > budget.size / 8)
    }

    #[inline]
    fn reserve(&self, used: usize) -> Result<()> {
        let (reservation, needed) = (self.reservation, used.saturating_sub(UNCOUNTED).next_multiple_of(STEP));
        let more = needed.saturating_sub(reservation.reserved.get());
        if more == 0 || reservation.budget.as_ref().is_none_or(|budget| budget.try_reserve(reservation, more)) {
            return Ok(());
        }
        reservation.shortfall.set(Some(needed));
        Err(ErrorKind::OutOfMemory.into()).at(Path::new("the budget for reads"))
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::{Pin, pin};
    use std::task::{Context, Poll, Waker};

    use super::*;

    const MIB: usize = 1 << 20;

    fn budget() -> Arc<MemoryBudget> {
        MemoryBudget::new(16 * MIB, Arc::new(Metrics::register()))
    }

    fn holding(reservation: Reservation, bytes: usize) -> Reservation {
        let mut charge = reservation.charge();
        charge.resize(bytes).unwrap();
        std::mem::forget(charge);
        reservation
    }

    fn poll(wait: Pin<&mut impl Future<Output = Reservation>>) -> Option<Reservation> {
        match wait.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(reservation) => Some(reservation),
            Poll::Pending => None,
        }
    }

    #[test]
    fn a_query_may_exceed_the_budget_only_alone_and_small_ones_go_on_beside_it() {
        let budget = budget();
        let (large, other) = (holding(budget.for_query(), 100 * MIB), budget.for_query());
        assert!(other.charge().resize(UNCOUNTED).is_ok() && other.shortfall().is_none());
        assert!(other.charge().resize(MIB).is_err() && other.shortfall().is_some());
        drop(large);
        assert_eq!(budget.reserved(), 0);
    }

    #[test]
    fn waiters_are_served_in_order_and_one_that_leaves_holds_up_no_other() {
        let budget = budget();
        let holder = holding(budget.for_query(), 8 * MIB);
        let mut leaver = Box::pin(budget.wait_for(4 * MIB));
        let (mut large, mut small) = (pin!(budget.wait_for(100 * MIB)), pin!(budget.wait_for(MIB)));
        assert!(poll(leaver.as_mut()).is_none() && poll(large.as_mut()).is_none() && poll(small.as_mut()).is_none());
        assert!(budget.for_query().charge().resize(MIB).is_err(), "a newcomer does not pass them");
        drop((leaver, holder));
        let granted = poll(large).unwrap();
        assert!(poll(small.as_mut()).is_none());
        drop(granted);
        assert!(poll(small).is_some());
        assert_eq!(budget.reserved(), 0);
    }

    #[test]
    fn background_work_is_never_refused_and_leaves_room_for_one_query() {
        let budget = budget();
        let (first, background) = (holding(budget.for_query(), MIB), budget.for_background());
        let mut charge = background.charge();
        charge.resize(100 * MIB).unwrap();
        let mut second = pin!(budget.wait_for(MIB));
        assert!(poll(second.as_mut()).is_none());
        drop(first);
        assert!(poll(second).is_some());
        drop(charge);
        assert_eq!(budget.reserved(), 0);
    }
}
