//! Appends to a log, starts new segments and removes old ones.
//!
//! A log starts with a small segment, and each that fills is followed by one of twice the size, up to a limit.

use std::collections::VecDeque;
use std::sync::Arc;

use super::reader::{self, Visit};
use super::segment::Segment;
use super::{Frame, LogFiles, LogOffset, Spares};
use crate::env::{Access, File};
use crate::error::{Error, Result};
use crate::model::LogPosition;

/// The size of a first segment, in a log that has no spares and in one that has.
const FIRST_SIZE: (u64, u64) = (1 << 10, 256 << 10);
const WRITE_OUT_INTERVAL: u64 = 1 << 20;

/// An open log. [`Error::Full`] leaves it as it was. After any other failure it fails every call: the state of its
/// tail is unknown, and a second sync would report success for pages that the kernel has thrown away.
pub(crate) struct Log {
    files: LogFiles,
    segment_size: u64,
    spares: Option<Arc<Spares>>,
    /// Segments that recovery of the trees does not need, and the layer above does.
    kept: VecDeque<Sealed>,
    sealed: VecDeque<Sealed>,
    /// The sum of the `end`s in `sealed`.
    sealed_size: u64,
    active: Segment,
    /// The active segment opened again, for syncs without the log. The kernel reports a failure once to each handle.
    sync_handle: Option<Arc<File>>,
    tail: Tail,
    next: LogPosition,
    marks: u64,
    failure: Option<Error>,
}

/// A segment before the active one.
struct Sealed {
    first: LogPosition,
    end: u64,
    capacity: u64,
}

/// A sync that runs while the log takes more frames.
pub(crate) struct PendingSync {
    pub file: Arc<File>,
    end: LogOffset,
}

/// The state of the last records.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tail {
    Unsynced,
    Synced,
    /// A later frame says that they were synced, or there are none.
    Proven,
    /// The records were recovered, and nothing may follow them in their segment. This lasts only while the disk is
    /// full.
    Recovered,
}

impl Log {
    /// Recovers a log, giving `visit` every record from `from` on and perhaps some before, and starts a new segment.
    /// A log that exists opens on a full disk too.
    pub fn open(
        files: LogFiles,
        segment_size: u64,
        spares: Option<Arc<Spares>>,
        from: Option<LogPosition>,
        visit: Visit<'_>,
    ) -> Result<Self> {
        let mut old = reader::recover(&files, from, visit)?;
        let (active, next, tail) = match old.pop() {
            Some(newest) => (newest.segment, newest.next, Tail::Recovered),
            None => {
                let (size, first) = (first_size(spares.as_deref(), segment_size), LogPosition(1));
                let draft = Segment::draft(&files, size, spares.is_some())?;
                (Segment::publish(&files, draft, size, first)?, first, Tail::Proven)
            }
        };
        let (kept, sealed, sealed_size, sync_handle, marks, failure) = Default::default();
        let mut log = Self {
            files,
            segment_size,
            spares,
            kept,
            sealed,
            sealed_size,
            active,
            sync_handle,
            tail,
            next,
            marks,
            failure,
        };
        old.iter().for_each(|old| log.note_sealed(&old.segment));
        match log.start_segment() {
            Ok(()) | Err(Error::Full(_)) => Ok(log),
            Err(error) => Err(error),
        }
    }

    /// The position that the next record will get.
    pub fn next_position(&self) -> LogPosition {
        self.next
    }

    /// Where the next frame goes, if it fits.
    pub fn end(&self) -> LogOffset {
        LogOffset { segment: self.active.first, offset: self.active.end }
    }

    /// Each segment, oldest first, with how much has been written to it.
    pub fn segments(&self) -> impl Iterator<Item = (LogPosition, u64)> {
        let old = self.kept.iter().chain(&self.sealed).map(|sealed| (sealed.first, sealed.end));
        old.chain([(self.active.first, self.active.end)])
    }

