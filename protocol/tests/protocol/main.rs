//! The codec against bytes from elsewhere: requests and segments as the Python driver 3.30 encodes them, and
//! responses laid out from the specification.

#![cfg(test)]

mod arbitrary;
mod framing;
mod requests;
mod responses;

use terrace_protocol::{Compression, Decoder, Encoder, Version};

const LIMIT: usize = 1 << 20;

/// Bytes from words of hex digits, or of text after a `'`.
fn bytes(spelling: &str) -> Vec<u8> {
    let word = |word: &str| match word.strip_prefix('\'') {
        Some(text) => text.as_bytes().to_vec(),
        None => (0..word.len()).step_by(2).map(|at| u8::from_str_radix(&word[at..at + 2], 16).unwrap()).collect(),
    };
    spelling.split_whitespace().flat_map(word).collect()
}

fn decoder(version: Version, compression: Option<Compression>) -> Decoder {
    let mut decoder = Decoder::new(LIMIT);
    decoder.start(version, compression);
    decoder
}

fn encoder(version: Version, compression: Option<Compression>) -> Encoder {
    let mut encoder = Encoder::default();
    encoder.start(version, compression);
    encoder
}

/// A request frame on stream 7.
fn frame(version: u8, flags: u8, opcode: u8, body: &[u8]) -> Vec<u8> {
    [&[version, flags, 0, 7, opcode][..], &(body.len() as u32).to_be_bytes(), body].concat()
}

/// A plain segment, built from the specification's description.
fn segment(payload: &[u8], self_contained: bool) -> Vec<u8> {
    let header = &(payload.len() as u32 | u32::from(self_contained) << 17).to_le_bytes()[..3];
    let shift = |crc: u32, _| if crc & 0x80_0000 == 0 { crc << 1 } else { crc << 1 ^ 0x197_4F0B };
    let crc24 = header.iter().fold(0x87_5060, |crc, &byte| (0..8).fold(crc ^ u32::from(byte) << 16, shift));
    let crc32 = crc32fast::hash(&[&bytes("fa2d55ca"), payload].concat());
    [header, &crc24.to_le_bytes()[..3], payload, &crc32.to_le_bytes()].concat()
}
