//! One segment of the SSD tier: a preallocated file, and the buffers of it that are not written yet.
//!
//! ```text
//! segment = header zeros:[u8; 8] framed entry*
//! framed  = length:u32 crc:u32 entry zeros to a multiple of 16
//! ```
//!
//! Entries are packed. Buffers are written in order, each with zeros up to the alignment for direct I/O.

use std::collections::VecDeque;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, OnceLock};

use metrics::Counter;
use parking_lot::RwLock;

use super::geometry::Geometry;
use super::location::{Location, UNIT};
use crate::cache::entry::Entry;
use crate::cache::policy::Heat;
use crate::codec::Reader;
use crate::env::{Access, DIRECT_ALIGNMENT, Dir, File, Ring};
use crate::error::Result;
use crate::format::{self, checksum};

const FRAME_LEN: usize = 8;
pub(super) const FIRST_ENTRY: usize = format::HEADER_LEN.next_multiple_of(UNIT);

/// What an entry of this length takes in a segment.
pub(in crate::cache) fn framed_len(len: usize) -> usize {
    (FRAME_LEN + len).next_multiple_of(UNIT)
}

pub(super) struct Segment {
    /// The segment's part of the address space, which a later segment will take over.
    pub slot: usize,
    /// The number of the segment's file, which is never reused.
    pub number: u64,
    /// The bytes of the entries that the index points to.
    pub live: AtomicI64,
    /// The part of `live` that has the greatest heat. Only silent eviction needs it, and only then is it exact.
    pub hottest: AtomicI64,
    /// The bytes that were skipped because an entry did not fit.
    padding: AtomicI64,
    geometry: Geometry,
    file: OnceLock<Arc<File>>,
    /// Oldest first. Entries are appended to the last.
    buffers: RwLock<VecDeque<Arc<Window>>>,
    /// Damage is logged once for each file.
    warned: Once,
}

/// Bytes of a segment, in memory that is aligned for direct I/O.
pub(super) struct Window {
    offset: usize,
    memory: Vec<u8>,
    /// Where in `memory` the window starts.
    start: usize,
    len: usize,
}

