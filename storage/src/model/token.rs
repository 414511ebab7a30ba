//! Cassandra's Murmur3 token.
//!
//! The token is the first half of MurmurHash3 x64-128 with seed 0, but for one quirk that every driver repeats: the
//! bytes after the last whole block are sign-extended.

/// A partition's place on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Token(pub i64);

impl Token {
    /// Lies before all data: only the empty key, which no partition may have, hashes to it.
    pub const MIN: Self = Self(i64::MIN);
    /// The last token of the ring.
    pub const MAX: Self = Self(i64::MAX);

    /// The token of a serialized partition key.
    pub fn of(key: &[u8]) -> Self {
        if key.is_empty() {
            return Self::MIN;
        }
        match murmur3(key) as i64 {
            i64::MIN => Self::MAX,
            hash => Self(hash),
        }
    }
}

const C1: u64 = 0x87C3_7B91_1142_53D5;
const C2: u64 = 0x4CF5_AD43_2745_937F;

fn murmur3(key: &[u8]) -> u64 {
    let (mut h1, mut h2) = (0u64, 0u64);
    let (blocks, tail) = key.as_chunks::<16>();
    for block in blocks {
        let block = u128::from_le_bytes(*block);
        h1 = (h1 ^ scramble_low(block as u64)).rotate_left(27).wrapping_add(h2);
        h1 = h1.wrapping_mul(5).wrapping_add(0x52DC_E729);
        h2 = (h2 ^ scramble_high((block >> 64) as u64)).rotate_left(31).wrapping_add(h1);
        h2 = h2.wrapping_mul(5).wrapping_add(0x3849_5AB5);
    }
    let (low, high) = tail.split_at(tail.len().min(8));
    h1 ^= scramble_low(signed_word(low)) ^ key.len() as u64;
    h2 ^= scramble_high(signed_word(high)) ^ key.len() as u64;
    h1 = h1.wrapping_add(h2);
    h2 = h2.wrapping_add(h1);
    avalanche(h1).wrapping_add(avalanche(h2))
}

fn signed_word(bytes: &[u8]) -> u64 {
    bytes.iter().enumerate().fold(0, |word, (i, &byte)| word ^ (i64::from(byte as i8) as u64) << (8 * i))
}

fn scramble_low(word: u64) -> u64 {
    word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2)
}

fn scramble_high(word: u64) -> u64 {
    word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1)
}

fn avalanche(mut hash: u64) -> u64 {
    hash = (hash ^ hash >> 33).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    hash = (hash ^ hash >> 33).wrapping_mul(0xC4CE_B9FE_1A85_EC53);
    hash ^ hash >> 33
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected tokens are those of Cassandra's Python driver.
    #[test]
    fn tokens_are_cassandras() {
        let high_bytes: Vec<u8> = (0xE1..=0xFF).collect();
        assert_eq!(Token::of(&1i32.to_be_bytes()), Token(-4_069_959_284_402_364_209));
        assert_eq!(Token::of(b"user6284781860667377211"), Token(4_844_203_595_558_397_365));
        assert_eq!(Token::of(b"sixteen byte key"), Token(2_965_526_388_216_995_149));
        assert_eq!(Token::of(&[0x80]), Token(-5_284_281_814_142_962_636));
        assert_eq!(Token::of(&high_bytes), Token(-6_986_946_148_457_157_719));
    }
}
