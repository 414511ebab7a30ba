//! The tokens of a standalone node, which owns the whole ring.
//!
//! They cut the ring into equal ranges, so that tools which read a table range by range can work in parallel.

use std::collections::BTreeSet;

use terrace_storage::Token;

/// How tokens are made from keys, by the name that drivers know.
pub(crate) const PARTITIONER: &str = "org.apache.cassandra.dht.Murmur3Partitioner";

const RANGES: u64 = 16;

/// The end of each range.
pub(crate) fn tokens() -> Vec<Token> {
    // No token is 0, which some tools take for "no bound".
    let width = u64::MAX / RANGES + 1;
    (0..RANGES).map(|i| Token(i64::MIN.wrapping_add_unsigned(i * width + (width - 1)))).collect()
}

/// The ranges that end at a node's `own` tokens, each as its exclusive start and its inclusive end. The ring's last token is
/// the greatest there is, so none wraps around.
pub(crate) fn primary_ranges(own: &[Token], others: impl Iterator<Item = Token>) -> Vec<(Token, Token)> {
    let all: BTreeSet<_> = own.iter().copied().chain(others).collect();
    own.iter().map(|&end| (all.range(..end).next_back().copied().unwrap_or(Token::MIN), end)).collect()
}

/// Tokens in decimal, sorted as text.
pub(crate) fn spell(tokens: &[Token]) -> Vec<String> {
    let mut tokens: Vec<_> = tokens.iter().map(|token| token.0.to_string()).collect();
    tokens.sort();
    tokens
}