impl Window {
    fn new(offset: usize, capacity: usize, len: usize) -> Self {
        let memory = vec![0; capacity + DIRECT_ALIGNMENT];
        Self { offset, start: memory.as_ptr().align_offset(DIRECT_ALIGNMENT), memory, len }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.memory[self.start + self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// The entry at an offset of segment `number`, if it is all here and whole.
    pub fn entry(&self, number: u64, offset: usize) -> Option<&[u8]> {
        let mut reader = Reader::new(self.memory[self.start..][..self.len].get(offset.checked_sub(self.offset)?..)?);
        let (len, crc) = (reader.u32()?, reader.u32()?);
        reader.take(len as usize).filter(|entry| len > 0 && checksum(number, offset as u64, entry) == crc)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The first entry at or after `offset`, unchecked, and where it lies. Moves `offset` past it, or else to the first
    /// entry that is not all here.
    pub fn next_entry(&self, offset: &mut usize) -> Option<(usize, &[u8])> {
        loop {
            let mut reader =
                Reader::new(self.memory[self.start..][..self.len].get(offset.checked_sub(self.offset)?..)?);
            match reader.u32().zip(reader.u32()) {
                None => {
                    *offset = offset.next_multiple_of(DIRECT_ALIGNMENT);
                    return None;
                }
                Some((0, _)) => *offset = (*offset + 1).next_multiple_of(DIRECT_ALIGNMENT),
                Some((len, _)) => {
                    let entry = reader.take(len as usize)?;
                    return Some((std::mem::replace(offset, *offset + framed_len(entry.len())), entry));
                }
            }
        }
    }
}

impl Segment {
    /// Whether the segment's file has been created.
    pub fn has_file(&self) -> bool {
        self.file.get().is_some()
    }

    pub fn new(slot: usize, number: u64, geometry: Geometry) -> Self {
        let mut first = Window::new(0, geometry.buffer_size, 0);
        first.push(&format::CACHE_SEGMENT.header(number));
        first.len = FIRST_ENTRY;
        Self { buffers: RwLock::new([Arc::new(first)].into()), ..Self::blank(slot, number, geometry) }
    }

    fn blank(slot: usize, number: u64, geometry: Geometry) -> Self {
        let (live, hottest, padding, file, buffers) = Default::default();
        Self { slot, number, live, hottest, padding, geometry, file, buffers, warned: Once::new() }
    }

    /// A segment from before a restart. Nothing more is appended to it.
    pub fn open(dir: &Dir, slot: usize, number: u64, geometry: Geometry) -> Result<Self> {
        let file = dir.open(number, Access::Direct)?;
        let mut first = Window::new(0, DIRECT_ALIGNMENT, DIRECT_ALIGNMENT);
        file.read_at(&mut first.memory[first.start..][..first.len], 0)?;
        format::CACHE_SEGMENT.owner(&file, &first.memory[first.start..])?;
        Ok(Self { file: Arc::new(file).into(), ..Self::blank(slot, number, geometry) })
    }

    /// Counts an entry that the index points to, or with a `sign` of -1 one that it no longer does.
    pub fn count(&self, location: Location, sign: i64) {
        self.live.fetch_add(sign * location.len() as i64, Relaxed);
        if location.heat() == Heat::MAX {
            self.hottest.fetch_add(sign * location.len() as i64, Relaxed);
        }
    }

    /// Whether anyone else holds the segment or its file.
    pub fn is_shared(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1 || self.file.get().is_some_and(|file| Arc::strong_count(file) > 1)
    }

    /// Whether all of the segment is on the device.
    pub fn is_full(&self) -> bool {
        self.buffers.read().is_empty()
    }

    /// The bytes that no entry uses.
    pub fn garbage(&self) -> usize {
        self.geometry.segment_size.saturating_sub(self.live.load(Relaxed).max(0) as usize)
    }

    /// The share of the segment that copying its entries would free. They would leave the same padding elsewhere.
    pub fn reclaimable(&self) -> f64 {
        (self.garbage() as i64 - self.padding.load(Relaxed)) as f64 / self.geometry.segment_size as f64
    }

    /// Appends to the last buffer, and returns the offset. `None` if that has no room.
    pub fn append(&self, entry: &[u8]) -> Option<usize> {
        let mut buffers = self.buffers.write();
        let buffer = Arc::get_mut(buffers.back_mut()?)?;
        (buffer.len + framed_len(entry.len())
            <= self.geometry.buffer_size.min(self.geometry.segment_size - buffer.offset))
        .then_some(())?;
        let offset = buffer.offset + buffer.len;
        buffer.push(&(entry.len() as u32).to_le_bytes());
        buffer.push(&checksum(self.number, offset as u64, entry).to_le_bytes());
        buffer.push(entry);
        buffer.len = buffer.len.next_multiple_of(UNIT);
        Some(offset)
    }

    pub fn has_buffered_entries(&self) -> bool {
        self.buffers.read().back().is_some_and(|buffer| buffer.len > 0)
    }

    /// Ends the last buffer, and adds an empty one if `room` bytes are left. Returns the padding, and whether it did.
    /// Unless it `is_early`, that is for an entry which does not fit.
    pub fn close_buffer(&self, room: usize, is_early: bool) -> (usize, bool) {
        let mut buffers = self.buffers.write();
        let end = buffers.back().map_or(self.geometry.segment_size, |last| last.offset + last.len);
        let next = end.next_multiple_of(DIRECT_ALIGNMENT);
        let goes_on = next + room <= self.geometry.segment_size;
        buffers.extend(goes_on.then(|| Arc::new(Window::new(next, self.geometry.buffer_size, 0))));
        if !is_early {
            self.padding.fetch_add((if goes_on { next } else { self.geometry.segment_size } - end) as i64, Relaxed);
        }
        (next - end, goes_on)
    }

    /// Writes the oldest buffer, which must be closed, and returns its size. Reads are served from it until then.
    pub fn write_buffer(&self, dir: &Dir) -> Result<usize> {
        let Some(buffer) = self.buffers.read().front().cloned() else { return Ok(0) };
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let file = dir.create(self.number, Access::Direct)?;
                file.allocate(self.geometry.segment_size as u64)?;
                self.file.get_or_init(|| file.into())
            }
        };
        let len = buffer.len.next_multiple_of(DIRECT_ALIGNMENT);
        file.write_at(&buffer.memory[buffer.start..][..len], buffer.offset as u64)?;
        self.buffers.write().pop_front();
        Ok(len)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.get().map_or(Ok(()), |file| file.sync())
    }

    /// The entry of at most `len` bytes at `offset`: from a buffer, or by one read of the device.
    pub fn read(&self, offset: usize, len: usize, device_reads: &Counter) -> Option<Entry> {
        if let Some(buffer) = self.buffers.read().iter().rev().find(|buffer| buffer.offset <= offset) {
            return buffer.entry(self.number, offset).and_then(Entry::from_bytes);
        }
        device_reads.increment(1);
        let window = self.read_window(offset, len);
        let entry = window.and_then(|window| window.entry(self.number, offset).and_then(Entry::from_bytes));
        if let (None, Some(file)) = (&entry, self.file.get()) {
            self.warned.call_once(|| tracing::warn!(path = ?file.path(), "a cached row is damaged, and is dropped"));
        }
        entry
    }

    /// The buffer that has `offset`, or else enough of the file from there on for the largest entry. Nothing may be
    /// appended to the segment any more.
    pub fn window_from(&self, offset: usize, bytes_read: &Counter) -> Option<Arc<Window>> {
        let buffers = self.buffers.read();
        if let Some(buffer) = buffers.iter().rev().find(|buffer| buffer.offset <= offset) {
            return Some(buffer.clone());
        }
        let written = buffers.front().map_or(self.geometry.segment_size, |oldest| oldest.offset);
        drop(buffers);
        let window = self.read_window(offset, (written - offset).min(4 * self.geometry.buffer_size))?;
        bytes_read.increment(window.len as u64);
        Some(window.into())
    }

    /// Reads the aligned part of the file around these bytes.
    fn read_window(&self, offset: usize, len: usize) -> Option<Window> {
        let mut window = self.window_around(offset, len);
        self.file.get()?.read_at(&mut window.memory[window.start..][..window.len], window.offset as u64).ok()?;
        Some(window)
    }

    /// Like [`Segment::read_window`], through io_uring, if that is available and the bytes have left their buffer.
    pub async fn fetch_window(&self, ring: &Ring, offset: usize, len: usize) -> Option<Window> {
        let file = self.file.get().filter(|file| ring.takes(file))?;
        self.buffers.read().front().is_none_or(|oldest| offset < oldest.offset).then_some(())?;
        let window = self.window_around(offset, len);
        let into = window.start..window.start + window.len;
        Some(Window { memory: ring.read(file.clone(), window.offset as u64, window.memory, into).await?, ..window })
    }

    fn window_around(&self, offset: usize, len: usize) -> Window {
        let start = offset - offset % DIRECT_ALIGNMENT;
        let len = (offset + len).next_multiple_of(DIRECT_ALIGNMENT).min(self.geometry.segment_size) - start;
        Window::new(start, len, len)
    }
}
