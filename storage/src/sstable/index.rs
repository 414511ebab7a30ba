//! The index of an SSTable, which is both its partition index and the row index of its wide partitions.
//!
//! ```text
//! index    = count:varint (boundary gap:varint length:varint)*
//! boundary = token - previous token:varint (0 | (1 | 2, if the next block has a fragment of this row) key:bytes
//!            clustering:bytes)
//! ```
//!
//! An index locates consecutive blocks: data blocks in a page, and pages in the summary. `gap` counts from the end of
//! the block before.

use std::ops::Range;

use crate::codec::{Put, Reader};
use crate::cursor::WantedRange;
use crate::model::{Clustering, KeyRef, Span, Token};

/// Where a block ends. The token says enough unless the next block starts with the same one.
#[derive(Clone, Debug)]
pub(super) struct Boundary {
    pub token: Token,
    pub tie: Option<Box<Tie>>,
}

/// The last entry of a block, where the next block has the same token.
#[derive(Clone, Debug)]
pub(super) struct Tie {
    pub key: Box<[u8]>,
    /// The end of the span that the entry covers.
    pub end: Clustering,
    /// Whether the entry is a fragment of a row, and the next block has the next.
    pub has_next_fragment: bool,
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

    /// Where a read of `want` begins.
    pub fn of(key: KeyRef<'a>, want: WantedRange<'a>) -> Self {
        Self { key, clustering: if want.reversed { want.span.end } else { want.span.start }, before: want.reversed }
    }

    /// Whether the target lies beyond the block that ends at `boundary`.
    fn is_beyond(&self, boundary: &Boundary) -> bool {
        match &boundary.tie {
            Some(tie) if boundary.token == self.key.token => {
                let (here, end) = ((self.key.bytes, self.clustering), (&*tie.key, &*tie.end));
                if self.before { here > end } else { here >= end }
            }
            _ => self.key.token > boundary.token,
        }
    }
}

/// The boundaries and places of some blocks, in order.
#[derive(Default)]
pub(super) struct BlockIndex {
    blocks: Vec<(Boundary, Range<u64>)>,
    /// The tokens of the first boundary and the last.
    ends: (i64, i64),
}

impl BlockIndex {
    pub fn push(&mut self, boundary: Boundary, extent: Range<u64>) {
        self.ends = (self.blocks.first().map_or(boundary.token, |(first, _)| first.token).0, boundary.token.0);
        self.blocks.push((boundary, extent));
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Boundary> {
        self.blocks.iter().map(|(boundary, _)| boundary)
    }

    pub fn extent(&self, index: usize) -> Range<u64> {
        self.blocks[index].1.clone()
    }

    pub fn has_next_fragment(&self, index: usize) -> bool {
        self.blocks[index].0.tie.as_ref().is_some_and(|tie| tie.has_next_fragment)
    }

    /// The block that holds `target`, or else what follows it.
    ///
    /// Tokens are spread evenly, so the search starts where the target's should be. A binary search would wait for memory
    /// at each of its steps.
    pub fn find(&self, target: Target<'_>) -> Option<usize> {
        let is_passed = |(boundary, _): &(Boundary, _)| target.is_beyond(boundary);
        let (first, last) = (self.ends.0 as f64, self.ends.1 as f64);
        let guess =
            (((target.key.token.0 as f64 - first) / (last - first) * self.len() as f64) as usize).min(self.len());
        let (mut low, mut high, mut step) = (guess, guess, 2);
        while low > 0 && !is_passed(&self.blocks[low - 1]) {
            (high, low, step) = (low - 1, low.saturating_sub(step), 2 * step);
        }
        while self.blocks.get(high).is_some_and(is_passed) {
            (low, high, step) = (high + 1, self.len().min(high + step), 2 * step);
        }
        Some(low + self.blocks[low..high].partition_point(is_passed)).filter(|&index| index < self.len())
    }

    pub fn memory(&self) -> usize {
        let ties = self.iter().filter_map(|boundary| boundary.tie.as_deref());
        size_of_val(&self.blocks[..]) + ties.map(|tie| size_of_val(tie) + tie.key.len() + tie.end.len()).sum::<usize>()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.len() as u64);
        let (mut token, mut end) = (Token::MIN, 0);
        for (boundary, extent) in &self.blocks {
            out.put_varint(boundary.token.0.abs_diff(token.0));
            out.push(boundary.tie.as_ref().map_or(0, |tie| 1 + u8::from(tie.has_next_fragment)));
            if let Some(tie) = &boundary.tie {
                out.put_bytes(&tie.key);
                out.put_bytes(&tie.end);
            }
            out.put_varint(extent.start - end);
            out.put_varint(extent.end - extent.start);
            (token, end) = (boundary.token, extent.end);
        }
    }

    /// Reads an index that is not empty, and whose blocks must all lie before `limit`.
    pub fn decode(reader: &mut Reader<'_>, limit: u64) -> Option<Self> {
        let (mut token, mut end) = (Token::MIN, 0u64);
        let mut blocks: Vec<(Boundary, _)> = reader.list(|reader| {
            token = Token(token.0.checked_add_unsigned(reader.varint()?)?);
            let tied = reader.u8()?;
            let tie = reader.when(tied != 0, |reader| {
                Some(Box::new(Tie {
                    key: reader.bytes()?.into(),
                    end: reader.bytes()?.into(),
                    has_next_fragment: tied == 2,
                }))
            })?;
            let start = end.checked_add(reader.varint()?)?;
            end = start.checked_add(reader.varint()?).filter(|&end| end <= limit)?;
            Some((Boundary { token, tie }, start..end))
        })?;
        blocks.shrink_to_fit();
        Some(Self { ends: (blocks.first()?.0.token.0, token.0), blocks })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_search_finds_the_first_block_that_is_not_passed(draws: Vec<(i64, u8)>, shift in 0..64u8, wanted: (i64, u8)) {
            // Shifts crowd the tokens together, until many are the same.
            let token = |(draw, skew): (i64, u8)| Token(draw >> shift.max(skew % 64));
            let (mut tokens, mut index) = (Vec::from_iter(draws.into_iter().map(token)), BlockIndex::default());
            tokens.sort();
            tokens.iter().for_each(|&token| index.push(Boundary { token, tie: None }, 0..0));
            for &token in tokens.iter().chain(&[token(wanted), Token::MIN, Token::MAX]) {
                let found = index.find(Target::start_of(KeyRef { token, bytes: b"key" }));
                prop_assert_eq!(found, tokens.iter().position(|&boundary| boundary >= token));
            }
        }
    }
}
