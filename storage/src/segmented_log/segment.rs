//! One file of a log, written in place.
//!
//! There is always room for a frame's header after its last frame, so one that ends sooner has been cut short.

use super::frame::{self, Frame};
use super::{LogFiles, spares};
use crate::env::File;
use crate::error::Result;
use crate::format::HEADER_LEN;
use crate::model::LogPosition;

/// What a frame of records leaves free: room for the proof that it was synced, and for a seal.
const TRAILER: u64 = 2 * frame::HEADER_LEN as u64;
const PAGE: u64 = frame::PAGE as u64;

pub(super) struct Segment {
    pub file: File,
    pub key: u64,
    pub first: LogPosition,
    /// The size of the file.
    pub capacity: u64,
    /// Where the segment's last frame ends.
    pub end: u64,
    /// How much of the segment is durable.
    pub synced: u64,
}

impl Segment {
    /// A segment with no frames, or whose frames have not been read yet.
    pub fn new(files: &LogFiles, file: File, capacity: u64, first: LogPosition) -> Self {
        Self { file, key: files.key(first.0), first, capacity, end: HEADER_LEN as u64, synced: HEADER_LEN as u64 }
    }

    /// The least capacity that holds this frame.
    pub fn capacity_for(frame: &Frame) -> u64 {
        HEADER_LEN as u64 + frame.size() + TRAILER
    }

    /// Makes a durable file with no name of its own yet. `Error::Full` if there is no room for it.
    pub fn draft(files: &LogFiles, capacity: u64, is_zeroed: bool) -> Result<File> {
        files.dir.draft(|file| spares::format(files, file, capacity, || is_zeroed))
    }

    /// Makes a draft or a spare the segment that starts at `first`.
    pub fn publish(files: &LogFiles, file: File, capacity: u64, first: LogPosition) -> Result<Self> {
        Ok(Self::new(files, files.dir.publish(file, &files.dir.name_of(first.0))?, capacity, first))
    }

    /// The most bytes of records that one more frame can have.
    pub fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.end + (frame::HEADER_LEN + frame::ALIGNMENT) as u64 + TRAILER)
    }

    pub fn has_room(&self, frame: &Frame) -> bool {
        self.end + frame.size() + TRAILER <= self.capacity
    }

    pub fn append(&mut self, frame: Frame, first: LogPosition) -> Result<()> {
        let end = self.end + frame.size();
        let mut bytes = frame.finish(self.key, self.end, first, self.synced);
        // The kernel would first read a page that is written in part, unless it has that page at hand.
        if end.div_ceil(PAGE) > self.end.div_ceil(PAGE) {
            bytes.resize((end.next_multiple_of(PAGE).min(self.capacity) - self.end) as usize, 0);
        }
        self.file.write_at(&bytes, self.end)?;
        self.end = end;
        Ok(())
    }

    /// Says that the next segment exists.
    pub fn seal(&mut self) -> Result<()> {
        self.append(Frame::with_capacity(0), frame::SEAL)
    }
}
