//! A frame: records that are written with one call, and recovered together or not at all.
//!
//! ```text
//! frame  = header record:bytes* zeros to a multiple of 8
//! header = length:u64 first record's position:u64 synced:u64 records' crc:u32 header's crc:u32
//! ```
//!
//! `synced` is how much of the segment was durable when the frame was written. It is the proof that tells damage
//! from a torn tail: a valid frame after a bad one is none, since unsynced sectors land in any order.
//!
//! A frame with no records only carries that proof. If its position is zero it is also a seal, which says that the
//! next segment exists.

use crate::codec::{Put, Reader};
use crate::format::checksum;
use crate::model::LogPosition;

pub(super) const ALIGNMENT: usize = 8;
pub(super) const HEADER_LEN: usize = 32;
/// A frame that reaches into a new page is written with zeros to the end of it.
pub(super) const PAGE: usize = 4096;
pub(super) const SEAL: LogPosition = LogPosition(0);

/// A frame that is being filled.
pub(crate) struct Frame {
    bytes: Vec<u8>,
    records: u64,
}

impl Frame {
    pub fn with_capacity(bytes: usize) -> Self {
        let mut frame =
            Self { bytes: Vec::with_capacity(HEADER_LEN + bytes + bytes.min(PAGE) + ALIGNMENT), records: 0 };
        frame.bytes.resize(HEADER_LEN, 0);
        frame
    }

    /// Adds a record made of these parts.
    pub fn push(&mut self, parts: &[&[u8]]) {
        self.bytes.put_varint(parts.iter().map(|part| part.len() as u64).sum());
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.records += 1;
    }

    pub fn records(&self) -> u64 {
        self.records
    }

    /// What the frame takes in a segment.
    pub(super) fn size(&self) -> u64 {
        self.bytes.len().next_multiple_of(ALIGNMENT) as u64
    }

    /// The bytes to write at `offset` of the segment with this `key`.
    pub(super) fn finish(mut self, key: u64, offset: u64, first: LogPosition, synced: u64) -> Vec<u8> {
        let mut header = Vec::with_capacity(HEADER_LEN);
        header.put_u64((self.bytes.len() - HEADER_LEN) as u64);
        header.put_u64(first.0);
        header.put_u64(synced);
        header.put_u32(checksum(key, offset, &self.bytes[HEADER_LEN..]));
        header.put_u32(checksum(key, offset, &header));
        self.bytes[..HEADER_LEN].copy_from_slice(&header);
        self.bytes.resize(self.size() as usize, 0);
        self.bytes
    }
}

/// The valid header of a frame in a segment.
pub(super) struct Header {
    offset: usize,
    length: usize,
    crc: u32,
    pub first: LogPosition,
    pub synced: u64,
}

impl Header {
    #[inline]
    pub fn at(bytes: &[u8], key: u64, offset: usize) -> Option<Self> {
        Self::parse(bytes.get(offset..)?, key, offset)
    }

    /// Like [`Header::at`], given only the bytes from `offset` on.
    #[inline]
    pub fn parse(bytes: &[u8], key: u64, offset: usize) -> Option<Self> {
        let header = bytes.get(..HEADER_LEN)?;
        let mut reader = Reader::new(header);
        let (length, first, synced) = (reader.u64()?, LogPosition(reader.u64()?), reader.u64()?);
        (synced > 0 && synced <= offset as u64 && length < 1 << 48).then_some(())?;
        let (crc, own_crc) = (reader.u32()?, reader.u32()?);
        (own_crc == checksum(key, offset as u64, &header[..HEADER_LEN - 4])).then_some(())?;
        Some(Self { offset, length: length.try_into().ok()?, crc, first, synced })
    }

    /// Where the next frame starts.
    pub fn end(&self) -> usize {
        (self.offset + HEADER_LEN + self.length).next_multiple_of(ALIGNMENT)
    }

    /// The frame's records, if they are all there and valid.
    pub fn records<'b>(&self, bytes: &'b [u8], key: u64) -> Option<Reader<'b>> {
        self.records_in(&bytes[self.offset..], key)
    }

    /// Like [`Header::records`], given only the bytes from this header on.
    pub fn records_in<'b>(&self, frame: &'b [u8], key: u64) -> Option<Reader<'b>> {
        let records = frame[HEADER_LEN..].get(..self.length)?;
        (checksum(key, self.offset as u64, records) == self.crc).then(|| Reader::new(records))
    }
}
