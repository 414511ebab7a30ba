//! Brings the cache up to date with a flush.
//!
//! Entries in RAM are updated on the spot, so that a hot row survives writes. Entries on the SSD are invalidated, since
//! the flush must not wait for the device; the ones worth it are listed as [`Refills`], to be put back afterwards. A
//! new partition that was read from the memtable gets its first entry, or its next read would be a miss.
//!
//! An entry is dropped if it would shadow a flushed write by a tombstone, since compaction may have purged that.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::entry::{CacheKey, Contents, Entry, MAX_ENTRY_LEN, MAX_RANGE_LEN, Range, is_cacheable};
use super::generation::{CacheGeneration, FlushedKeys};
use super::policy::Heat;
use super::ram::Slot;
use super::row_cache::RowCache;
use super::ssd::Location;
use crate::cache_options::Admission;
use crate::cursor::{PartitionRange, READ_BUDGET, WantedRange};
use crate::memtable::{self, Memtable, MemtablePartition};
use crate::model::{KeyRef, LogPosition, Partition, PartitionBuf, Span, cut};
use crate::prefetch::Round;

/// The flushed partitions that belong on the SSD, by the hash of their cache keys.
pub(crate) type Refills = HashMap<u64, Refill>;

/// Why a flushed partition belongs on the SSD.
#[derive(Clone, Copy)]
pub(crate) enum Refill {
    /// The partition was being read from the SSD. Its old entry is still at this place.
    Stale(Location),
    /// The partition has reached the write threshold.
    Written,
}

/// Updates the cache for a memtable that has been written out, which holds the table's writes `up_to` a position.
/// Returns the generation for the view that will have the SSTable in its place. A key `is_new` if no other SSTable
/// has it.
///
/// Meanwhile readers still merge the memtable over whichever entry they find, and merging twice changes nothing.
pub(crate) fn apply_flush(
    cache: &RowCache,
    generation: &CacheGeneration,
    memtable: &Memtable,
    up_to: LogPosition,
    admission: Admission,
    is_new: impl Fn(KeyRef<'_>) -> bool,
) -> (CacheGeneration, Refills) {
    let start = Instant::now();
    generation.close(keys_of(cache, generation, memtable));
    cache.ssd().inspect(|ssd| ssd.begin_flush(up_to));
    let mut refills = Refills::new();
    let mut apply = |memtable::Entry { key: partition, stored, writes, was_read, may_be_stale }: &memtable::Entry| {
        let key = cache.key(generation, partition.bytes());
        let is_admitted = cache.ssd.is_some() && (1..=*writes).contains(&admission.write_threshold);
        cache.forecaster.write(key.hash, stored.whole().filter(|_| is_admitted).map(|new| new.encoded().len()));
        if *may_be_stale {
            return cache.remove(key.hash);
        }
        let refill = update_entry(cache, key, stored, up_to).or(is_admitted.then_some(Refill::Written));
        refills.extend(refill.map(|refill| (key.hash, refill)));
        if was_read.load(Relaxed) && is_new(partition.as_ref()) {
            admit_new(cache, key, stored, admission);
        }
    };
    memtable.for_each_chunk(|entries| {
        let hashes = || entries.iter().map(|entry| cache.hash(generation, entry.key.bytes()));
        entries.iter().for_each(|entry| entry.stored.prefetch());
        cache.ssd().inspect(|ssd| hashes().for_each(|hash| ssd.prefetch(hash)));
        for round in [Round::Slot, Round::Contents] {
            hashes().for_each(|hash| cache.prefetch(hash, round));
        }
        entries.iter().for_each(&mut apply);
    });
    cache.ssd().inspect(|ssd| ssd.end_flush(start.elapsed()));
    (generation.successor(up_to), refills)
}

fn keys_of(cache: &RowCache, generation: &CacheGeneration, memtable: &Memtable) -> FlushedKeys {
    let mut count = 0;
    memtable.for_each_chunk(|entries| count += entries.len());
    let mut keys = FlushedKeys::new(count);
    memtable.for_each_chunk(|entries| entries.iter().for_each(|it| keys.add(cache.hash(generation, it.key.bytes()))));
    keys
}

fn update_entry(
    cache: &RowCache,
    key: CacheKey<'_>,
    update: &MemtablePartition,
    version: LogPosition,
) -> Option<Refill> {
    // Parts lie in other shards, so the new entry is made with no lock held. No fill can come in between.
    let old = copy(cache, key.hash);
    let new_entry = old.as_ref().and_then(|(old, reads_needed)| {
        Some(Slot::new(key.hash, update_main(cache, key, old.open(key)?, update, version)?, *reads_needed))
    });

    let mut shard = cache.ram.shard(key.hash).write();
    let stale = cache.ssd.as_ref().and_then(|ssd| ssd.forget(key.hash));
    cache.metrics.invalidations.increment(stale.is_some().into());
    match new_entry {
        Some(slot) => {
            cache.insert(&mut shard, slot);
            None
        }
        None => {
            shard.remove(key.hash);
            stale.filter(|stale| stale.heat().cooler().is_some()).map(Refill::Stale)
        }
    }
}

fn admit_new(cache: &RowCache, key: CacheKey<'_>, new: &MemtablePartition, admission: Admission) {
    let mut shard = cache.ram.shard(key.hash).write();
    if let Some(entry) = new.whole().filter(|_| shard.get(key.hash).is_none()).and_then(|new| Entry::new(key, &[], new))
    {
        let reads_needed = cache.reads_needed(key.hash, admission);
        cache.forecaster.admit_new(key.hash, entry.bytes().len(), reads_needed);
        cache.insert(&mut shard, Slot::new(key.hash, entry, reads_needed));
    }
}

fn copy(cache: &RowCache, hash: u64) -> Option<(Entry, u8)> {
    cache.ram.shard(hash).read().get(hash).map(|slot| (slot.entry.clone(), slot.reads_needed.load(Relaxed)))
}

fn update_main(
    cache: &RowCache,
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
        if update.touches(part.span) {
            new_entry.extend(update_part(cache, key, part, update, version));
        } else {
            ranges.push(part);
        }
    }
    ranges.extend(new_entry.iter().map(|new: &PartitionRange| Range { span: new.range.span(), version }));
    Entry::new(key, &ranges, own.partition.view())
}

