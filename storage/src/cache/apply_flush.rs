//! Bringing the cache up to date with a flush.
//!
//! Entries in RAM are updated on the spot, so that a hot row survives writes. Those on the SSD are forgotten, since
//! the flush must not wait for the device; the ones worth it are listed as [`Refills`], to be put back afterwards.
//! A new partition that was read from the memtable gets its first entry, or its next read would be a miss.
//!
//! An entry is dropped if it would shadow a flushed write by a tombstone, since compaction may have purged that.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{CacheKey, Contents, Entry, MAX_RANGE_LEN, Range, is_cacheable};
use super::ssd::Location;
use super::{Admission, CacheGeneration, Heat, RowCache, Slot};
use crate::cursor::{PartitionRange, WantedRange};
use crate::memtable::{self, Memtable, MemtablePartition};
use crate::model::{KeyRef, LogPosition, Partition, PartitionBuf, Span, cut};
use crate::prefetch::Round;

/// The flushed partitions that belong on the SSD, by the hash of their cache keys.
pub(crate) type Refills = HashMap<u64, Refill>;

/// Why a flushed partition belongs on the SSD.
#[derive(Clone, Copy)]
pub(crate) enum Refill {
    /// It was being read there. Its old entry is still at this place.
    Stale(Location),
    /// It has reached the write threshold.
    Written,
}

