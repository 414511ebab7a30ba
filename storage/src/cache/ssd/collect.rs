//! Freeing segments. The `policy` says which, and which of its entries are copied to the tail; the rest are dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::segment::Segment;
use super::{Device, Location, MAX_UNWRITTEN, SsdTier, Tail};
use crate::cache::policy::{self, COPY_ALL_FILL, COPY_SHARE, LEAST_GARBAGE, RESERVE};
use crate::cache::{Collection, Heat};
use crate::error::Result;

fn emptiest_first(segments: &mut [Arc<Segment>]) {
    segments.sort_by_cached_key(|segment| (-1e6 * segment.reclaimable()) as i64);
}

impl SsdTier {
    /// Frees one segment, if the tier is short of free ones. Returns whether it did.
    ///
    /// Even one that is all garbage stays until then, since a refill may yet read its stale entries.
    pub(super) fn collect(&self, device: &mut Device) -> Result<bool> {
        let is_short = self.tail.lock().free.len() < RESERVE + self.geometry.extra_slots();
        let mut full: Vec<_> = self.all_segments().filter(|segment| is_short && segment.is_full()).collect();
        if full.is_empty() {
            return Ok(false);
        }

        let size = self.geometry.segment_size as f64;
        let (victim, survivors) = match self.collection {
            Collection::Silent => {
                full.sort_by_key(|segment| segment.number);
                let victim = &full[policy::victim(full.iter().map(|segment| segment.garbage() as f64 / size))];
                let mut entries = self.entries_of(victim);
                policy::keep_survivors(&mut entries, size * COPY_SHARE, |(location, _)| {
                    (location.heat(), location.len())
                });
                entries.iter_mut().for_each(|(location, _)| *location = location.with_heat(Heat::READ));
                (victim, entries)
            }
            Collection::CopyAll => {
                self.evict_down_to(device, ((self.all_segments().count() - 1) as f64 * size * COPY_ALL_FILL) as u64);
                emptiest_first(&mut full);
                // Large entries can fill every segment below that share.
                (&full[0], if full[0].reclaimable() < LEAST_GARBAGE { Vec::new() } else { self.entries_of(&full[0]) })
            }
            Collection::Watermarks(_) => {
                emptiest_first(&mut full);
                if full[0].reclaimable() < LEAST_GARBAGE {
                    self.is_full_of_recent.store(true, Relaxed);
                    return Ok(false);
                }
                (&full[0], self.entries_of(&full[0]))
            }
        };
        self.copy(device, victim, survivors)?;
        self.free(device, victim);
        Ok(true)
    }

    /// Each entry of a segment, with as much of its hash as the index keeps.
    fn entries_of(&self, segment: &Segment) -> Vec<(Location, u64)> {
        let addresses = self.geometry.addresses(segment.slot);
        self.index.select(|location| addresses.contains(&location.address()))
    }

    /// Evicts entries one by one, by the CLOCK rule, wherever they lie.
    fn evict_down_to(&self, device: &mut Device, live_bytes: u64) {
        let shards_to_cool_all = (usize::from(u8::MAX) + 1) * (usize::from(Heat::MAX.0) + 1);
        for _ in (0..shards_to_cool_all).take_while(|_| self.live_bytes() > live_bytes) {
            let evicted =
                self.drop_entries(device.hand, |location| Some(location.with_heat(location.heat().cooler()?)));
            self.evictions.fetch_add(evicted, Relaxed);
            device.hand = device.hand.wrapping_add(1);
        }
    }

    /// Drops the entries of a shard of the index for which `keep` gives nothing, and returns how many.
    pub(super) fn drop_entries(&self, shard: u8, keep: impl FnMut(Location) -> Option<Location>) -> u64 {
        let mut tail = self.tail.lock();
        let dropped = self.index.retain(shard, keep);
        for &(location, hash) in &dropped {
            tail.journal.remove(hash);
            self.count_as_garbage(location);
        }
        dropped.len() as u64
    }

    /// Copies entries to the tail, with the heat given. One that cannot be read, or finds no room, stays behind.
    fn copy(&self, device: &mut Device, segment: &Segment, mut entries: Vec<(Location, u64)>) -> Result<()> {
        let geometry = self.geometry;
        entries.sort_unstable();
        let stretch_of = |location: Location| geometry.offset_of(location) / geometry.buffer_size;
        for entries in entries.chunk_by(|a, b| stretch_of(a.0) == stretch_of(b.0)) {
            let (first, last) = (entries[0].0, entries[entries.len() - 1].0);
            let len = (last.address() - first.address()) as usize + last.len();
            self.metrics.ssd_collection_read.increment(len as u64);
            let Some(window) = segment.read_window(geometry.offset_of(first), len) else {
                self.metrics.ssd_errors.increment(1);
                continue;
            };
            for &(old, hash) in entries {
                let Some(entry) = window.entry(segment.number, geometry.offset_of(old)) else { continue };
                let mut tail = self.tail.lock();
                // A flush may have put the entry out of date meanwhile.
                if self.index.get(hash).is_some_and(|current| current.address() == old.address())
                    && let Some(new) = self.append(&mut tail, entry, 0)
                {
                    self.relocate(&mut tail, hash, old, Some(new.with_heat(old.heat())));
                    self.metrics.ssd_copied.increment(new.len() as u64);
                }
            }
            if self.tail.lock().unwritten.len() * geometry.buffer_size >= MAX_UNWRITTEN / 2 {
                self.write_buffers(device)?;
            }
        }
        Ok(())
    }

    /// Drops a segment's entries and removes its file, which gives its blocks back. Reads in flight keep it open.
    pub(super) fn free(&self, device: &mut Device, segment: &Arc<Segment>) {
        let mut tail = self.tail.lock();
        tail.open.take_if(|open| Arc::ptr_eq(open, segment));
        tail.unwritten.retain(|other| !Arc::ptr_eq(other, segment));
        drop(tail);

        let addresses = self.geometry.addresses(segment.slot);
        for shard in (0..=u8::MAX).take_while(|_| segment.live.load(Relaxed) != 0) {
            let evicted =
                self.drop_entries(shard, |location| Some(location).filter(|l| !addresses.contains(&l.address())));
            self.evictions.fetch_add(evicted, Relaxed);
        }
        self.metrics.ssd_collections.increment(1);
        device.unsynced.retain(|other| !Arc::ptr_eq(other, segment));
        device.dir.discard(segment.number);

        let mut tail = self.tail.lock();
        *self.segments[segment.slot].write() = None;
        tail.journal.segment(segment.slot, None);
        tail.free.push(segment.slot);
        self.note_oldest(&tail);
    }

    pub(super) fn note_oldest(&self, tail: &Tail) {
        let oldest = self.all_segments().map(|segment| segment.number).min();
        self.oldest_segment.store(oldest.unwrap_or(tail.next_number), Relaxed);
    }
}
