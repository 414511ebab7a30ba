//! Keeps a compaction from purging a tombstone that shadows a write which came while it ran.
//!
//! Reads have seen such a write as deleted, and caches and indexes have acted on that. It must not appear when the
//! compaction ends. So the compaction records what it has purged, each write to its table is compared with that, and
//! after a conflict the output is discarded. A write with a current timestamp never conflicts.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, fence};

use parking_lot::RwLock;

use super::version::Tree;
use super::version_set::VersionSet;
use crate::model::{Partition, Span, Timestamp, Token, values};

/// Beyond this many ranges, neighbours are joined. That bounds the memory, and can only add conflicts.
const MAX_RANGES: usize = 1 << 17;

/// What one running compaction has purged so far.
pub(crate) struct PendingPurge {
    /// The purged ranges, in token order.
    ranges: RwLock<Vec<Purged>>,
    /// The greatest timestamp of all ranges, so that most writes take no lock.
    newest: AtomicI64,
    has_conflict: AtomicBool,
}

/// In the partitions with these tokens, nothing with a greater timestamp has been purged.
#[derive(Clone, Copy)]
struct Purged {
    first: Token,
    last: Token,
    newest: Timestamp,
}

/// Makes every write to a tree be checked with a [`PendingPurge`], until it is dropped.
pub(crate) struct PurgeGuard<'a> {
    versions: &'a VersionSet,
    tree: &'a Tree,
    pub purge: Arc<PendingPurge>,
}

impl<'a> PurgeGuard<'a> {
    pub fn new(versions: &'a VersionSet, tree: &'a Tree) -> Self {
        let purge = Arc::new(PendingPurge::new());
        versions.edit_between_writes(|version| version.successor_mut(tree).map(|it| it.purges.push(purge.clone())));
        Self { versions, tree, purge }
    }
}

impl Drop for PurgeGuard<'_> {
    fn drop(&mut self) {
        let is_other = |other: &Arc<PendingPurge>| !Arc::ptr_eq(other, &self.purge);
        self.versions.edit(|version| version.successor_mut(self.tree).map(|tree| tree.purges.retain(is_other)));
    }
}

impl PendingPurge {
    fn new() -> Self {
        Self { ranges: RwLock::default(), newest: Timestamp::MIN.into(), has_conflict: false.into() }
    }

    /// Records a purge up to the timestamp `newest`, at tokens that are no less than those recorded before.
    ///
    /// Writes from now on are compared with it. The caller must then look for those that came since it decided.
    pub fn note_purge(&self, first: Token, last: Token, newest: Timestamp) {
        let mut ranges = self.ranges.write();
        if ranges.len() == MAX_RANGES {
            let join = |a: Purged, b: Purged| Purged { last: b.last, newest: a.newest.max(b.newest), ..a };
            *ranges = ranges.as_chunks().0.iter().map(|&[a, b]| join(a, b)).collect();
        }
        ranges.push(Purged { first, last, newest });
        drop(ranges);
        self.newest.fetch_max(newest, Relaxed);
        fence(SeqCst);
    }

    /// Compares a write that has just been applied.
    pub fn note_write(&self, token: Token, update: Partition<'_>) {
        let Some(oldest) = update.rows(Span::ALL).flat_map(values).min() else { return };
        // With the fence in `note_purge`: either this sees the purge, or its caller sees the write.
        fence(SeqCst);
        if oldest <= self.newest.load(Relaxed) {
            let ranges = self.ranges.read();
            let from = ranges.partition_point(|range| range.last < token);
            if ranges[from..].iter().take_while(|range| range.first <= token).any(|range| oldest <= range.newest) {
                self.note_conflict();
            }
        }
    }

    pub fn note_conflict(&self) {
        self.has_conflict.store(true, Relaxed);
    }

    pub fn has_conflict(&self) -> bool {
        self.has_conflict.load(Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.read().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Marker, PartitionBuilder};

    fn conflicts(purge: &PendingPurge, token: i64, timestamp: Timestamp) -> bool {
        let mut edits = PartitionBuilder::new();
        edits.row(&[]).mark(Marker { timestamp, expiry: None });
        purge.note_write(Token(token), edits.build().view());
        purge.has_conflict.swap(false, Relaxed)
    }

    #[test]
    fn a_write_conflicts_with_the_purge_of_its_own_partition_however_many_there_were() {
        let (purge, count) = (PendingPurge::new(), 3 * MAX_RANGES as i64);
        (0..count).for_each(|n| purge.note_purge(Token(2 * n), Token(2 * n), n % 1000));
        assert!((0..count).step_by(7).all(|n| conflicts(&purge, 2 * n, n % 1000) && !conflicts(&purge, 2 * n, 1000)));
        assert!(purge.ranges.read().len() <= MAX_RANGES && !conflicts(&purge, 2 * count - 3, 0));
    }
}
