//! The envelope of everything in an SSTable: compression and a checksum.
//!
//! ```text
//! block = codec:u8 plain length:varint payload crc:u32
//! ```

use std::cell::RefCell;
use std::ops::Range;

use crate::codec::{Put, Reader};
use crate::env::File;
use crate::error::Result;
use crate::format::checksum;

/// No block is written larger than this, so that a false length cannot make a reader allocate without bound.
pub(super) const MAX_PLAIN_LEN: usize = 1 << 30;
const ZSTD_LEVEL: i32 = 1;

/// How a block is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    Plain = 0,
    /// Fast, for files that will soon be compacted.
    Lz4 = 1,
    /// Small, for files that will stay.
    Zstd = 2,
}

thread_local! {
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::new({
        zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("the level is valid")
    });
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// Appends the block that will lie at `offset` of file `number`. It stays plain unless compression saves a sixteenth.
pub(super) fn seal(plain: &[u8], codec: Codec, number: u64, offset: u64, out: &mut Vec<u8>) {
    let compressed = match codec {
        Codec::Plain => None,
        Codec::Lz4 => Some(lz4_flex::block::compress(plain)),
        Codec::Zstd => COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(plain)).ok(),
    };
    let (codec, payload) = match &compressed {
        Some(compressed) if compressed.len() < plain.len() - plain.len() / 16 => (codec, &compressed[..]),
        _ => (Codec::Plain, plain),
    };
    let start = out.len();
    out.push(codec as u8);
    out.put_varint(plain.len() as u64);
    out.extend_from_slice(payload);
    out.put_u32(checksum(number, offset, &out[start..]));
}

/// Checks a block that was read from `offset` of `file`, and puts its contents in `plain`.
pub(super) fn unseal(sealed: &[u8], file: &File, number: u64, offset: u64, plain: &mut Vec<u8>) -> Result<()> {
    let checked = sealed.split_last_chunk().filter(|(body, crc)| checksum(number, offset, body).to_le_bytes() == **crc);
    let (body, _) = checked.ok_or_else(|| file.corrupt(format!("the block at offset {offset} fails its checksum")))?;
    decompress(body, plain).ok_or_else(|| file.corrupt(format!("the block at offset {offset} does not decompress")))
}

/// Reads and unseals one block.
pub(super) fn read(file: &File, number: u64, extent: Range<u64>) -> Result<Vec<u8>> {
    let mut plain = Vec::new();
    unseal(&file.read(extent.start, (extent.end - extent.start) as usize)?, file, number, extent.start, &mut plain)?;
    Ok(plain)
}

fn decompress(body: &[u8], plain: &mut Vec<u8>) -> Option<()> {
    let mut reader = Reader::new(body);
    let (codec, len) = (reader.u8()?, reader.number().filter(|&len| len <= MAX_PLAIN_LEN)?);
    plain.clear();
    match codec {
        0 => plain.extend_from_slice(reader.rest()),
        1 => {
            plain.resize(len, 0);
            let written = lz4_flex::block::decompress_into(reader.rest(), plain).ok()?;
            plain.truncate(written);
        }
        2 => {
            plain.reserve(len);
            DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(reader.rest(), plain)).ok()?;
        }
        _ => return None,
    }
    (plain.len() == len).then_some(())
}
