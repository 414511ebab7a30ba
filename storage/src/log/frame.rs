//! A frame: records that are written with one call, and recovered together or not at all.
//!
//! ```text
//! frame  = header record:bytes* zeros to a multiple of 8
//! header = length:u64 synced:u64 records' crc:u32 header's crc:u32
//! ```
//!
//! `synced` is how much of the segment was durable when the frame was written. It is the proof that tells damage
//! from a torn tail: a valid frame after a bad one is none, since unsynced sectors land in any order.
//! A frame with no records is a seal: it says that the next segment exists.

use crate::codec::{Put, Reader};
use crate::format::checksum;

pub(super) const ALIGNMENT: usize = 8;
const HEADER_LEN: usize = 24;

/// A frame that is being filled.
pub(crate) struct Frame {
    bytes: Vec<u8>,
    records: u64,
}

impl Frame {
    pub fn with_capacity(bytes: usize) -> Self {
        let mut frame = Self { bytes: Vec::with_capacity(HEADER_LEN + bytes + ALIGNMENT), records: 0 };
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

    /// The bytes to write at `offset` of `segment`.
    pub(super) fn finish(mut self, segment: u64, offset: u64, synced: u64) -> Vec<u8> {
        let mut header = Vec::with_capacity(HEADER_LEN);
        header.put_u64((self.bytes.len() - HEADER_LEN) as u64);
        header.put_u64(synced);
        header.put_u32(checksum(segment, offset, &self.bytes[HEADER_LEN..]));
        header.put_u32(checksum(segment, offset, &header));
        self.bytes[..HEADER_LEN].copy_from_slice(&header);
        self.bytes.resize(self.bytes.len().next_multiple_of(ALIGNMENT), 0);
        self.bytes
    }
}

/// The valid header of a frame in a segment.
pub(super) struct Header {
    length: usize,
    crc: u32,
    pub synced: u64,
}

impl Header {
    pub fn at(bytes: &[u8], segment: u64, offset: usize) -> Option<Self> {
        let header = bytes.get(offset..offset + HEADER_LEN)?;
        let mut reader = Reader::new(header);
        let (length, synced, crc, own_crc) = (reader.u64()?, reader.u64()?, reader.u32()?, reader.u32()?);
        let plausible = synced > 0 && synced <= offset as u64;
        (plausible && own_crc == checksum(segment, offset as u64, &header[..HEADER_LEN - 4])).then_some(())?;
        Some(Self { length: length.try_into().ok()?, crc, synced })
    }
}

/// The records of the whole, valid frame at `offset`, and the offset of the next frame.
pub(super) fn read(bytes: &[u8], segment: u64, offset: usize) -> Option<(Reader<'_>, usize)> {
    let header = Header::at(bytes, segment, offset)?;
    let records = bytes[offset + HEADER_LEN..].get(..header.length)?;
    let next = (offset + HEADER_LEN + records.len()).next_multiple_of(ALIGNMENT);
    (checksum(segment, offset as u64, records) == header.crc).then_some((Reader::new(records), next))
}
