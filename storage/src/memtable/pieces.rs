//! A wide or large partition in a memtable. It is kept in small pieces, so that a write rewrites only those it touches.
//!
//! The cells of a large row lie apart, in a [`LargeRow`]. Its marker and its tombstone stay in its piece.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::large_row::{LargeRow, weight};
use super::{allocated, exact};
use crate::cursor::{PartitionRange, READ_BUDGET, WantedRange};
use crate::model::{
    Cell, Clustering, ClusteringRange, Partition, PartitionBuf, PartitionWriter, Row, RowHead, Seconds, Span,
    Timestamp, cut, join, shadows_by_purgeable,
};

/// A piece is cut to this size once it has twice as much.
const PIECE_SIZE: usize = 2 << 10;
/// What a piece takes beyond its bytes: its place in the tree.
const PIECE_OVERHEAD: usize = 96;
/// A row with more bytes of cells becomes a [`LargeRow`].
pub(super) const LARGE_ROW: usize = 8 << 10;
/// What a large row takes beyond its cells: its place in the tree, and the first node of its own.
const LARGE_ROW_OVERHEAD: usize = 640;
/// A tombstone is merged with at most this many pieces at a time, so that it never copies all of a wide partition.
const MAX_JOINED: usize = 256;
/// The most pieces that are read in place at once.
const MAX_LENT: usize = 8;

#[derive(Default)]
pub(crate) struct Pieces {
    /// The pieces, by the start of their spans, which tile the partition.
    pieces: BTreeMap<Clustering, Box<[u8]>>,
    /// None is empty, and no piece has a cell of one.
    large_rows: BTreeMap<Clustering, LargeRow>,
    oldest_written: Option<Timestamp>,
    size: usize,
}

impl Pieces {
    pub fn new(partition: PartitionBuf) -> Self {
        let mut pieces = Self { size: size_of::<Self>(), ..Self::default() };
        pieces.note_timestamps(partition.view());
        pieces.insert(partition, Span::ALL);
        pieces
    }

    /// The memory that the partition takes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The least timestamp of the markers and cells that it has held.
    pub fn oldest_written(&self) -> Option<Timestamp> {
        self.oldest_written
    }

    fn note_timestamps(&mut self, update: Partition<'_>) {
        let written = update.rows(Span::ALL).filter_map(|row| row.oldest_timestamp());
        self.oldest_written = written.chain(self.oldest_written).min();
    }

    pub fn apply(&mut self, update: Partition<'_>) {
        self.note_timestamps(update);
        if self.large_rows.is_empty() {
            return self.merge_pieces(update);
        }
        let of_partition = update.deletion().map(|deletion| (Span::ALL, deletion));
        for (span, deletion) in of_partition.into_iter().chain(update.range_tombstones().map(|r| (r.span, r.deletion)))
        {
            for clustering in self.large_rows_in(span).map(|(clustering, _)| clustering.clone()).collect::<Vec<_>>() {
                self.change_large_row(&clustering, |row| row.delete(deletion.timestamp));
            }
        }
        let rest = without_cells(update, |row| {
            self.change_large_row(row.clustering(), |large| {
                row.deletion().inspect(|deletion| large.delete(deletion.timestamp));
                large.merge(row.cells());
            })
        });
        self.merge_pieces(rest.view());
    }

    /// Returns whether there is such a row.
    fn change_large_row(&mut self, clustering: &[u8], change: impl FnOnce(&mut LargeRow)) -> bool {
        let Some(row) = self.large_rows.get_mut(clustering) else { return false };
        self.size -= row.size();
        change(row);
        if row.is_empty() {
            self.large_rows.remove(clustering);
            self.size -= LARGE_ROW_OVERHEAD + clustering.len();
        } else {
            self.size += row.size();
        }
        true
    }

    /// Merges in an update that has no cell of a large row.
    fn merge_pieces(&mut self, update: Partition<'_>) {
        if update.lone_row().and_then(|row| self.add_row(&row, update)).is_some() {
            return;
        }
        let mut from = Clustering::new();
        while let Some(touched) = next_touched(update, &from) {
            let mut cover = self.cover_of(touched.span());
            if let Some((next, _)) = self.pieces.range::<Clustering, _>(&cover.start..&cover.end).nth(MAX_JOINED) {
                cover.end = next.clone();
            }
            let old: Vec<_> = self.pieces.extract_if(&cover.start..&cover.end, |_, _| true).collect();
            self.size -= old.iter().map(|(start, bytes)| piece_size(start, bytes)).sum::<usize>();
            let merged = match &old[..] {
                [(_, only)] => PartitionBuf::merged(&[Partition::trusted(only), update], cover.span()),
                _ => {
                    let old = join(old.iter().map(|(_, bytes)| Partition::trusted(bytes)));
                    PartitionBuf::merged(&[old.view(), update], cover.span())
                }
            };
            self.insert(merged, cover.span());
            from = cover.end;
        }
    }

