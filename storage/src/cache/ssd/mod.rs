//! The SSD tier: append-only segments on the fast device, and a hash index in memory.
//!
//! The store picks each entry's address: the end of the open `segment`'s write buffer, which also serves reads until a
//! background thread has written it. A hit on the device is one direct read, and readers never wait for one another.
//! Forgetting an entry only removes it from the `index`; `collect` frees segments, and tells the index what it moved.
//! Every change to the index goes in the `journal`, from which a restart is warm.
//!
//! The tier holds only copies. When the `device` is slow, full or failing, or its write `budget` is spent, entries are
//! skipped or dropped.

mod budget;
mod collect;
mod device;
mod geometry;
mod index;
mod journal;
mod location;
mod recover;
mod segment;
#[cfg(test)]
mod tests;
mod watermarks;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use budget::Budget;
pub(crate) use device::JournalProof;
use device::{Device, Proofs};
pub(super) use geometry::Geometry;
use index::Index;
use journal::Journal;
pub(crate) use location::Location;
use parking_lot::{Mutex, RwLock};
pub(super) use segment::framed_len;
use segment::{Segment, Window};
use watermarks::AccessStats;

use super::entry::Entry;
use super::{CacheStatus, Collection, Heat};
use crate::env::{DIRECT_ALIGNMENT, Env, Ring};
use crate::error::Error;
use crate::metrics::{CountAndBytes, Metrics};
use crate::signal::Signal;

/// With this many bytes of full buffers waiting for the device, new entries are skipped.
const MAX_UNWRITTEN: usize = 4 << 20;

/// Bytes that have been read of one segment.
pub(crate) struct Fetched {
    segment: u64,
    window: Window,
}

pub(crate) struct SsdTier {
    env: Env,
    path: PathBuf,
    /// If it shares a device with this directory, it leaves room for flushing this much.
    data_dir: PathBuf,
    memtable_size: u64,
    geometry: Geometry,
    collection: Collection,
    /// Only if it goes by `watermarks`.
    access_stats: Option<AccessStats>,
    index: Index,
    /// By the part of the address space that each occupies.
    segments: Box<[RwLock<Option<Arc<Segment>>>]>,
    tail: Mutex<Tail>,
    /// `None` while it cannot be used. Locked for as long as background work lasts, and before the tail.
    device: Mutex<Option<Device>>,
    failure: Mutex<Option<Error>>,
    proofs: Proofs,
    budget: Budget,
    /// False while the device is down or the budget is spent, so that offers fail without a lock.
    is_accepting: AtomicBool,
    /// Whether it is full of entries that it must spare.
    is_full_of_recent: AtomicBool,
    /// How many purges have been published, and how many of them a manifest has. See [`SsdTier::note_purge`].
    purges: AtomicU64,
    durable_purges: AtomicU64,
    oldest_segment: AtomicU64,
    evictions: AtomicU64,
    /// Rung when there is work for [`SsdTier::maintain`].
    pub signal: Signal,
    metrics: Arc<Metrics>,
}

/// Where entries are appended. The index changes only under this lock, so the journal has the changes in order.
#[derive(Default)]
struct Tail {
    open: Option<Arc<Segment>>,
    free: Vec<usize>,
    /// Free slots that are left alone because the device was full.
    withheld: Vec<usize>,
    next_number: u64,
    /// A segment for each of its buffers that is full, oldest first.
    unwritten: VecDeque<Arc<Segment>>,
    journal: Journal,
}

impl SsdTier {
    #[inline]
    pub(super) fn size(&self) -> u64 {
        self.geometry.size()
    }

    /// An entry that was put in a segment with a smaller number has been dropped or moved since.
    #[inline]
    pub(super) fn oldest_segment(&self) -> u64 {
        self.oldest_segment.load(Relaxed)
    }