    /// How much has been written to its segments, but for those that are only kept.
    pub fn size(&self) -> u64 {
        self.sealed_size + self.active.end
    }

    /// What the log's segments take on disk.
    pub fn capacity(&self) -> u64 {
        self.sealed.iter().map(|sealed| sealed.capacity).sum::<u64>() + self.active.capacity
    }

    /// Hands a frame to the operating system.
    pub fn append(&mut self, frame: Frame) -> Result<()> {
        let records = frame.records();
        if records == 0 {
            return Ok(());
        }
        self.make_room(&frame)?;
        self.attempt(|log| log.active.append(frame, log.next))?;
        (self.next, self.tail) = (LogPosition(self.next.0 + records), Tail::Unsynced);
        if let Some(spares) = self.spares.as_ref().filter(|_| self.active.end > self.active.capacity / 4) {
            spares.want(self.next_size());
        }
        Ok(())
    }

    /// Ensures that appending this frame next will not fail with [`Error::Full`].
    pub fn make_room(&mut self, frame: &Frame) -> Result<()> {
        if frame.records() == 0 || self.tail != Tail::Recovered && self.active.has_room(frame) {
            return Ok(());
        }
        self.switch(Segment::capacity_for(frame), self.next_size())
    }

    /// How many bytes of records can be appended without starting a segment.
    pub fn room(&self) -> u64 {
        if self.tail == Tail::Recovered { 0 } else { self.active.room() }
    }

    /// True once for each [`WRITE_OUT_INTERVAL`] bytes appended.
    pub fn is_write_out_due(&mut self) -> bool {
        let marks = self.active.end / WRITE_OUT_INTERVAL;
        std::mem::replace(&mut self.marks, marks) < marks
    }

    /// Work that moves what has been appended to the device, and needs no access to the log. It promises nothing: it
    /// opens the file anew, so that the kernel reports any failure to the next [`Log::sync`] as well.
    pub fn write_out(&self) -> impl FnOnce() + use<> {
        let (dir, first) = (self.files.dir.clone(), self.active.first);
        move || drop(dir.open(first.0, Access::Buffered).and_then(|file| file.sync()))
    }

    /// Whether all that was appended is durable.
    pub fn is_synced(&self) -> bool {
        self.tail != Tail::Unsynced
    }

    pub fn sync(&mut self) -> Result<()> {
        if !self.is_synced() {
            self.attempt(|log| log.active.file.sync())?;
            (self.active.synced, self.tail) = (self.active.end, Tail::Synced);
        }
        Ok(())
    }