    /// A shortcut for a row that is new, as those of a time series are. `None` if it takes more than copying.
    ///
    /// A row beyond either end of the partition starts a piece of its own if the piece at that end is full. So a series
    /// that grows there is never merged or cut.
    fn add_row(&mut self, row: &Row<'_>, update: Partition<'_>) -> Option<()> {
        let (clustering, encoded) = (row.clustering(), update.encoded());
        let is_in_last = self.pieces.last_key_value().is_some_and(|(start, _)| start[..] <= *clustering);
        let (start, bytes) = match is_in_last {
            true => self.pieces.iter_mut().next_back()?,
            false => self.pieces.range_mut::<[u8], _>((Unbounded, Included(clustering))).next_back()?,
        };
        let piece = Partition::trusted(bytes);
        if bytes.len() >= PIECE_SIZE && encoded.len() <= PIECE_SIZE && piece.has_only_rows() {
            let (first, last) = (piece.clustering_at(0)?, piece.clustering_at(piece.row_count() - 1)?);
            let new = if is_in_last && last < clustering {
                Some((Clustering::from_slice(clustering), encoded.into()))
            } else if start.is_empty() && clustering < first {
                Some((Clustering::from_slice(first), std::mem::replace(bytes, encoded.into())))
            } else {
                None
            };
            if let Some((start, bytes)) = new {
                self.size += piece_size(&start, encoded);
                self.pieces.insert(start, bytes);
                return Some(());
            }
        }
        let before = Some(bytes.len()).filter(|len| len + encoded.len() <= 2 * PIECE_SIZE)?;
        Partition::insert_row(bytes, row)?;
        self.size += allocated(bytes.len()) - allocated(before);
        Some(())
    }

