//! A Huffman code for a block's text, of which any part can be decoded without the rest.
//!
//! Text without repeats, such as hashes and tokens, gains only from zstd's entropy coding, and zstd must decode a whole
//! block to give one row. This code is as small for such text.
//!
//! ```text
//! payload = coded length:varint  runs:bytes  sizes:numbers  codes:bytes  tail
//! run     = (bits of a code << 4 | how many byte values in a row have that many - 1):u8
//! ```
//!
//! The code is canonical, and is written from the highest bit down. The coded text is in *segments* of a fixed length,
//! and `sizes` has the bits of each but the last. Segments are decoded side by side, since each symbol must wait for the
//! one before it. The `tail` is the end of the text, stored as it is.

use std::borrow::Cow;
use std::ops::Range;

use super::data::numbers;
use crate::codec::{Put, Reader};

/// The longest code. The decoder has a table entry for each pattern of this many bits.
const MAX_BITS: usize = 10;
/// The symbols that fit in a 64-bit word at any bit of its first byte.
const GROUP: usize = 5;
const GROUPS: usize = 50;
const SEGMENT: usize = GROUP * GROUPS;
const MAX_RUN: usize = 16;

/// The bits of the code of each byte value; zero for one that does not occur.
type Lengths = [u8; 256];
type Segment = [[u8; GROUP]; GROUPS];

/// The payload for a text, of which the first `coded_len` bytes are coded.
pub(super) fn encode(text: &[u8], coded_len: usize) -> Vec<u8> {
    let (coded, tail) = text.split_at(coded_len);
    let counts = count(coded);
    let lengths = lengths_for(&counts);
    let (runs, mut table) = (runs_of(&lengths), [(0, 0); 256]);
    for (symbols, length, start) in codes_of(&runs).into_iter().flatten() {
        let first = (start >> (MAX_BITS - length)) as u32;
        table[symbols].iter_mut().zip(first..).for_each(|(entry, code)| *entry = (code, length as u32));
    }

    let len = counts.iter().zip(lengths).map(|(count, length)| count * usize::from(length)).sum::<usize>().div_ceil(8);
    let (mut codes, mut sizes) = (vec![0; len + size_of::<u64>()], Vec::new());
    let (mut waiting, mut filled, mut at) = (0u64, 0, 0);
    for segment in coded.chunks(SEGMENT) {
        let start = 8 * at + filled;
        let mut write = |group: &[u8]| {
            // A group's codes are joined first, so that this need not wait for the group before.
            let join = |(codes, bits): (u64, u32), &byte: &u8| {
                let (code, length) = table[usize::from(byte)];
                (codes << length | u64::from(code), bits + length)
            };
            let (joined, bits) = group.iter().fold((0, 0), join);
            (waiting, filled) = (waiting << bits | joined, filled + bits as usize);
            codes[at..][..8].copy_from_slice(&waiting.rotate_right(filled as u32).to_be_bytes());
            (at, filled) = (at + filled / 8, filled % 8);
        };
        let (groups, rest) = segment.as_chunks::<GROUP>();
        groups.iter().for_each(|group| write(group));
        write(rest);
        sizes.push((8 * at + filled - start) as i64);
    }
    sizes.pop();

    let mut out = Vec::with_capacity(len + tail.len() + sizes.len() + 128);
    out.put_varint(coded_len as u64);
    out.put_bytes(&runs);
    numbers::pack(&sizes, &mut out);
    out.put_bytes(&codes[..len]);
    out.extend_from_slice(tail);
    out
}

/// Counts in four tables, so that a repeated byte does not wait for its own last increment.
fn count(text: &[u8]) -> [usize; 256] {
    let (mut counts, (words, rest)) = ([[0u32; 256]; 4], text.as_chunks::<4>());
    for word in words {
        counts.iter_mut().zip(word).for_each(|(counts, &byte)| counts[usize::from(byte)] += 1);
    }
    rest.iter().for_each(|&byte| counts[0][usize::from(byte)] += 1);
    std::array::from_fn(|symbol| counts.iter().map(|counts| counts[symbol] as usize).sum())
}

/// While a code would be too long, rare symbols are taken to be more common than they are.
fn lengths_for(counts: &[usize; 256]) -> Lengths {
    let mut used: Vec<_> = (0..256).filter(|&symbol| counts[symbol] > 0).map(|it| counts[it] << 8 | it).collect();
    used.sort_unstable();
    let mut floor = (counts.iter().sum::<usize>() >> (MAX_BITS + 1)).max(1);
    loop {
        let depths = depths_of(used.iter().map(|symbol| floor.max(symbol >> 8)).collect());
        if depths.iter().all(|&depth| depth <= MAX_BITS) {
            let mut lengths = [0; 256];
            used.iter().zip(depths).for_each(|(symbol, depth)| lengths[symbol & 0xFF] = depth.max(1) as u8);
            return lengths;
        }
        floor *= 2;
    }
}