    /// How many entries were dropped to make room.
    pub(super) fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    #[inline]
    pub(super) fn visit(&self, hash: u64) {
        self.access_stats.as_ref().inspect(|access_stats| access_stats.note(hash));
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    pub(super) fn locate(&self, hash: u64) -> Option<Location> {
        self.index.get(hash)
    }

    /// Reads what the index gave for `hash`. It may be the entry of another key. Blocks.
    pub(super) fn read(&self, hash: u64, location: Location) -> Option<Entry> {
        let segment = self.segment_of(location)?;
        let entry = segment.read(self.geometry.offset_of(location), location.len(), &self.metrics.ssd_reads);
        if entry.is_none() {
            // If the index has moved on, the segment was freed under the read, and nothing is wrong.
            let was_current = self.relocate(&mut self.tail.lock(), hash, location, None);
            self.metrics.ssd_errors.increment(was_current.into());
        }
        entry.inspect(|_| self.warm(hash, location))
    }

    /// Reads the bytes at a location without blocking, for [`SsdTier::pick`]. `None` if that takes [`SsdTier::read`].
    pub async fn fetch(&self, ring: &Ring, location: Location) -> Option<Fetched> {
        let segment = self.segment_of(location)?;
        let window = segment.fetch_window(ring, self.geometry.offset_of(location), location.len()).await?;
        self.metrics.ssd_reads.increment(1);
        Some(Fetched { segment: segment.number, window })
    }

    /// What [`SsdTier::read`] would give, if it has been fetched and is whole. A segment's bytes never change.
    pub(super) fn pick(&self, hash: u64, location: Location, fetched: &[Fetched]) -> Option<Entry> {
        let (number, offset) = (self.segment_of(location)?.number, self.geometry.offset_of(location));
        let mut windows = fetched.iter().filter(|it| it.segment == number).map(|it| &it.window);
        Entry::from_bytes(windows.find_map(|window| window.entry(number, offset))?)
            .inspect(|_| self.warm(hash, location))
    }

    fn warm(&self, hash: u64, location: Location) {
        if location.heat() < Heat::MAX {
            self.index.replace(hash, location, Some(location.with_heat(location.heat().warmer())));
        }
    }

    /// Reads an entry that has been forgotten, if its segment is still there. Blocks.
    pub(super) fn read_stale(&self, location: Location) -> Option<Entry> {
        self.segment_of(location)?.read(
            self.geometry.offset_of(location),
            location.len(),
            &self.metrics.ssd_refresh_reads,
        )
    }

    /// Takes an entry unless it is here already, and returns the number of the segment that has it. Does no I/O.
    pub(super) fn offer(&self, hash: u64, entry: &Entry, heat: Heat, admitted: &CountAndBytes) -> Option<u64> {
        let location = match self.index.get(hash) {
            Some(location) => location,
            None => {
                let location = self.is_accepting.load(Relaxed).then(|| self.admit(hash, entry, heat)).flatten();
                match location {
                    Some(location) => admitted.add(location.len()),
                    None => self.metrics.ssd_skipped.increment(1),
                }
                location?
            }
        };
        self.segment_of(location).map(|segment| segment.number)
    }

    fn admit(&self, hash: u64, entry: &Entry, heat: Heat) -> Option<Location> {
        let mut tail = self.tail.lock();
        (self.is_accepting.load(Relaxed) && !self.is_behind(&tail)).then_some(())?;
        let location = self.append(&mut tail, entry.bytes(), 1)?.with_heat(heat);
        tail.journal.put(hash, location);
        if let Some(collided) = self.index.insert(hash, location) {
            self.count_as_garbage(collided);
        }
        Some(location)
    }

    /// Whether it must wait for the device or for a manifest before it takes an entry.
    fn is_behind(&self, tail: &Tail) -> bool {
        tail.unwritten.len() * self.geometry.buffer_size >= MAX_UNWRITTEN
            || self.durable_purges.load(SeqCst) < self.purges()
    }

    /// Says that SSTables are about to be published without some of their tombstones. A crash would bring those back,
    /// and not to the entries made meanwhile. So none is taken until [`SsdTier::note_durable`] covers this.
    pub fn note_purge(&self) {
        self.purges.fetch_add(1, SeqCst);
    }

    pub fn purges(&self) -> u64 {
        self.purges.load(SeqCst)
    }

    /// Says that a manifest has so many [`SsdTier::purges`].
    pub fn note_durable(&self, purges: u64) {
        self.durable_purges.store(purges, SeqCst);
    }

    /// Whether it would take an entry now; `None` if waiting would not help.
    pub fn has_room(&self) -> Option<bool> {
        let tail = self.tail.lock();
        self.is_accepting.load(Relaxed).then(|| !self.is_behind(&tail) && tail.free.len() > 1)
    }

    /// Removes an entry, and returns where it was.
    pub(super) fn forget(&self, hash: u64) -> Option<Location> {
        // Only its RAM shard's holder puts an entry here, and that is the caller.
        self.index.get(hash)?;
        let mut tail = self.tail.lock();
        let location = self.index.get(hash)?;
        self.relocate(&mut tail, hash, location, None).then_some(location)
    }

    /// Moves or removes an entry, if it is still at `old`.
    fn relocate(&self, tail: &mut Tail, hash: u64, old: Location, new: Option<Location>) -> bool {
        let was_there = self.index.replace(hash, old, new);
        if was_there {
            self.count_as_garbage(old);
            match new {
                Some(new) => tail.journal.put(hash, new),
                None => tail.journal.remove(hash),
            }
        }
        was_there
    }

    /// Copies an entry into the write buffer, and returns the place that it was given. It leaves `spare` slots free.
    fn append(&self, tail: &mut Tail, entry: &[u8], spare: usize) -> Option<Location> {
        let len = framed_len(entry.len());
        if len > self.geometry.max_framed_len() || !self.budget.allows(len) {
            return None;
        }
        loop {
            let segment = match &tail.open {
                Some(segment) => segment.clone(),
                None if tail.free.len() > spare => self.start_segment(tail)?,
                None => return None,
            };
            if let Some(offset) = segment.append(entry) {
                let location = self.geometry.location(segment.slot, offset, len);
                segment.live.fetch_add(location.len() as i64, Relaxed);
                self.budget.spend(len);
                return Some(location);
            }
            self.close_buffer(tail, Some(len));
        }
    }

    /// Queues the open buffer for writing. The segment ends unless it has room for the entry that is `waiting`, or for any.
    fn close_buffer(&self, tail: &mut Tail, waiting: Option<usize>) {
        if let Some(segment) = tail.open.take() {
            let (padding, goes_on) = segment.close_buffer(waiting.unwrap_or(DIRECT_ALIGNMENT), waiting.is_none());
            self.budget.spend(padding);
            tail.open = goes_on.then(|| segment.clone());
            tail.unwritten.push_back(segment);
            self.signal.notify();
        }
    }

    fn start_segment(&self, tail: &mut Tail) -> Option<Arc<Segment>> {
        let segment = Arc::new(Segment::new(tail.free.pop()?, tail.next_number, self.geometry));
        tail.next_number += 1;
        tail.journal.segment(segment.slot, Some(segment.number));
        *self.segments[segment.slot].write() = Some(segment.clone());
        Some(tail.open.insert(segment).clone())
    }

    fn segment_of(&self, location: Location) -> Option<Arc<Segment>> {
        self.segments.get(self.geometry.slot_of(location))?.read().clone()
    }

    fn all_segments(&self) -> impl Iterator<Item = Arc<Segment>> {
        self.segments.iter().filter_map(|slot| slot.read().clone())
    }

    fn count_as_garbage(&self, location: Location) {
        if let Some(segment) = self.segment_of(location) {
            segment.live.fetch_sub(location.len() as i64, Relaxed);
        }
    }

    fn live_bytes(&self) -> u64 {
        self.all_segments().map(|segment| segment.live.load(Relaxed).max(0) as u64).sum()
    }

    pub(super) fn status(&self) -> CacheStatus {
        let (ssd_entries, ssd_index_bytes) = self.index.usage();
        CacheStatus {
            ssd_entries,
            ssd_index_bytes,
            ssd_capacity: self.size(),
            ssd_bytes: self.all_segments().count() as u64 * self.geometry.segment_size as u64,
            ssd_live_bytes: self.live_bytes(),
            ssd_garbage_bytes: self.all_segments().filter(|s| s.is_full()).map(|s| s.garbage() as u64).sum(),
            ssd_failure: self.failure.lock().as_ref().map(Error::to_string),
            ssd_write_allowance: self.budget.left(),
            ..CacheStatus::default()
        }
    }
}
