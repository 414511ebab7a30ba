//! Merges a tree's memtables over the data from its SSTables, for reads and scans.

use parking_lot::MappedRwLockReadGuard;
use smallvec::SmallVec;

use super::version::Tree;
use crate::cursor::{Cursor, MergingCursor, PartitionRange, READ_BUDGET, SingleRangeCursor, WantedRange};
use crate::error::Result;
use crate::memory_budget::Reservation;
use crate::memtable::{self, MemtableCursor};
use crate::model::{Cell, Partition, PartitionBuf, PartitionKey, Row, Seconds, Span};
use crate::request::{Piece, Read, Scan, ScanPage};
use crate::sstable::{self, Purpose, ReadOptions};

/// What a partition in a scan's page takes beyond its rows.
const SCANNED_OVERHEAD: usize = size_of::<(PartitionKey, Piece)>();

/// A partition's entries in the flushing memtable and in the active one, each under its shard's read lock.
pub(super) type MemtableEntries<'a> = [Option<MappedRwLockReadGuard<'a, memtable::Entry>>; 2];

/// A read of no rows may still be after the head row.
pub(super) fn want(read: &Read) -> WantedRange<'_> {
    let span = Some(read.slice.range.span()).filter(|span| !span.is_empty()).unwrap_or(Span::HEAD);
    WantedRange { span, reversed: read.slice.reversed, rows: read.slice.rows }
}

/// Shows `visit` the memtables' `entries` merged over `stored`. `None` if one of them holds the partition in pieces,
/// or if the result may be stale.
#[inline]
pub(super) fn merge_in_place<R>(
    entries: &MemtableEntries<'_>,
    stored: Partition<'_>,
    span: Span<'_>,
    visit: impl FnOnce(Partition<'_>) -> R,
) -> Option<R> {
    if let [None, None] = entries {
        return Some(visit(stored));
    }
    entries.iter().flatten().for_each(|entry| entry.mark_read());
    let mut inputs = SmallVec::<[Partition<'_>; 3]>::new();
    for recent in entries.iter().flatten() {
        inputs.push(recent.stored.whole().filter(|_| !recent.may_be_stale)?);
    }
    Some(match inputs[..] {
        [only] if stored.is_empty() => visit(only),
        _ => {
            inputs.push(stored);
            // From the start, for the sake of the head row.
            let span = Span { end: span.end.max(Span::HEAD.end), ..Span::ALL };
            visit(PartitionBuf::merged_with_copy(&inputs, span)?.view())
        }
    })
}

/// Whether merging the memtables over `stored` changes what is live in it.
pub(super) fn memtables_change(tree: &Tree, key: &PartitionKey, stored: &PartitionRange, now: Seconds) -> Result<bool> {
    fn live(row: Row<'_>, now: Seconds) -> impl Iterator<Item = (&[u8], Option<Cell<'_>>)> {
        let marker = row.marker().filter(|marker| marker.is_live(now)).map(|_| None);
        marker.into_iter().chain(row.live_cells(now).map(Some)).map(move |cell| (row.clustering(), cell))
    }
    let (memory, mut rest) = (Reservation::unlimited(), stored.range.clone());
    let mut merger = merger(key, stored, tree, &memory);
    while !rest.span().is_empty() && tree.memtables().any(|memtable| memtable.get(key.as_ref()).is_some()) {
        let merged =
            merger.collect(WantedRange { span: rest.span(), reversed: false, rows: usize::MAX }, rest.span())?;
        let [before, after] =
            [stored, &merged].map(|it| it.partition.view().rows(merged.range.span()).flat_map(|row| live(row, now)));
        if !before.eq(after) {
            return Ok(true);
        }
        rest.start = merged.range.end.clone();
    }
    Ok(false)
}

/// Merges the memtables over what is `stored`.
pub(super) fn merger<'a>(
    key: &'a PartitionKey,
    stored: &'a PartitionRange,
    tree: &'a Tree,
    memory: &'a Reservation,
) -> MergingCursor<'a> {
    let mut sources: Vec<Box<dyn Cursor>> = vec![Box::new(SingleRangeCursor(Some(key), stored))];
    sources.extend(tree.memtable_cursors(key, memory));
    MergingCursor::new(sources, memory)
}

/// Gives `merge` an origin's answer as its only source.
pub(super) fn merge_alone<T>(
    key: &PartitionKey,
    answer: &PartitionRange,
    merge: impl Fn(&mut MergingCursor<'_>, Span<'_>) -> Result<T>,
) -> Result<T> {
    let memory = Reservation::unlimited();
    merge(&mut MergingCursor::new(vec![Box::new(SingleRangeCursor(Some(key), answer))], &memory), answer.range.span())
}

/// Reads a piece from the SSTables and the memtables at once, without the cache. Blocks.
pub(super) fn read_tree(tree: &Tree, read: &Read, purpose: Purpose, memory: &Reservation) -> Result<Piece> {
    let mut sources: Vec<_> = tree.memtable_cursors(&read.key, memory).collect();
    sources.extend(sstable::find(&tree.runs, &read.key, want(read), ReadOptions::new(purpose, memory))?);
    if sources.is_empty() {
        return Ok(Piece::default());
    }
    MergingCursor::new(sources, memory).gather(&read.slice, read.slice.rows, Span::ALL)
}

/// Blocks, unless the tree has no SSTables.
pub(super) fn scan_tree(tree: &Tree, scan: &Scan, purpose: Purpose, memory: &Reservation) -> Result<ScanPage> {
    let mut sources = Vec::<Box<dyn Cursor>>::new();
    for memtable in tree.memtables() {
        sources.push(Box::new(MemtableCursor::seek(memtable, &scan.from, memory)));
    }
    sources.extend(sstable::seek(&tree.runs, &scan.from, ReadOptions::new(purpose, memory))?);

    let mut merger = MergingCursor::new(sources, memory);
    let (mut partitions, mut rows, mut bytes) = (Vec::new(), 0, 0);
    while let Some(key) = merger.key().filter(|key| key.token() <= scan.last_token).cloned() {
        let piece = merger.gather(&scan.slice, scan.slice.rows - rows, Span::ALL)?;
        rows += piece.partition.view().row_count();
        bytes += piece.partition.size() + key.bytes().len() + SCANNED_OVERHEAD;
        let is_full = piece.rest.is_some() || rows >= scan.slice.rows || bytes >= READ_BUDGET;
        partitions.push((key, piece));
        if is_full {
            return Ok(ScanPage { partitions, done: false });
        }
        merger.advance()?;
    }
    Ok(ScanPage { partitions, done: true })
}
