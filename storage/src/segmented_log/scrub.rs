//! Reads all of a log that may be damaged, and writes its damaged segments anew.
//!
//! A frame names the position of its first record, so those beyond a damaged one keep their numbers. In a repaired
//! segment an empty record stands for each that was lost.

use std::ops::Range;

use super::frame::{self, Frame, Header};
use super::segment::Segment;
use super::{LogFiles, reader};
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::model::LogPosition;

/// The most empty records that a repair adds to a segment. Each takes a byte of memory.
const MAX_GAP: u64 = 1 << 28;

/// A segment that is damaged, missing or not followed by the right one.
pub(crate) struct DamagedSegment {
    pub number: u64,
    pub problem: Error,
    /// The needed records that are lost. One that ends at `u64::MAX` stands for any that were there.
    pub lost: Vec<Range<u64>>,
    /// What the segment should hold, as far as its last readable record.
    repaired: Frame,
    /// The position before which it should end. A stray file's name can put this at any distance.
    end: u64,
}

/// Checks the segments that a start needs, and shows `decodes` their records. The log must hold the positions before
/// `needed.end`. Returns how many segments it has, too.
pub(crate) fn scrub(
    files: &LogFiles,
    needed: Range<LogPosition>,
    decodes: &mut dyn FnMut(&[u8]) -> bool,
) -> Result<(usize, Vec<DamagedSegment>)> {
    let (mut numbers, mut found) = (files.dir.numbers()?, Vec::new());
    match reader::first_needed(files, &numbers, Some(needed.start)) {
        Ok(first) => drop(numbers.drain(..first)),
        Err(missing) => {
            let damaged = DamagedSegment::new(needed.start.0, missing);
            found.push(damaged.assess(files, &[], numbers.first().copied(), &needed, decodes));
        }
    }
    for (index, &number) in numbers.iter().enumerate() {
        let (successor, (segment, bytes)) = (numbers.get(index + 1).copied(), reader::load(files, number)?);
        if files.format.owner(&segment.file, &bytes).is_ok_and(|owner| owner != files.owner) {
            // The segment is intact, and repairing it would empty another database's log.
            let path = segment.file.path().display();
            return Err(Error::Refused(format!("{path} belongs to another data directory; check the settings")));
        }
        let read = reader::read(files, segment, &bytes, &mut |_, record| Ok(decodes(record)));
        let checked = read.and_then(|read| match successor {
            Some(successor) => read.check_successor(files, successor),
            None => read.check_newest(files, Some(needed.end)),
        });
        match checked {
            Ok(()) => {}
            Err(problem @ Error::Corrupt { .. }) => {
                found.push(DamagedSegment::new(number, problem).assess(files, &bytes, successor, &needed, decodes));
            }
            Err(error) => return Err(error),
        }
    }
    Ok((numbers.len(), found))
}

/// The valid frame headers of a segment, wherever they lie.
fn headers(key: u64, bytes: &[u8]) -> impl Iterator<Item = Header> {
    (HEADER_LEN..bytes.len()).step_by(frame::ALIGNMENT).filter_map(move |offset| Header::at(bytes, key, offset))
}

/// Whether the last frame is one that was written when the log went quiet, just before `next`.
fn is_proven_whole(key: u64, bytes: &[u8], next: u64) -> bool {
    let last = headers(key, bytes).last().filter(|last| last.end() + frame::HEADER_LEN <= bytes.len());
    last.is_some_and(|last| last.first.0 == next && last.records(bytes, key).is_some_and(|none| none.is_empty()))
}

impl DamagedSegment {
    fn new(number: u64, problem: Error) -> Self {
        Self { number, problem, lost: Vec::new(), repaired: Frame::with_capacity(0), end: number }
    }

    /// Takes what can be read of the segment's `bytes`, and works out which of the `needed` records are lost.
    fn assess(
        mut self,
        files: &LogFiles,
        bytes: &[u8],
        successor: Option<u64>,
        needed: &Range<LogPosition>,
        decodes: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Self {
        let key = files.key(self.number);
        self.gather(key, bytes, successor.unwrap_or(u64::MAX), decodes);
        let next = self.next();
        self.end = next.max(successor.unwrap_or(needed.end.0));
        let is_open_ended = successor.is_none() && !is_proven_whole(key, bytes, next);
        self.lost.push(next..if is_open_ended { u64::MAX } else { self.end });
        self.lost.iter_mut().for_each(|lost| lost.start = lost.start.max(needed.start.0));
        self.lost.retain(|lost| !lost.is_empty());
        self
    }

    fn next(&self) -> u64 {
        self.number + self.repaired.records()
    }

    /// Takes the records before `end` from every valid frame.
    fn gather(&mut self, key: u64, bytes: &[u8], end: u64, decodes: &mut dyn FnMut(&[u8]) -> bool) {
        // A record takes at least a byte.
        let end = end.min(self.number.saturating_add(bytes.len() as u64));
        for header in headers(key, bytes) {
            let is_wanted = (self.next()..end).contains(&header.first.0);
            let Some(mut records) = header.records(bytes, key).filter(|_| is_wanted) else { continue };
            self.skip_to(header.first.0);
            while let Some(record) = records.bytes().filter(|_| self.next() < end) {
                match record.is_empty() || decodes(record) {
                    true => self.repaired.push(&[record]),
                    false => self.skip_to(self.next() + 1),
                }
            }
        }
    }

    fn skip_to(&mut self, position: u64) {
        let lost = self.next()..position;
        lost.clone().for_each(|_| self.repaired.push(&[]));
        self.lost.extend((!lost.is_empty()).then_some(lost));
    }

    /// Refuses a gap that is too long to be filled.
    pub fn check_gap(&self, files: &LogFiles) -> Result<()> {
        let (next, end, path) = (self.next(), self.end, files.dir.path().display());
        if end - next > MAX_GAP {
            let advice = "move away the files that do not belong there, or restore those that are missing";
            return Err(Error::Refused(format!("the log in {path} lacks records {next} to {end}; {advice}")));
        }
        Ok(())
    }

    /// Replaces the segment by what could be read of it. Call [`Self::check_gap`] first.
    pub fn repair(mut self, files: &LogFiles) -> Result<()> {
        self.skip_to(self.end);
        let (capacity, first) = (Segment::capacity_for(&self.repaired), LogPosition(self.number));
        let (next, mut segment) =
            (self.next(), Segment::new(files, Segment::draft(files, capacity, false)?, capacity, first));
        if next > self.number {
            segment.append(self.repaired, first)?;
            segment.synced = segment.end;
            segment.append(Frame::with_capacity(0), LogPosition(next))?;
            segment.file.sync()?;
        }
        files.dir.publish(segment.file, &files.dir.name_of(self.number)).map(drop)
    }
}
