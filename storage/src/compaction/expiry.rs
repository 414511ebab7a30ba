//! Tells when an SSTable can be dropped whole, unread: once all that it holds is dead and past its grace period.
//!
//! What is dead may still shadow an older value elsewhere. So the SSTable stays while any other, or a memtable, may hold
//! a live value that is no newer than its own newest timestamp.

use std::ptr;

use crate::model::{Seconds, Timestamp};
use crate::sstable::SsTable;
use crate::tree::Tree;

/// When all that an SSTable holds is past its grace period, if ever.
pub(super) fn expires_at(tree: &Tree, sstable: &SsTable) -> Option<Seconds> {
    let (stats, range) = (sstable.stats(), &sstable.range);
    // The tombstone of a partition that lies in several SSTables is purged from all of them or from none.
    let is_whole = stats.tombstones.partitions == 0 || range.start.is_between_tokens() && range.end.is_between_tokens();
    stats.dead_at.checked_add(Seconds::from(tree.options.gc_grace_seconds) + 1).filter(|_| is_whole)
}

/// Whether an SSTable of the tree has expired, and shadows nothing in the others.
pub(super) fn is_droppable(tree: &Tree, sstable: &SsTable, now: Seconds) -> bool {
    let mut others =
        tree.runs.iter().flat_map(|run| run.overlapping(&sstable.range)).filter(|it| !ptr::eq(*it, sstable));
    expires_at(tree, sstable).is_some_and(|at| at <= now)
        && !others.any(|other| other.stats().may_have_live_up_to(sstable.stats().newest, now))
}

/// Whether tombstones up to this timestamp may shadow something in the tree's memtables. It reads all of them.
pub(super) fn shadows_memtables(tree: &Tree, newest: Timestamp, now: Seconds) -> bool {
    tree.memtables().any(|memtable| memtable.has_live_up_to(newest, now))
}
