//! The SSD tier: append-only segments on the fast device, and a hash index in memory.
//!
//! Entries are appended to a write buffer, which also serves reads until a background thread has written it. A hit
//! on the device is one direct read, and readers never wait for one another. Forgetting an entry only removes it from
//! the `index`; each `segment` counts what that leaves as garbage, and `collect` frees segments.
//!
//! The tier holds only copies. When the device is slow, full or failing, entries are skipped or dropped.
//! It starts empty, since nothing proves that old segments are current.

mod collect;
mod geometry;
mod index;
mod segment;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use geometry::Geometry;
use index::Index;
pub(crate) use index::Location;
use parking_lot::{Mutex, RwLock};
use segment::Segment;

use super::{CacheStatus, Entry};
use crate::env::Dir;
use crate::error::Result;
use crate::metrics::Metrics;
use crate::signal::Signal;

/// With this many full buffers waiting for the device, new entries are skipped.
const MAX_UNWRITTEN: usize = 8;

pub(crate) struct SsdTier {
    dir: Dir,
    geometry: Geometry,
    index: Index,
    /// By the part of the address space that each occupies.
    segments: Box<[RwLock<Option<Arc<Segment>>>]>,
    tail: Mutex<Tail>,
    /// Rung when there is work for [`SsdTier::maintain`].
    pub signal: Signal,
    metrics: Arc<Metrics>,
}

/// Where entries are appended.
struct Tail {
    open: Option<Arc<Segment>>,
    free: Vec<usize>,
    next_number: u64,
    /// A segment for each of its buffers that is full, oldest first.
    unwritten: VecDeque<Arc<Segment>>,
}

impl SsdTier {
    /// `None` if `size` is too small for a tier.
    pub fn open(dir: Dir, size: u64, metrics: Arc<Metrics>) -> Result<Option<Self>> {
        let old = dir.numbers()?;
        old.iter().for_each(|&number| dir.discard(number));
        let next_number = old.last().map_or(1, |last| last + 1);
        Ok(Geometry::of(size).map(|geometry| {
            let free = (0..geometry.segments).rev().collect();
            Self {
                dir,
                geometry,
                index: Index::new(),
                segments: (0..geometry.segments).map(|_| RwLock::default()).collect(),
                tail: Mutex::new(Tail { open: None, free, next_number, unwritten: VecDeque::new() }),
                signal: Signal::default(),
                metrics,
            }
        }))
    }

    pub(super) fn locate(&self, hash: u64) -> Option<Location> {
        self.index.get(hash)
    }

    /// Reads what the index gave for `hash`. It may be the entry of another key. Blocks.
    pub(super) fn read(&self, hash: u64, location: Location) -> Option<Entry> {
        let segment = self.segment_of(location)?;
        let entry = segment.read(self.geometry.offset_of(location), location.len(), &self.metrics.ssd_reads);
        // If the index has moved on, the segment was freed under the read, and nothing is wrong.
        if entry.is_none() && self.index.replace(hash, location, None) {
            self.metrics.ssd_errors.increment(1);
            self.count_as_garbage(location);
        }
        entry
    }

    /// Takes an entry that the RAM tier has evicted, unless it is here already. Does no I/O.
    pub(super) fn offer(&self, hash: u64, entry: &Entry) {
        if self.index.get(hash).is_some() {
            return;
        }
        let mut tail = self.tail.lock();
        let room = tail.unwritten.len() < MAX_UNWRITTEN;
        match room.then(|| self.append(&mut tail, entry.bytes())).flatten() {
            Some(location) => {
                self.metrics.ssd_admitted.increment(location.len() as u64);
                if let Some(collided) = self.index.insert(hash, location) {
                    self.count_as_garbage(collided);
                }
            }
            None => self.metrics.ssd_skipped.increment(1),
        }
    }

    pub(super) fn forget(&self, hash: u64) {
        if let Some(location) = self.index.remove(hash) {
            self.count_as_garbage(location);
        }
    }

    /// Copies an entry into the write buffer, and returns the place that it was given.
    fn append(&self, tail: &mut Tail, entry: &[u8]) -> Option<Location> {
        let len = segment::framed_len(entry);
        if len > self.geometry.max_framed_len() {
            return None;
        }
        loop {
            let segment = match &tail.open {
                Some(segment) => segment.clone(),
                None => self.start_segment(tail)?,
            };
            if let Some(offset) = segment.append(entry) {
                let location = self.geometry.location(segment.slot, offset, len);
                segment.live.fetch_add(location.len() as i64, Relaxed);
                return Some(location);
            }
            if !segment.start_buffer() {
                tail.open = None;
            }
            tail.unwritten.push_back(segment);
            self.signal.ring();
        }
    }

    fn start_segment(&self, tail: &mut Tail) -> Option<Arc<Segment>> {
        let segment = Arc::new(Segment::new(tail.free.pop()?, tail.next_number, self.geometry));
        tail.next_number += 1;
        *self.segments[segment.slot].write() = Some(segment.clone());
        Some(tail.open.insert(segment).clone())
    }

    fn segment_of(&self, location: Location) -> Option<Arc<Segment>> {
        self.segments[self.geometry.slot_of(location)].read().clone()
    }

    fn all_segments(&self) -> impl Iterator<Item = Arc<Segment>> {
        self.segments.iter().filter_map(|slot| slot.read().clone())
    }

    fn count_as_garbage(&self, location: Location) {
        if let Some(segment) = self.segment_of(location) {
            segment.live.fetch_sub(location.len() as i64, Relaxed);
        }
    }

    pub(super) fn status(&self) -> CacheStatus {
        let (ssd_entries, ssd_index_bytes) = self.index.usage();
        CacheStatus {
            ssd_entries,
            ssd_index_bytes,
            ssd_bytes: self.all_segments().count() as u64 * self.geometry.segment_size as u64,
            ssd_garbage_bytes: self.all_segments().filter(|s| s.is_full()).map(|s| s.garbage() as u64).sum(),
            ..CacheStatus::default()
        }
    }
}
