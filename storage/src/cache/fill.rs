//! Taking in what a miss has read from the SSTables.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::{CacheKey, Entry, Range, is_cacheable};
use super::{Admission, CacheGeneration, RowCache, Shard, Slot};
use crate::cursor::PartitionRange;

/// The most ranges of one partition that have entries of their own. The oldest makes way for a new one.
const MAX_PARTS: usize = 128;

impl RowCache {
    /// Counts a miss, and offers the cache what the SSTables of the pass's view gave for it.
    pub fn fill(&self, generation: &CacheGeneration, key: &[u8], admission: Admission, stored: &PartitionRange) {
        self.counters.misses.fetch_add(1, Relaxed);
        self.metrics.miss_bytes.increment(stored.partition.size() as u64);
        let (key, partition) = (self.key(generation, key), stored.partition.view());
        if !is_cacheable(partition) {
            return self.forecaster.read_uncacheable();
        }
        let range = Range { span: stored.range.span(), version: generation.flushed };
        let name = range.encode();

        let mut shard = self.ram.shard(key.hash).write();
        let listing = shard.get(key.hash).filter(|_| !range.span.is_all()).and_then(|slot| list(slot, key, range));
        let (key, ranges) = if listing.is_some() { (key.part(&name), &[][..]) } else { (key, &[range][..]) };
        let Some(entry) = Entry::new(key, ranges, partition) else { return self.forecaster.read_uncacheable() };
        let slot = Slot::new(key.hash, entry, self.reads_needed(key.hash, admission));
        self.forecaster.read(key.hash, slot.entry.bytes().len(), slot.reads_needed.load(Relaxed));
        self.visit(key.hash);
        if !generation.may_fill() {
            return;
        }

        match listing {
            None => self.put(&mut shard, slot, !range.span.is_all()),
            Some((main, displaced)) => {
                self.put(&mut shard, main, true);
                drop(shard);
                displaced.into_iter().for_each(|hash| self.remove(hash));
                self.put(&mut self.ram.shard(key.hash).write(), slot, false);
            }
        }
    }

    /// If it `replaces` an entry with other ranges, the SSD's copy of that goes.
    fn put(&self, shard: &mut Shard, slot: Slot, replaces: bool) {
        if let Some(ssd) = self.ssd.as_ref().filter(|_| replaces) {
            ssd.forget(slot.hash);
        } else {
            // A list that is still growing is saved when it is next used or evicted, not once for each range.
            self.copy_to_ssd(shard, &slot);
        }
        self.insert(shard, slot);
    }

    pub(super) fn reads_needed(&self, hash: u64, admission: Admission) -> u8 {
        match admission.read_threshold {
            0 => Slot::NEVER,
            threshold if threshold == 1 || self.ssd.is_none() => 0,
            threshold => threshold.saturating_sub(self.recent_misses.lock().add(hash)),
        }
    }
}

/// The main entry in `slot` with `range` added to its list, and the hash of the part that made way for it.
fn list(slot: &Slot, key: CacheKey<'_>, range: Range<'_>) -> Option<(Slot, Option<u64>)> {
    let contents = slot.entry.open(key).filter(|contents| !contents.is_whole())?;
    let mut ranges: Vec<_> = [contents.own()].into_iter().chain(contents.parts().filter(|&old| old != range)).collect();
    let displaced = (ranges.len() > MAX_PARTS).then(|| key.part(&ranges.remove(1).encode()).hash);
    ranges.push(range);
    let entry = Entry::new(key, &ranges, contents.partition)?;
    Some((Slot::new(key.hash, entry, slot.reads_needed.load(Relaxed)), displaced))
}
