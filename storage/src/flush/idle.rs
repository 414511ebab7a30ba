//! Finds tables that have gone quiet with many tombstones in their memtables. Compaction goes by what is on disk, so
//! the rows that those shadow would otherwise stay until later writes bring a flush.

use std::collections::BTreeMap;

use crate::compaction::{shadowed_share, share_deleted};
use crate::cursor::{Cursor, WantedRange};
use crate::error::Result;
use crate::memory_budget::Reservation;
use crate::memtable::MemtableCursor;
use crate::model::{ClusteringRange, Life, PartitionKey, Row, Seconds, Span, TableId, Token};
use crate::sstable::Tombstones;
use crate::tree::{Tree, VersionSet};

/// A table is quiet if it has had no write between two checks that are this far apart.
const INTERVAL: Seconds = 10;

#[derive(Default)]
pub(crate) struct IdleTrees {
    checked_at: Option<Seconds>,
    /// For each dirty tree at the last check: its count of writes, and whether its memtable has been looked at since the
    /// last of them.
    seen: BTreeMap<TableId, (u64, bool)>,
}

impl IdleTrees {
    /// The trees to flush. Each memtable is read once for each time that its table goes quiet.
    pub fn find_due(&mut self, versions: &VersionSet, now: Seconds) -> Vec<TableId> {
        if self.checked_at.is_some_and(|at| (at..at + INTERVAL).contains(&now)) {
            return Vec::new();
        }
        let (before, mut due) = (std::mem::take(&mut self.seen), Vec::new());
        self.checked_at = Some(now);
        for tree in versions.dirty_trees().into_iter().filter(|tree| !tree.runs.is_empty()) {
            let writes = tree.counters.writes();
            let quiet = before.get(&tree.id).filter(|&&(earlier, _)| earlier == writes);
            if quiet.is_some_and(|&(_, was_read)| !was_read) {
                let options = versions.version().compaction_options(tree.id);
                let is_due = options.enabled
                    && share_shadowed_by_memtable(&tree).is_ok_and(|share| share > options.tombstone_threshold);
                due.extend(is_due.then_some(tree.id));
            }
            self.seen.insert(tree.id, (writes, quiet.is_some()));
        }
        due
    }
}

fn share_shadowed_by_memtable(tree: &Tree) -> Result<f64> {
    let large = tree.sstables().flat_map(|sstable| &sstable.stats().large_partitions);
    let mut deleted_of_large: BTreeMap<_, _> = large.map(|&(token, _)| (token, 0.0_f64)).collect();
    let is_dead = |row: &Row<'_>| {
        row.deletion().is_some()
            || row.marker().is_none() && row.cells().all(|cell| matches!(cell.life, Life::Deleted(_)))
    };
    let (mut found, memory) = (Tombstones::default(), Reservation::unlimited());
    let mut cursor = MemtableCursor::seek(&tree.active, &PartitionKey::before(Token::MIN), &memory);
    while let Some(token) = cursor.key().map(PartitionKey::token) {
        let mut rest = ClusteringRange::from(Span::ALL);
        while !rest.span().is_empty() {
            cursor.load(WantedRange { span: rest.span(), reversed: false, rows: usize::MAX })?;
            let (piece, cover) = cursor.piece();
            found.partitions += u64::from(cover.start.is_empty() && piece.deletion().is_some());
            found.ranges += piece.range_tombstones().count() as u64;
            found.rows += piece.rows(Span::ALL).filter(is_dead).count() as u64;
            if let Some(share) = deleted_of_large.get_mut(&token) {
                *share =
                    share.max(share_deleted(piece.deletion().is_some(), piece.range_tombstones().next().is_some()));
            }
            rest.start = cover.end.into();
        }
        cursor.advance()?;
    }
    Ok(shadowed_share(&tree.runs, found, |token| deleted_of_large[&token]))
}
