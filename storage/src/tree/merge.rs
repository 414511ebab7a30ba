//! Merges a tree's memtables over the data from its SSTables, for reads of one partition.

use parking_lot::MappedRwLockReadGuard;
use smallvec::SmallVec;

use super::version::Tree;
use crate::cursor::{Cursor, MergingCursor, PartitionRange, SingleRangeCursor, WantedRange, beyond};
use crate::error::Result;
use crate::memory_budget::Reservation;
use crate::memtable;
use crate::model::{Cell, Partition, PartitionBuf, PartitionKey, Row, Seconds, Span, leading_rows};
use crate::request::{Piece, Read};
use crate::sstable::{self, Purpose, ReadOptions};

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

/// Like [`merge_in_place`], for as much of `want` as has the rows that it asks for. `stored` is that of the span `known`.
/// `visit` is also given the span for which the partition is complete. `None` if that would fall short.
#[inline]
pub(super) fn merge_leading<R>(
    entries: &MemtableEntries<'_>,
    (stored, known): (Partition<'_>, Span<'_>),
    want: WantedRange<'_>,
    visit: impl FnOnce(Partition<'_>, Span<'_>) -> R,
) -> Option<R> {
    let wholes = || entries.iter().flatten().map(|entry| entry.stored.whole());
    let is_narrow = |partition: Partition<'_>| partition.row_count() <= 1;
    if known.is_all() && is_narrow(stored) && wholes().all(|whole| whole.is_some_and(is_narrow)) {
        return merge_in_place(entries, stored, want.span, |partition| visit(partition, want.span));
    }
    want.begins_in(known).then_some(())?;
    // Some rows may be dead.
    let want = WantedRange { rows: want.rows.saturating_add(want.rows / 4 + 1), ..want };
    let (mut inputs, mut window) = (SmallVec::<[Partition<'_>; 4]>::new(), want.span.intersect(known));
    for entry in entries.iter().flatten() {
        (!entry.may_be_stale).then_some(())?;
        entry.mark_read();
        window = window.intersect(entry.stored.lend(want, |piece| inputs.push(piece))?);
    }
    let is_whole = beyond(want.span, window, want.reversed).is_empty();
    for &input in inputs.iter().chain([&stored]) {
        window = leading_rows(input, window, want.reversed, want.rows).unwrap_or(window);
    }
    let count = |input: &Partition<'_>| input.rows(window).len();
    (is_whole || inputs.iter().chain([&stored]).map(count).sum::<usize>() >= want.rows).then_some(())?;

    let matters = |input: &Partition<'_>| !input.is_empty() && (!input.has_only_rows() || count(input) > 0);
    inputs.retain(|input| matters(input));
    Some(match (&inputs[..], matters(&stored)) {
        ([], _) => visit(stored, window),
        (&[only], false) => visit(only, window),
        (_, false) => visit(PartitionBuf::merged(&inputs, window).view(), window),
        (_, true) => {
            inputs.push(stored);
            visit(PartitionBuf::merged_with_copy(&inputs, window)?.view(), window)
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
