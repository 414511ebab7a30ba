//! Reads the frames in a byte range of an open log.

use super::frame::{self, Header};
use super::{LogFiles, LogOffset};
use crate::env::Access;
use crate::error::Result;
use crate::model::LogPosition;

/// Visits the records of the frames that start within `length` bytes from `frame_offset`, up to the first that is not
/// valid, each with its position. Returns the offset after the last of those frames.
pub(crate) fn read_window(
    files: &LogFiles,
    frame_offset: LogOffset,
    length: u64,
    visit: &mut dyn FnMut(LogPosition, &[u8]),
) -> Result<u64> {
    let (file, key) = (files.dir.open(frame_offset.segment.0, Access::ReadOnly)?, files.key(frame_offset.segment.0));
    let (start, rest) = (frame_offset.offset as usize, file.size()?.saturating_sub(frame_offset.offset));
    let mut bytes = file.read(frame_offset.offset, rest.min(length + frame::HEADER_LEN as u64) as usize)?;
    let mut offset = start;
    while offset < start + length as usize
        && let Some(header) = bytes.get(offset - start..).and_then(|frame| Header::parse(frame, key, offset))
    {
        if let Some(missing @ 1..) = (header.end() - start).checked_sub(bytes.len()) {
            bytes.extend(file.read((start + bytes.len()) as u64, missing)?);
        }
        let Some(mut records) = header.records_in(&bytes[offset - start..], key) else { break };
        (header.first.0..).zip(std::iter::from_fn(|| records.bytes())).for_each(|(at, it)| visit(LogPosition(at), it));
        offset = header.end();
    }
    Ok(offset as u64)
}