    /// The first half of a sync that does not hold up appends. `None` if there is nothing to sync.
    pub fn begin_sync(&mut self) -> Result<Option<PendingSync>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        if self.is_synced() {
            return Ok(None);
        }
        let file = match &self.sync_handle {
            Some(file) => file,
            None => self.sync_handle.insert(self.files.dir.open(self.active.first.0, Access::Buffered)?.into()),
        };
        Ok(Some(PendingSync { file: file.clone(), end: self.end() }))
    }

    /// Takes the outcome of syncing the file that [`Log::begin_sync`] gave.
    pub fn end_sync(&mut self, pending: &PendingSync, outcome: Result<()>) -> Result<()> {
        self.attempt(|_| outcome)?;
        if pending.end.segment == self.active.first {
            self.active.synced = self.active.synced.max(pending.end.offset);
        }
        if pending.end == self.end() && self.tail == Tail::Unsynced {
            self.tail = Tail::Synced;
        }
        Ok(())
    }

    /// Writes down that the last frame was synced, if it was, so that damage to it will not pass for a torn write.
    /// The next frame would do the same, so this is for a log that has gone quiet.
    pub fn prove_synced(&mut self) -> Result<()> {
        if self.tail == Tail::Synced {
            self.attempt(|log| log.active.append(Frame::with_capacity(0), log.next))?;
            self.tail = Tail::Proven;
        }
        Ok(())
    }

    /// Seals the active segment, unless it is empty, so that [`Log::trim`] can remove it.
    pub fn start_segment(&mut self) -> Result<()> {
        if self.active.first == self.next && self.tail != Tail::Recovered {
            return Ok(());
        }
        self.switch(0, first_size(self.spares.as_deref(), self.segment_size))
    }

    fn next_size(&self) -> u64 {
        self.segment_size.min(2 * self.active.capacity).max(first_size(self.spares.as_deref(), self.segment_size))
    }

    /// Switches to a spare, or else to a new segment of the `wanted` size, or else to one of the `least` size.
    fn switch(&mut self, least: u64, wanted: u64) -> Result<()> {
        self.sync()?;
        self.failure.clone().map_or(Ok(()), Err)?;
        let first_size = first_size(self.spares.as_deref(), self.segment_size);
        let is_zeroed = self.spares.as_ref().is_some_and(|spares| spares.are_zeroed);
        let draft = |size| Segment::draft(&self.files, size, is_zeroed && size <= first_size).map(|file| (file, size));
        let file = match self.spares.as_ref().and_then(|spares| spares.take(least)) {
            Some(spare) => Ok(spare),
            None => match draft(wanted.max(least)) {
                Err(Error::Full(_)) => draft(least.max(FIRST_SIZE.0)),
                result => result,
            },
        };
        let new = match file.and_then(|(file, size)| Segment::publish(&self.files, file, size, self.next)) {
            Err(full @ Error::Full(_)) => return Err(full),
            new => self.attempt(|_| new)?,
        };

        let mut old = std::mem::replace(&mut self.active, new);
        (self.tail, self.sync_handle) = (Tail::Proven, None);
        self.spares.iter().for_each(|spares| spares.want(0));
        // A segment with no records had the name of the new one, which has replaced it.
        if old.first == self.next {
            return Ok(());
        }
        self.note_sealed(&old);
        self.attempt(|_| old.seal())
    }

    fn note_sealed(&mut self, segment: &Segment) {
        self.sealed.push_back(Sealed { first: segment.first, end: segment.end, capacity: segment.capacity });
        self.sealed_size += segment.end;
    }

    /// Removes the segments that hold only records before `needed`. Segments of full size become spares.
    pub fn trim(&mut self, needed: LogPosition) {
        self.trim_keeping(needed, needed);
    }

    /// Whether the log keeps a segment that holds only records before `wanted`.
    pub fn keeps_before(&self, wanted: LogPosition) -> bool {
        !self.kept.is_empty() && self.segments().nth(1).is_some_and(|(next, _)| next <= wanted)
    }

    /// Like [`Log::trim`], but keeps the records from `wanted` on too.
    pub fn trim_keeping(&mut self, needed: LogPosition, wanted: LogPosition) {
        while self.sealed.get(1).map_or(self.active.first, |next| next.first) <= needed {
            let Some(sealed) = self.sealed.pop_front() else { break };
            self.sealed_size -= sealed.end;
            self.kept.push_back(sealed);
        }
        while self.keeps_before(wanted) {
            let Some(Sealed { first, end, capacity }) = self.kept.pop_front() else { break };
            let spares = self.spares.as_ref().filter(|_| capacity == self.segment_size && end > capacity / 2);
            if spares.is_none_or(|spares| spares.recycle(first.0, capacity).is_err()) {
                self.files.dir.discard(first.0);
            }
        }
    }

    fn attempt<T>(&mut self, io: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => io(self).map_err(Error::in_doubt).inspect_err(|error| self.failure = Some(error.clone())),
        }
    }
}

fn first_size(spares: Option<&Spares>, segment_size: u64) -> u64 {
    segment_size.min(if spares.is_some() { FIRST_SIZE.1 } else { FIRST_SIZE.0 })
}
