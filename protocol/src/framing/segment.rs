//! The segments of protocol v5. All numbers are little-endian.
//!
//! ```text
//! plain  | length: 17 bits | self-contained: 1 | padding: 6                    | CRC24 | payload | CRC32 |
//! lz4    | length: 17 bits | plain length: 17  | self-contained: 1 | padding: 5 | CRC24 | payload | CRC32 |
//! ```
//!
//! A self-contained segment holds whole frames. A frame too large for one is cut over several that are not. With
//! lz4, a plain length of 0 means that the payload is stored as it is.

use crate::compression::{compress_lz4_block, decompress_lz4_block};

pub(super) const MAX_PAYLOAD: usize = (1 << LENGTH_BITS) - 1;
const LENGTH_BITS: u32 = 17;
const CRC24_LENGTH: usize = 3;
const CRC32_LENGTH: usize = 4;

/// Which of the two layouts a connection uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Plain,
    Lz4,
}

/// A segment that has been unpacked.
pub(super) struct Unpacked {
    /// The segment's size on the wire.
    pub(super) length: usize,
    pub(super) self_contained: bool,
}

impl Format {
    /// The bytes that the lengths and the flag take.
    fn fields_length(self) -> usize {
        match self {
            Self::Plain => 3,
            Self::Lz4 => 5,
        }
    }

    fn self_contained_bit(self) -> u32 {
        match self {
            Self::Plain => LENGTH_BITS,
            Self::Lz4 => 2 * LENGTH_BITS,
        }
    }

    pub(super) fn header_length(self) -> usize {
        self.fields_length() + CRC24_LENGTH
    }

    /// Appends the payload of the segment at the start of `input` to `out`; `None` until all of it has arrived.
    pub(super) fn unpack(self, input: &[u8], out: &mut Vec<u8>) -> Result<Option<Unpacked>, &'static str> {
        let Some((header, rest)) = input.split_at_checked(self.header_length()) else { return Ok(None) };
        let (fields, checksum) = header.split_at(self.fields_length());
        if checksum != crc24(fields) {
            return Err("A segment's header does not match its checksum");
        }
        let fields = fields.iter().rev().fold(0, |fields, &byte| fields << 8 | u64::from(byte));
        let length = fields as usize & MAX_PAYLOAD;
        let Some((payload, checksum)) = rest.get(..length + CRC32_LENGTH).map(|rest| rest.split_at(length)) else {
            return Ok(None);
        };
        if checksum != crc32(payload) {
            return Err("A segment's payload does not match its checksum");
        }
        match (self, (fields >> LENGTH_BITS) as usize & MAX_PAYLOAD) {
            (Self::Plain, _) | (Self::Lz4, 0) => out.extend_from_slice(payload),
            (Self::Lz4, plain_length) => {
                decompress_lz4_block(payload, plain_length, out).ok_or("A segment's payload is not valid LZ4")?;
            }
        }
        Ok(Some(Unpacked {
            length: header.len() + length + CRC32_LENGTH,
            self_contained: fields >> self.self_contained_bit() & 1 == 1,
        }))
    }

    /// Leaves room for a header at the end of `out`, and returns where. The payload is then appended in place.
    pub(super) fn open(self, out: &mut Vec<u8>) -> usize {
        let start = out.len();
        out.resize(start + self.header_length(), 0);
        start
    }

    /// Completes the segment opened at `start`, whose payload is the rest of `out`: at most [`MAX_PAYLOAD`] bytes.
    pub(super) fn seal(self, out: &mut Vec<u8>, start: usize, self_contained: bool, scratch: &mut Vec<u8>) {
        let payload = start + self.header_length();
        let mut fields = u64::from(self_contained) << self.self_contained_bit();
        // A block is sent even if it saves nothing: the Python driver misreads a stored payload that arrives in parts.
        scratch.clear();
        if self == Self::Lz4 && compress_lz4_block(&out[payload..], scratch).is_some_and(|size| size <= MAX_PAYLOAD) {
            fields |= ((out.len() - payload) as u64) << LENGTH_BITS;
            out.truncate(payload);
            out.extend_from_slice(scratch);
        }
        fields |= (out.len() - payload) as u64;

        let (slot, checksum) = out[start..payload].split_at_mut(self.fields_length());
        slot.copy_from_slice(&fields.to_le_bytes()[..self.fields_length()]);
        checksum.copy_from_slice(&crc24(slot));
        let checksum = crc32(&out[payload..]);
        out.extend_from_slice(&checksum);
    }
}

fn crc24(bytes: &[u8]) -> [u8; CRC24_LENGTH] {
    const INITIAL: u32 = 0x87_5060;
    const POLYNOMIAL: u32 = 0x197_4F0B;
    let mut crc = INITIAL;
    for &byte in bytes {
        crc ^= u32::from(byte) << 16;
        for _ in 0..8 {
            crc <<= 1;
            if crc & 1 << 24 != 0 {
                crc ^= POLYNOMIAL;
            }
        }
    }
    let [low, middle, high, _] = crc.to_le_bytes();
    [low, middle, high]
}

fn crc32(payload: &[u8]) -> [u8; CRC32_LENGTH] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[0xFA, 0x2D, 0x55, 0xCA]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}
