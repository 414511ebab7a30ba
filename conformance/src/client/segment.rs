//! Uncompressed v5 segments.
//!
//! ```text
//! length (17 bits), self-contained (1 bit), padding | CRC24 of those 3 bytes | payload | CRC32 of the payload
//! ```

use std::io::Read;

use anyhow::{Result, ensure};

const MAX_PAYLOAD: usize = (1 << 17) - 1;

/// Wraps one frame in as many segments as it needs.
pub fn wrap(frame: &[u8]) -> Vec<u8> {
    let self_contained = u32::from(frame.len() <= MAX_PAYLOAD) << 17;
    let mut out = Vec::new();
    for payload in frame.chunks(MAX_PAYLOAD) {
        let header = &(payload.len() as u32 | self_contained).to_le_bytes()[..3];
        out.extend(header);
        out.extend(crc24(header));
        out.extend(payload);
        out.extend(crc32(payload));
    }
    out
}

/// Reads one segment, checks it, and returns its payload.
pub(super) fn read(from: &mut impl Read) -> Result<Vec<u8>> {
    let mut header = [0; 6];
    from.read_exact(&mut header)?;
    ensure!(header[3..] == crc24(&header[..3]), "a segment's header has a wrong checksum");
    let length = u32::from_le_bytes([header[0], header[1], header[2], 0]) as usize & MAX_PAYLOAD;
    let mut payload = vec![0; length + 4];
    from.read_exact(&mut payload)?;
    let checksum = payload.split_off(length);
    ensure!(checksum == crc32(&payload), "a segment's payload has a wrong checksum");
    Ok(payload)
}

fn crc24(bytes: &[u8]) -> [u8; 3] {
    let mut crc = 0x87_5060_u32;
    for &byte in bytes {
        crc ^= u32::from(byte) << 16;
        for _ in 0..8 {
            crc <<= 1;
            if crc & 0x100_0000 != 0 {
                crc ^= 0x197_4F0B;
            }
        }
    }
    let [low, middle, high, _] = crc.to_le_bytes();
    [low, middle, high]
}

fn crc32(payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[0xFA, 0x2D, 0x55, 0xCA]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}