    /// Stores what covers `span`, in pieces if it is large.
    fn insert(&mut self, mut partition: PartitionBuf, span: Span<'_>) {
        if partition.size() > LARGE_ROW {
            partition = self.take_large_rows(partition.view());
        }
        let mut put = |span: Span<'_>, piece: PartitionBuf| {
            self.size += piece_size(span.start, &piece.0);
            self.pieces.insert(span.start.into(), exact(piece));
        };
        match needs_cutting(&partition.0) {
            true => cut(partition.view(), span, PIECE_SIZE).for_each(|(span, piece)| put(span, piece)),
            false => put(span, partition),
        }
    }

    /// Moves the cells of large rows to `large_rows`, and returns the rest.
    fn take_large_rows(&mut self, partition: Partition<'_>) -> PartitionBuf {
        without_cells(partition, |row| {
            weight(row) > LARGE_ROW && {
                let above = partition.tombstone_at(Span { start: row.clustering(), ..Span::ALL }, false);
                let deletion = above.map(|above| above.deletion).max(row.deletion());
                self.large_rows.insert(row.clustering().into(), LargeRow::new(deletion.map(|it| it.timestamp)));
                self.size += LARGE_ROW_OVERHEAD + row.clustering().len();
                self.change_large_row(row.clustering(), |large| large.merge(row.cells()))
            }
        })
    }

    pub fn try_copy<E>(
        &self,
        want: WantedRange<'_>,
        admit: impl FnOnce(usize) -> Result<(), E>,
    ) -> Result<PartitionRange, E> {
        let mut cover = self.cover_of(want.span);
        let mut wanted = self.pieces.range::<Clustering, _>(&cover.start..&cover.end);
        let (mut taken, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while rows <= want.rows && bytes < READ_BUDGET {
            let Some((start, piece)) = (if want.reversed { wanted.next_back() } else { wanted.next() }) else { break };
            rows += Partition::trusted(piece).rows(want.span).len();
            bytes += piece.len();
            taken.push((start, Partition::trusted(piece)));
        }
        if want.reversed {
            taken.reverse();
            cover.start = taken[0].0.clone();
        } else if let Some((next, _)) = wanted.next() {
            cover.end = next.clone();
        }
        let has_large_rows = self.large_rows_in(cover.span()).next().is_some();
        if has_large_rows {
            bytes += self.limit_large_rows(&mut cover, want, bytes);
        }
        admit(bytes)?;
        let mut partition = join(taken.iter().map(|&(_, piece)| piece));
        if has_large_rows {
            partition =
                self.with_large_rows(PartitionBuf::merged(&[partition.view()], cover.span()).view(), &cover, bytes);
        }
        Ok(PartitionRange { partition, range: cover })
    }

    /// Shows `take` the pieces from where `want` begins that have more rows than it asks for, or all that it has. Returns a
    /// span that ends the range where they do. `None` if that takes many, or there are large rows.
    pub fn lend<'a>(&'a self, want: WantedRange<'_>, mut take: impl FnMut(Partition<'a>)) -> Option<Span<'a>> {
        self.large_rows.is_empty().then_some(())?;
        let last = if want.reversed { Excluded(want.span.end) } else { Included(want.span.start) };
        let mut up_to = self.pieces.range::<[u8], _>((Unbounded, last));
        let mut onward = (!want.reversed).then(|| self.pieces.range::<[u8], _>((Excluded(want.span.start), Unbounded)));
        let (mut next, mut rows) = (up_to.next_back(), 0);
        for _ in 0..MAX_LENT {
            let (start, piece) = next?;
            rows += Partition::trusted(piece).rows(want.span).len();
            take(Partition::trusted(piece));
            next = onward.as_mut().map_or_else(|| up_to.next_back(), Iterator::next);
            let cover = match want.reversed {
                true => Span { start, ..Span::ALL },
                false => Span { end: next.map_or(Span::ALL.end, |(end, _)| end), ..Span::ALL },
            };
            if rows > want.rows || cover.intersect(want.span) == want.span {
                return Some(cover);
            }
        }
        None
    }

    /// Narrows `cover` to the large rows that a read will use after `taken` other bytes. Returns their bytes.
    fn limit_large_rows(&self, cover: &mut ClusteringRange, want: WantedRange<'_>, taken: usize) -> usize {
        if self.large_rows_in(Span { end: want.span.start, ..cover.span() }).next().is_some() {
            cover.start = want.span.start.into();
        }
        if self.large_rows_in(Span { start: want.span.end, ..cover.span() }).next().is_some() {
            cover.end = want.span.end.into();
        }
        let (mut wanted, mut rows, mut bytes) = (self.large_rows_in(cover.span()), 0, 0);
        let left_out = loop {
            let Some((clustering, row)) = (if want.reversed { wanted.next_back() } else { wanted.next() }) else {
                return bytes;
            };
            if rows > 0 && (rows >= want.rows || taken + bytes >= READ_BUDGET) {
                break clustering;
            }
            (rows, bytes) = (rows + 1, bytes + row.len());
        };
        match want.reversed {
            true => cover.start = after(left_out),
            false => cover.end = left_out.clone(),
        }
        bytes
    }

    /// What the pieces hold of `cover`, with the cells of its large rows put back. That takes about `len` bytes.
    fn with_large_rows(&self, pieces: Partition<'_>, cover: &ClusteringRange, len: usize) -> PartitionBuf {
        let mut out = Vec::with_capacity(len + 64);
        let mut writer = PartitionWriter::new(&mut out, pieces.deletion(), &Vec::from_iter(pieces.range_tombstones()));
        let mut rows = pieces.rows(Span::ALL).peekable();
        for (clustering, large) in self.large_rows_in(cover.span()) {
            while let Some(row) = rows.next_if(|row| row.clustering() < &clustering[..]) {
                writer.copy_row(&row);
            }
            let head = rows.next_if(|row| row.clustering() == &clustering[..]).map(|row| row.head);
            writer.row(&head.unwrap_or(RowHead { clustering, ..RowHead::default() }), large.cells());
        }
        rows.for_each(|row| writer.copy_row(&row));
        writer.finish();
        PartitionBuf(out)
    }

    /// The piece in which `want` begins.
    pub fn piece_at(&self, want: WantedRange<'_>) -> Partition<'_> {
        let last = if want.reversed { Excluded(want.span.end) } else { Included(want.span.start) };
        let piece = self.pieces.range::<[u8], _>((Unbounded, last)).next_back();
        piece.map(|(_, piece)| Partition::trusted(piece)).unwrap_or_default()
    }

    pub fn touches(&self, span: Span<'_>) -> bool {
        let cover = self.cover_of(span);
        let mut pieces = self.pieces.range::<Clustering, _>(&cover.start..&cover.end);
        self.large_rows_in(span).next().is_some() || pieces.any(|(_, piece)| touches(Partition::trusted(piece), span))
    }

    pub fn has_live_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        let shows = |cell: Cell<'_>| cell.timestamp <= timestamp && cell.is_live(now);
        self.oldest_written.is_some_and(|oldest| oldest <= timestamp)
            && (self.pieces.values().any(|piece| has_live_up_to(Partition::trusted(piece), timestamp, now))
                || self.large_rows.values().any(|row| row.cells().any(shows)))
    }

    pub fn shadows_by_purgeable(&self, update: Partition<'_>) -> bool {
        update.rows(Span::ALL).any(|row| {
            let span = Span { start: row.clustering(), end: &after(row.clustering()) };
            shadows_by_purgeable(self.piece_at(WantedRange { span, reversed: false, rows: 1 }), update, span)
                || self.large_rows.get(row.clustering()).is_some_and(|large| large.shadows_by_purgeable(&row))
        })
    }

    fn large_rows_in(&self, span: Span<'_>) -> impl DoubleEndedIterator<Item = (&Clustering, &LargeRow)> + use<'_> {
        self.large_rows.range::<[u8], _>((Included(span.start), Excluded(span.end.max(span.start))))
    }

    /// The range of the pieces that overlap `span`.
    fn cover_of(&self, span: Span<'_>) -> ClusteringRange {
        let first = self.pieces.range::<[u8], _>((Unbounded, Included(span.start))).next_back();
        let after = self.pieces.range::<[u8], _>((Included(span.end), Unbounded)).next();
        ClusteringRange {
            start: first.map(|(start, _)| start.clone()).unwrap_or_default(),
            end: after.map_or(Span::ALL.end.into(), |(start, _)| start.clone()),
        }
    }
}

