//! The index of an SSTable, which is both its partition index and the row index of its wide partitions.
//!
//! ```text
//! page     = run filter:bytes
//! run      = count:varint (boundary gap:varint length:varint)*
//! boundary = token - previous token:varint tied:u8 [key:bytes clustering:bytes]
//! ```
//!
//! A run locates consecutive blocks: data blocks in a page, and pages in the summary. `gap` counts from the end of
//! the block before.

use std::ops::Range;

use super::bloom::Bloom;
use crate::codec::{Put, Reader};
use crate::model::{Clustering, KeyRef, Span, Token};

/// Where a block ends. The token says enough unless the next block starts with the same one.
#[derive(Clone, Debug)]
pub(super) struct Boundary {
    pub token: Token,
    /// The key of the block's last entry, and the end of the span that it covers.
    pub tie: Option<Box<(Box<[u8]>, Clustering)>>,
}

/// A position to look for in the index.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub key: KeyRef<'a>,
    pub clustering: &'a [u8],
    /// Whether the position is just before `clustering` rather than at it.
    pub before: bool,
}

impl<'a> Target<'a> {
    pub fn start_of(key: KeyRef<'a>) -> Self {
        Self { key, clustering: Span::ALL.start, before: false }
    }

    /// Whether the target lies beyond the block that ends at `boundary`.
    fn is_beyond(&self, boundary: &Boundary) -> bool {
        match &boundary.tie {
            Some(tie) if boundary.token == self.key.token => {
                let (here, end) = ((self.key.bytes, self.clustering), (&*tie.0, &*tie.1));
                if self.before { here > end } else { here >= end }
            }
            _ => self.key.token > boundary.token,
        }
    }
}

/// The boundaries and places of some blocks, in order.
#[derive(Default)]
pub(super) struct Run(Vec<(Boundary, Range<u64>)>);

impl Run {
    pub fn push(&mut self, boundary: Boundary, extent: Range<u64>) {
        self.0.push((boundary, extent));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Boundary> {
        self.0.iter().map(|(boundary, _)| boundary)
    }

    pub fn extent(&self, index: usize) -> Range<u64> {
        self.0[index].1.clone()
    }

    /// The block that holds `target`, or else what follows it.
    pub fn find(&self, target: Target<'_>) -> Option<usize> {
        Some(self.0.partition_point(|(boundary, _)| target.is_beyond(boundary))).filter(|&index| index < self.len())
    }

    fn memory(&self) -> usize {
        let ties = self.iter().filter_map(|boundary| boundary.tie.as_deref());
        size_of_val(&self.0[..]) + ties.map(|tie| size_of_val(tie) + tie.0.len() + tie.1.len()).sum::<usize>()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.len() as u64);
        let (mut token, mut end) = (Token::MIN, 0);
        for (boundary, extent) in &self.0 {
            out.put_varint(boundary.token.0.abs_diff(token.0));
            out.push(boundary.tie.is_some().into());
            if let Some(tie) = &boundary.tie {
                out.put_bytes(&tie.0);
                out.put_bytes(&tie.1);
            }
            out.put_varint(extent.start - end);
            out.put_varint(extent.end - extent.start);
            (token, end) = (boundary.token, extent.end);
        }
    }

    /// Reads a run whose blocks must all lie before `limit`.
    pub fn decode(reader: &mut Reader<'_>, limit: u64) -> Option<Self> {
        let (mut token, mut end) = (Token::MIN, 0u64);
        let mut blocks: Vec<_> = reader.list(|reader| {
            token = Token(token.0.checked_add_unsigned(reader.varint()?)?);
            let tied = reader.u8()? != 0;
            let tie = reader.when(tied, |reader| Some(Box::new((reader.bytes()?.into(), reader.bytes()?.into()))))?;
            let start = end.checked_add(reader.varint()?)?;
            end = start.checked_add(reader.varint()?).filter(|&end| end <= limit)?;
            Some((Boundary { token, tie }, start..end))
        })?;
        blocks.shrink_to_fit();
        Some(Self(blocks))
    }
}

/// The index of some data blocks, and the filter of their keys.
pub(super) struct Page {
    pub blocks: Run,
    pub filter: Bloom,
}

impl Page {
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.blocks.memory() + self.filter.bytes().len()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.blocks.encode(&mut out);
        out.put_bytes(self.filter.bytes());
        out
    }

    /// Reads the page that lies at `offset`, after its blocks.
    pub fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let blocks = Run::decode(&mut reader, offset).filter(|blocks| blocks.len() > 0)?;
        Some(Self { blocks, filter: Bloom::from_bytes(reader.bytes()?)? })
    }
}
