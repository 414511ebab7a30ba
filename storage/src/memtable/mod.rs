//! A table's recent writes, in memory.
//!
//! A write is merged into what is there, so overwriting a hot row does not grow the memtable, and a read finds one
//! version. Writers take one shard's lock, in any order. Readers take one shard's read lock, and see each update whole
//! or not at all.
//!
//! A node may have tens of thousands of memtables, most of them empty or nearly so. So a shard is allocated by its first
//! write.

mod cursor;
mod large_row;
mod partition;
mod pieces;
mod shard;
mod terms;
#[cfg(test)]
mod tests;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard, RwLockUpgradableReadGuard, RwLockWriteGuard};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use cursor::MemtableCursor;
pub(crate) use partition::MemtablePartition;
pub(crate) use shard::Entry;
use shard::Shard;
use terms::ShardTerms;
pub(crate) use writer::MemtableWriter;

use crate::index::{IndexId, IndexSet};
use crate::model::{KeyRef, LogPosition, PartitionBuf, Seconds, Timestamp, Token};
use crate::prefetch::{LOOK_AHEAD, Round};
use crate::sstable::TopKeys;
use crate::stripe::Padded;

/// Each shard holds an equal range of tokens.
const SHARD_BITS: u32 = 5;
const SHARDS: usize = 1 << SHARD_BITS;

pub(crate) struct Memtable {
    contents: OnceLock<Box<Contents>>,
    /// Seeds the hash of keys: clients can make tokens collide, but not these hashes. It has no visible effect.
    seed: u64,
    /// The position of the memtable's first write; zero while it is empty.
    first_position: AtomicU64,
    total: Arc<AllMemtables>,
}

/// Sums over the memtables that have not been dropped.
#[derive(Default)]
pub(crate) struct AllMemtables {
    pub size: SharedSize,
    /// How many of them have been asked to be flushed.
    requests: AtomicU64,
}

impl AllMemtables {
    pub fn want_flush(&self) -> bool {
        self.requests.load(Relaxed) > 0
    }
}

#[derive(Default)]
struct Contents {
    shards: [OnceLock<Box<Padded<RwLock<Shard>>>>; SHARDS],
    size: Padded<SharedSize>,
    /// The indexes that the table had at the memtable's first write.
    indexes: IndexSet,
    /// The rows that searches have gone through in vain.
    wasted: AtomicU64,
    wants_flush: AtomicBool,
}

/// A sum of bytes, to which writers add their growth some time after they have made it. It is below zero for a moment
/// if one reports that it has shrunk what another has yet to report.
#[derive(Default)]
pub(crate) struct SharedSize(AtomicIsize);

impl SharedSize {
    #[inline]
    pub fn get(&self) -> usize {
        self.0.load(Relaxed).max(0).cast_unsigned()
    }

    #[inline]
    fn add(&self, growth: isize) {
        self.0.fetch_add(growth, Relaxed);
    }
}

impl Memtable {
    pub fn new(total: &Arc<AllMemtables>) -> Arc<Self> {
        let (contents, first_position) = Default::default();
        Arc::new(Self { contents, seed: RandomState::new().hash_one(()), first_position, total: total.clone() })
    }

    /// The memory that the memtable's writes take.
    pub fn size(&self) -> usize {
        self.contents.get().map_or(0, |contents| contents.size.get())
    }

    /// The few partitions that take the most memory. It passes over all.
    pub fn largest_partitions(&self) -> TopKeys {
        let mut largest = TopKeys::default();
        for shard in self.shards() {
            shard.read().entries().iter().for_each(|it| _ = largest.offer(it.key.bytes(), it.stored.size() as u64));
        }
        largest
    }

    /// The log is needed from here until this memtable is flushed. `None` while it is empty.
    #[inline]
    pub fn first_position(&self) -> Option<LogPosition> {
        Some(LogPosition(self.first_position.load(Acquire))).filter(|position| position.0 > 0)
    }

    /// Begins to apply the writes at a position. Returns whether they are the memtable's first, which is so just once.
    ///
    /// The memtable keeps parts of the `indexes` that its first writer gives.
    #[inline]
    pub fn writer(&self, position: LogPosition, indexes: impl FnOnce() -> IndexSet) -> (MemtableWriter<'_>, bool) {
        let mut growth = 0;
        let contents = self.contents.get_or_init(|| {
            growth = size_of::<Contents>().cast_signed();
            Box::new(Contents { indexes: indexes(), ..Contents::default() })
        });
        let earlier = |first| (first == 0 || position.0 < first).then_some(position.0);
        (
            MemtableWriter::new(self, contents, growth),
            self.first_position.try_update(Release, Relaxed, earlier) == Ok(0),
        )
    }

    /// Whether [`MemtableWriter::apply_to_copy`] has marked a partition as possibly stale.
    pub fn may_be_stale(&self, key: KeyRef<'_>) -> bool {
        self.entry(key).is_some_and(|entry| entry.may_be_stale)
    }

    /// `None` until the shard's first write.
    #[inline]
    fn shard(&self, number: usize) -> Option<&RwLock<Shard>> {
        self.contents.get()?.shards[number].get().map(|shard| &shard.0)
    }

    fn shards(&self) -> impl Iterator<Item = &RwLock<Shard>> {
        (0..SHARDS).filter_map(|number| self.shard(number))
    }

