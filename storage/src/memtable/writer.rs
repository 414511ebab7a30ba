//! Applies the updates of one mutation to a memtable.
//!
//! The writer adds up their growth, and reports it once: the sizes are the only memory that all cores write to.

use super::shard::ENTRY_OVERHEAD;
use super::{Contents, Entry, Memtable, shard_of};
use crate::model::{KeyRef, Partition};
use crate::prefetch::Round;

pub(crate) struct MemtableWriter<'a> {
    memtable: &'a Memtable,
    contents: &'a Contents,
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
    pub(super) fn new(memtable: &'a Memtable, contents: &'a Contents, growth: isize) -> Self {
        Self { memtable, contents, growth, scratch: Vec::new() }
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
        let (memtable, contents, mut overhead) = (self.memtable, self.contents, 0);
        let mut shard = contents.shards[shard_of(key.token)].get_or_init(|| allocate(&mut overhead)).write();
        let (entry, terms) = shard.entry(hash, key, |key| memtable.hash(key));
        before(entry);
        overhead += if entry.writes == 0 { ENTRY_OVERHEAD + key.bytes.len() } else { 0 };
        entry.writes = entry.writes.saturating_add(1);
        let growth = match &contents.indexes[..] {
            [] => entry.stored.apply(update, &mut self.scratch),
            indexes => terms.apply(indexes, (key, update), &mut entry.stored, |it| it.apply(update, &mut self.scratch)),
        };
        self.growth += overhead.cast_signed() + growth;
    }
}

impl Drop for MemtableWriter<'_> {
    fn drop(&mut self) {
        if self.growth != 0 {
            self.contents.size.add(self.growth);
            self.memtable.total.size.add(self.growth);
        }
    }
}

/// Adds to `size` what the new value takes.
fn allocate<T: Default>(size: &mut usize) -> Box<T> {
    *size += size_of::<T>();
    Box::default()
}
