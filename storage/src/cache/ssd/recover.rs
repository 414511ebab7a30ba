//! Opens the tier's device: warm if the manifest proves it current, and empty otherwise. Never stale.

use std::collections::BTreeSet;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::device::{Device, JournalProof};
use super::journal::Change;
use super::segment::Segment;
use super::tier::SsdTier;
use crate::codec::Reader;
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::format::{CACHE_JOURNAL, CACHE_SEGMENT};
use crate::segmented_log::{Log, LogFiles};

const JOURNAL_SEGMENT_SIZE: u64 = 8 << 20;

/// The segments and the journal, which share a directory.
pub(super) struct Dirs {
    segments: Dir,
    journal: Dir,
}

pub(super) fn lock_dirs(tier: &SsdTier) -> Result<Dirs> {
    let lock = |extension| Dir::lock(&tier.env.fs, &tier.path, extension);
    Ok(Dirs { segments: lock(CACHE_SEGMENT.extension)?, journal: lock(CACHE_JOURNAL.extension)? })
}

/// Removes what the directory holds, and starts a journal that no manifest names yet.
pub(super) fn reset(tier: &SsdTier, dirs: Dirs) -> Result<Device> {
    remove_orphans(tier, &dirs.segments)?;
    dirs.journal.numbers()?.into_iter().for_each(|number| dirs.journal.discard(number));
    dirs.journal.sync()?;
    let mut tail = tier.tail.lock();
    tail.next_number += 1;
    let id = xxh3_64_with_seed(&tier.env.clock.now().to_le_bytes(), tier.env.seed ^ tail.next_number);
    drop(tail);

    let mut device = open_device(dirs, id, &mut |_| false)?;
    device.checkpoint(tier)?;
    Ok(device)
}

pub(super) fn recover(tier: &SsdTier, dirs: Dirs, proof: JournalProof) -> Result<Device> {
    let (mut numbers, mut geometry) = (vec![None; tier.geometry.slots()], None);
    let mut replay = |change| {
        match change {
            Change::Put(hash, location) => _ = tier.index.insert(hash, location),
            Change::Remove(hash) => _ = tier.index.get(hash).map(|old| tier.index.replace(hash, old, None)),
            Change::Shard(shard, entries) => tier.index.restore(shard, entries),
            Change::Geometry(segments, size) => geometry = Some((segments, size)),
            Change::Applied(position) => tier.tail.lock().journal.applied = position,
            Change::Segment(slot, number) => {
                numbers.get_mut(slot).into_iter().for_each(|held| *held = number);
                let mut tail = tier.tail.lock();
                tail.next_number = tail.next_number.max(number.map_or(0, |number| number.saturating_add(1)));
            }
        };
    };
    let mut device = open_device(dirs, proof.journal, &mut |record| {
        let mut reader = Reader::new(record);
        while !reader.is_empty() {
            let Some(change) = Change::decode(&mut reader) else { return false };
            replay(change);
        }
        true
    })?;
    if device.log.next_position() < proof.reaches {
        return Err(Error::corrupt(&tier.path, "its journal lacks the last flush"));
    } else if geometry != Some((tier.geometry.segments, tier.geometry.segment_size)) {
        return Err(Error::corrupt(&tier.path, "it was made with another size"));
    }

    open_segments(tier, &device.dir, &numbers);
    remove_orphans(tier, &device.dir)?;
    device.persist(tier)?;
    tracing::info!(entries = tier.index.usage().0, "the SSD tier is warm");
    Ok(device)
}

/// Opens the segments of these numbers, by slot, and counts their entries. Those of a lost segment are dropped.
fn open_segments(tier: &SsdTier, dir: &Dir, numbers: &[Option<u64>]) {
    let open = |(slot, number): (usize, &Option<u64>)| Segment::open(dir, slot, (*number)?, tier.geometry).ok();
    let segments: Vec<_> = numbers.iter().enumerate().map(open).collect();
    let segment_of = |location| segments.get(tier.geometry.slot_of(location))?.as_ref();
    for shard in 0..=u8::MAX {
        tier.drop_entries(shard, |location| {
            segment_of(location).map(|segment| segment.count(location, 1)).map(|_| location)
        });
    }
    let mut tail = tier.tail.lock();
    tail.free.retain(|&slot| segments[slot].is_none());
    segments.into_iter().flatten().for_each(|segment| {
        let slot = segment.slot;
        *tier.segments[slot].write() = Some(Arc::new(segment));
    });
    tier.note_oldest(&tail);
}

/// Removes the files that are no segment's. No number is used twice, so no old entry can pass for a new one.
fn remove_orphans(tier: &SsdTier, dir: &Dir) -> Result<()> {
    let in_use: BTreeSet<_> = tier.all_segments().map(|segment| segment.number).collect();
    for number in dir.numbers()? {
        if !in_use.contains(&number) {
            dir.discard(number);
        }
        let mut tail = tier.tail.lock();
        tail.next_number = tail.next_number.max(number + 1);
    }
    Ok(())
}

fn open_device(dirs: Dirs, id: u64, replay: &mut dyn FnMut(&[u8]) -> bool) -> Result<Device> {
    let files = LogFiles { dir: dirs.journal, format: CACHE_JOURNAL, owner: id };
    let log = Log::open(files, JOURNAL_SEGMENT_SIZE, None, None, &mut |_, record| Ok(replay(record)))?;
    Ok(Device::new(dirs.segments, id, log))
}
