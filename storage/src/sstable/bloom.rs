//! A Bloom filter of tokens. All the bits of a token lie in one 64-byte line, so a lookup is one cache miss.

use crate::model::Token;

const PROBES: u32 = 6;
const LINE: usize = 64;

pub(super) struct Bloom(Box<[u8]>);

impl Bloom {
    pub fn of(tokens: &[Token], bits_per_key: usize) -> Self {
        let mut filter = Self(vec![0; (tokens.len() * bits_per_key / 8 + 1).next_multiple_of(LINE)].into());
        for &token in tokens {
            filter.probes(token).for_each(|(byte, bit)| filter.0[byte] |= bit);
        }
        filter
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty() && bytes.len().is_multiple_of(LINE)).then(|| Self(bytes.into()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// False if the token was certainly not added. It is true for about 1% of those at 10 bits a key, and 0.1% at 16.
    pub fn may_hold(&self, token: Token) -> bool {
        self.probes(token).all(|(byte, bit)| self.0[byte] & bit != 0)
    }

    fn probes(&self, token: Token) -> impl Iterator<Item = (usize, u8)> + use<> {
        // The tokens of one filter are neighbours: only their low bits are random, so those pick the line.
        let line = (u64::from(token.0 as u32) * (self.0.len() / LINE) as u64) >> 32;
        let bits = (token.0 as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (1..=PROBES).map(move |probe| {
            let bit = (bits >> (64 - 9 * probe)) as usize % (LINE * 8);
            (line as usize * LINE + bit / 8, 1 << (bit % 8))
        })
    }
}

/// What a filter holds besides the token of a partition that has a partition tombstone.
pub(super) fn deletion_mark(token: Token) -> Token {
    Token(token.0 ^ 0x5DEE_CE66_D1CE_4E5B)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Theory gives a blocked filter of 10 bits a key a little under 1%.
    #[test]
    fn it_holds_all_its_tokens_and_few_others() {
        let token = |n: u32| Token(Token::of(&n.to_be_bytes()).0 >> 12);
        let tokens: Vec<_> = (0..10_000).map(token).collect();
        let filter = Bloom::of(&tokens, 10);
        assert!(tokens.iter().all(|&token| filter.may_hold(token)));
        let false_positives = (10_000..110_000).filter(|&n| filter.may_hold(token(n))).count();
        assert!(false_positives < 1_300, "{false_positives} of 100,000");
    }
}
