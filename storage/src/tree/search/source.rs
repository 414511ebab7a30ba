//! The memtable or file that a candidate came from, and the accounting of the work that it has wasted.

use std::sync::Arc;

use crate::cursor::{Cursor, WantedRange};
use crate::error::Result;
use crate::index::RowKey;
use crate::memtable::Memtable;
use crate::model::{ClusteringRange, Partition, PartitionKey, Span};
use crate::signal::Signal;
use crate::sstable::SsTableFile;
use crate::tree::{Tree, VersionSet};

/// A memtable is flushed once searches have gone through this many of its rows in vain.
const WASTED_IN_MEMTABLE: u64 = 16 << 10;
/// Compaction is told of a file's stale candidates in steps of this many.
const STALE_STEP: u64 = 256;
/// The memtable may hold what has overwritten them. It is flushed once they are the file's rows divided by this.
const STALE_DIVISOR: u64 = 8;
/// Rows are taken from a source that is scanned about this many at a time.
const ROWS_PER_PIECE: usize = 64;

#[derive(Clone)]
pub(super) enum Source {
    Memtable(Arc<Memtable>),
    File(Arc<SsTableFile>),
}

impl Source {
    /// Counts rows that searches have gone through in vain, and asks for what would end that.
    pub fn count_waste(&self, rows: u64, tree: &Tree, versions: &VersionSet, progress: &Signal) {
        let wants_flush = match self {
            Self::Memtable(memtable) => {
                memtable.count_waste(rows) >= WASTED_IN_MEMTABLE && Arc::ptr_eq(memtable, &tree.active)
            }
            Self::File(file) => {
                let stale = file.count_stale(rows);
                if stale / STALE_STEP == (stale - rows) / STALE_STEP {
                    return;
                }
                versions.touch([tree.id]);
                progress.notify();
                let threshold = STALE_STEP.max(file.info.stats.rows / STALE_DIVISOR).next_multiple_of(STALE_STEP);
                (stale - rows..stale).contains(&(threshold - 1))
            }
        };
        if wants_flush && tree.active.ask_for_flush() {
            progress.notify();
        }
    }
}

/// The memtables of a tree that have writes.
pub(super) fn memtables(tree: &Tree) -> impl Iterator<Item = &Arc<Memtable>> {
    let all = tree.flushing.iter().map(|(memtable, _)| memtable).chain([&tree.active]);
    all.filter(|memtable| memtable.first_position().is_some())
}

/// Shows `visit` the pieces of one source from a row on, each with its key and the span that is new, until it gives a result.
pub(super) fn scan_pieces<R>(
    cursor: &mut dyn Cursor,
    from: &RowKey,
    only_heads: bool,
    mut visit: impl FnMut(&PartitionKey, Partition<'_>, Span<'_>) -> Option<R>,
) -> Result<Option<R>> {
    while let Some(key) = cursor.key().cloned() {
        let start = if key == from.key { &from.clustering } else { Span::ALL.start };
        let mut rest = ClusteringRange::from(Span { start, ..if only_heads { Span::HEAD } else { Span::ALL } });
        while !rest.span().is_empty() {
            cursor.load(WantedRange { span: rest.span(), reversed: false, rows: ROWS_PER_PIECE })?;
            let (piece, cover) = cursor.piece();
            if let Some(result) = visit(&key, piece, cover.intersect(rest.span())) {
                return Ok(Some(result));
            }
            rest.start = cover.end.into();
        }
        cursor.advance()?;
    }
    Ok(None)
}