impl RowCache {
    /// Mends the cache for a memtable that has been written out, which holds the table's writes `up_to` a position.
    /// Returns the pass for the view that will have the SSTable in its place. A key `is_new` if no other SSTable has it.
    ///
    /// Meanwhile readers still merge the memtable over whichever entry they find, and merging twice changes nothing.
    pub fn apply_flush(
        &self,
        generation: &CacheGeneration,
        memtable: &Memtable,
        up_to: LogPosition,
        admission: Admission,
        is_new: impl Fn(KeyRef<'_>) -> bool,
    ) -> (CacheGeneration, Refills) {
        generation.close();
        self.ssd().inspect(|ssd| ssd.begin_flush(up_to));
        let mut refills = Refills::new();
        let mut apply_flush =
            |memtable::Entry { key: partition, stored, writes, was_read, may_be_stale }: &memtable::Entry| {
                let key = self.key(generation, partition.bytes());
                let is_admitted = self.ssd.is_some() && (1..=*writes).contains(&admission.write_threshold);
                self.forecaster.write(key.hash, stored.whole().filter(|_| is_admitted).map(|new| new.encoded().len()));
                if *may_be_stale {
                    return self.remove(key.hash);
                }
                let refill = self.update_entry(key, stored, up_to).or(is_admitted.then_some(Refill::Written));
                refills.extend(refill.map(|refill| (key.hash, refill)));
                if was_read.load(Relaxed) && is_new(partition.as_ref()) {
                    self.admit_new(key, stored, admission);
                }
            };
        memtable.for_each_chunk(|entries| {
            let hashes = || entries.iter().map(|entry| self.hash(generation, entry.key.bytes()));
            entries.iter().for_each(|entry| entry.stored.prefetch());
            self.ssd().inspect(|ssd| hashes().for_each(|hash| ssd.prefetch(hash)));
            for round in [Round::Slot, Round::Contents] {
                hashes().for_each(|hash| self.prefetch(hash, round));
            }
            entries.iter().for_each(&mut apply_flush);
        });
        self.ssd().inspect(|ssd| ssd.end_flush());
        (generation.successor(up_to), refills)
    }

    fn update_entry(&self, key: CacheKey<'_>, update: &MemtablePartition, version: LogPosition) -> Option<Refill> {
        // Parts lie in other shards, so the new entry is made with no lock held. No fill can come in between.
        let old = self.copy(key.hash);
        let new_entry = old.as_ref().and_then(|(old, reads_needed)| {
            Some(Slot::new(key.hash, self.update_main(key, old.open(key)?, update, version)?, *reads_needed))
        });

        let mut shard = self.ram.shard(key.hash).write();
        let stale = self.ssd.as_ref().and_then(|ssd| ssd.forget(key.hash));
        self.metrics.invalidations.increment(stale.is_some().into());
        match new_entry {
            Some(slot) => {
                self.insert(&mut shard, slot);
                None
            }
            None => {
                shard.remove(key.hash);
                stale.filter(|stale| stale.heat().cooler().is_some()).map(Refill::Stale)
            }
        }
    }

    fn admit_new(&self, key: CacheKey<'_>, new: &MemtablePartition, admission: Admission) {
        let mut shard = self.ram.shard(key.hash).write();
        if let Some(entry) =
            new.whole().filter(|_| shard.get(key.hash).is_none()).and_then(|new| Entry::new(key, &[], new))
        {
            let reads_needed = self.reads_needed(key.hash, admission);
            self.forecaster.admit_new(key.hash, entry.bytes().len(), reads_needed);
            self.insert(&mut shard, Slot::new(key.hash, entry, reads_needed));
        }
    }

    fn copy(&self, hash: u64) -> Option<(Entry, u8)> {
        self.ram.shard(hash).read().get(hash).map(|slot| (slot.entry.clone(), slot.reads_needed.load(Relaxed)))
    }

    fn update_main(
        &self,
        key: CacheKey<'_>,
        old: Contents<'_>,
        update: &MemtablePartition,
        version: LogPosition,
    ) -> Option<Entry> {
        if let Some(update) = update.whole().filter(|_| old.is_whole()) {
            return Entry::new(key, &[], PartitionBuf::merged_with_copy(&[update, old.partition], Span::ALL)?.view());
        }
        let own = updated(old.own().span, old.partition, update)?;
        let mut new_entry = Vec::new();
        let mut ranges = vec![Range { span: own.range.span(), version }];
        for part in old.parts() {
            if touches(update, part.span) {
                new_entry.extend(self.update_part(key, part, update, version));
            } else {
                ranges.push(part);
            }
        }
        ranges.extend(new_entry.iter().map(|new: &PartitionRange| Range { span: new.range.span(), version }));
        Entry::new(key, &ranges, own.partition.view())
    }

    /// Replaces a part by its next version, if it is in RAM. Otherwise it is dropped.
    fn update_part(
        &self,
        main: CacheKey<'_>,
        part: Range<'_>,
        update: &MemtablePartition,
        version: LogPosition,
    ) -> Option<PartitionRange> {
        let name = part.encode();
        let old = self.copy(main.part(&name).hash);
        self.remove(main.part(&name).hash);
        let (old, reads_needed) = old?;
        let new = updated(part.span, old.open(main.part(&name))?.partition, update)?;

        let name = Range { span: new.range.span(), version }.encode();
        let key = main.part(&name);
        let slot = Slot::new(key.hash, Entry::new(key, &[], new.partition.view())?, reads_needed);
        self.insert(&mut self.ram.shard(key.hash).write(), slot);
        Some(new)
    }

    /// What [`Refills`] say of a partition.
    pub fn refill_of(&self, refills: &Refills, generation: &CacheGeneration, key: &[u8]) -> Option<Refill> {
        refills.get(&self.key(generation, key).hash).copied()
    }

    /// Puts a stale entry back on the SSD, with the whole partition that was `flushed` merged in. Blocks.
    pub fn refresh(&self, generation: &CacheGeneration, key: &[u8], stale: Location, flushed: Partition<'_>) {
        let cache_key = self.key(generation, key);
        let Some(old) = self.ssd.as_ref().and_then(|ssd| ssd.read_stale(stale)) else { return };
        if let (Some(old), Some(heat)) = (old.open(cache_key).filter(Contents::is_whole), stale.heat().cooler())
            && let Some(new) = PartitionBuf::merged_with_copy(&[flushed, old.partition], Span::ALL)
        {
            self.populate(generation, cache_key, new.view(), heat);
        }
    }

    /// Puts on the SSD a whole partition that has reached the write threshold.
    pub fn admit_written(&self, generation: &CacheGeneration, key: &[u8], partition: Partition<'_>) {
        self.populate(generation, self.key(generation, key), partition, Heat::UNREAD);
    }

    fn populate(&self, generation: &CacheGeneration, key: CacheKey<'_>, partition: Partition<'_>, heat: Heat) {
        if let (Some(ssd), Some(entry)) = (&self.ssd, Entry::new(key, &[], partition)) {
            let _shard = self.ram.shard(key.hash).read();
            if generation.may_fill() {
                ssd.offer(key.hash, &entry, heat, &self.metrics.populated_on_write);
            }
        }
    }
}

/// Whether `update` changes anything in `span`.
fn touches(update: &MemtablePartition, span: Span<'_>) -> bool {
    let copy = update.copy(WantedRange { span, reversed: false, rows: 0 });
    copy.range.span().end < span.end || !PartitionBuf::merged(&[copy.partition.view()], span).view().is_empty()
}

/// A cached range with `update` merged in. If that makes it too large, the end at which its partition grows is kept:
/// that is where the newest rows are.
fn updated(span: Span<'_>, old: Partition<'_>, update: &MemtablePartition) -> Option<PartitionRange> {
    let keeps_end = span.end == Span::ALL.end;
    let update = update.copy(WantedRange { span, reversed: keeps_end, rows: usize::MAX });
    let known = span.intersect(update.range.span());
    let merged = PartitionBuf::merged_with_copy(&[update.partition.view(), old], known)?;
    if known == span && is_cacheable(merged.view()) {
        return Some(PartitionRange { range: known.into(), partition: merged });
    } else if span.is_all() {
        // It has just become wide. The next read shows which end is wanted.
        return None;
    }
    let mut pieces: Vec<_> = cut(merged.view(), known, MAX_RANGE_LEN / 8).map(|(span, _)| span).collect();
    if keeps_end {
        pieces.reverse();
    }
    let kept = pieces.into_iter().take(4).reduce(|a, b| Span { start: a.start.min(b.start), end: a.end.max(b.end) })?;
    Some(PartitionRange { range: kept.into(), partition: PartitionBuf::merged(&[merged.view()], kept) })
}
