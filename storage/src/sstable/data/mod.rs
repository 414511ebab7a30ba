//! The contents of a data block: a run of entries, each a whole partition or a piece that was cut from a wide one.
//!
//! In memory an entry is in the model's encoding. On disk the block is turned on its side, so that like lies beside
//! like: a *lane* holds one field of all its entries, rows or cells. Lanes of `numbers` are bit-packed. Lanes of
//! `strings` become numbers if they can, and otherwise go to the block's text, which is compressed.
//!
//! ```text
//! lanes = size:varint  keys:strings  (rows << 3 | flags):numbers
//!         row flags:numbers  timestamps:numbers  set ids:numbers  ttls:numbers  expiries:numbers  clusterings:strings
//!         count:varint column:varint*  values of the other columns:strings  values of each of those:strings*
//! text  = that of each lane of strings, then for each entry:
//!         [start:bytes end:bytes] [deletion] [count:varint range tombstone*] ([deletion] [spelling] [bitmap] detail*)*
//! ```
//!
//! A row is *uniform* if each column has one cell, with the row's timestamp and expiry; it then has no details.
//! Tokens are not stored: they do not compress, and the key gives them. No two pieces of a partition share a block.

pub(super) mod numbers;
mod pack;
mod strings;
#[cfg(test)]
mod tests;
mod unpack;

pub(super) use pack::Packer;

use crate::model::{KeyRef, Partition, Span, Token};
use crate::prefetch::prefetch;

/// Flags of an entry.
const CUT: u8 = 1;
const DELETION: u8 = 2;
const RANGES: u8 = 4;

/// Flags of a row, above those of its head.
const CLUSTERING: u8 = 16;
const UNIFORM: u8 = 32;
const EXPIRY: u8 = 64;

/// A flag of a cell, above those of its detail.
const SAME_COLUMN_NEXT: u8 = 16;

/// Only columns below this can have lanes of their own, so that an array finds them.
const LANE_COLUMNS: usize = 1 << 12;

/// A data block in memory.
#[derive(Default, Debug, PartialEq)]
pub(super) struct Entries {
    bytes: Vec<u8>,
    /// Where each entry's key starts, and where its key, its two bounds and its piece end.
    places: Vec<[usize; 5]>,
    /// The token of each entry, in a block that is kept to be read again. Otherwise none.
    tokens: Vec<Token>,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// The bytes of the block's keys and pieces.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The memory that the block takes.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.places.capacity() * size_of::<[usize; 5]>() + size_of_val(&self.tokens[..])
    }

    /// A copy with no spare room, whose keys need not be hashed again.
    pub fn copy_with_tokens(&self) -> Self {
        let tokens = (0..self.len()).map(|index| Token::of(self.key(index))).collect();
        Self { bytes: self.bytes.clone(), places: self.places.clone(), tokens }
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.places.clear();
        self.tokens.clear();
    }

    /// Adds an entry, whose piece `write` appends.
    pub fn push<R>(&mut self, key: &[u8], cover: Span<'_>, write: impl FnOnce(&mut Vec<u8>) -> R) -> R {
        let start = self.bytes.len();
        let [key, from, to] = [key, cover.start, cover.end].map(|part| {
            self.bytes.extend_from_slice(part);
            self.bytes.len()
        });
        let result = write(&mut self.bytes);
        self.places.push([start, key, from, to, self.bytes.len()]);
        result
    }

    fn part(&self, index: usize, part: usize) -> &[u8] {
        &self.bytes[self.places[index][part]..self.places[index][part + 1]]
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.part(index, 0)
    }

    pub fn key_with_token(&self, index: usize) -> KeyRef<'_> {
        let bytes = self.key(index);
        self.tokens.get(index).map_or_else(|| KeyRef::new(bytes), |&token| KeyRef { token, bytes })
    }

    /// Has the processor fetch an entry of a block that is kept, if it has one with this index.
    pub fn prefetch(&self, index: usize) {
        if let Some(&[start, .., end]) = self.places.get(index) {
            prefetch(&self.bytes[start..end]);
        }
    }

    /// The span that an entry covers.
    pub fn cover(&self, index: usize) -> Span<'_> {
        Span { start: self.part(index, 1), end: self.part(index, 2) }
    }

    pub fn piece(&self, index: usize) -> Partition<'_> {
        Partition::trusted(self.part(index, 3))
    }
}
