//! Garbage collection of segments. The `policy` says which segment to free, and which of its entries are copied to the
//! tail; the rest are dropped.
//!
//! The index does not know which entries a segment has. They are found by reading the segment and hashing their keys,
//! so the cost follows the segment. Only a segment that cannot be read takes a pass over the index.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Device;
use super::segment::{FIRST_ENTRY, Segment, Window};
use super::tier::SsdTier;
use super::{Location, Step};
use crate::cache::entry::Entry;
use crate::cache::policy::{self, COPY_ALL_FILL, Heat, LEAST_GARBAGE, RESERVE, Survivors};
use crate::cache_options::Collection;
use crate::error::Result;

/// Which of a segment's entries are copied before it is freed.
enum Copied {
    None,
    Hottest(Survivors),
    All,
}

fn emptiest_first(segments: &mut [Arc<Segment>]) {
    segments.sort_by_cached_key(|segment| (-1e6 * segment.reclaimable()) as i64);
}

/// Frees one segment, if the tier is short of free ones. Returns whether it did.
///
/// Even one that is all garbage stays until then, since a refill may yet read its stale entries.
pub(super) fn collect(tier: &SsdTier, device: &mut Device) -> Result<bool> {
    let is_short = tier.tail.lock().room() < RESERVE + tier.geometry.extra_slots();
    let mut full: Vec<_> = tier.all_segments().filter(|segment| is_short && segment.is_full()).collect();
    if full.is_empty() {
        return Ok(false);
    }

    let size = tier.geometry.segment_size as f64;
    let (victim, copied) = match tier.collection {
        Collection::Silent => {
            full.sort_by_key(|segment| segment.number);
            let victim = policy::victim(full.iter().map(|segment| segment.garbage() as f64 / size));
            let budget = device.copy_credit.budget(tier.take_turned_away(), size);
            (victim, Copied::Hottest(Survivors::new(budget, full[victim].hottest.load(Relaxed) as f64)))
        }
        Collection::CopyAll => {
            let live_bytes = ((tier.all_segments().count() - 1) as f64 * size * COPY_ALL_FILL) as u64;
            device.run(tier, Step::Collection, |device| evict_down_to(tier, device, live_bytes))?;
            emptiest_first(&mut full);
            // Large entries can fill every segment below that share.
            (0, if full[0].reclaimable() < LEAST_GARBAGE { Copied::None } else { Copied::All })
        }
        Collection::Watermarks(_) => {
            emptiest_first(&mut full);
            if full[0].reclaimable() < LEAST_GARBAGE {
                tier.is_full_of_recent.store(true, Relaxed);
                return Ok(false);
            }
            (0, Copied::All)
        }
    };
    let victim = full.swap_remove(victim);
    drop(full);
    evacuate(tier, device, victim, copied).map(|()| true)
}

/// Frees the oldest segments, and copies nothing, until at most `allowed` have files. Returns whether it freed any.
pub(super) fn shrink(tier: &SsdTier, device: &mut Device, allowed: usize) -> Result<bool> {
    let mut has_freed = false;
    while tier.files() > allowed
        && let Some(oldest) = tier.oldest_file()
    {
        detach(tier, &oldest);
        evacuate(tier, device, oldest, Copied::None)?;
        has_freed = true;
    }
    Ok(has_freed)
}

/// Evicts entries one by one, by the CLOCK rule, wherever they lie.
fn evict_down_to(tier: &SsdTier, device: &mut Device, live_bytes: u64) -> Result<()> {
    let shards_to_cool_all = (usize::from(u8::MAX) + 1) * (usize::from(Heat::MAX.0) + 1);
    for _ in (0..shards_to_cool_all).take_while(|_| tier.live_bytes() > live_bytes) {
        let evicted = tier.drop_entries(device.hand, |location| Some(location.with_heat(location.heat().cooler()?)));
        tier.evictions.fetch_add(evicted, Relaxed);
        device.hand = device.hand.wrapping_add(1);
        device.keep_up(tier, tier.index.usage().1 >> u8::BITS)?;
    }
    Ok(())
}

/// Copies or drops each entry of a segment, and frees it. The device's other work goes on meanwhile.
fn evacuate(tier: &SsdTier, device: &mut Device, segment: Arc<Segment>, mut copied: Copied) -> Result<()> {
    device.run(tier, Step::Collection, |device| {
        let mut offset = FIRST_ENTRY;
        while let Some(bytes) = evacuate_window(tier, &segment, &mut offset, &mut copied) {
            device.keep_up(tier, bytes)?;
        }
        remove(tier, device, segment);
        Ok(())
    })
}

