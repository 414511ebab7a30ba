//! Recovers a log: a prefix of what was written that holds all that was synced, or an error.

use super::frame::{self, Header};
use super::segment::Segment;
use super::{LogFiles, LogOffset};
use crate::env::Access;
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::model::LogPosition;

/// A segment that has been read.
pub(super) struct Recovered {
    pub segment: Segment,
    /// The position after its last record.
    pub next: LogPosition,
    pub is_sealed: bool,
}

/// What to do with each record. `Ok(false)` says that it does not decode.
pub(super) type Visit<'v> = &'v mut dyn FnMut((LogPosition, LogOffset), &[u8]) -> Result<bool>;

/// Visits the records of the segments that hold `from` and all after it. With no `from`, there need be none.
pub(super) fn recover(files: &LogFiles, from: Option<LogPosition>, visit: Visit<'_>) -> Result<Vec<Recovered>> {
    let mut numbers = files.dir.numbers()?;
    let spent: Vec<_> = numbers.drain(..first_needed(files, &numbers, from)?).collect();
    // After a crash of the process alone, the name of the newest may not be durable yet.
    files.dir.sync()?;
    let mut segments: Vec<Recovered> = Vec::new();
    for &number in &numbers {
        segments.last().map_or(Ok(()), |last| last.check_successor(files, number))?;
        let (segment, bytes) = load(files, number)?;
        if Some(&number) == numbers.last() {
            make_durable(&segment, &bytes)?;
        }
        segments.push(read(files, segment, &bytes, visit)?);
    }
    segments.last().map_or(Ok(()), |last| last.check_newest(files, from))?;
    spent.into_iter().for_each(|number| files.dir.discard(number));
    Ok(segments)
}

/// After a crash of the process alone, the newest frames may be only in the page cache. After a failed sync the kernel
/// even takes them for clean, so they are written again.
fn make_durable(segment: &Segment, bytes: &[u8]) -> Result<()> {
    let header_at = |offset| Header::at(bytes, segment.key, offset).filter(|header| header.end() <= bytes.len());
    if let Some(last) = std::iter::successors(header_at(HEADER_LEN), |header| header_at(header.end())).last() {
        match segment.file.write_at(&bytes[last.synced as usize..last.end()], last.synced) {
            // A file system that copies on write may have no room for that.
            Ok(()) | Err(Error::Full(_)) => {}
            Err(error) => return Err(error),
        }
    }
    segment.file.sync()
}

/// The index in `numbers` of the segment that holds `from`.
pub(super) fn first_needed(files: &LogFiles, numbers: &[u64], from: Option<LogPosition>) -> Result<usize> {
    let Some(from) = from else { return Ok(0) };
    let missing = || Error::corrupt(files.dir.path(), format!("the segment with record {} is missing", from.0));
    numbers.iter().rposition(|&number| number <= from.0).ok_or_else(missing)
}

impl Recovered {
    pub fn check_successor(&self, files: &LogFiles, number: u64) -> Result<()> {
        match self.next.0 {
            next if next == number => Ok(()),
            next if self.is_sealed => Err(Error::corrupt(&files.dir.path_of(next), "it is missing")),
            next => {
                let problem = format!("it ends before record {next}, but the next segment starts at {number}");
                Err(self.segment.file.corrupt(problem))
            }
        }
    }

    pub fn check_newest(&self, files: &LogFiles, from: Option<LogPosition>) -> Result<()> {
        if self.is_sealed {
            Err(Error::corrupt(&files.dir.path_of(self.next.0), "it is missing"))
        } else if Some(self.next) < from {
            Err(self.segment.file.corrupt("it ends before records that were flushed"))
        } else {
            Ok(())
        }
    }
}

/// A segment of which nothing has been read yet, and its bytes.
pub(super) fn load(files: &LogFiles, number: u64) -> Result<(Segment, Vec<u8>)> {
    let file = files.dir.open(number, Access::Buffered)?;
    let bytes = file.read_all()?;
    Ok((Segment::new(files, file, bytes.len() as u64, LogPosition(number)), bytes))
}

pub(super) fn read(files: &LogFiles, mut segment: Segment, bytes: &[u8], visit: Visit<'_>) -> Result<Recovered> {
    let (file, key) = (&segment.file, segment.key);
    if files.format.owner(file, bytes)? != files.owner {
        return Err(file.corrupt("it belongs to another data directory"));
    }

    let (mut offset, mut next, mut is_sealed) = (HEADER_LEN, segment.first, false);
    while let Some(header) = Header::at(bytes, key, offset) {
        is_sealed = header.first == frame::SEAL;
        if is_sealed {
            break;
        } else if header.end() + frame::HEADER_LEN > bytes.len() {
            return Err(file.corrupt("it has been cut short"));
        }
        let Some(mut records) = header.records(bytes, key).filter(|_| header.first == next) else { break };
        let frame_offset = LogOffset { segment: segment.first, offset: offset as u64 };
        while !records.is_empty() {
            // An empty record stands for one that salvage could not read.
            let decodes = match records.bytes() {
                Some(record) => record.is_empty() || visit((next, frame_offset), record)?,
                None => false,
            };
            if !decodes {
                return Err(file.corrupt(format!("record {} does not decode", next.0)));
            }
            next = next.next();
        }
        offset = header.end();
    }

    let was_synced = |at| Header::at(bytes, key, at).is_some_and(|later| later.synced > offset as u64);
    if offset + frame::HEADER_LEN > bytes.len() {
        return Err(file.corrupt("it has been cut short"));
    } else if !is_sealed && (offset..bytes.len()).step_by(frame::ALIGNMENT).any(was_synced) {
        return Err(file.corrupt(format!("the frame at offset {offset} was synced, but fails its checksum")));
    }
    (segment.end, segment.synced) = (offset as u64, offset as u64);
    Ok(Recovered { segment, next, is_sealed })
}
