//! The tokens of a standalone node, which owns the whole ring.
//!
//! They cut the ring into equal ranges, so that tools which read a table range by range can work in parallel.

use terrace_storage::Token;

/// How tokens are made from keys, by the name that drivers know.
pub(crate) const PARTITIONER: &str = "org.apache.cassandra.dht.Murmur3Partitioner";

pub(crate) const RANGES: u64 = 16;

/// Each range as its exclusive start and its inclusive end, in order.
pub(crate) fn ranges() -> impl Iterator<Item = (i64, i64)> {
    // No token is 0, which some tools take for "no bound".
    let width = u64::MAX / RANGES + 1;
    let end = move |i: u64| i64::MIN.wrapping_add_unsigned(i * width + (width - 1));
    (0..RANGES).map(move |i| (i.checked_sub(1).map_or(i64::MIN, end), end(i)))
}

/// The end of each range.
pub(crate) fn tokens() -> Vec<Token> {
    ranges().map(|(_, end)| Token(end)).collect()
}

/// Tokens in decimal, sorted as text.
pub(crate) fn spell(tokens: &[Token]) -> Vec<String> {
    let mut tokens: Vec<_> = tokens.iter().map(|token| token.0.to_string()).collect();
    tokens.sort();
    tokens
}
