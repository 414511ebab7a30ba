//! Tells when an SSTable can be dropped whole, unread: once all that it holds is dead and past its grace period.
//!
//! What is dead may still shadow an older value elsewhere. So the file stays while any other, or a memtable, may hold
//! a live value that is no newer than its own newest timestamp.

use std::sync::Arc;

use crate::model::Seconds;
use crate::sstable::SsTable;
use crate::tree::Tree;

pub(super) fn is_fully_expired(tree: &Tree, sstable: &Arc<SsTable>, now: Seconds) -> bool {
    let stats = sstable.stats();
    let mut others = tree.sstables.iter().filter(|other| !Arc::ptr_eq(other, sstable));
    stats.dead_at < now - Seconds::from(tree.options.gc_grace_seconds)
        && !others.any(|other| other.stats().may_have_live_up_to(stats.newest, now))
        && !tree.memtables().any(|memtable| memtable.has_live_up_to(stats.newest, now))
}