/// Replaces a part by its next version, if it is in RAM. Otherwise it is dropped.
fn update_part(
    cache: &RowCache,
    main: CacheKey<'_>,
    part: Range<'_>,
    update: &MemtablePartition,
    version: LogPosition,
) -> Option<PartitionRange> {
    let name = part.encode();
    let old = copy(cache, main.part(&name).hash);
    cache.remove(main.part(&name).hash);
    let (old, reads_needed) = old?;
    let new = updated(part.span, old.open(main.part(&name))?.partition, update)?;

    let name = Range { span: new.range.span(), version }.encode();
    let key = main.part(&name);
    let slot = Slot::new(key.hash, Entry::new(key, &[], new.partition.view())?, reads_needed);
    cache.insert(&mut cache.ram.shard(key.hash).write(), slot);
    Some(new)
}

/// What [`Refills`] say of a partition.
pub(crate) fn refill_of(
    cache: &RowCache,
    refills: &Refills,
    generation: &CacheGeneration,
    key: &[u8],
) -> Option<Refill> {
    refills.get(&cache.key(generation, key).hash).copied()
}

/// Puts a stale entry back on the SSD, with the whole partition that was `flushed` merged in. Blocks.
pub(crate) fn refresh(
    cache: &RowCache,
    generation: &CacheGeneration,
    key: &[u8],
    stale: Location,
    flushed: Partition<'_>,
) {
    let cache_key = cache.key(generation, key);
    let Some(old) = cache.ssd.as_ref().and_then(|ssd| ssd.read_stale(stale)) else { return };
    if let (Some(old), Some(heat)) = (old.open(cache_key).filter(Contents::is_whole), stale.heat().cooler())
        && let Some(new) = PartitionBuf::merged_with_copy(&[flushed, old.partition], Span::ALL)
    {
        populate(cache, generation, cache_key, new.view(), heat);
    }
}

/// Puts on the SSD a whole partition that has reached the write threshold.
pub(crate) fn admit_written(cache: &RowCache, generation: &CacheGeneration, key: &[u8], partition: Partition<'_>) {
    populate(cache, generation, cache.key(generation, key), partition, Heat::UNREAD);
}

fn populate(cache: &RowCache, generation: &CacheGeneration, key: CacheKey<'_>, partition: Partition<'_>, heat: Heat) {
    if let (Some(ssd), Some(entry)) = (&cache.ssd, Entry::new(key, &[], partition)) {
        let _shard = cache.ram.shard(key.hash).read();
        if generation.may_fill() {
            ssd.offer(key.hash, &entry, heat, &cache.metrics.populated_on_write);
        }
    }
}

/// A cached range with `update` merged in. If that makes it too large, the end at which its partition grows is kept:
/// that is where the newest rows are.
fn updated(span: Span<'_>, old: Partition<'_>, update: &MemtablePartition) -> Option<PartitionRange> {
    let keeps_end = span.end == Span::ALL.end;
    // A larger copy has a row that no entry could hold.
    let admit = |bytes| if bytes <= READ_BUDGET + 2 * MAX_ENTRY_LEN { Ok(()) } else { Err(()) };
    let update = update.try_copy(WantedRange { span, reversed: keeps_end, rows: usize::MAX }, admit).ok()?;
    let known = span.intersect(update.range.span());
    let merged = PartitionBuf::merged_with_copy(&[update.partition.view(), old], known)?;
    if known == span && is_cacheable(merged.view()) {
        return Some(PartitionRange { range: known.into(), partition: merged });
    } else if span.is_all() {
        // The partition has just become wide. The next read shows which end is wanted.
        return None;
    }
    let mut pieces: Vec<_> = cut(merged.view(), known, MAX_RANGE_LEN / 8).map(|(span, _)| span).collect();
    if keeps_end {
        pieces.reverse();
    }
    let kept = pieces.into_iter().take(4).reduce(|a, b| Span { start: a.start.min(b.start), end: a.end.max(b.end) })?;
    Some(PartitionRange { range: kept.into(), partition: PartitionBuf::merged(&[merged.view()], kept) })
}
