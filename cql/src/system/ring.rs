//! The tokens of a standalone node, which owns the whole ring.
//!
//! They cut the ring into equal ranges, so that tools which read a table range by range can work in parallel.

/// How tokens are made from keys, by the name that drivers know.
pub(crate) const PARTITIONER: &str = "org.apache.cassandra.dht.Murmur3Partitioner";

pub(super) const RANGES: u64 = 16;

/// Each range as its exclusive start and its inclusive end, in order.
pub(super) fn ranges() -> impl Iterator<Item = (i64, i64)> {
    let bound = |i: u64| i64::MIN.saturating_add_unsigned((u64::MAX / RANGES + 1).saturating_mul(i));
    (0..RANGES).map(move |i| (bound(i), bound(i + 1)))
}

/// The end of each range in decimal, sorted as text.
pub(crate) fn tokens() -> Vec<String> {
    let mut tokens: Vec<_> = ranges().map(|(_, end)| end.to_string()).collect();
    tokens.sort();
    tokens
}
