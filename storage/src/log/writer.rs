//! Appends to a log, starts new segments and removes old ones.

use std::collections::VecDeque;

use super::reader::{self, Visit};
use super::{Frame, LogFiles};
use crate::env::File;
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::model::LogPosition;

/// An open log. After one failure it fails every call: the state of its tail is unknown, and a second sync would
/// report success for pages that the kernel has thrown away.
pub(crate) struct Log {
    files: LogFiles,
    segment_size: u64,
    /// The first position and the size of each segment before the active one.
    sealed: VecDeque<(LogPosition, u64)>,
    active: Segment,
    next: LogPosition,
    failure: Option<Error>,
}

struct Segment {
    file: File,
    first: LogPosition,
    end: u64,
    synced: u64,
}

impl Segment {
    fn create(files: &LogFiles, first: LogPosition) -> Result<Self> {
        let file = files.dir.create_whole(first.0, &files.format.header(files.owner))?;
        Ok(Self { file, first, end: HEADER_LEN as u64, synced: HEADER_LEN as u64 })
    }

    fn append(&mut self, frame: Frame) -> Result<()> {
        let bytes = frame.finish(self.first.0, self.end, self.synced);
        self.file.write_at(&bytes, self.end)?;
        self.end += bytes.len() as u64;
        Ok(())
    }
}

impl Log {
    /// Recovers a log, giving `visit` every record from `from` on and perhaps some before, and starts a new segment.
    pub fn open(files: LogFiles, segment_size: u64, from: Option<LogPosition>, visit: Visit<'_>) -> Result<Self> {
        let mut old = reader::recover(&files, from, visit)?;
        let next = old.last().map_or(LogPosition(1), |last| last.next);
        // A segment with no records has the name of the new one, which replaces it.
        old.pop_if(|last| last.first == next);
        let sealed = old.iter().map(|segment| (segment.first, segment.end)).collect();
        let active = Segment::create(&files, next)?;
        if let Some(last) = old.pop() {
            Segment { file: last.file, first: last.first, end: last.end, synced: last.end }.append(seal())?;
        }
        Ok(Self { files, segment_size, sealed, active, next, failure: None })
    }

    /// The position that the next record will get.
    pub fn next_position(&self) -> LogPosition {
        self.next
    }

    /// Its size on disk.
    pub fn size(&self) -> u64 {
        self.sealed.iter().map(|(_, size)| size).sum::<u64>() + self.active.end
    }

    /// Hands a frame to the operating system.
    pub fn append(&mut self, frame: Frame) -> Result<()> {
        let records = frame.records();
        if records == 0 {
            return Ok(());
        }
        if self.active.end >= self.segment_size {
            self.start_segment()?;
        }
        self.attempt(|log| log.active.append(frame))?;
        self.next.0 += records;
        Ok(())
    }

    /// Whether all that was appended is durable.
    pub fn is_synced(&self) -> bool {
        self.active.synced == self.active.end
    }

    pub fn sync(&mut self) -> Result<()> {
        if !self.is_synced() {
            self.attempt(|log| log.active.file.sync())?;
            self.active.synced = self.active.end;
        }
        Ok(())
    }

    /// Seals the active segment, unless it is empty, so that [`Log::trim`] can remove it.
    pub fn start_segment(&mut self) -> Result<()> {
        if self.active.first == self.next {
            return Ok(());
        }
        self.sync()?;
        self.attempt(|log| {
            let mut old = std::mem::replace(&mut log.active, Segment::create(&log.files, log.next)?);
            log.sealed.push_back((old.first, old.end));
            old.append(seal())
        })
    }

    /// Removes the segments that hold only records before `needed`.
    pub fn trim(&mut self, needed: LogPosition) {
        while let Some(&(first, _)) = self.sealed.front() {
            if self.sealed.get(1).map_or(self.active.first, |&(next, _)| next) > needed {
                break;
            }
            self.files.dir.discard(first.0);
            self.sealed.pop_front();
        }
    }

    fn attempt(&mut self, io: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => io(self).inspect_err(|error| self.failure = Some(error.clone())),
        }
    }
}

fn seal() -> Frame {
    Frame::with_capacity(0)
}
