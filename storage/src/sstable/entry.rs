//! The contents of a data block.
//!
//! ```text
//! data block = base timestamp:u64 entry*
//! entry      = key:bytes (body's length << 1 | cut):varint [start:bytes end:bytes, if cut] body
//! ```
//!
//! An entry is a whole partition, or a piece that was cut from a wide one. The pieces of a partition tile it, and no
//! two share a block. Tokens are not stored: they do not compress, and the key gives them.

use std::ops::Range;

use crate::codec::{Put, Reader};
use crate::model::Span;

/// The length of the base timestamp.
pub(super) const FIRST_ENTRY: usize = 8;

pub(super) fn encode(key: &[u8], cover: Span<'_>, body: &[u8], out: &mut Vec<u8>) {
    out.put_bytes(key);
    out.put_varint((body.len() as u64) << 1 | u64::from(!cover.is_all()));
    if !cover.is_all() {
        out.put_bytes(cover.start);
        out.put_bytes(cover.end);
    }
    out.extend_from_slice(body);
}

/// Where the parts of an entry lie in its block.
#[derive(Clone, Default)]
pub(super) struct Entry {
    pub key: Range<usize>,
    bounds: Option<(Range<usize>, Range<usize>)>,
    /// The next entry starts at its end.
    pub body: Range<usize>,
}

impl Entry {
    pub fn at(block: &[u8], offset: usize) -> Option<Self> {
        let mut reader = Reader::new(block.get(offset..)?);
        let just_read = |reader: &Reader<'_>, len: usize| {
            let end = block.len() - reader.rest().len();
            end - len..end
        };
        let bytes = |reader: &mut Reader<'_>| reader.bytes().map(|bytes| just_read(reader, bytes.len()));
        let (key, tag) = (bytes(&mut reader)?, reader.number::<usize>()?);
        let bounds = reader.when(tag & 1 != 0, |reader| Some((bytes(reader)?, bytes(reader)?)))?;
        reader.take(tag >> 1)?;
        Some(Self { key, bounds, body: just_read(&reader, tag >> 1) })
    }

    /// The span that it covers.
    pub fn cover<'b>(&self, block: &'b [u8]) -> Span<'b> {
        self.bounds.clone().map_or(Span::ALL, |(start, end)| Span { start: &block[start], end: &block[end] })
    }
}
