//! Compresses the text of one file's blocks.
//!
//! Where the smallest output is wanted, a block gets zstd, or the `huffman` code if that is as small. Neighbouring blocks
//! are much alike, so while one codec keeps winning, the other is tried less and less often.

use std::cell::RefCell;

use super::block::Codec;
use super::huffman;

const ZSTD_LEVEL: i32 = 1;
/// The Huffman code wins unless zstd saves more than one byte in this many.
const TOLERANCE: usize = 256;
/// The most blocks between two trials of both codecs.
const MAX_STREAK: u32 = 16;

thread_local! {
    static ZSTD: RefCell<zstd::bulk::Compressor<'static>> = RefCell::new({
        zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("the level is valid")
    });
}

/// What compression is to achieve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    /// For files that will soon be compacted, and for indexes.
    Fast,
    /// For files that will stay.
    Small,
}

#[derive(Default)]
pub(super) struct Compressor {
    /// The winner of the last trial, and the share of the text that its output took.
    winner: Option<(Codec, f32)>,
    /// How many blocks were to pass without a trial after that one, and how many are left.
    streak: u32,
    left: u32,
}

impl Compressor {
    /// A text's codec and payload, unless compression saves less than a sixteenth. The text consists of strings up to
    /// `strings_len`, and then of binary details.
    pub fn compress(&mut self, text: &[u8], strings_len: usize, compression: Compression) -> Option<(Codec, Vec<u8>)> {
        let compressed = match compression {
            Compression::None => None,
            Compression::Fast => Some((Codec::Lz4, lz4_flex::block::compress(text))),
            Compression::Small => self.smallest(text, strings_len),
        };
        compressed.filter(|(_, payload)| payload.len() < text.len() - text.len() / 16)
    }

    fn smallest(&mut self, text: &[u8], strings_len: usize) -> Option<(Codec, Vec<u8>)> {
        let share = |payload: &[u8]| payload.len() as f32 / text.len().max(1) as f32;
        let with_zstd = || ZSTD.with_borrow_mut(|zstd| zstd.compress(text)).ok();
        let mut coded = None;
        if let (Some((codec, expected)), Some(left)) = (self.winner, self.left.checked_sub(1)) {
            self.left = left;
            if codec == Codec::Zstd {
                return Some((codec, with_zstd()?));
            }
            // Another share shows that the text is of another kind, which may have repeats.
            let payload = huffman::encode(text, strings_len);
            if (share(&payload) - expected).abs() < 0.02 {
                return Some((codec, payload));
            }
            coded = Some(payload);
        }
        let (coded, zstd) = (coded.unwrap_or_else(|| huffman::encode(text, strings_len)), with_zstd()?);
        let is_as_small = coded.len() <= zstd.len() + zstd.len() / TOLERANCE;
        let (codec, payload) = if is_as_small { (Codec::Huffman, coded) } else { (Codec::Zstd, zstd) };
        let is_confirmed = self.winner.is_some_and(|(earlier, _)| earlier == codec);
        self.streak = if is_confirmed { MAX_STREAK.min(2 * self.streak + 1) } else { 0 };
        (self.winner, self.left) = (Some((codec, share(&payload))), self.streak);
        Some((codec, payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn codecs(compressor: &mut Compressor, blocks: usize, text: impl Fn(u64) -> Vec<u8>) -> Vec<Codec> {
        let mut codec = |text: Vec<u8>| compressor.compress(&text, text.len(), Compression::Small).unwrap().0;
        (0..blocks as u64).map(|block| codec(text(block))).collect()
    }

    fn token(seed: u64, len: u64) -> Vec<u8> {
        (0..len).map(|at| 48 + xxhash_rust::xxh3::xxh3_64_with_seed(&at.to_le_bytes(), seed) as u8 % 64).collect()
    }

    #[test]
    fn text_without_repeats_gets_the_huffman_code_and_a_change_of_text_is_noticed() {
        let compressor = &mut Compressor::default();
        assert_eq!(codecs(compressor, 40, |block| token(block, 8_000)), [Codec::Huffman; 40]);
        // These have the same frequencies of bytes, so only a trial shows the difference.
        assert_eq!(codecs(compressor, 40, |block| token(block, 2_000).repeat(4))[16..], [Codec::Zstd; 24]);
        assert_eq!(codecs(compressor, 40, |block| token(block, 8_000))[16..], [Codec::Huffman; 24]);
        assert_eq!(codecs(compressor, 3, |_| b"{\"state\": \"open\"}".repeat(400)), [Codec::Zstd; 3]);
    }
}
