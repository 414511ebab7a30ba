//! A cache entry and its key. Both tiers hold the same bytes.
//!
//! ```text
//! entry = space:varint key:bytes partition
//! ```

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::{Put, Reader};
use crate::model::Partition;

/// A larger partition is not cached.
pub(super) const MAX_ENTRY_LEN: usize = 250 << 10;

/// Names a partition in the cache.
#[derive(Clone, Copy)]
pub(crate) struct CacheKey<'a> {
    space: u64,
    key: &'a [u8],
    /// Seeded, unlike the token, so that clients cannot choose keys that collide.
    pub(super) hash: u64,
}

impl<'a> CacheKey<'a> {
    #[inline]
    pub(super) fn new(space: u64, key: &'a [u8], seed: u64) -> Self {
        Self { space, key, hash: xxh3_64_with_seed(key, seed ^ space.wrapping_mul(0x9E37_79B9_7F4A_7C15)) }
    }
}

pub(crate) struct Entry(Box<[u8]>);

impl Entry {
    /// `None` if it would be too large.
    pub(super) fn new(key: CacheKey<'_>, partition: Partition<'_>) -> Option<Self> {
        let mut head = Vec::with_capacity(key.key.len() + 16);
        head.put_varint(key.space);
        head.put_bytes(key.key);
        let parts = [&head, partition.encoded()];
        (head.len() + parts[1].len() <= MAX_ENTRY_LEN).then(|| Self(parts.concat().into()))
    }

    /// From bytes that were an entry's, by their checksum.
    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    fn parts(&self) -> Option<(u64, &[u8], &[u8])> {
        let mut reader = Reader::new(&self.0);
        Some((reader.varint()?, reader.bytes()?, reader.rest()))
    }

    #[inline]
    pub(super) fn is_for(&self, key: CacheKey<'_>) -> bool {
        self.parts().is_some_and(|(space, bytes, _)| space == key.space && bytes == key.key)
    }

    #[inline]
    pub(super) fn partition(&self) -> Partition<'_> {
        self.parts().map(|(.., partition)| Partition::trusted(partition)).unwrap_or_default()
    }
}
