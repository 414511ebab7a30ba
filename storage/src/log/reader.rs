//! Recovers a log: a prefix of what was written that holds all that was synced, or an error.

use super::LogFiles;
use super::frame::{self, Header};
use crate::env::{Access, File};
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::model::LogPosition;

/// A segment that has been read.
pub(super) struct Recovered {
    pub file: File,
    pub first: LogPosition,
    /// The position after its last record.
    pub next: LogPosition,
    /// Where its last valid frame of records ends.
    pub end: u64,
    sealed: bool,
}

/// What to do with each record. `Ok(false)` says that it does not decode.
pub(super) type Visit<'v> = &'v mut dyn FnMut(LogPosition, &[u8]) -> Result<bool>;

/// Visits the records of the segments that hold `from` and all after it. With no `from`, there need be none.
pub(super) fn recover(files: &LogFiles, from: Option<LogPosition>, visit: Visit<'_>) -> Result<Vec<Recovered>> {
    let mut numbers = files.dir.numbers()?;
    if let Some(from) = from {
        let Some(first_needed) = numbers.iter().rposition(|&number| number <= from.0) else {
            return Err(Error::corrupt(files.dir.path(), format!("the segment with record {} is missing", from.0)));
        };
        numbers.drain(..first_needed).for_each(|number| files.dir.discard(number));
    }

    let mut segments: Vec<Recovered> = Vec::new();
    for number in numbers {
        if let Some(last) = segments.last().filter(|last| last.next.0 != number) {
            let problem = format!("it ends before record {}, but the next segment starts at {number}", last.next.0);
            return Err(last.file.corrupt(problem));
        }
        segments.push(read_segment(files, number, visit)?);
    }
    match segments.last() {
        Some(last) if last.sealed => Err(Error::corrupt(&files.dir.path_of(last.next.0), "it is missing")),
        Some(last) if Some(last.next) < from => Err(last.file.corrupt("it ends before records that were flushed")),
        _ => Ok(segments),
    }
}

fn read_segment(files: &LogFiles, number: u64, visit: Visit<'_>) -> Result<Recovered> {
    let file = files.dir.open(number, Access::Buffered)?;
    // After a crash of the process alone, what is read here may be only in the page cache.
    file.sync()?;
    let bytes = file.read_all()?;
    if files.format.owner(&file, &bytes)? != files.owner {
        return Err(file.corrupt("it belongs to another data directory"));
    }

    let (mut offset, mut position, mut sealed) = (HEADER_LEN, LogPosition(number), false);
    while let Some((mut records, next)) = frame::read(&bytes, number, offset) {
        if records.is_empty() {
            sealed = true;
            break;
        }
        while !records.is_empty() {
            if !records.bytes().map_or(Ok(false), |record| visit(position, record))? {
                return Err(file.corrupt(format!("record {} does not decode", position.0)));
            }
            position = position.next();
        }
        offset = next;
    }

    let was_synced = |at| Header::at(&bytes, number, at).is_some_and(|later| later.synced > offset as u64);
    if (offset..bytes.len()).step_by(frame::ALIGNMENT).any(was_synced) {
        return Err(file.corrupt(format!("the frame at offset {offset} was synced, but fails its checksum")));
    }
    Ok(Recovered { file, first: LogPosition(number), next: position, end: offset as u64, sealed })
}
