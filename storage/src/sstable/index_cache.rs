//! Keeps the summaries, filters and index pages of all files within one budget, evicting by the CLOCK rule.
//!
//! Each has a [`Slot`] in its file, so a lookup takes only that slot's read lock. A summary comes with the file's
//! descriptors, so the cache also limits how many files are open. Evicting it evicts the file's filters and pages.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};

/// What a value takes beyond its own memory: its allocation and its place in the queue.
const OVERHEAD: usize = 96;
/// A queue is swept of dead entries once it has this many more of them than live ones.
const SLACK: usize = 64;
/// One insertion passes over at most this many slots that are in use, so that no read pays for a sweep of all.
const MAX_CHANCES: usize = 64;
/// All loans together have at most the budget divided by this.
const LOAN_DIVISOR: usize = 4;

/// Where a value is, while it is in memory.
pub(super) struct Slot<T> {
    value: RwLock<Option<Arc<Cached<T>>>>,
    used: AtomicBool,
}

/// A value that counts against the budget until its last holder drops it.
pub(super) struct Cached<T> {
    value: T,
    bytes: usize,
    usage: Arc<Usage>,
}

/// Something that has slots.
pub(super) trait SlotOwner: Send + Sync {
    /// Calls [`Slot::sweep`] on one of them.
    fn sweep(&self, slot: usize, has_chance: bool) -> bool;
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Summary,
    /// A filter or an index page.
    Page,
}

#[derive(Default)]
struct Usage {
    bytes: AtomicUsize,
    count: AtomicUsize,
}

/// The filled slots of one kind, the next to be looked at first.
#[derive(Default)]
struct Queue {
    slots: Mutex<VecDeque<(Weak<dyn SlotOwner>, usize)>>,
    usage: Arc<Usage>,
}

pub(crate) struct IndexCache {
    budget: AtomicUsize,
    max_open_files: usize,
    summaries: Queue,
    pages: Queue,
    /// The sum of the loans' limits, and of what they use.
    promised: AtomicUsize,
    lent: AtomicUsize,
}

/// A part of the budget in which a compaction builds a graph of vectors. Pages are evicted as the loan is used.
pub(crate) struct Loan<'a> {
    cache: &'a IndexCache,
    limit: usize,
    used: usize,
}

/// How many of a process's `limit` of open files a database stays within. The rest can go to connections.
pub fn open_files_for_storage(limit: u64) -> u64 {
    (limit / 2).min(4096).max(limit / 8)
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self { value: RwLock::default(), used: AtomicBool::default() }
    }
}

impl<T> Slot<T> {
    #[inline]
    pub fn peek<R>(&self, look: impl FnOnce(&Arc<Cached<T>>) -> R) -> Option<R> {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        self.value.read().as_ref().map(look)
    }

    /// Empties the slot, unless it `has_chance` and was used since the last sweep. Returns whether it is still filled.
    pub fn sweep(&self, has_chance: bool) -> bool {
        let stays = self.used.swap(false, Relaxed) && has_chance && self.value.read().is_some();
        if !stays {
            let evicted = self.value.write().take();
            drop(evicted);
        }
        stays
    }
}

impl<T> Deref for Cached<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for Cached<T> {
    fn drop(&mut self) {
        self.usage.bytes.fetch_sub(self.bytes, Relaxed);
        self.usage.count.fetch_sub(1, Relaxed);
    }
}

impl Loan<'_> {
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Uses the loan for as much of `bytes` as it covers, and returns the rest.
    pub fn cover(&mut self, bytes: usize) -> usize {
        let (cache, covered) = (self.cache, bytes.min(self.limit));
        if covered > self.used {
            cache.lent.fetch_add(covered - std::mem::replace(&mut self.used, covered), Relaxed);
            cache.pages.evict(|| cache.size() > cache.budget());
        }
        bytes - covered
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.cache.lent.fetch_sub(self.used, Relaxed);
        self.cache.promised.fetch_sub(self.limit, Relaxed);
    }
}

impl IndexCache {
    /// An open file takes up to two descriptors. A quarter of storage's share is left for logs, segments and outputs.
    pub fn new(budget: usize) -> Self {
        let limit = getrlimit(Resource::Nofile).current;
        let max_open_files = limit.map_or(usize::MAX, |limit| (open_files_for_storage(limit) / 8 * 3) as usize);
        let (summaries, pages, promised, lent) = Default::default();
        Self { budget: budget.into(), max_open_files, summaries, pages, promised, lent }
    }

