//! Cache generations, which keep a reader and the cache consistent across flushes.
//!
//! A table's epoch rises by two with each flush. Each view of the table carries a [`CacheGeneration`] with the epoch
//! `n` at which it was published:
//!
//! | Current epoch | The cache holds | Read it? | Fill it? |
//! |---|---|---|---|
//! | `n` | the view's SSTables | yes | yes |
//! | `n + 1` | those, and part of the view's flushing memtable | yes | only keys that the flush lacks: a fill might land after the flush's update |
//! | more | a later state, from which tombstones may have been purged | no | only keys that all later flushes lack |
//!
//! The epoch stays at `n + 1` until the next view first fills the cache. So the old view goes on hitting for as long as
//! the flush takes to publish the new one.
//!
//! On a busy disk, a miss may wait for longer than the time between flushes. So that it can still fill the cache, each
//! flush leaves a Bloom filter of its keys with the generation that it closes. The filter goes with the last such view.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crate::model::{LogPosition, TableId};

/// A view keeps the filters of at most this many flushes, however long it lives.
const MAX_FILTERS: u64 = 8;
const KEYS_A_WORD: usize = 4;

/// One table from its creation, a truncation or an ingest to the next. It is part of every cache key, so that the
/// entries from before just age out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TableIncarnation {
    pub table: TableId,
    pub since: LogPosition,
}

/// Says whether one view of a table may read and fill the cache.
#[derive(Clone)]
pub(crate) struct CacheGeneration {
    pub incarnation: TableIncarnation,
    /// The view's SSTables hold the table's writes up to here.
    pub flushed: LogPosition,
    epoch: Arc<AtomicU64>,
    count: u64,
    closed_by: Arc<OnceLock<Flush>>,
}

/// The flush that has closed a generation.
struct Flush {
    keys: FlushedKeys,
    /// The flush that closes the next generation.
    next: Option<Arc<OnceLock<Flush>>>,
}

/// A Bloom filter of the hashes of a flush's main entries.
pub(super) struct FlushedKeys(Box<[u64]>);

impl FlushedKeys {
    pub fn new(keys: usize) -> Self {
        Self(vec![0; keys / KEYS_A_WORD + 1].into())
    }

    /// The word of a hash, and its bits in that.
    fn bits(&self, hash: u64) -> (usize, u64) {
        let word = ((hash >> 32) * self.0.len() as u64) >> 32;
        (word as usize, (0..4).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63)))
    }

    pub fn add(&mut self, hash: u64) {
        let (word, bits) = self.bits(hash);
        self.0[word] |= bits;
    }

    fn lacks(&self, hash: u64) -> bool {
        let (word, bits) = self.bits(hash);
        self.0[word] & bits != bits
    }
}

impl CacheGeneration {
    /// The first generation of a table that was just opened, created or truncated, or has ingested files.
    pub fn new(incarnation: TableIncarnation, flushed: LogPosition) -> Self {
        Self { incarnation, flushed, epoch: Arc::default(), count: 0, closed_by: Arc::default() }
    }

    #[inline]
    pub(super) fn may_read(&self) -> bool {
        self.epoch.load(SeqCst) <= self.count + 1
    }

    /// Whether this view may fill the cache. If so, the view before it may no longer read the cache.
    pub fn may_fill(&self) -> bool {
        match self.epoch.load(SeqCst) {
            earlier if earlier < self.count => self.epoch.fetch_max(self.count, SeqCst) <= self.count,
            epoch => epoch == self.count,
        }
    }

    /// Whether this view may fill the cache for the partition whose main entry has this hash.
    pub(super) fn may_fill_key(&self, hash: u64) -> bool {
        let flushes = std::iter::successors(self.closed_by.get(), |flush| flush.next.as_ref()?.get());
        self.may_fill() || {
            let lacking = flushes.take_while(|flush| flush.keys.lacks(hash)).count() as u64;
            // An origin's answer may be of any later time, so a cache-only tree needs a view with all its memtables.
            self.epoch.load(SeqCst) <= self.count + 2 * lacking && !self.incarnation.table.namespace().is_cache_only()
        }
    }

    /// Begins a flush of these keys.
    pub(super) fn close(&self, keys: FlushedKeys) {
        let next = (self.count / 2 % MAX_FILTERS != MAX_FILTERS - 1).then(Arc::default);
        self.closed_by.get_or_init(|| Flush { keys, next });
        self.epoch.store(self.count + 1, SeqCst);
    }

    /// The generation that follows this one, which has been closed.
    pub(super) fn successor(&self, flushed: LogPosition) -> Self {
        let closed_by = self.closed_by.get().and_then(|flush| flush.next.clone()).unwrap_or_default();
        Self { flushed, closed_by, count: self.count + 2, ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_view_fills_only_keys_that_it_knows_no_flush_to_have() {
        let hash = |number: u64| xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes());
        let first = CacheGeneration::new(TableIncarnation { table: TableId(1), since: LogPosition(1) }, LogPosition(1));
        let mut latest = first.clone();
        for flush in 0..2 * MAX_FILTERS {
            let mut keys = FlushedKeys::new(100);
            (100 * flush..100 * (flush + 1)).for_each(|number| keys.add(hash(number)));
            latest.close(keys);
            latest = latest.successor(LogPosition(2 + flush));
            assert!(flush % 2 == 0 || latest.may_fill());
            assert!(!(0..100 * (flush + 1)).any(|number| first.may_fill_key(hash(number))));
            let others = (10_000..11_000).filter(|&number| first.may_fill_key(hash(number))).count();
            assert!(if flush < MAX_FILTERS { others > 900 } else { others == 0 }, "{others} after flush {flush}");
        }
    }

    #[test]
    fn a_view_reads_the_cache_until_a_later_one_may_have_changed_it() {
        let first = CacheGeneration::new(TableIncarnation { table: TableId(1), since: LogPosition(1) }, LogPosition(1));
        first.close(FlushedKeys::new(0));
        let second = first.successor(LogPosition(2));
        assert!(first.may_read() && !first.may_fill() && second.may_read());
        assert!(second.may_fill() && !first.may_read() && !first.may_fill());

        second.close(FlushedKeys::new(0));
        let third = second.successor(LogPosition(3));
        third.close(FlushedKeys::new(0));
        assert!(!second.may_read() && !second.may_fill() && third.may_read() && !third.may_fill());
    }
}
