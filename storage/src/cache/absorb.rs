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
use super::{Admission, Heat, Pass, RowCache, Slot};
use crate::cursor::{Covered, Want};
use crate::memtable::{self, Memtable, Stored};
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
    pub fn absorb(
        &self,
        pass: &Pass,
        memtable: &Memtable,
        up_to: LogPosition,
        admission: Admission,
        is_new: impl Fn(KeyRef<'_>) -> bool,
    ) -> (Pass, Refills) {
        pass.close();
        self.ssd().inspect(|ssd| ssd.begin_flush(up_to));
        let mut refills = Refills::new();
        let mut absorb =
            |memtable::Entry { key: partition, stored, writes, was_read, may_be_stale }: &memtable::Entry| {
                let key = self.key(pass, partition.bytes());
                let is_admitted = self.ssd.is_some() && (1..=*writes).contains(&admission.write_threshold);
                self.forecaster.write(key.hash, stored.whole().filter(|_| is_admitted).map(|new| new.encoded().len()));
                if *may_be_stale {
                    return self.remove(key.hash);
                }
                let refill = self.mend(key, stored, up_to).or(is_admitted.then_some(Refill::Written));
                refills.extend(refill.map(|refill| (key.hash, refill)));
                if was_read.load(Relaxed) && is_new(partition.as_ref()) {
                    self.adopt(key, stored, admission);
                }
            };
        memtable.for_each_few(|entries| {
            let hashes = || entries.iter().map(|entry| self.hash(pass, entry.key.bytes()));
            entries.iter().for_each(|entry| entry.stored.prefetch());
            self.ssd().inspect(|ssd| hashes().for_each(|hash| ssd.prefetch(hash)));
            for round in [Round::Slot, Round::Contents] {
                hashes().for_each(|hash| self.prefetch(hash, round));
            }
            entries.iter().for_each(&mut absorb);
        });
        self.ssd().inspect(|ssd| ssd.end_flush());
        (pass.successor(up_to), refills)
    }

    fn mend(&self, key: CacheKey<'_>, update: &Stored, version: LogPosition) -> Option<Refill> {
        // Parts lie in other shards, so the new entry is made with no lock held. No fill can come in between.
        let old = self.copy(key.hash);
        let mended = old.as_ref().and_then(|(old, reads_needed)| {
            Some(Slot::new(key.hash, self.mend_main(key, old.open(key)?, update, version)?, *reads_needed))
        });

        let mut shard = self.ram.shard(key.hash).write();
        let stale = self.ssd.as_ref().and_then(|ssd| ssd.forget(key.hash));
        self.metrics.invalidations.increment(stale.is_some().into());
        match mended {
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

    fn adopt(&self, key: CacheKey<'_>, new: &Stored, admission: Admission) {
        let mut shard = self.ram.shard(key.hash).write();
        if let Some(entry) =
            new.whole().filter(|_| shard.get(key.hash).is_none()).and_then(|new| Entry::new(key, &[], new))
        {
            let reads_needed = self.reads_needed(key.hash, admission);
            self.forecaster.adopt(key.hash, entry.bytes().len(), reads_needed);
            self.insert(&mut shard, Slot::new(key.hash, entry, reads_needed));
        }
    }

    fn copy(&self, hash: u64) -> Option<(Entry, u8)> {
        self.ram.shard(hash).read().get(hash).map(|slot| (slot.entry.clone(), slot.reads_needed.load(Relaxed)))
    }

    fn mend_main(&self, key: CacheKey<'_>, old: Contents<'_>, update: &Stored, version: LogPosition) -> Option<Entry> {
        if let Some(update) = update.whole().filter(|_| old.is_whole()) {
            return Entry::new(key, &[], PartitionBuf::merged_with_copy(&[update, old.partition], Span::ALL)?.view());
        }
        let own = updated(old.own().span, old.partition, update)?;
        let mut mended = Vec::new();
        let mut ranges = vec![Range { span: own.range.span(), version }];
        for part in old.parts() {
            if touches(update, part.span) {
                mended.extend(self.mend_part(key, part, update, version));
            } else {
                ranges.push(part);
            }
        }
        ranges.extend(mended.iter().map(|new: &Covered| Range { span: new.range.span(), version }));
        Entry::new(key, &ranges, own.partition.view())
    }

    /// Replaces a part by its next version, if it is in RAM. Otherwise it is dropped.
    fn mend_part(&self, main: CacheKey<'_>, part: Range<'_>, update: &Stored, version: LogPosition) -> Option<Covered> {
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
    pub fn refill_of(&self, refills: &Refills, pass: &Pass, key: &[u8]) -> Option<Refill> {
        refills.get(&self.key(pass, key).hash).copied()
    }

    /// Puts a stale entry back on the SSD, with the whole partition that was `flushed` merged in. Blocks.
    pub fn refresh(&self, pass: &Pass, key: &[u8], stale: Location, flushed: Partition<'_>) {
        let cache_key = self.key(pass, key);
        let Some(old) = self.ssd.as_ref().and_then(|ssd| ssd.read_stale(stale)) else { return };
        if let (Some(old), Some(heat)) = (old.open(cache_key).filter(Contents::is_whole), stale.heat().cooler())
            && let Some(new) = PartitionBuf::merged_with_copy(&[flushed, old.partition], Span::ALL)
        {
            self.populate(pass, cache_key, new.view(), heat);
        }
    }

    /// Puts on the SSD a whole partition that has reached the write threshold.
    pub fn admit_written(&self, pass: &Pass, key: &[u8], partition: Partition<'_>) {
        self.populate(pass, self.key(pass, key), partition, Heat::UNREAD);
    }

    fn populate(&self, pass: &Pass, key: CacheKey<'_>, partition: Partition<'_>, heat: Heat) {
        if let (Some(ssd), Some(entry)) = (&self.ssd, Entry::new(key, &[], partition)) {
            let _shard = self.ram.shard(key.hash).read();
            if pass.may_fill() {
                ssd.offer(key.hash, &entry, heat, &self.metrics.populated_on_write);
            }
        }
    }
}

/// Whether `update` changes anything in `span`.
fn touches(update: &Stored, span: Span<'_>) -> bool {
    let copy = update.copy(Want { span, reversed: false, rows: 0 });
    copy.range.span().end < span.end || !PartitionBuf::merged(&[copy.partition.view()], span).view().is_empty()
}

/// A cached range with `update` merged in. If that makes it too large, the end at which its partition grows is kept:
/// that is where the newest rows are.
fn updated(span: Span<'_>, old: Partition<'_>, update: &Stored) -> Option<Covered> {
    let keeps_end = span.end == Span::ALL.end;
    let update = update.copy(Want { span, reversed: keeps_end, rows: usize::MAX });
    let known = span.intersect(update.range.span());
    let merged = PartitionBuf::merged_with_copy(&[update.partition.view(), old], known)?;
    if known == span && is_cacheable(merged.view()) {
        return Some(Covered { range: known.into(), partition: merged });
    } else if span.is_all() {
        // It has just become wide. The next read shows which end is wanted.
        return None;
    }
    let mut pieces: Vec<_> = cut(merged.view(), known, MAX_RANGE_LEN / 8).map(|(span, _)| span).collect();
    if keeps_end {
        pieces.reverse();
    }
    let kept = pieces.into_iter().take(4).reduce(|a, b| Span { start: a.start.min(b.start), end: a.end.max(b.end) })?;
    Some(Covered { range: kept.into(), partition: PartitionBuf::merged(&[merged.view()], kept) })
}
