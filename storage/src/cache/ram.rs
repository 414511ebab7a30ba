//! The RAM tier: sharded hash tables that evict by the CLOCK rule.
//!
//! CLOCK comes close to LRU, and a hit moves nothing: it takes a read lock and at most sets a flag.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use parking_lot::RwLock;

use super::{CacheKey, Entry};

const SHARDS: usize = 64;
/// What an entry takes in the table and the queue, both of which have spare room.
const ENTRY_OVERHEAD: usize = 2 * size_of::<Slot>();

pub(super) struct RamTier(Box<[Aligned]>);

/// Keeps each lock on its own cache line.
#[repr(align(64))]
struct Aligned(RwLock<Shard>);

pub(super) struct Shard {
    /// At most one for each hash.
    slots: HashTable<Slot>,
    /// Hashes, the next to be looked at first. Some may have been removed from `slots`.
    queue: VecDeque<u64>,
    size: usize,
    budget: usize,
}

struct Slot {
    hash: u64,
    used: AtomicBool,
    entry: Entry,
}

impl RamTier {
    pub fn new(budget: usize) -> Self {
        let shard = |_| Shard { slots: HashTable::new(), queue: VecDeque::new(), size: 0, budget: budget / SHARDS };
        Self((0..SHARDS).map(shard).map(|shard| Aligned(RwLock::new(shard))).collect())
    }

    #[inline]
    pub fn shard(&self, hash: u64) -> &RwLock<Shard> {
        // The table itself uses the lowest bits and the highest.
        &self.0[(hash >> 32) as usize % SHARDS].0
    }

    /// The number of entries, and the memory that they take.
    pub fn usage(&self) -> (usize, usize) {
        let shards = self.0.iter().map(|shard| shard.0.read());
        shards.fold((0, 0), |(entries, size), shard| (entries + shard.slots.len(), size + shard.size))
    }
}

impl Shard {
    #[inline]
    fn slot(&self, key: CacheKey<'_>) -> Option<&Slot> {
        self.slots.find(key.hash, |slot| slot.hash == key.hash).filter(|slot| slot.entry.is_for(key))
    }

    #[inline]
    pub fn get(&self, key: CacheKey<'_>) -> Option<&Entry> {
        let slot = self.slot(key)?;
        if !slot.used.load(Relaxed) {
            slot.used.store(true, Relaxed);
        }
        Some(&slot.entry)
    }

    /// Like [`Shard::get`], but it does not count as a use.
    pub fn get_quietly(&self, key: CacheKey<'_>) -> Option<&Entry> {
        self.slot(key).map(|slot| &slot.entry)
    }

    /// Adds or replaces an entry, and shows `evicted` those that make room for it. One that cannot fit is the first.
    pub fn insert(&mut self, hash: u64, entry: Entry, mut evicted: impl FnMut(u64, &Entry)) {
        if weight(&entry) > self.budget {
            self.remove(hash);
            return evicted(hash, &entry);
        }
        self.size += weight(&entry);
        if let Some(slot) = self.slots.find_mut(hash, |slot| slot.hash == hash) {
            self.size -= weight(&std::mem::replace(&mut slot.entry, entry));
        } else {
            self.slots.insert_unique(hash, Slot { hash, used: AtomicBool::new(false), entry }, |slot| slot.hash);
            self.queue.push_back(hash);
        }

        while self.size > self.budget {
            let Some(hash) = self.queue.pop_front() else { break };
            let Ok(mut slot) = self.slots.find_entry(hash, |slot| slot.hash == hash) else { continue };
            if std::mem::take(slot.get_mut().used.get_mut()) {
                self.queue.push_back(hash);
            } else {
                let (slot, _) = slot.remove();
                self.size -= weight(&slot.entry);
                evicted(hash, &slot.entry);
            }
        }
    }

    pub fn remove(&mut self, hash: u64) {
        if let Ok(slot) = self.slots.find_entry(hash, |slot| slot.hash == hash) {
            self.size -= weight(&slot.remove().0.entry);
        }
        if self.queue.len() > 2 * self.slots.len() {
            self.queue = self.slots.iter().map(|slot| slot.hash).collect();
        }
    }
}

/// Allocators round a size up, by about an eighth.
fn weight(entry: &Entry) -> usize {
    entry.bytes().len() + entry.bytes().len() / 8 + ENTRY_OVERHEAD
}
