//! The one merge function, for reads, memtables, compaction and the cache.
//!
//! Without a [`Purge`] it is commutative, associative and idempotent. So it does not matter in which order, or how
//! many times, a write is seen.

use smallvec::SmallVec;

use super::tombstones::{self, Cover};
use super::{Cell, Deletion, Life, Partition, PartitionWriter, Purge, Row, RowHead, Span, merge_shortcut};

/// Appends to `out` the partition that `inputs` make together, cut to `span`.
pub(crate) fn merge(inputs: &[Partition<'_>], span: Span<'_>, purge: Option<&Purge<'_>>, out: &mut Vec<u8>) {
    if purge.is_some() || !merge_shortcut::merge(inputs, span, out) {
        merge_in_full(inputs, span, purge, out);
    }
}

pub(super) fn merge_in_full(inputs: &[Partition<'_>], span: Span<'_>, purge: Option<&Purge<'_>>, out: &mut Vec<u8>) {
    let deletion = inputs.iter().filter_map(Partition::deletion).max();
    let ranges = tombstones::flatten(inputs.iter().flat_map(Partition::range_tombstones), span, deletion);
    let mut writer = match purge {
        None => PartitionWriter::new(out, deletion, &ranges),
        Some(purge) => {
            let kept: Vec<_> = ranges.iter().copied().filter(|range| purge.keeps(range.deletion)).collect();
            PartitionWriter::new(out, deletion.filter(|&deletion| purge.keeps_partition_deletion(deletion)), &kept)
        }
    };

    let mut cover = Cover { partition: deletion, ahead: &ranges };
    let mut rows = Interleave::new(inputs.iter().map(|input| input.rows(span)), Row::clustering).peekable();
    let mut versions = SmallVec::<[Row<'_>; 4]>::new();
    while let Some(row) = rows.next() {
        let cover = cover.over(row.clustering());
        let mut head = row.head;
        versions.clear();
        while let Some(other) = rows.next_if(|other| other.clustering() == row.clustering()) {
            head.absorb(&other.head);
            versions.push(other);
        }
        if versions.is_empty() && cover.is_none() && purge.is_none() {
            writer.copy_row(&row);
        } else {
            let cells = Interleave::new(versions.iter().chain([&row]).map(Row::cells), Cell::place);
            reconcile_row(&mut writer, head, cells, cover, purge);
        }
    }
    writer.finish();
}

/// Writes what survives of a row. Its `cells` are in order, and may hold several versions of a place.
pub(super) fn reconcile_row<'a>(
    writer: &mut PartitionWriter<'_>,
    mut head: RowHead<'_>,
    cells: impl Iterator<Item = Cell<'a>>,
    cover: Option<Deletion>,
    purge: Option<&Purge<'_>>,
) {
    let shadowed_up_to = cover.max(head.deletion).map(|deletion| deletion.timestamp);
    head.deletion = head.deletion.filter(|&own| Some(own) > cover && purge.is_none_or(|purge| purge.keeps(own)));
    head.marker = head.marker.filter(|&marker| {
        Some(marker.timestamp) > shadowed_up_to && purge.is_none_or(|purge| purge.keeps_marker(marker))
    });

    let mut column_tombstone: Option<Cell<'a>> = None;
    let survivors = winners(cells).filter_map(|cell| {
        let under_column_tombstone = column_tombstone
            .is_some_and(|tombstone| tombstone.column == cell.column && tombstone.timestamp >= cell.timestamp);
        if under_column_tombstone || Some(cell.timestamp) <= shadowed_up_to {
            return None;
        }
        if cell.path.is_empty() && matches!(cell.life, Life::Deleted(_)) {
            column_tombstone = Some(cell);
        }
        purge.map_or(Some(cell), |purge| purge.cell(cell))
    });
    writer.row(&head, survivors);
}

/// The winning version of each place.
fn winners<'a>(cells: impl Iterator<Item = Cell<'a>>) -> impl Iterator<Item = Cell<'a>> {
    let mut cells = cells.peekable();
    std::iter::from_fn(move || {
        let mut winner = cells.next()?;
        while let Some(rival) = cells.next_if(|rival| rival.place() == winner.place()) {
            winner = std::cmp::max_by_key(winner, rival, Cell::rank);
        }
        Some(winner)
    })
}

/// Yields the items of a few sorted iterators in order, duplicates included.
struct Interleave<I: Iterator, F> {
    sources: SmallVec<[(I::Item, I); 4]>,
    key: F,
}

impl<I: Iterator, K: Ord, F: Fn(&I::Item) -> K> Interleave<I, F> {
    fn new(sources: impl Iterator<Item = I>, key: F) -> Self {
        Self { sources: sources.filter_map(|mut source| Some((source.next()?, source))).collect(), key }
    }
}

impl<I: Iterator, K: Ord, F: Fn(&I::Item) -> K> Iterator for Interleave<I, F> {
    type Item = I::Item;

    #[inline]
    fn next(&mut self) -> Option<I::Item> {
        let (least, _) = self.sources.iter().enumerate().min_by_key(|(_, (item, _))| (self.key)(item))?;
        let (item, source) = &mut self.sources[least];
        Some(match source.next() {
            Some(following) => std::mem::replace(item, following),
            None => self.sources.swap_remove(least).0,
        })
    }
}
