//! Garbage collection of segments. The `policy` says which segment to free, and which of its entries are copied to the
//! tail; the rest are dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Location;
use super::device::Device;
use super::segment::Segment;
use super::tier::{MAX_UNWRITTEN, SsdTier};
use crate::cache::policy::{self, COPY_ALL_FILL, COPY_SHARE, Heat, LEAST_GARBAGE, RESERVE};
use crate::cache_options::Collection;
use crate::error::Result;

fn emptiest_first(segments: &mut [Arc<Segment>]) {
    segments.sort_by_cached_key(|segment| (-1e6 * segment.reclaimable()) as i64);
}

/// Frees one segment, if the tier is short of free ones. Returns whether it did.
///
/// Even one that is all garbage stays until then, since a refill may yet read its stale entries.
pub(super) fn collect(tier: &SsdTier, device: &mut Device) -> Result<bool> {
    let is_short = tier.tail.lock().free.len() < RESERVE + tier.geometry.extra_slots();
    let mut full: Vec<_> = tier.all_segments().filter(|segment| is_short && segment.is_full()).collect();
    if full.is_empty() {
        return Ok(false);
    }

    let size = tier.geometry.segment_size as f64;
    let (victim, survivors) = match tier.collection {
        Collection::Silent => {
            full.sort_by_key(|segment| segment.number);
            let victim = &full[policy::victim(full.iter().map(|segment| segment.garbage() as f64 / size))];
            let mut entries = entries_of(tier, victim);
            policy::keep_survivors(&mut entries, size * COPY_SHARE, |(location, _)| (location.heat(), location.len()));
            entries.iter_mut().for_each(|(location, _)| *location = location.with_heat(Heat::READ));
            (victim, entries)
        }
        Collection::CopyAll => {
            evict_down_to(tier, device, ((tier.all_segments().count() - 1) as f64 * size * COPY_ALL_FILL) as u64);
            emptiest_first(&mut full);
            // Large entries can fill every segment below that share.
            (&full[0], if full[0].reclaimable() < LEAST_GARBAGE { Vec::new() } else { entries_of(tier, &full[0]) })
        }
        Collection::Watermarks(_) => {
            emptiest_first(&mut full);
            if full[0].reclaimable() < LEAST_GARBAGE {
                tier.is_full_of_recent.store(true, Relaxed);
                return Ok(false);
            }
            (&full[0], entries_of(tier, &full[0]))
        }
    };
    copy(tier, device, victim, survivors)?;
    free(tier, device, victim);
    Ok(true)
}

/// Each entry of a segment, with as much of its hash as the index keeps.
fn entries_of(tier: &SsdTier, segment: &Segment) -> Vec<(Location, u64)> {
    let addresses = tier.geometry.addresses(segment.slot);
    tier.index.select(|location| addresses.contains(&location.address()))
}

/// Evicts entries one by one, by the CLOCK rule, wherever they lie.
fn evict_down_to(tier: &SsdTier, device: &mut Device, live_bytes: u64) {
    let shards_to_cool_all = (usize::from(u8::MAX) + 1) * (usize::from(Heat::MAX.0) + 1);
    for _ in (0..shards_to_cool_all).take_while(|_| tier.live_bytes() > live_bytes) {
        let evicted = tier.drop_entries(device.hand, |location| Some(location.with_heat(location.heat().cooler()?)));
        tier.evictions.fetch_add(evicted, Relaxed);
        device.hand = device.hand.wrapping_add(1);
    }
}

/// Copies entries to the tail, with the heat given. One that cannot be read, or finds no room, stays behind.
fn copy(tier: &SsdTier, device: &mut Device, segment: &Segment, mut entries: Vec<(Location, u64)>) -> Result<()> {
    let geometry = tier.geometry;
    entries.sort_unstable();
    let stretch_of = |location: Location| geometry.offset_of(location) / geometry.buffer_size;
    for entries in entries.chunk_by(|a, b| stretch_of(a.0) == stretch_of(b.0)) {
        let (first, last) = (entries[0].0, entries[entries.len() - 1].0);
        let len = (last.address() - first.address()) as usize + last.len();
        tier.metrics.ssd_collection_read.increment(len as u64);
        let Some(window) = segment.read_window(geometry.offset_of(first), len) else {
            tier.metrics.ssd_errors.increment(1);
            continue;
        };
        for &(old, hash) in entries {
            let Some(entry) = window.entry(segment.number, geometry.offset_of(old)) else { continue };
            let mut tail = tier.tail.lock();
            // A flush may have put the entry out of date meanwhile.
            if tier.index.get(hash).is_some_and(|current| current.address() == old.address())
                && let Some(new) = tier.append(&mut tail, entry, 0)
            {
                tier.relocate(&mut tail, hash, old, Some(new.with_heat(old.heat())));
                tier.metrics.ssd_copied.increment(new.len() as u64);
            }
        }
        if tier.tail.lock().unwritten.len() * geometry.buffer_size >= MAX_UNWRITTEN / 2 {
            device.write_buffers(tier)?;
        }
    }
    Ok(())
}

/// Drops a segment's entries and removes its file, which gives its blocks back. Reads in flight keep it open.
pub(super) fn free(tier: &SsdTier, device: &mut Device, segment: &Arc<Segment>) {
    let mut tail = tier.tail.lock();
    tail.open.take_if(|open| Arc::ptr_eq(open, segment));
    tail.unwritten.retain(|other| !Arc::ptr_eq(other, segment));
    drop(tail);

    let addresses = tier.geometry.addresses(segment.slot);
    for shard in (0..=u8::MAX).take_while(|_| segment.live.load(Relaxed) != 0) {
        let evicted = tier.drop_entries(shard, |location| Some(location).filter(|l| !addresses.contains(&l.address())));
        tier.evictions.fetch_add(evicted, Relaxed);
    }
    tier.metrics.ssd_collections.increment(1);
    device.unsynced.retain(|other| !Arc::ptr_eq(other, segment));
    device.dir.discard(segment.number);

    let mut tail = tier.tail.lock();
    *tier.segments[segment.slot].write() = None;
    tail.journal.segment(segment.slot, None);
    tail.free.push(segment.slot);
    tier.note_oldest(&tail);
}