/// Drops a segment's entries and frees it, with no write to the device.
pub(super) fn free(tier: &SsdTier, device: &mut Device, segment: Arc<Segment>) {
    detach(tier, &segment);
    let mut offset = FIRST_ENTRY;
    while evacuate_window(tier, &segment, &mut offset, &mut Copied::None).is_some() {}
    remove(tier, device, segment);
}

/// Ends the appends to a segment, and the writes of its buffers.
fn detach(tier: &SsdTier, segment: &Arc<Segment>) {
    let mut tail = tier.tail.lock();
    tail.open.take_if(|open| Arc::ptr_eq(open, segment));
    tail.unwritten.retain(|other| !Arc::ptr_eq(other, segment));
}

/// Copies or drops the entries of the next window from `offset` on, and returns its size. `None` if there are no more
/// entries, or if they cannot be read.
fn evacuate_window(tier: &SsdTier, segment: &Segment, offset: &mut usize, copied: &mut Copied) -> Option<usize> {
    let (seed, start) = (tier.seed?, *offset);
    (segment.live.load(Relaxed) != 0 && start < tier.geometry.segment_size).then_some(())?;
    let window = segment.window_from(start, &tier.metrics.ssd_collection_read)?;
    let first_address = tier.geometry.addresses(segment.slot).start;
    while let Some((at, entry)) = window.next_entry(offset) {
        if let Some(hash) = Entry::hash_of(entry, seed)
            && let Some(old) = tier.index.get(hash).filter(|old| old.address() == first_address + at as u64)
        {
            let heat = match copied {
                Copied::None => None,
                Copied::Hottest(survivors) => survivors.keeps(old.heat(), old.len()).then(|| old.heat().copied()),
                Copied::All => Some(old.heat()),
            };
            if heat.is_none() && old.heat() > Heat::READ {
                tier.doorkeeper(hash).inspect(|doorkeeper| doorkeeper.lock().remember(hash));
            }
            evacuate_entry(tier, (segment, &window), hash, old, heat);
        }
    }
    (*offset > start).then_some(window.len())
}

/// Copies an entry to the tail if it is given a `heat`, is whole and finds room. Otherwise drops it.
fn evacuate_entry(
    tier: &SsdTier,
    (segment, window): (&Segment, &Window),
    hash: u64,
    old: Location,
    heat: Option<Heat>,
) {
    let copy = heat.and_then(|heat| Some((window.entry(segment.number, tier.geometry.offset_of(old))?, heat)));
    let mut tail = tier.tail.lock();
    // A flush may have put the entry out of date meanwhile.
    if tier.index.get(hash).is_some_and(|current| current.address() == old.address()) {
        let new = copy.and_then(|(entry, heat)| tier.append(&mut tail, entry, heat, 0));
        tier.relocate(&mut tail, hash, old, new);
        match new {
            Some(new) => tier.metrics.ssd_copied.increment(new.len() as u64),
            None => _ = tier.evictions.fetch_add(1, Relaxed),
        }
    }
}

/// Drops the entries that a segment still has, and removes its file, which gives its blocks back.
fn remove(tier: &SsdTier, device: &mut Device, segment: Arc<Segment>) {
    // A full device may have had it freed while it was being read.
    if tier.segments[segment.slot].read().as_ref().is_none_or(|current| !Arc::ptr_eq(current, &segment)) {
        return;
    }
    let addresses = tier.geometry.addresses(segment.slot);
    tier.metrics.ssd_index_scans.increment((segment.live.load(Relaxed) != 0).into());
    for shard in (0..=u8::MAX).take_while(|_| segment.live.load(Relaxed) != 0) {
        let evicted = tier.drop_entries(shard, |location| Some(location).filter(|l| !addresses.contains(&l.address())));
        tier.evictions.fetch_add(evicted, Relaxed);
    }
    tier.metrics.ssd_collections.increment(1);
    device.dir.discard(segment.number);

    let mut tail = tier.tail.lock();
    *tier.segments[segment.slot].write() = None;
    tail.journal.segment(segment.slot, None);
    tail.free.push(segment.slot);
    tier.note_oldest(&tail);
    drop(tail);
    device.retire(segment);
}