/// The depth of each node of the Huffman tree whose leaves, which come first, have these rising weights. Nodes are made in
/// the order of their weights too, so the lightest that is left is the next leaf or the next node.
fn depths_of(mut weights: Vec<usize>) -> Vec<usize> {
    let leaves = weights.len();
    let (mut parents, mut leaf, mut node) = (vec![0; (2 * leaves).saturating_sub(1)], 0, leaves);
    weights.resize(parents.len(), usize::MAX);
    for parent in leaves..parents.len() {
        let mut take_lightest = || {
            let next = if leaf < leaves && weights[leaf] <= weights[node] { &mut leaf } else { &mut node };
            parents[*next] = parent;
            *next += 1;
            weights[*next - 1]
        };
        weights[parent] = take_lightest() + take_lightest();
    }
    let mut depths = vec![0; parents.len()];
    (0..parents.len()).rev().skip(1).for_each(|node| depths[node] = depths[parents[node]] + 1);
    depths
}

/// For each run of symbols that have codes: the symbols, the bits of each code, and the first pattern of [`MAX_BITS`] that
/// begins with the first. Short codes come first. `None` if a code is too long.
fn codes_of(runs: &[u8]) -> Option<impl Iterator<Item = (Range<usize>, usize, usize)>> {
    let runs = || runs.iter().map(|&run| (usize::from(run >> 4), usize::from(run & 15) + 1));
    let mut next = [0; MAX_BITS + 2];
    for (length, count) in runs().filter(|&(length, _)| length > 0) {
        *next.get_mut(length + 1)? += count << MAX_BITS >> length;
    }
    (1..=MAX_BITS).for_each(|length| next[length + 1] += next[length]);
    let mut symbols = 0..0;
    Some(runs().filter_map(move |(length, count)| {
        let start = next[length];
        (symbols, next[length]) = (symbols.end..symbols.end + count, start + (count << MAX_BITS >> length));
        (length > 0).then(|| (symbols.clone(), length, start))
    }))
}

/// Fills a part of a decoder's table with one entry after another, from `first` on, each for so many patterns.
#[inline(always)]
fn fill(table: &mut [u16], first: u16, patterns: usize) {
    for (symbol, patterns) in (0..).zip(table.chunks_exact_mut(patterns)) {
        patterns.fill(first + (symbol << 8));
    }
}

fn runs_of(lengths: &Lengths) -> Vec<u8> {
    let used = &lengths[..lengths.iter().rposition(|&length| length > 0).map_or(0, |last| last + 1)];
    let runs = used.chunk_by(|a, b| a == b).flat_map(|run| run.chunks(MAX_RUN));
    runs.map(|run| run[0] << 4 | (run.len() - 1) as u8).collect()
}

