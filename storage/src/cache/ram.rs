//! The RAM tier: sharded hash tables, each with its own [`Queues`] for eviction.
//!
//! A hit takes a read lock, and at most raises a small count.
//!
//! Each shard lends what its rows leave of its budget to one shard of the block cache.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use hashbrown::HashTable;
use parking_lot::{RwLock, RwLockWriteGuard};

use super::entry::Entry;
use super::eviction::{MAX_USES, Queue, Queues};
use crate::prefetch::{Round, prefetch};
use crate::sstable::BlockCache;
use crate::stripe::Padded;

const SHARDS: usize = BlockCache::SHARDS;
const RESIZE_STEP: usize = 1 << 20;
/// What an entry takes in the table and the queue, both of which have spare room.
const ENTRY_OVERHEAD: usize = 2 * size_of::<Slot>();

pub(super) struct RamTier(Box<[Padded<RwLock<Shard>>]>);

#[repr(C)]
pub(super) struct Shard {
    /// Counted here, beside the lock that a hit has written anyway.
    hits: AtomicU64,
    hit_bytes: AtomicU64,
    /// At most one for each hash.
    slots: HashTable<Slot>,
    queues: Queues<u64>,
    size: usize,
    budget: usize,
    number: usize,
    blocks: Arc<BlockCache>,
}

pub(super) struct Slot {
    pub hash: u64,
    pub entry: Entry,
    queue: Queue,
    uses: AtomicU8,
    /// How many more reads it needs to be admitted to the SSD, or [`Slot::NEVER`].
    pub reads_needed: AtomicU8,
    /// The number of the SSD segment that it was last known to be in, or zero.
    pub saved_in: AtomicU32,
}

impl Slot {
    pub const NEVER: u8 = u8::MAX;

    pub fn new(hash: u64, entry: Entry, reads_needed: u8) -> Self {
        Self { hash, entry, queue: Queue::Small, uses: 0.into(), reads_needed: reads_needed.into(), saved_in: 0.into() }
    }

    /// Records a use, which spares it from one eviction.
    #[inline]
    pub fn touch(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }
}

/// Sums over the shards.
#[derive(Default)]
pub(super) struct Usage {
    pub entries: usize,
    pub bytes: usize,
    pub hits: u64,
    pub hit_bytes: u64,
}

impl RamTier {
    pub fn new(budget: usize, blocks: &Arc<BlockCache>) -> Self {
        let shard = |number| {
            let ((hits, hit_bytes, slots, queues), budget, blocks) =
                (Default::default(), budget / SHARDS, blocks.clone());
            let shard = Shard { hits, hit_bytes, slots, queues, size: 0, budget, number, blocks };
            shard.lend_rest();
            Padded(RwLock::new(shard))
        };
        Self((0..SHARDS).map(shard).collect())
    }

    #[inline]
    pub fn shard(&self, hash: u64) -> &RwLock<Shard> {
        // The table itself uses the lowest bits and the highest.
        &self.0[(hash >> 32) as usize % SHARDS].0
    }

    /// Changes the budget, and shows `evicted` the slots that no longer fit.
    pub fn resize(&self, budget: usize, mut evicted: impl FnMut(&Slot)) {
        for shard in &self.0 {
            // In steps, so that reads of the shard do not wait for long.
            loop {
                let mut shard = shard.0.write();
                shard.budget = (budget / SHARDS).max(shard.size.saturating_sub(RESIZE_STEP));
                shard.evict(&mut evicted);
                if shard.budget == budget / SHARDS {
                    break;
                }
                RwLockWriteGuard::unlock_fair(shard);
            }
        }
    }

    pub fn usage(&self) -> Usage {
        self.0.iter().map(|shard| shard.0.read()).fold(Usage::default(), |sum, shard| Usage {
            entries: sum.entries + shard.slots.len(),
            bytes: sum.bytes + shard.size,
            hits: sum.hits + shard.hits.load(Relaxed),
            hit_bytes: sum.hit_bytes + shard.hit_bytes.load(Relaxed),
        })
    }
}

impl Shard {
    #[inline]
    pub fn get(&self, hash: u64) -> Option<&Slot> {
        self.slots.find(hash, |slot| slot.hash == hash)
    }

    /// Prefetches the first candidate without comparing keys, since a comparison would wait for memory. Says whether
    /// there is one.
    #[inline]
    pub fn prefetch(&self, hash: u64, round: Round) -> bool {
        match (self.slots.find(hash, |_| true), round) {
            (Some(slot), Round::Slot) => prefetch(slot),
            (Some(slot), Round::Contents) => prefetch(slot.entry.bytes()),
            (None, _) => return false,
        }
        true
    }

    #[inline]
    pub fn count_hit(&self, bytes: usize) {
        self.hits.fetch_add(1, Relaxed);
        self.hit_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// What the whole tier holds, going by this shard.
    pub fn tier_size(&self) -> usize {
        self.size * SHARDS
    }

    /// Adds or replaces a slot, and shows `evicted` those that make room for it. One that cannot fit is the first.
    pub fn insert(&mut self, mut new: Slot, mut evicted: impl FnMut(&Slot)) {
        let hash = new.hash;
        if new.weight() > self.budget {
            self.remove(hash);
            return evicted(&new);
        }
        self.size += new.weight();
        if let Some(slot) = self.slots.find_mut(hash, |slot| slot.hash == hash) {
            let old = std::mem::replace(slot, new);
            self.size -= old.weight();
            self.queues.reweigh(old.queue, old.weight(), slot.weight());
            (slot.queue, slot.uses) = (old.queue, old.uses);
        } else {
            new.queue = self.queues.push(hash, new.weight());
            self.slots.insert_unique(hash, new, |slot| slot.hash);
        }
        self.evict(evicted);
    }

    #[inline]
    fn evict(&mut self, mut evicted: impl FnMut(&Slot)) {
        while self.size > self.budget {
            let Some((hash, queue)) = self.queues.pop(self.budget) else { break };
            let is_candidate = |slot: &Slot| slot.hash == hash && slot.queue == queue;
            let Ok(mut slot) = self.slots.find_entry(hash, is_candidate) else { continue };
            let candidate = slot.get_mut();
            if !self.queues.keeps(hash, candidate.weight(), &mut candidate.queue, candidate.uses.get_mut()) {
                let (slot, _) = slot.remove();
                self.size -= slot.weight();
                evicted(&slot);
            }
        }
        self.lend_rest();
    }

    pub fn remove(&mut self, hash: u64) {
        if let Ok(slot) = self.slots.find_entry(hash, |slot| slot.hash == hash) {
            let (slot, _) = slot.remove();
            self.size -= slot.weight();
            self.queues.reweigh(slot.queue, slot.weight(), 0);
            self.lend_rest();
        }
        if self.queues.len() > 2 * self.slots.len() {
            self.queues.rebuild(self.slots.iter().map(|slot| (slot.hash, slot.queue, slot.weight())));
        }
    }

    fn lend_rest(&self) {
        self.blocks.set_room(self.number, self.budget.saturating_sub(self.size));
    }
}

impl Slot {
    fn weight(&self) -> usize {
        weight(self.entry.bytes().len())
    }
}

/// The memory that an entry of this length takes. Allocators round a size up, by about an eighth.
pub(super) fn weight(len: usize) -> usize {
    len + len / 8 + ENTRY_OVERHEAD
}
