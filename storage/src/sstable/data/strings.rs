//! A lane of byte strings: keys, clustering keys or values.
//!
//! ```text
//! strings = prefix:bytes 0 lengths:numbers          what follows the prefix of each is in the block's text
//!         | prefix:bytes width:u8 tails:numbers     it is a big-endian, signed integer of 1 to 8 bytes
//! ```
//!
//! Storage does not know CQL's types, and need not: whatever looks like a column of integers is packed as one.

use std::borrow::Cow;
use std::ops::Range;

use super::numbers;
use crate::codec::{Put, Reader};
use crate::sstable::block::Text;

/// Strings that take more than this as numbers, as doubles do, are left to the compressor, which finds repeats.
const MOST_PACKED_BYTES: usize = 5;

pub(super) fn pack(strings: &[&[u8]], lanes: &mut Vec<u8>, text: &mut Vec<u8>) {
    let first = strings.first().copied().unwrap_or_default();
    let shared =
        |prefix: usize, string: &&[u8]| first[..prefix].iter().zip(*string).take_while(|(a, b)| a == b).count();
    let prefix = if strings.len() > 1 { strings.iter().fold(first.len(), shared) } else { 0 };

    let (width, start) = (first.len().min(8), lanes.len());
    let fixed = first.len() - width;
    if (fixed..first.len()).contains(&prefix) && strings.iter().all(|string| string.len() == first.len()) {
        lanes.put_bytes(&first[..fixed]);
        lanes.push(width as u8);
        numbers::pack(&strings.iter().map(|string| integer(&string[fixed..])).collect::<Vec<_>>(), lanes);
        if lanes.len() - start <= first.len() + 8 + strings.len() * MOST_PACKED_BYTES.min(first.len() - prefix) {
            return;
        }
        lanes.truncate(start);
    }
    lanes.put_bytes(&first[..prefix]);
    lanes.push(0);
    numbers::pack(&strings.iter().map(|string| (string.len() - prefix) as i64).collect::<Vec<_>>(), lanes);
    strings.iter().for_each(|string| text.extend_from_slice(&string[prefix..]));
}

fn integer(bytes: &[u8]) -> i64 {
    bytes[1..].iter().fold(i64::from(bytes[0] as i8), |number, &byte| number << 8 | i64::from(byte))
}

/// A lane that has been read, without its part of the text.
pub(super) struct Lane<'a> {
    prefix: &'a [u8],
    width: usize,
    /// The lengths of the strings' tails, or the tails themselves.
    numbers: Vec<i64>,
    /// Where its part of the text starts.
    start: usize,
}

impl<'a> Lane<'a> {
    /// Reads a lane whose text starts at `text_at`, and moves that to its end. Takes the lane's bytes, and one more for
    /// each string, from `budget`.
    pub fn unpack(lanes: &mut Reader<'a>, text_at: &mut usize, budget: &mut usize) -> Option<Self> {
        let (prefix, width) = (lanes.bytes()?, usize::from(lanes.u8().filter(|&width| width <= 8)?));
        let (numbers, start) = (numbers::unpack(lanes, *budget)?, *text_at);
        let sum = |sum: usize, &length: &i64| sum.checked_add(length.try_into().ok()?);
        let tails = if width == 0 { numbers.iter().try_fold(0, sum)? } else { width * numbers.len() };
        *budget = budget.checked_sub(tails)?.checked_sub(numbers.len().checked_mul(prefix.len() + 1)?)?;
        *text_at += if width == 0 { tails } else { 0 };
        Some(Self { prefix, width, numbers, start })
    }

    /// All the strings.
    pub fn all(self, text: &Text<'a>) -> Option<Strings<'a>> {
        let count = self.numbers.len();
        self.some(0..count, text)
    }

    /// The strings with these indexes. No other part of the text is decoded.
    pub fn some(self, indexes: Range<usize>, text: &Text<'a>) -> Option<Strings<'a>> {
        let Self { prefix, width, mut numbers, start } = self;
        let end_of = |start: usize, lengths: &[i64]| start + lengths.iter().sum::<i64>() as usize;
        numbers.get(indexes.clone())?;
        let tails = match width {
            0 if !indexes.is_empty() => {
                let start = end_of(start, &numbers[..indexes.start]);
                text.get(start..end_of(start, &numbers[indexes.clone()]))?
            }
            _ => Cow::default(),
        };
        numbers.truncate(indexes.end);
        numbers.drain(..indexes.start);
        if numbers.is_empty() || width == 0 && prefix.is_empty() {
            return Some(Strings { bytes: tails, lengths: numbers });
        }

        let mut bytes = Vec::with_capacity(tails.len() + (prefix.len() + width) * numbers.len() + 8);
        let mut tails = Reader::new(&tails);
        for number in &mut numbers {
            let start = bytes.len();
            if !prefix.is_empty() {
                bytes.extend_from_slice(prefix);
            }
            if width == 0 {
                bytes.extend_from_slice(tails.take(*number as usize)?);
            } else {
                bytes.extend_from_slice(&(*number << (64 - 8 * width)).to_be_bytes());
                bytes.truncate(start + prefix.len() + width);
            }
            *number = (bytes.len() - start) as i64;
        }
        Some(Strings { bytes: bytes.into(), lengths: numbers })
    }
}

/// Strings of a lane, one after another.
pub(super) struct Strings<'a> {
    bytes: Cow<'a, [u8]>,
    lengths: Vec<i64>,
}

impl Strings<'_> {
    pub fn iter(&self) -> Iter<'_> {
        Iter { bytes: Reader::new(&self.bytes), lengths: self.lengths.iter() }
    }
}

#[derive(Clone)]
pub(super) struct Iter<'a> {
    bytes: Reader<'a>,
    lengths: std::slice::Iter<'a, i64>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.bytes.take(*self.lengths.next()? as usize)
    }
}
