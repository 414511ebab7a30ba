//! The rules by which compaction purges tombstones and expired values.
//!
//! A tombstone goes only when its grace period is over *and* nothing outside the compaction is old enough for it to
//! shadow. Clients choose timestamps, so a newer file or a memtable can hold older data.

use std::collections::BTreeMap;

use super::{Cell, ColumnId, Deletion, Life, Marker, Seconds, Timestamp};

/// The rules for purging one partition.
pub(crate) struct Purge<'a> {
    pub now: Seconds,
    /// Tombstones taken before this are past their grace period.
    pub grace_over_before: Seconds,
    pub dropped_columns: &'a BTreeMap<ColumnId, Timestamp>,
    /// A lower bound on the partition's timestamps outside the compaction. Asked only when it matters.
    pub oldest_elsewhere: &'a dyn Fn() -> Option<Timestamp>,
    /// Whether the compaction has only a part of the partition, and so must keep the tombstone of all of it.
    pub keeps_partition_tombstone: bool,
    pub has_purged_partition_tombstone: std::cell::Cell<bool>,
    /// The greatest timestamp of the tombstones and expired values that it has let go.
    pub newest_purged: std::cell::Cell<Option<Timestamp>>,
}

impl Purge<'_> {
    pub fn keeps(&self, deletion: Deletion) -> bool {
        let is_kept = deletion.at >= self.grace_over_before
            || (self.oldest_elsewhere)().is_some_and(|oldest| oldest <= deletion.timestamp);
        self.newest_purged.update(|newest| newest.max((!is_kept).then_some(deletion.timestamp)));
        is_kept
    }

    pub fn keeps_partition_deletion(&self, deletion: Deletion) -> bool {
        let is_kept = self.keeps_partition_tombstone || self.keeps(deletion);
        self.has_purged_partition_tombstone.update(|has| has || !is_kept);
        is_kept
    }

    /// An expired marker is a tombstone for older markers.
    pub fn keeps_marker(&self, marker: Marker) -> bool {
        marker.expiry.is_none_or(|expiry| self.keeps(Deletion { timestamp: marker.timestamp, at: expiry.at }))
    }

    /// What is left of a cell. An expired one loses its value. It does not become a tombstone, which would win ties
    /// that it had lost, and so let compaction change an answer.
    pub fn cell<'c>(&self, cell: Cell<'c>) -> Option<Cell<'c>> {
        if self.dropped_columns.get(&cell.column).is_some_and(|&dropped| cell.timestamp <= dropped) {
            return None;
        }
        let (at, remains) = match cell.life {
            Life::Deleted(at) => (at, cell),
            Life::Until(expiry) if expiry.at <= self.now => {
                let written = expiry.at.saturating_sub(expiry.ttl.into());
                (written, Cell { life: Life::Until(expiry.spent()), value: &[], ..cell })
            }
            Life::Until(_) | Life::Forever => return Some(cell),
        };
        self.keeps(Deletion { timestamp: cell.timestamp, at }).then_some(remains)
    }
}