    /// The partition with this key, under its shard's read lock.
    #[inline]
    pub fn get(&self, key: KeyRef<'_>) -> Option<MappedRwLockReadGuard<'_, MemtablePartition>> {
        self.entry(key).map(|entry| MappedRwLockReadGuard::map(entry, |entry| &entry.stored))
    }

    /// The entry of this key, under its shard's read lock.
    #[inline]
    pub fn entry(&self, key: KeyRef<'_>) -> Option<MappedRwLockReadGuard<'_, Entry>> {
        let (shard, hash) = self.locate(key)?;
        let entry = RwLockReadGuard::try_map(self.shard(shard)?.read(), |shard| shard.get(hash, key.bytes)).ok()?;
        entry.stored.prefetch();
        Some(entry)
    }

    /// The shard and the hash of a key. `None` while the memtable is empty.
    #[inline]
    pub fn locate(&self, key: KeyRef<'_>) -> Option<(usize, u64)> {
        self.first_position().map(|_| (shard_of(key.token), self.hash(key.bytes)))
    }

    #[inline]
    pub fn prefetch(&self, (shard, hash): (usize, u64), round: Round) {
        self.shard(shard).inspect(|shard| shard.read().prefetch(hash, round));
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.seed)
    }

    /// Whether a scan from this token must first sort many keys.
    pub fn is_slow_to_scan(&self, from: Token) -> bool {
        self.shard(shard_of(from)).is_some_and(|shard| shard.read().is_slow_to_sort())
    }

    /// Whether the memtable holds anything live with a timestamp up to this.
    pub fn has_live_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        let shows = |entry: &Entry| entry.stored.has_live_up_to(timestamp, now);
        self.shards().any(|shard| shard.read().entries().iter().any(shows))
    }

    /// The number of an index's part, if the memtable has one.
    pub fn part_of(&self, index: IndexId) -> Option<usize> {
        self.contents.get()?.indexes.iter().position(|kept| kept.id == index && !kept.is_of_vectors())
    }

    /// The index parts of the shards that have any of these tokens, from the one with the number `first` on. Each is locked
    /// in turn.
    pub fn terms_within(
        &self,
        tokens: RangeInclusive<Token>,
        first: Option<usize>,
    ) -> impl Iterator<Item = (usize, MappedRwLockReadGuard<'_, ShardTerms>)> {
        let numbers = shard_of(*tokens.start()).max(first.unwrap_or(0))..=shard_of(*tokens.end());
        numbers.filter_map(|number| Some((number, RwLockReadGuard::map(self.shard(number)?.read(), |it| &it.terms))))
    }

    pub fn tokens_of_shard(number: usize) -> RangeInclusive<Token> {
        let first = i64::MIN.wrapping_add_unsigned((number as u64) << (64 - SHARD_BITS));
        Token(first)..=Token(first | (u64::MAX >> SHARD_BITS).cast_signed())
    }

    /// Counts rows that a search has gone through in vain, and returns their sum.
    pub fn count_waste(&self, rows: u64) -> u64 {
        self.contents.get().map_or(0, |contents| contents.wasted.fetch_add(rows, Relaxed) + rows)
    }

    /// Has the memtable flushed soon, unless it is empty. Returns whether that is news.
    pub fn ask_for_flush(&self) -> bool {
        let is_new = self.contents.get().is_some_and(|contents| !contents.wants_flush.swap(true, Relaxed));
        self.total.requests.fetch_add(is_new.into(), Relaxed);
        is_new
    }

    pub fn wants_flush(&self) -> bool {
        self.contents.get().is_some_and(|contents| contents.wants_flush.load(Relaxed))
    }

    /// Visits every partition, in small chunks and in no order.
    pub fn for_each_chunk(&self, mut visit: impl FnMut(&[Entry])) {
        self.shards().for_each(|shard| shard.read().entries().chunks(LOOK_AHEAD).for_each(&mut visit));
    }
}

impl Drop for Memtable {
    fn drop(&mut self) {
        self.total.size.add(-self.size().cast_signed());
        self.total.requests.fetch_sub(self.wants_flush().into(), Relaxed);
    }
}

fn sorted(shard: &RwLock<Shard>) -> RwLockReadGuard<'_, Shard> {
    Some(shard.read()).filter(|shard| shard.is_sorted()).unwrap_or_else(|| sort(shard))
}

/// Never waits for the write lock of a shard that has been sorted meanwhile. A flush holds the read lock for as long as
/// it updates the cache, and new readers would queue behind the waiting writer.
fn sort(shard: &RwLock<Shard>) -> RwLockReadGuard<'_, Shard> {
    let shard = shard.upgradable_read();
    if shard.is_sorted() {
        return RwLockUpgradableReadGuard::downgrade(shard);
    }
    let mut shard = RwLockUpgradableReadGuard::upgrade(shard);
    shard.sort();
    RwLockWriteGuard::downgrade(shard)
}

fn shard_of(token: Token) -> usize {
    (token.0.abs_diff(i64::MIN) >> (64 - SHARD_BITS)) as usize
}

/// Allocators do not give back the spare end of a block that shrinks, so a buffer with one is copied.
fn exact(partition: PartitionBuf) -> Box<[u8]> {
    if partition.0.capacity() == partition.size() { partition.0.into() } else { partition.0.as_slice().into() }
}

/// Allocators round a size up, by about an eighth.
fn allocated(len: usize) -> usize {
    len + len / 8
}
