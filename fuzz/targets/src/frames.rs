//! Fuzzes the frame decoder, the requests in frames, and compression.
//!
//! ```text
//! input = connection:u8 step:u8 bytes
//! ```
//!
//! On a connection of v5 the bytes are `(self-contained:u8 plain length:u16 length:u16 payload)*`, and each is made a
//! segment with the right checksums, unless the top bit of `connection` asks for them as they are.

use terrace_protocol::request::Request;
use terrace_protocol::{Compression, Decoder, Encoder, Version};

const MAX_FRAME_SIZE: usize = 4 << 10;
const CONNECTIONS: [(Version, Option<Compression>); 7] = [
    (Version::V3, None),
    (Version::V3, Some(Compression::Snappy)),
    (Version::V4, None),
    (Version::V4, Some(Compression::Lz4)),
    (Version::V4, Some(Compression::Snappy)),
    (Version::V5, None),
    (Version::V5, Some(Compression::Lz4)),
];

/// Checks that the bytes give the same requests and errors however they are cut into reads.
pub fn run(input: &[u8]) -> bool {
    let &[connection, step, ref bytes @ ..] = input else { return false };
    let (version, compression) = CONNECTIONS[usize::from(connection & 0x7F) % CONNECTIONS.len()];
    let is_segmented = version == Version::V5 && connection < 0x80;
    let bytes = if is_segmented { segments(bytes, compression.is_some()) } else { bytes.to_vec() };
    let whole = receive(version, compression, &bytes, usize::MAX);
    assert_eq!(whole, receive(version, compression, &bytes, usize::from(step) + 1));
    !whole.is_empty() && whole.iter().all(Result::is_ok)
}

/// The body of each request, or why there is none.
fn receive(
    version: Version,
    compression: Option<Compression>,
    bytes: &[u8],
    step: usize,
) -> Vec<Result<Vec<u8>, String>> {
    let (mut decoder, mut encoder, mut seen) = (Decoder::new(MAX_FRAME_SIZE), Encoder::default(), Vec::new());
    decoder.start(version, compression);
    encoder.start(version, compression);
    for chunk in bytes.chunks(step) {
        decoder.input().extend_from_slice(chunk);
        while let Some(frame) = decoder.next_frame().transpose() {
            match frame {
                Ok(frame) => {
                    assert!(frame.body.len() <= MAX_FRAME_SIZE);
                    let request = frame.request().inspect(check_values).map_err(|error| error.to_string());
                    seen.push(request.map(|_| frame.body.to_vec()));
                }
                Err(error) => {
                    encoder.refuse(&error);
                    seen.push(Err(error.to_string()));
                    if error.is_fatal() {
                        return seen;
                    }
                }
            }
        }
    }
    seen
}

/// Checks that each list has as many values as it claims, since the server splits a batch's values by those counts.
fn check_values(request: &Request<'_>) {
    let lists = match request {
        Request::Query { parameters, .. } | Request::Execute { parameters, .. } => vec![&parameters.values],
        Request::Batch(batch) => batch.entries.iter().map(|entry| &entry.values).collect(),
        _ => Vec::new(),
    };
    lists.into_iter().for_each(|values| assert_eq!(values.len(), values.clone().count()));
}

fn segments(mut bytes: &[u8], is_lz4: bool) -> Vec<u8> {
    let mut out = Vec::new();
    while let &[flag, a, b, c, d, ref rest @ ..] = bytes {
        let payload;
        (payload, bytes) = rest.split_at(rest.len().min(u16::from_be_bytes([c, d]).into()));
        let (flag, plain) = (u64::from(flag & 1), u64::from(u16::from_be_bytes([a, b])));
        let (fields, width) = if is_lz4 { (flag << 34 | plain << 17, 5) } else { (flag << 17, 3) };
        let header = &(fields | payload.len() as u64).to_le_bytes()[..width];
        let shift = |crc: u32, _| if crc & 0x80_0000 == 0 { crc << 1 } else { crc << 1 ^ 0x197_4F0B };
        let crc24 = header.iter().fold(0x87_5060, |crc, &byte| (0..8).fold(crc ^ u32::from(byte) << 16, shift));
        let crc32 = crc32fast::hash(&[&[0xFA, 0x2D, 0x55, 0xCA], payload].concat());
        out.extend([header, &crc24.to_le_bytes()[..3], payload, &crc32.to_le_bytes()].concat());
    }
    out
}

/// One request of each kind, on each kind of connection.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (index, (version, compression)) in CONNECTIONS.into_iter().enumerate() {
        for (opcode, body) in requests(version) {
            let (flags, body) = match compression.filter(|_| version != Version::V5) {
                None => (0, body),
                Some(Compression::Lz4) => (1, [&(body.len() as u32).to_be_bytes()[..], &lz4(&body)].concat()),
                Some(Compression::Snappy) => (1, snap::raw::Encoder::new().compress_vec(&body).expect("it is small")),
            };
            let frame = [&[version.number(), flags, 0, 1, opcode][..], &long(&body)].concat();
            let segment = |flag: u8, plain: &[u8]| {
                let payload = if compression.is_some() { lz4(plain) } else { plain.to_vec() };
                [&[flag][..], &(plain.len() as u16).to_be_bytes(), &short(&payload)].concat()
            };
            let bytes = match version {
                Version::V5 => [segment(1, &frame), segment(0, &frame[..5]), segment(0, &frame[5..])].concat(),
                _ => frame.repeat(2),
            };
            seeds.push([&[index as u8, 6][..], &bytes].concat());
        }
    }
    seeds
}

fn requests(version: Version) -> [(u8, Vec<u8>); 8] {
    let in_v5 = |bytes: &[u8]| if version == Version::V5 { bytes.to_vec() } else { Vec::new() };
    let (text, id) = (long(b"SELECT v FROM t WHERE k = ? AND c = ?"), short(&[7; 16]));
    let values = [&[0, 2][..], &long(b"key"), &[0xFF; 4]].concat();
    let flags = |flags: u8| [&[0, 1][..], &in_v5(&[0; 3]), &[flags]].concat();
    let parameters = [&flags(0x3D), &values, &[0, 0, 0, 9][..], &long(b"state"), &[0, 8], &[1; 8]].concat();
    [
        (0x01, [&[0, 1][..], &short(b"CQL_VERSION"), &short(b"3.0.0")].concat()),
        (0x05, Vec::new()),
        (0x07, [&text[..], &parameters].concat()),
        (0x09, [&text[..], &in_v5(&[0, 0, 0, 1, 0, 1, b'k'])].concat()),
        (0x0A, [&id[..], &in_v5(&id), &parameters].concat()),
        (0x0B, [&[0, 1][..], &short(b"SCHEMA_CHANGE")].concat()),
        (0x0D, [&[1, 0, 2, 0][..], &text, &values, &[1], &id, &values, &flags(0x20), &[1; 8]].concat()),
        (0x0F, long(b"\0name\0password")),
    ]
}

fn short(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn lz4(plain: &[u8]) -> Vec<u8> {
    lz4_flex::block::compress(plain)
}
