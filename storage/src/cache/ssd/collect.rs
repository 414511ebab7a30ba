//! The background work of the SSD tier: writing full buffers, and freeing segments. One thread does it.
//!
//! The segment with the most garbage is freed by copying its live entries to the tail. When the tier is full and no
//! segment has enough garbage to repay that, the oldest is freed by dropping its entries.

use std::sync::Arc;

use super::segment::Segment;
use super::{Location, SsdTier};
use crate::error::Result;

/// Free segments to keep: one for new entries, and one for copies.
const RESERVE: usize = 2;

impl SsdTier {
    /// Does what work there is. Returns whether there was any.
    pub fn maintain(&self) -> Result<bool> {
        let wrote = self.write_buffers()?;
        let is_short = self.tail.lock().free.len() < RESERVE;
        let full = || self.all_segments().filter(|segment| segment.is_full());
        // The zeros at the ends of buffers count as garbage, and copying makes them again. They stay under a half.
        let enough = self.geometry.segment_size / 8 * if is_short { 5 } else { 6 };

        if let Some(victim) = full().max_by_key(|segment| segment.garbage()).filter(|most| most.garbage() >= enough) {
            self.copy_live_entries(&victim)?;
            self.free(&victim);
        } else if let Some(oldest) = full().min_by_key(|segment| segment.number).filter(|_| is_short) {
            self.free(&oldest);
        } else {
            return Ok(wrote);
        }
        Ok(true)
    }

    /// A segment that cannot be written is given up, with its entries.
    fn write_buffers(&self) -> Result<bool> {
        let waiting = self.tail.lock().unwritten.len();
        for _ in 0..waiting {
            let Some(segment) = self.tail.lock().unwritten.front().cloned() else { break };
            segment.write_buffer(&self.dir).inspect_err(|_| {
                self.metrics.ssd_errors.increment(1);
                self.free(&segment);
            })?;
            self.metrics.ssd_written.increment(self.geometry.buffer_size as u64);
            self.tail.lock().unwritten.pop_front();
        }
        Ok(waiting > 0)
    }

    /// An entry that cannot be read, or finds no room, stays behind and is dropped with the segment.
    fn copy_live_entries(&self, segment: &Segment) -> Result<()> {
        let geometry = self.geometry;
        let mut live = self.index.select(|location| geometry.slot_of(location) == segment.slot);
        live.sort_unstable();
        let buffer_of = |location: Location| geometry.offset_of(location) / geometry.buffer_size;
        for entries in live.chunk_by(|a, b| buffer_of(a.0) == buffer_of(b.0)) {
            self.metrics.ssd_collection_read.increment(geometry.buffer_size as u64);
            let Some(window) =
                segment.read_window(buffer_of(entries[0].0) * geometry.buffer_size, geometry.buffer_size)
            else {
                self.metrics.ssd_errors.increment(1);
                continue;
            };
            for &(old, hash) in entries {
                if let Some(entry) = window.entry(segment.number, geometry.offset_of(old)) {
                    self.copy(entry, hash, old);
                }
            }
            self.write_buffers()?;
        }
        Ok(())
    }

    fn copy(&self, entry: &[u8], hash: u64, old: Location) {
        let mut tail = self.tail.lock();
        let Some(new) = self.append(&mut tail, entry) else { return };
        self.metrics.ssd_copied.increment(new.len() as u64);
        // A flush may have put the entry out of date meanwhile.
        if !self.index.replace(hash, old, Some(new)) {
            self.count_as_garbage(new);
        }
    }

    /// Drops a segment's entries and removes its file. Reads in flight keep the file open.
    fn free(&self, segment: &Arc<Segment>) {
        let mut tail = self.tail.lock();
        tail.open.take_if(|open| Arc::ptr_eq(open, segment));
        tail.unwritten.retain(|other| !Arc::ptr_eq(other, segment));
        drop(tail);

        let dropped = self.index.purge(|location| self.geometry.slot_of(location) == segment.slot);
        self.metrics.ssd_evictions.increment(dropped as u64);
        self.metrics.ssd_collections.increment(1);
        *self.segments[segment.slot].write() = None;
        self.dir.discard(segment.number);
        self.tail.lock().free.push(segment.slot);
    }
}
