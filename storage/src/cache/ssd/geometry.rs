//! How the tier's space is divided: into segments, and each segment into write buffers.

use std::ops::Range;

use super::location::{Location, MAX_ADDRESS};
use crate::env::DIRECT_ALIGNMENT;

const MAX_BUFFER_SIZE: u64 = 256 << 10;
const MAX_SEGMENT_SIZE: u64 = 1 << 30;
/// Each segment is an open file, so a larger tier has larger segments rather than more.
const SEGMENTS: u64 = 64;
/// One is open, two are kept free, and one holds entries.
const MIN_SEGMENTS: usize = 4;

#[derive(Clone, Copy)]
pub(in crate::cache) struct Geometry {
    pub segments: usize,
    /// A multiple of the alignment for direct I/O, like `buffer_size`.
    pub segment_size: usize,
    pub buffer_size: usize,
}

impl Geometry {
    /// `None` if `size` is too small.
    pub fn of(size: u64) -> Option<Self> {
        let size = size.min(MAX_ADDRESS);
        let share = (size / SEGMENTS).clamp(DIRECT_ALIGNMENT as u64, MAX_SEGMENT_SIZE);
        let segment_size = share - share % DIRECT_ALIGNMENT as u64;
        let buffer_size = segment_size.min(MAX_BUFFER_SIZE);
        let geometry = Self {
            segments: (size / segment_size) as usize,
            segment_size: segment_size as usize,
            buffer_size: buffer_size as usize,
        };
        (geometry.segments >= MIN_SEGMENTS).then_some(geometry)
    }

    /// Slots beyond `segments`, for small segments that fill faster than a thread can wake to free others. They are
    /// used only by buffers: segments are freed before those are written.
    pub fn extra_slots(self) -> usize {
        (super::tier::MAX_UNWRITTEN / self.segment_size).min(self.segments / 2)
    }

    /// The parts of the address space, each of which a segment can take.
    pub fn slots(self) -> usize {
        self.segments + self.extra_slots()
    }

    /// An entry never straddles two buffers.
    pub fn max_framed_len(self) -> usize {
        self.buffer_size - super::segment::FIRST_ENTRY
    }

    #[inline]
    pub fn size(self) -> u64 {
        self.segments as u64 * self.segment_size as u64
    }

    pub fn addresses(self, slot: usize) -> Range<u64> {
        slot as u64 * self.segment_size as u64..(slot as u64 + 1) * self.segment_size as u64
    }

    pub fn location(self, slot: usize, offset: usize, len: usize) -> Location {
        Location::new(self.addresses(slot).start + offset as u64, len)
    }

    pub fn slot_of(self, location: Location) -> usize {
        (location.address() / self.segment_size as u64) as usize
    }

    pub fn offset_of(self, location: Location) -> usize {
        (location.address() % self.segment_size as u64) as usize
    }
}