/// A partition without the cells of the rows that `take` returns true for.
fn without_cells(partition: Partition<'_>, mut take: impl FnMut(&Row<'_>) -> bool) -> PartitionBuf {
    let mut out = Vec::new();
    let mut writer =
        PartitionWriter::new(&mut out, partition.deletion(), &Vec::from_iter(partition.range_tombstones()));
    for row in partition.rows(Span::ALL) {
        if take(&row) { writer.row(&row.head, std::iter::empty()) } else { writer.copy_row(&row) }
    }
    writer.finish();
    PartitionBuf(out)
}

/// The first row or tombstone of `update` that reaches `from` or lies beyond it.
fn next_touched(update: Partition<'_>, from: &[u8]) -> Option<ClusteringRange> {
    let ahead = Span { start: from, ..Span::ALL };
    let tombstones = update.deletion().map(|_| Span::ALL).into_iter().chain(update.range_tombstones().map(|r| r.span));
    let tombstone = tombstones.map(|span| span.intersect(ahead)).find(|span| !span.is_empty());
    match update.rows(ahead).next().map(|row| row.clustering()) {
        Some(row) if tombstone.is_none_or(|tombstone| row < tombstone.start) => {
            Some(ClusteringRange { start: row.into(), end: after(row) })
        }
        _ => tombstone.map(Into::into),
    }
}

/// The least clustering key that is greater than this one.
fn after(clustering: &[u8]) -> Clustering {
    clustering.iter().copied().chain([0]).collect()
}

pub(super) fn needs_cutting(partition: &[u8]) -> bool {
    partition.len() > 2 * PIECE_SIZE && {
        let view = Partition::trusted(partition);
        view.row_count() > 1 || view.range_tombstones().next().is_some()
    }
}

/// Whether a partition has a row or a tombstone in `span`.
pub(super) fn touches(partition: Partition<'_>, span: Span<'_>) -> bool {
    partition.deletion().is_some()
        || partition.rows(span).next().is_some()
        || partition.range_tombstones().any(|range| !range.span.intersect(span).is_empty())
}

pub(super) fn has_live_up_to(partition: Partition<'_>, timestamp: Timestamp, now: Seconds) -> bool {
    partition.rows(Span::ALL).any(|row| {
        row.marker().is_some_and(|marker| marker.timestamp <= timestamp && marker.is_live(now))
            || row.live_cells(now).any(|cell| cell.timestamp <= timestamp)
    })
}

fn piece_size(start: &[u8], bytes: &[u8]) -> usize {
    allocated(bytes.len()) + PIECE_OVERHEAD + start.len()
}
