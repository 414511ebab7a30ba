//! Drops an SSTable whole, unread, once all that it holds is dead and past its grace period.
//!
//! What is dead may still shadow an older value elsewhere. So the file stays while any other, or a memtable, may hold
//! a live value that is no newer than its own newest timestamp.

use std::sync::Arc;

use super::pending_purge::PurgeGuard;
use super::shared::Shared;
use super::version::Tree;
use crate::error::Result;
use crate::model::{Seconds, Timestamp, Token};
use crate::sstable::SsTable;

impl Shared {
    /// Drops the expired SSTables of one table, if any has some.
    pub fn drop_expired(&self) -> Result<bool> {
        let now = self.env.clock.seconds();
        let claim = self.claim(|version, claimed| {
            version.trees.values().find_map(|tree| {
                let idle = tree.sstables.iter().filter(|sstable| !claimed.contains(&sstable.id().number));
                let expired: Vec<_> = idle.filter(|sstable| tree.can_forget(sstable, now)).cloned().collect();
                (!expired.is_empty()).then(|| (tree.clone(), expired))
            })
        });
        let Some(claim) = claim else { return Ok(false) };

        let guard = PurgeGuard::new(&self.forest, &claim.tree);
        let newest = claim.inputs.iter().map(|sstable| sstable.stats().newest).fold(Timestamp::MIN, Ord::max);
        guard.purge.note_purge(Token::MIN, Token::MAX, newest);
        // A write may have come before the guard.
        let tree = self.forest.version().successor(&claim.tree).cloned();
        let is_still_due = tree.is_some_and(|tree| claim.inputs.iter().all(|sstable| tree.can_forget(sstable, now)));
        if !(is_still_due && self.replace(&claim, None, Some(&guard.purge))) {
            return Ok(false);
        }
        self.metrics.expired_sstables.increment(claim.inputs.len() as u64);
        drop(guard);
        drop(claim);
        self.checkpoint().map(|()| true)
    }
}

impl Tree {
    fn can_forget(&self, sstable: &Arc<SsTable>, now: Seconds) -> bool {
        let stats = sstable.stats();
        let mut others = self.sstables.iter().filter(|other| !Arc::ptr_eq(other, sstable));
        stats.dead_at < now - Seconds::from(self.options.gc_grace_seconds)
            && !others.any(|other| other.stats().may_show_up_to(stats.newest, now))
            && !self.memtables().any(|memtable| memtable.shows_up_to(stats.newest, now))
    }
}