/// A payload that is ready to be decoded. Whatever its bytes, decoding ends and gives a text of the stated length.
pub(super) struct Decoder<'a> {
    /// For each pattern, the symbol whose code begins it, above the bits of that code.
    table: Box<[u16; 1 << MAX_BITS]>,
    /// The bit at which each segment starts.
    starts: Vec<usize>,
    codes: &'a [u8],
    coded_len: usize,
    tail: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(payload: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(payload);
        let coded_len = reader.number().filter(|&len| len <= 8 * payload.len())?;
        let mut table = Box::new([0; 1 << MAX_BITS]);
        for (symbols, length, start) in codes_of(reader.bytes()?)? {
            let (first, patterns) =
                ((symbols.end <= 256).then_some(symbols.start << 8 | length)?, 1 << (MAX_BITS - length));
            let part = table.get_mut(start..start + symbols.len() * patterns)?;
            // With a constant, each of these takes a few stores.
            match patterns {
                4 => fill(part, first as u16, 4),
                8 => fill(part, first as u16, 8),
                16 => fill(part, first as u16, 16),
                32 => fill(part, first as u16, 32),
                _ => fill(part, first as u16, patterns),
            }
        }

        let segments = usize::div_ceil(coded_len, SEGMENT);
        let sizes = numbers::unpack(&mut reader, segments).filter(|sizes| sizes.len() == segments.saturating_sub(1))?;
        let mut starts = Vec::with_capacity(segments + 1);
        starts.push(0);
        for size in sizes {
            starts.push(starts[starts.len() - 1] + usize::from(u16::try_from(size).ok()?));
        }
        Some(Self { table, starts, codes: reader.bytes()?, coded_len, tail: reader.rest() })
    }

    /// The length of the text.
    pub fn len(&self) -> usize {
        self.coded_len + self.tail.len()
    }

    /// A part of the text.
    pub fn get(&self, range: Range<usize>) -> Option<Cow<'a, [u8]>> {
        if range.start >= self.coded_len {
            return self.tail.get(range.start - self.coded_len..range.end.checked_sub(self.coded_len)?).map(Cow::from);
        }
        let mut text = Vec::new();
        self.decode(range, &mut text).map(|()| text.into())
    }

    /// Replaces the contents of `out` by a part of the text that starts within the coded bytes, or at their end.
    pub fn decode(&self, range: Range<usize>, out: &mut Vec<u8>) -> Option<()> {
        let tail = self.tail.get(..range.end.saturating_sub(self.coded_len))?;
        out.clear();
        let (mut first, end) = (range.start / SEGMENT, range.end.min(self.coded_len));
        if range.start < end {
            let len = end - first * SEGMENT;
            out.reserve_exact(len.next_multiple_of(SEGMENT) + tail.len());
            out.resize(len.next_multiple_of(SEGMENT), 0);
            let mut rest: &mut [Segment] = out.as_chunks_mut().0.as_chunks_mut().0;
            let groups = len.min(SEGMENT).div_ceil(GROUP);
            while !rest.is_empty() {
                let done = match rest.len() {
                    1 => self.decode_segments::<1>(first, groups, rest),
                    2 => self.decode_segments::<2>(first, groups, rest),
                    3 => self.decode_segments::<3>(first, groups, rest),
                    4 | 7 => self.decode_segments::<4>(first, groups, rest),
                    5 | 9 | 10 => self.decode_segments::<5>(first, groups, rest),
                    6 => self.decode_segments::<6>(first, groups, rest),
                    _ => self.decode_segments::<8>(first, groups, rest),
                }?;
                (first, rest) = (first + done, &mut rest[done..]);
            }
            out.truncate(len);
            out.drain(..range.start % SEGMENT);
        }
        out.extend_from_slice(tail);
        Some(())
    }

    /// Decodes the leading `groups` of `N` segments from `first` on, and returns `N`. A last segment that is short is
    /// filled up with whatever follows it.
    fn decode_segments<const N: usize>(&self, first: usize, groups: usize, out: &mut [Segment]) -> Option<usize> {
        let (mut positions, out) = (*self.starts.get(first..)?.first_chunk::<N>()?, out.first_chunk_mut::<N>()?);
        let table = &*self.table;
        for group in 0..groups.min(GROUPS) {
            // The lowest bit is set, so that where it ends up tells how many were used.
            let mut words: [u64; N] = std::array::from_fn(|n| (self.word(positions[n] / 8) | 1) << (positions[n] % 8));
            for symbol in 0..GROUP {
                for (word, segment) in words.iter_mut().zip(&mut *out) {
                    let entry = table[(*word >> (64 - MAX_BITS)) as usize];
                    (segment[group][symbol], *word) = ((entry >> 8) as u8, word.wrapping_shl(entry.into()));
                }
            }
            for (position, word) in positions.iter_mut().zip(words) {
                *position = *position / 8 * 8 + word.trailing_zeros() as usize;
            }
        }
        Some(N)
    }

    /// The eight bytes of codes from this one on, with zeros beyond their end.
    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        #[cold]
        fn last_word(rest: &[u8]) -> u64 {
            u64::from_be_bytes(std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0)))
        }
        match self.codes.get(at..at + 8).and_then(<[u8]>::first_chunk) {
            Some(&word) => u64::from_be_bytes(word),
            None => last_word(self.codes.get(at..).unwrap_or_default()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Text over any number of byte values, from evenly drawn to so skewed that its best code is too long.
    fn text() -> impl Strategy<Value = Vec<u8>> {
        let draws = prop::collection::vec(any::<u32>(), 0..4_000);
        (draws, 1..=256u32, any::<u8>(), 0..3u32).prop_map(|(draws, values, base, skew)| {
            let byte = |draw: u32| if draw % 3 < skew { (draw >> 2).trailing_zeros() } else { (draw >> 2) % values };
            draws.into_iter().map(|draw| base.wrapping_add(byte(draw) as u8)).collect()
        })
    }

    proptest! {
        #[test]
        fn any_part_comes_back(text in text(), cuts: [prop::sample::Index; 3]) {
            let [coded_len, a, b] = cuts.map(|cut| cut.index(text.len() + 1));
            for coded_len in [coded_len, text.len()] {
                let payload = encode(&text, coded_len);
                let decoder = Decoder::new(&payload).unwrap();
                for range in [0..text.len(), a.min(b)..a.max(b)] {
                    prop_assert_eq!(&decoder.get(range.clone()).unwrap()[..], &text[range]);
                }
                prop_assert!(decoder.len() == text.len() && decoder.get(a..text.len() + 1).is_none());
            }
        }

        #[test]
        fn a_damaged_payload_gives_the_stated_length_or_nothing(text in text(), at in 0..120usize, byte: u8) {
            let mut payload = encode(&text, text.len());
            let at = at % payload.len();
            payload[at] = byte;
            if let Some(decoder) = Decoder::new(&payload) {
                prop_assert_eq!(decoder.get(0..decoder.len()).unwrap().len(), decoder.len());
            }
        }
    }

    #[test]
    fn text_drawn_evenly_from_64_values_takes_six_bits_a_byte() {
        let text: Vec<u8> = (0..8_000u32).map(|at| (48 + at * 37 % 64) as u8).collect();
        assert!((6_000..6_024).contains(&encode(&text, text.len()).len()));
    }
}
