//! Applies the updates of one mutation to a memtable.
//!
//! The writer adds up their growth, and reports it once: the sizes are the only memory that all cores write to.

use super::shard::ENTRY_OVERHEAD;
use super::{Entry, Memtable, shard_of};
use crate::model::{KeyRef, Partition};
use crate::prefetch::Round;

pub(crate) struct MemtableWriter<'a> {
    memtable: &'a Memtable,
    growth: isize,
    /// Where partitions are merged.
    scratch: Vec<u8>,
}

/// A key, with its hash in one memtable.
#[derive(Clone, Copy)]
pub(crate) struct HashedKey<'k> {
    pub key: KeyRef<'k>,
    hash: u64,
}

impl<'a> MemtableWriter<'a> {
    pub(super) fn new(memtable: &'a Memtable) -> Self {
        Self { memtable, growth: 0, scratch: Vec::new() }
    }

    #[inline]
    pub fn hashed<'k>(&self, key: &'k [u8]) -> HashedKey<'k> {
        HashedKey { key: KeyRef::new(key), hash: self.memtable.hash(key) }
    }

    #[inline]
    pub fn prefetch(&self, HashedKey { key, hash }: HashedKey<'_>, round: Round) {
        self.memtable.prefetch((shard_of(key.token), hash), round);
    }

    /// Merges an update in.
    #[inline]
    pub fn apply(&mut self, key: HashedKey<'_>, update: Partition<'_>) {
        self.apply_with(key, update, |_| ());
    }

    /// Like [`MemtableWriter::apply`], where the rows are a copy of another node's, which may have flushed and purged any
    /// tombstone that this memtable or the `flushing` one holds. If such a one shadows the write, the entry is marked
    /// as possibly stale.
    pub fn apply_to_copy(&mut self, key: HashedKey<'_>, update: Partition<'_>, flushing: Option<&Memtable>) {
        let is_shadowed = flushing.and_then(|it| it.get(key.key)).is_some_and(|old| old.shadows_by_purgeable(update));
        self.apply_with(key, update, |entry| {
            entry.may_be_stale |= is_shadowed || entry.stored.shadows_by_purgeable(update);
        });
    }

    #[inline]
    fn apply_with(
        &mut self,
        HashedKey { key, hash }: HashedKey<'_>,
        update: Partition<'_>,
        before: impl FnOnce(&mut Entry),
    ) {
        let (memtable, mut overhead) = (self.memtable, 0);
        let contents = memtable.contents.get_or_init(|| allocate(&mut overhead));
        let mut shard = contents.shards[shard_of(key.token)].get_or_init(|| allocate(&mut overhead)).write();
        let entry = shard.entry(hash, key, |key| memtable.hash(key));
        before(entry);
        overhead += if entry.writes == 0 { ENTRY_OVERHEAD + key.bytes.len() } else { 0 };
        entry.writes = entry.writes.saturating_add(1);
        self.growth += overhead.cast_signed() + entry.stored.apply(update, &mut self.scratch);
    }
}

impl Drop for MemtableWriter<'_> {
    fn drop(&mut self) {
        if let Some(contents) = self.memtable.contents.get().filter(|_| self.growth != 0) {
            contents.size.add(self.growth);
            self.memtable.total.add(self.growth);
        }
    }
}

/// Adds to `size` what the new value takes.
fn allocate<T: Default>(size: &mut usize) -> Box<T> {
    *size += size_of::<T>();
    Box::default()
}
