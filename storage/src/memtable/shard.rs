//! One shard of a memtable: the partitions of one range of tokens. They are found by hash, and put in order only for a
//! scan or a flush.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;

use super::{MemtablePartition, ShardTerms};
use crate::model::{KeyRef, PartitionKey, Token};
use crate::prefetch::{LOOK_AHEAD, Round, prefetch};

/// With more new partitions than this, sorting everything is quicker than inserting each.
const FEW: usize = 32;
/// Sorting more partitions than this takes too long for a thread that serves connections.
const MANY: usize = 2_048;

/// What a partition takes in the three collections, each of which has spare room.
pub(super) const ENTRY_OVERHEAD: usize = 3 * (size_of::<Entry>() + size_of::<(Token, u32)>() + 8) / 2;

#[derive(Default)]
pub(super) struct Shard {
    /// The partitions, in the order of their first writes.
    entries: Vec<Entry>,
    by_hash: HashTable<u32>,
    /// The first of `entries`, sorted by key.
    order: Vec<(Token, u32)>,
    pub terms: ShardTerms,
}

pub(crate) struct Entry {
    pub key: PartitionKey,
    pub stored: MemtablePartition,
    /// How many writes the partition has had.
    pub writes: u8,
    /// Whether a read that may use the cache has seen it.
    pub was_read: AtomicBool,
    /// Only in a cache-only tree: whether it has merged a write into a tombstone that the origin may have purged
    /// before.
    pub may_be_stale: bool,
}

impl Entry {
    /// Records a read that may use the cache. If the partition is new, the flush will then put it there.
    #[inline]
    pub fn mark_read(&self) {
        if !self.was_read.load(Relaxed) {
            self.was_read.store(true, Relaxed);
        }
    }
}

impl Shard {
    #[inline]
    pub fn get(&self, hash: u64, key: &[u8]) -> Option<&Entry> {
        self.find(hash, key).map(|index| &self.entries[index])
    }

    /// The index of a key's entry, which never changes.
    #[inline]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<usize> {
        self.by_hash.find(hash, |&index| self.entries[index as usize].key.bytes() == key).map(|&index| index as usize)
    }

    /// Prefetches the first candidate without comparing keys, since a comparison would wait for memory.
    #[inline]
    pub fn prefetch(&self, hash: u64, round: Round) {
        match (self.by_hash.find(hash, |_| true).map(|&index| &self.entries[index as usize]), round) {
            (Some(entry), Round::Slot) => prefetch(entry),
            (Some(entry), Round::Contents) => entry.stored.prefetch(),
            (None, _) => {}
        }
    }

    /// The entry of a key, which has had no writes if it is new; and the index parts.
    pub fn entry(
        &mut self,
        hash: u64,
        key: KeyRef<'_>,
        hash_of: impl Fn(&[u8]) -> u64,
    ) -> (&mut Entry, &mut ShardTerms) {
        if let Some(index) = self.find(hash, key.bytes) {
            return (&mut self.entries[index], &mut self.terms);
        }
        let rehash = |&index: &u32| hash_of(self.entries[index as usize].key.bytes());
        self.by_hash.insert_unique(hash, self.entries.len() as u32, rehash);
        let entry = self.entries.push_mut(Entry {
            key: key.into(),
            stored: MemtablePartition::default(),
            writes: 0,
            was_read: false.into(),
            may_be_stale: false,
        });
        (entry, &mut self.terms)
    }

    /// The partitions, in no order.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn is_sorted(&self) -> bool {
        self.order.len() == self.entries.len()
    }

    pub fn is_slow_to_sort(&self) -> bool {
        self.entries.len() > MANY && self.entries.len() - self.order.len() > FEW
    }

    pub fn sort(&mut self) {
        let Self { entries, order, .. } = self;
        let key_of = |index: u32| &entries[index as usize].key;
        let compare = |a: &(Token, u32), b: &(Token, u32)| a.0.cmp(&b.0).then_with(|| key_of(a.1).cmp(key_of(b.1)));
        let new = (order.len() as u32..entries.len() as u32).map(|index| (key_of(index).token(), index));
        if new.len() > FEW {
            order.extend(new);
            order.sort_by(compare);
        } else {
            new.for_each(|new| order.insert(order.partition_point(|old| compare(old, &new).is_lt()), new));
        }
    }

    /// How many keys come before this one. It must be sorted, as for the next two.
    pub fn rank_of(&self, key: &PartitionKey) -> usize {
        let rank = self.order.partition_point(|&(token, index)| {
            token < key.token() || token == key.token() && self.entries[index as usize].key < *key
        });
        self.order[rank..].iter().take(LOOK_AHEAD).for_each(|&(_, index)| prefetch(&self.entries[index as usize]));
        rank
    }

    /// The present rank of an entry that had this one. Keys may have been added since.
    pub fn rerank(&self, index: usize, rank: usize) -> usize {
        match self.order.get(rank) {
            Some(&(_, found)) if found as usize == index => rank,
            _ => self.rank_of(&self.entries[index].key),
        }
    }

    /// The index of the entry with this rank, for a cursor that will go on from there.
    pub fn index_at(&self, rank: usize) -> Option<usize> {
        let ahead = |steps| self.order.get(rank + steps).map(|&(_, index)| index as usize);
        ahead(LOOK_AHEAD).inspect(|&index| prefetch(&self.entries[index]));
        ahead(LOOK_AHEAD / 2).inspect(|&index| self.entries[index].stored.prefetch());
        ahead(0)
    }
}
