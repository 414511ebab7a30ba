//! Keeps decoded data blocks for short scans, in the memory that the RAM tier's rows leave free.
//!
//! Each shard takes the room of one shard of that tier, and gives it back as soon as a row needs it. Blocks never change
//! and file numbers are not reused, so no entry is ever stale. Eviction is by the CLOCK rule.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::data::Entries;
use crate::stripe::Padded;

/// What a block takes beyond its entries: its place in the map and in the queue.
const OVERHEAD: usize = 192;
/// A full shard takes one in this many of the blocks that it is offered, which favours those that are read often.
const OFFERS_PER_ADMISSION: u8 = 8;

/// A file's number, and an offset in the file.
pub(super) type BlockId = (u64, u64);

pub(crate) struct BlockCache([Padded<Shard>; BlockCache::SHARDS]);

#[derive(Default)]
struct Shard {
    room: AtomicUsize,
    /// Changed only under the lock.
    size: AtomicUsize,
    blocks: Mutex<CachedBlocks>,
}

#[derive(Default)]
struct CachedBlocks {
    /// Each with whether it was used since the CLOCK hand last passed.
    by_id: HashMap<BlockId, (Arc<Entries>, bool)>,
    queue: VecDeque<BlockId>,
    offers: u8,
    hits: u64,
    misses: u64,
}

/// Sums over the shards.
#[derive(Default)]
pub(crate) struct BlockCacheUsage {
    pub bytes: usize,
    pub hits: u64,
    pub misses: u64,
}

/// A cache that has no room.
impl Default for BlockCache {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Padded::default()))
    }
}

impl BlockCache {
    pub const SHARDS: usize = 64;

    /// Says how many bytes a shard may take from now on.
    #[inline]
    pub fn set_room(&self, shard: usize, room: usize) {
        let shard = &self.0[shard];
        shard.room.store(room, Relaxed);
        if shard.size.load(Relaxed) > room {
            shard.evict(&mut shard.blocks.lock());
        }
    }

    pub(super) fn get(&self, id: BlockId) -> Option<Arc<Entries>> {
        let blocks = &mut *self.shard(id).blocks.lock();
        let Some((entries, is_used)) = blocks.by_id.get_mut(&id) else {
            blocks.misses += 1;
            return None;
        };
        (*is_used, blocks.hits) = (true, blocks.hits + 1);
        Some(entries.clone())
    }

    /// Keeps a copy of a block, if there is room for it or its turn has come.
    pub(super) fn offer(&self, id: BlockId, entries: &Entries) {
        let shard = self.shard(id);
        let (room, needed) = (shard.room.load(Relaxed), entries.size() + OVERHEAD);
        let is_due = || {
            let mut blocks = shard.blocks.lock();
            blocks.offers = (blocks.offers + 1) % OFFERS_PER_ADMISSION;
            blocks.offers == 0
        };
        if needed > room || shard.size.load(Relaxed) + needed > room && !is_due() {
            return;
        }
        let (copy, mut blocks) = (Arc::new(entries.copy_with_tokens()), shard.blocks.lock());
        if let Entry::Vacant(place) = blocks.by_id.entry(id) {
            shard.size.fetch_add(weight(&copy), Relaxed);
            place.insert((copy, false));
            blocks.queue.push_back(id);
            shard.evict(&mut blocks);
        }
    }

    pub fn usage(&self) -> BlockCacheUsage {
        self.0.iter().fold(BlockCacheUsage::default(), |sum, shard| {
            let (bytes, blocks) = (sum.bytes + shard.size.load(Relaxed), shard.blocks.lock());
            BlockCacheUsage { bytes, hits: sum.hits + blocks.hits, misses: sum.misses + blocks.misses }
        })
    }

    fn shard(&self, (file, offset): BlockId) -> &Shard {
        &self.0[((file ^ offset).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as usize % Self::SHARDS]
    }
}

impl Shard {
    fn evict(&self, blocks: &mut CachedBlocks) {
        while self.size.load(Relaxed) > self.room.load(Relaxed)
            && let Some(id) = blocks.queue.pop_front()
        {
            if blocks.by_id.get_mut(&id).is_some_and(|(_, is_used)| std::mem::take(is_used)) {
                blocks.queue.push_back(id);
            } else if let Some((entries, _)) = blocks.by_id.remove(&id) {
                self.size.fetch_sub(weight(&entries), Relaxed);
            }
        }
        if blocks.queue.len() < blocks.queue.capacity() / 8 {
            blocks.queue.shrink_to_fit();
            blocks.by_id.shrink_to_fit();
        }
    }
}

/// Allocators round a size up, by about an eighth.
fn weight(entries: &Entries) -> usize {
    entries.capacity() + entries.capacity() / 8 + OVERHEAD
}
