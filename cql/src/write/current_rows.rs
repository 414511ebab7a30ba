//! The rows of one partition that a write has read under its latch.

use std::collections::BTreeMap;

use terrace_storage::{
    Clustering, ClusteringRange, ColumnId, Partition, PartitionBuf, PartitionKey, Read, Row, RowSelection, Seconds,
    Span, Timestamp,
};

use super::statement::Write;
use crate::keys::HEAD_ROW;
use crate::pacer::Pacer;
use crate::schema::{Column, Table};
use crate::select::{RowLayout, RowView};
use crate::types::Type;
use crate::{Budget, Error, LatchGuard, Reservation, Result, ensure};

/// No further row is read once those held take this many bytes.
const MAX_BYTES: usize = 64 << 20;
/// What may be held outside the budget for results.
const FREE_BYTES: usize = 256 << 10;

/// What an edit replaces of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RowPart {
    Whole,
    Marker,
    Column(ColumnId),
}

/// Some rows of a partition, as they are stored.
pub(super) struct Stored<'a> {
    pub table: &'a Table,
    key: &'a [u8],
    latches: &'a dyn LatchGuard,
    layout: &'a RowLayout,
    pub now: Seconds,
    /// For each row that has been asked for, the piece of the partition that would hold it.
    pieces: BTreeMap<Clustering, PartitionBuf>,
    /// The bytes of the pieces of named rows.
    size: usize,
    budget: &'a Budget,
    reservation: Reservation,
    /// The greatest timestamp in those rows, and of the tombstones over them.
    pub newest: Timestamp,
}

impl<'a> Stored<'a> {
    /// A partition of the statement's table, of which nothing has been read yet.
    pub fn new(
        write: &'a Write,
        key: &'a [u8],
        latches: &'a dyn LatchGuard,
        budget: &'a Budget,
        now: Seconds,
    ) -> Stored<'a> {
        let table = &*write.table;
        let layout = write.memo.layout.get_or_init(|| RowLayout::new(table, 0..table.columns().len()));
        let (pieces, reservation) = Default::default();
        Stored { table, key, latches, layout, now, pieces, size: 0, budget, reservation, newest: Timestamp::MIN }
    }

    /// Reads the row with this clustering key, unless it has been read.
    pub async fn load(&mut self, clustering: &[u8], pacer: &mut Pacer<'_>) -> Result<()> {
        if !self.pieces.contains_key(clustering) {
            // A row that is the whole partition is asked for as that, since storage has a shorter path for such reads.
            let range = if self.table.clustering().is_empty() { Span::ALL.into() } else { range_of(clustering) };
            let piece = self.find(range, |_| true, pacer).await?.1;
            ensure!(self.size <= MAX_BYTES, "the write reads over {} MiB of rows; name fewer", MAX_BYTES >> 20);
            self.size += piece.size();
            self.pieces.insert(Clustering::from_slice(clustering), piece);
        }
        Ok(())
    }

    /// Reads the first row after the head row that passes `test`, and returns its clustering key.
    pub async fn load_first(
        &mut self,
        test: impl Fn(&Row<'_>) -> bool,
        pacer: &mut Pacer<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let (clustering, piece) = self.find(Span::BODY.into(), test, pacer).await?;
        self.pieces.extend(clustering.as_deref().map(|clustering| (Clustering::from_slice(clustering), piece)));
        Ok(clustering)
    }

    /// Reads `range` up to the first row that passes `test`. Returns its key, and the last piece read.
    async fn find(
        &mut self,
        mut range: ClusteringRange,
        test: impl Fn(&Row<'_>) -> bool,
        pacer: &mut Pacer<'_>,
    ) -> Result<(Option<Vec<u8>>, PartitionBuf)> {
        // Rows that are held while another is read count as results. It does not wait for memory, as it holds a latch.
        if self.size > FREE_BYTES && !self.budget.try_grow(&mut self.reservation, self.size) {
            return Err(Error::Overloaded("other reads take up limits.result_size; try again".into()));
        }
        let mut rows = 1_usize;
        loop {
            let (table, key) = (self.table.id, PartitionKey::new(self.key));
            let slice = RowSelection { range, rows, ..RowSelection::default() };
            let piece = self.latches.read(Read { table, key, slice, bypass_cache: false }).await?;
            pacer.after(piece.partition.size()).await?;
            let found = piece.partition.view().rows(Span::ALL).find(&test).map(|row| row.clustering().to_vec());
            self.newest = self.newest.max(newest(piece.partition.view(), Span::ALL, RowPart::Whole));
            match piece.rest {
                Some(rest) if found.is_none() => (range, rows) = (rest, rows.saturating_mul(4)),
                _ => return Ok((found, piece.partition)),
            }
        }
    }

    /// A row that has been read, if it is stored, live or not.
    pub fn row(&self, clustering: &[u8]) -> Option<Row<'_>> {
        self.pieces.get(clustering)?.view().row(clustering)
    }

    /// The greatest timestamp in a part of a row that has been read, and of the tombstones over it.
    pub fn newest_in(&self, clustering: &[u8], part: RowPart) -> Timestamp {
        let range = range_of(clustering);
        self.pieces.get(clustering).map_or(Timestamp::MIN, |piece| newest(piece.view(), range.span(), part))
    }

    /// Whether `column` is a counter that has a tombstone of its own in a row that has been read.
    pub fn is_deleted_counter(&self, clustering: &[u8], column: &Column) -> bool {
        let is_deleted = |row: Row<'_>| row.cells().any(|cell| cell.column == column.id && !cell.is_live(self.now));
        column.ty == Type::Counter && self.row(clustering).is_some_and(is_deleted)
    }

    /// The values of a row that has been read, with the static ones if the head row has been too.
    pub fn view(&self, clustering: &[u8]) -> Result<RowView<'_>> {
        let mut view = RowView::new(self.table, self.layout, self.key, self.row(HEAD_ROW), self.now);
        if let Some(row) = self.row(clustering) {
            view.show(row)?;
        }
        Ok(view)
    }
}

fn range_of(clustering: &[u8]) -> ClusteringRange {
    if clustering.is_empty() { Span::HEAD.into() } else { ClusteringRange::prefix(clustering) }
}

fn newest(partition: Partition<'_>, span: Span<'_>, part: RowPart) -> Timestamp {
    let has = |other| part == other || part == RowPart::Whole;
    let of_row = |row: Row<'_>| {
        let cells = row.cells().filter(|cell| has(RowPart::Column(cell.column))).map(|cell| cell.timestamp).max();
        let marker = row.marker().filter(|_| has(RowPart::Marker)).map(|marker| marker.timestamp);
        cells.max(marker).max(row.deletion().map(|deletion| deletion.timestamp))
    };
    let ranges = partition.range_tombstones().filter(|range| !range.span.intersect(span).is_empty());
    let deletions = ranges.map(|range| range.deletion).chain(partition.deletion());
    let timestamps = partition.rows(span).filter_map(of_row).chain(deletions.map(|deletion| deletion.timestamp));
    timestamps.max().unwrap_or(Timestamp::MIN)
}
