//! The envelope of everything in an SSTable: compression and a checksum.
//!
//! ```text
//! block = lanes:bytes codec:u8 text's length:varint text crc:u32
//! ```
//!
//! Only the text is compressed. Only a data block has lanes, which are packed already.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use super::huffman;
use crate::codec::{Put, Reader};
use crate::env::File;
use crate::error::{Error, Result};
use crate::format::checksum;

/// No block is written larger than this, so that a false length cannot make a reader allocate without bound.
pub(super) const MAX_PLAIN_LEN: usize = 1 << 30;
/// The most that a block takes beyond its lanes and its text.
const ENVELOPE_LEN: usize = 32;

/// How a block's text is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Codec {
    Plain = 0,
    Lz4 = 1,
    Zstd = 2,
    Huffman = 3,
}

thread_local! {
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// What a block holds.
pub(super) struct Contents<'a> {
    pub lanes: &'a [u8],
    pub text: Text<'a>,
}

/// A block's text.
pub(super) enum Text<'a> {
    Plain(&'a [u8]),
    /// Only the parts that are asked for are decoded.
    Coded(huffman::Decoder<'a>),
}

impl<'a> Text<'a> {
    pub fn len(&self) -> usize {
        match self {
            Self::Plain(text) => text.len(),
            Self::Coded(decoder) => decoder.len(),
        }
    }

    #[inline]
    pub fn get(&self, range: Range<usize>) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Plain(text) => text.get(range).map(Cow::from),
            Self::Coded(decoder) => decoder.get(range),
        }
    }
}

/// Appends the block that will lie at `offset` of the file with this `owner`. `payload` is a text of `text_len` bytes,
/// in the form of `codec`.
pub(super) fn seal(
    lanes: &[u8],
    (codec, text_len, payload): (Codec, usize, &[u8]),
    (owner, offset): (u64, u64),
    out: &mut Vec<u8>,
) {
    let start = out.len();
    // Growing by steps would double a buffer that a large block has just filled.
    out.reserve(lanes.len() + payload.len() + ENVELOPE_LEN);
    out.put_bytes(lanes);
    out.push(codec as u8);
    out.put_varint(text_len as u64);
    out.extend_from_slice(payload);
    out.put_u32(checksum(owner, offset, &out[start..]));
}

/// A block that has passed its checksum.
pub(super) struct VerifiedBlock<'a> {
    pub lanes: &'a [u8],
    codec: u8,
    text_len: usize,
    payload: &'a [u8],
    file: &'a File,
    offset: u64,
}

/// Checks a block that was read from `offset` of `file`.
pub(super) fn check<'a>(sealed: &'a [u8], file: &'a File, (owner, offset): (u64, u64)) -> Result<VerifiedBlock<'a>> {
    let checked = sealed.split_last_chunk().filter(|(body, crc)| checksum(owner, offset, body).to_le_bytes() == **crc);
    let (body, _) = checked.ok_or_else(|| file.corrupt(format!("the block at offset {offset} fails its checksum")))?;
    let parse = |mut reader: Reader<'a>| {
        let (lanes, codec) = (reader.bytes()?, reader.u8()?);
        let text_len = reader.number().filter(|&len| len <= MAX_PLAIN_LEN)?;
        Some(VerifiedBlock { lanes, codec, text_len, payload: reader.rest(), file, offset })
    };
    parse(Reader::new(body)).ok_or_else(|| does_not_decompress(file, offset))
}

/// Checks a block, and decompresses its text into `scratch` if it needs that.
pub(super) fn unseal<'a>(
    sealed: &'a [u8],
    file: &'a File,
    place: (u64, u64),
    scratch: &'a mut Vec<u8>,
) -> Result<Contents<'a>> {
    check(sealed, file, place)?.decompress(scratch)
}

/// The text of a block that was read from this place.
pub(super) fn text_of(sealed: &[u8], file: &File, place: (u64, u64)) -> Result<Vec<u8>> {
    Ok(check(sealed, file, place)?.whole_text(&mut Vec::new())?.to_vec())
}

impl<'a> VerifiedBlock<'a> {
    /// How much of `scratch` [`VerifiedBlock::decompress`] will use.
    pub fn scratch_len(&self) -> usize {
        if self.codec == Codec::Plain as u8 { 0 } else { self.text_len }
    }

    pub fn decompress(self, scratch: &'a mut Vec<u8>) -> Result<Contents<'a>> {
        Ok(Contents { lanes: self.lanes, text: Text::Plain(self.whole_text(scratch)?) })
    }

    /// Like [`VerifiedBlock::decompress`], for a reader that wants little of the text.
    pub fn decompress_lazily(self, scratch: &'a mut Vec<u8>) -> Result<Contents<'a>> {
        if self.codec != Codec::Huffman as u8 {
            return self.decompress(scratch);
        }
        let decoder = self.decoder().ok_or_else(|| does_not_decompress(self.file, self.offset))?;
        Ok(Contents { lanes: self.lanes, text: Text::Coded(decoder) })
    }

    fn decoder(&self) -> Option<huffman::Decoder<'a>> {
        huffman::Decoder::new(self.payload).filter(|decoder| decoder.len() == self.text_len)
    }

    fn whole_text(&self, scratch: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let text = self.text(scratch).filter(|text| text.len() == self.text_len);
        text.ok_or_else(|| does_not_decompress(self.file, self.offset))
    }

    fn text(&self, scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        scratch.clear();
        scratch.reserve_exact(self.scratch_len());
        match self.codec {
            0 => Some(self.payload),
            1 => {
                scratch.resize(self.text_len, 0);
                let written = lz4_flex::block::decompress_into(self.payload, scratch).ok()?;
                Some(&scratch[..written])
            }
            2 => {
                DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(self.payload, scratch)).ok()?;
                Some(scratch)
            }
            3 => {
                self.decoder()?.decode(0..self.text_len, scratch)?;
                Some(scratch)
            }
            _ => None,
        }
    }
}

fn does_not_decompress(file: &File, offset: u64) -> Error {
    file.corrupt(format!("the block at offset {offset} does not decompress"))
}
