//! The reads that one replica has served since its last batch was sent, each once.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use hashbrown::HashTable;
use terrace_storage::{KeyRef, Read, TableId};

use super::batch::{HintBatch, put_partition};
use crate::metrics::METRICS;

/// A buffer takes no more bytes than this, however few its entries.
const MAX_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct HintBuffer {
    /// A hash of each entry. A collision costs a hint.
    seen: HashTable<u64>,
    partitions: Vec<u8>,
    ranges: Vec<Read>,
    range_bytes: usize,
    merged: u64,
    dropped: u64,
}

impl HintBuffer {
    /// Records the read of a partition. Returns whether the buffer has just reached its `limit` of entries.
    #[inline]
    pub fn record_partition(&mut self, table: TableId, key: KeyRef<'_>, limit: usize) -> bool {
        let Ok(length) = u16::try_from(key.bytes.len()) else { return false };
        if !self.admit(hash_of(table, key), limit) {
            return false;
        }
        put_partition(&mut self.partitions, table, length, key.bytes);
        self.seen.len() == limit
    }

    /// Like [`record_partition`](Self::record_partition), for any read.
    pub fn record(&mut self, read: &Read, limit: usize) -> bool {
        let (span, key) = (read.slice.range.span(), read.key.as_ref());
        if span.is_all() && !read.slice.reversed {
            return self.record_partition(read.table, key, limit);
        }
        let begins = if read.slice.reversed { span.end } else { span.start };
        if !self.admit(BuildHasherDefault::<DefaultHasher>::new().hash_one((hash_of(read.table, key), begins)), limit) {
            return false;
        }
        self.range_bytes += key.bytes.len() + span.start.len() + span.end.len();
        self.ranges.push(read.clone());
        self.seen.len() == limit
    }

    /// Whether to add an entry. Until the sender empties it, the buffer takes twice its limit.
    #[inline]
    fn admit(&mut self, hash: u64, limit: usize) -> bool {
        if self.seen.find(hash, |&seen| seen == hash).is_some() {
            self.merged += 1;
        } else if self.seen.len() >= 2 * limit || self.partitions.len() + self.range_bytes >= MAX_BYTES {
            self.dropped += 1;
        } else {
            self.seen.insert_unique(hash, hash, |&seen| seen);
            return true;
        }
        false
    }

    /// Takes the buffer's hints, if it has any.
    pub fn take(&mut self) -> Option<HintBatch> {
        let len = Some(self.seen.len()).filter(|&len| len > 0)?;
        METRICS.hints_merged.increment(std::mem::take(&mut self.merged));
        METRICS.hints_dropped.increment(std::mem::take(&mut self.dropped));
        let next = Vec::with_capacity(self.partitions.len() * 5 / 4);
        self.seen.clear();
        self.range_bytes = 0;
        Some(HintBatch {
            partitions: std::mem::replace(&mut self.partitions, next).into(),
            ranges: std::mem::take(&mut self.ranges),
            len,
        })
    }
}

#[inline]
fn hash_of(table: TableId, key: KeyRef<'_>) -> u64 {
    // A replica's tokens have the same high bits.
    (key.token.0 as u64 ^ table.0).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_merges_repeats_signals_at_its_limit_and_stops_at_twice_that() {
        let mut buffer = HintBuffer::default();
        let reads = [(1, "a"), (1, "a"), (2, "a"), (1, "b"), (2, "a"), (1, "c"), (1, "d")];
        let calls = reads.map(|(table, key)| buffer.record_partition(TableId(table), KeyRef::new(key.as_bytes()), 2));
        assert_eq!((calls.iter().position(|&call| call), buffer.merged, buffer.dropped), (Some(2), 2, 1));
        let kept = [(1, "a"), (2, "a"), (1, "b"), (1, "c")].map(|(table, key)| (TableId(table), key.as_bytes()));
        assert_eq!(buffer.take().unwrap().partitions().collect::<Vec<_>>(), kept);
        assert!(buffer.take().is_none());
    }
}