    /// Lends up to `wanted` bytes: less, or nothing, if other loans have taken the rest.
    pub fn lend(&self, wanted: usize) -> Loan<'_> {
        let limit_after = |promised| wanted.min((self.budget() / LOAN_DIVISOR).saturating_sub(promised));
        let (Ok(before) | Err(before)) = self.promised.fetch_update(Relaxed, Relaxed, |it| Some(it + limit_after(it)));
        Loan { cache: self, limit: limit_after(before), used: 0 }
    }

    pub fn budget(&self) -> usize {
        self.budget.load(Relaxed)
    }

    pub fn resize(&self, budget: usize) {
        self.budget.store(budget, Relaxed);
        self.summaries.evict(|| self.summaries.bytes() > budget / 2);
        self.pages.evict(|| self.size() > budget);
    }

    /// The memory that is in use.
    pub fn size(&self) -> usize {
        self.summaries.bytes() + self.pages.bytes() + self.lent.load(Relaxed)
    }

    pub fn open_files(&self) -> usize {
        self.summaries.usage.count.load(Relaxed)
    }

    /// Whether something can be loaded ahead of its use, without evicting what is in use.
    pub fn has_room(&self) -> bool {
        self.size() < self.budget() - self.budget() / 16 && self.open_files() < self.max_open_files
    }

    /// Counts a value that takes `bytes`, for as long as it is held.
    pub(super) fn hold<T>(&self, kind: Kind, value: T, bytes: usize) -> Arc<Cached<T>> {
        let (usage, bytes) = (self.queue(kind).usage.clone(), size_of::<T>() + bytes + OVERHEAD);
        usage.bytes.fetch_add(bytes, Relaxed);
        usage.count.fetch_add(1, Relaxed);
        Arc::new(Cached { value, bytes, usage })
    }

    /// Puts a value in a slot, which has this `index` in its `owner`. Returns what the slot then holds.
    pub(super) fn insert<T>(
        &self,
        kind: Kind,
        (owner, index): (Weak<dyn SlotOwner>, usize),
        slot: &Slot<T>,
        value: Arc<Cached<T>>,
    ) -> Arc<Cached<T>> {
        let held = slot.value.write().get_or_insert_with(|| value.clone()).clone();
        if Arc::ptr_eq(&held, &value) {
            self.queue(kind).push(owner, index);
            self.summaries
                .evict(|| self.summaries.bytes() > self.budget() / 2 || self.open_files() > self.max_open_files);
            self.pages.evict(|| self.size() > self.budget());
        }
        held
    }

    fn queue(&self, kind: Kind) -> &Queue {
        match kind {
            Kind::Summary => &self.summaries,
            Kind::Page => &self.pages,
        }
    }
}

impl Queue {
    fn bytes(&self) -> usize {
        self.usage.bytes.load(Relaxed)
    }

    fn push(&self, owner: Weak<dyn SlotOwner>, index: usize) {
        let mut slots = self.slots.lock();
        slots.push_back((owner, index));
        if slots.len() > 2 * self.usage.count.load(Relaxed) + SLACK {
            slots.retain(|(owner, _)| owner.strong_count() > 0);
        }
    }

    /// Slots are swept without the queue's lock, since that may close or remove a file.
    fn evict(&self, is_over: impl Fn() -> bool) {
        let mut chances = None;
        while is_over() {
            let mut slots = self.slots.lock();
            let chances = chances.get_or_insert(slots.len().min(MAX_CHANCES));
            let Some((owner, index)) = slots.pop_front() else { return };
            drop(slots);
            if owner.upgrade().is_some_and(|owner| owner.sweep(index, *chances > 0)) {
                *chances -= 1;
                self.slots.lock().push_back((owner, index));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loans_share_a_quarter_of_the_budget_and_count_as_far_as_they_are_used() {
        let cache = IndexCache::new(4000);
        let (mut first, second, third) = (cache.lend(700), cache.lend(700), cache.lend(700));
        assert_eq!([first.limit(), second.limit(), third.limit()], [700, 300, 0]);
        assert_eq!((first.cover(200), cache.size()), (0, 200));
        assert_eq!((first.cover(900), cache.size()), (200, 700));
        drop(first);
        assert_eq!((cache.size(), cache.lend(5000).limit()), (0, 700));
    }
}
