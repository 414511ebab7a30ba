//! A memory budget that requests share.
//!
//! Each connection is one task. A task with one waiting request queues directly. All tasks with several share one place
//! in the queue, so however many requests they pipeline, they delay the others by only one.
//!
//! Only a request that holds no memory may wait for some, so requests cannot deadlock. A request that needs more than
//! the whole budget gets all of it.

use std::collections::hash_map::{Entry, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::task;

/// The bytes that one permit stands for.
const UNIT: usize = 1 << 10;
/// With this many requests waiting, a task should have no more than two.
const LONG_QUEUE: usize = 256;

/// A number of bytes to hand out.
pub struct Budget {
    free: Arc<Semaphore>,
    total: AtomicUsize,
    waiting: AtomicUsize,
    /// For each waiting task: how many of its requests wait, and their queue.
    tasks: Mutex<HashMap<Option<task::Id>, Waiters>>,
    /// Held by the one task with several waiting requests that is queued at `free`.
    shared_place: tokio::sync::Mutex<()>,
}

type Waiters = (usize, Arc<TaskQueue>);

#[derive(Default)]
struct TaskQueue {
    /// Held by the task's first request.
    turn: tokio::sync::Mutex<()>,
    /// Notified when a request joins another.
    joined: Notify,
}

/// Bytes reserved from a [`Budget`]. Dropping the reservation returns them.
#[derive(Debug, Default)]
pub struct Reservation(Option<OwnedSemaphorePermit>);

/// Counts a waiter, however its wait ends.
struct Waiter<'a> {
    budget: &'a Budget,
    task: Option<task::Id>,
    queue: Arc<TaskQueue>,
}

impl Budget {
    /// A budget of this many bytes.
    pub fn new(bytes: usize) -> Self {
        let total = bytes.div_ceil(UNIT).min(u32::MAX as usize);
        let (tasks, shared_place) = Default::default();
        Self {
            free: Arc::new(Semaphore::new(total)),
            total: total.into(),
            waiting: AtomicUsize::new(0),
            tasks,
            shared_place,
        }
    }

    /// Changes the size. What is lacking for a smaller one is taken as it is returned, by a task of the runtime.
    pub fn resize(&self, bytes: usize) {
        let total = bytes.div_ceil(UNIT).min(u32::MAX as usize);
        let before = self.total.swap(total, Relaxed);
        self.free.add_permits(total.saturating_sub(before));
        if total < before {
            // It queues behind the waiters that were sized by the old total.
            let excess = self.free.clone().acquire_many_owned((before - total) as u32);
            tokio::spawn(async { excess.await.map(OwnedSemaphorePermit::forget) });
        }
    }

    /// Waits for a reservation of this many bytes.
    pub async fn take(&self, bytes: usize) -> Reservation {
        let mut reservation = Reservation::default();
        if self.try_grow(&mut reservation, bytes) {
            return reservation;
        }
        let waiter = Waiter::new(self);
        let acquire = || self.free.clone().acquire_many_owned(self.permits(bytes) as u32);
        let _turn = waiter.queue.turn.lock().await;
        let joined = pin!(waiter.queue.joined.notified());
        if self.waiters_of(waiter.task) == 1
            && let Either::Left((permit, _)) = select(pin!(acquire()), joined).await
        {
            return Reservation(permit.ok());
        }
        let _place = self.shared_place.lock().await;
        Reservation(acquire().await.ok())
    }

    /// Whether the queue is long, and the calling task has several requests in it.
    #[inline]
    pub(crate) fn is_crowded_by_caller(&self) -> bool {
        self.waiting.load(Relaxed) >= LONG_QUEUE && self.waiters_of(task::try_id()) > 1
    }

    fn waiters_of(&self, task: Option<task::Id>) -> usize {
        self.tasks.lock().get(&task).map_or(0, |(count, _)| *count)
    }

    /// Makes `reservation` at least this large, unless that takes waiting.
    pub fn try_grow(&self, reservation: &mut Reservation, bytes: usize) -> bool {
        let lacking = self.permits(bytes).saturating_sub(reservation.bytes() / UNIT);
        if lacking == 0 {
            return true;
        }
        let Ok(more) = self.free.clone().try_acquire_many_owned(lacking as u32) else { return false };
        match &mut reservation.0 {
            Some(held) => held.merge(more),
            None => reservation.0 = Some(more),
        }
        true
    }

    /// Whether anyone is waiting.
    pub fn is_contended(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    fn permits(&self, bytes: usize) -> usize {
        bytes.div_ceil(UNIT).min(self.total.load(Relaxed))
    }
}

impl Reservation {
    /// The reserved size.
    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |held| held.num_permits() * UNIT)
    }

    /// Returns all but this many bytes to the budget.
    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(held) = &mut self.0 {
            drop(held.split(held.num_permits().saturating_sub(bytes.div_ceil(UNIT))));
        }
    }
}

impl<'a> Waiter<'a> {
    fn new(budget: &'a Budget) -> Self {
        budget.waiting.fetch_add(1, Relaxed);
        let (task, mut tasks) = (task::try_id(), budget.tasks.lock());
        let (count, queue) = tasks.entry(task).or_default();
        *count += 1;
        queue.joined.notify_waiters();
        Self { budget, task, queue: queue.clone() }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.budget.waiting.fetch_sub(1, Relaxed);
        if let Entry::Occupied(mut entry) = self.budget.tasks.lock().entry(self.task) {
            entry.get_mut().0 -= 1;
            if entry.get().0 == 0 {
                entry.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    async fn settle() {
        for _ in 0..10 {
            task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn tasks_with_many_waiters_delay_another_by_one() {
        let (budget, order) = (Arc::new(Budget::new(UNIT)), Arc::new(Mutex::new(String::new())));
        let all = budget.take(UNIT).await;
        let spawn = |name: char, waiters: usize| {
            let (budget, order) = (budget.clone(), order.clone());
            let take = move |_| {
                let (budget, order) = (budget.clone(), order.clone());
                async move {
                    let _share = budget.take(UNIT).await;
                    order.lock().push(name);
                    task::yield_now().await;
                }
            };
            tokio::spawn(join_all((0..waiters).map(take)))
        };
        let tasks = [spawn('a', 3), spawn('b', 3)];
        settle().await;
        let single = spawn('c', 1);
        settle().await;
        drop(all);
        join_all(tasks.into_iter().chain([single])).await;
        let order = order.lock().clone();
        assert_eq!((order.find('c'), order.len()), (Some(1), 7));
        assert!(!budget.is_contended() && budget.tasks.lock().is_empty());
    }
}
