//! Cutting a large row into fragments, and joining them again.
//!
//! A fragment is a piece whose one row has only a consecutive part of its cells. Each repeats the row's marker and the
//! tombstones over the row, so fragments that cover the same cells merge like whole rows.

use super::{Cell, ColumnId, Life, Marker, Partition, PartitionBuf, PartitionWriter, Row, Span};

/// Where a cell sorts in its row.
pub(crate) type CellPlace = (ColumnId, Vec<u8>);

/// What a cell takes beyond its path and its value.
const CELL_OVERHEAD: usize = 4;

fn row_of(piece: Partition<'_>) -> Option<Row<'_>> {
    piece.rows(Span::ALL).next()
}

fn cells_of(piece: Partition<'_>) -> impl Iterator<Item = Cell<'_>> {
    row_of(piece).into_iter().flat_map(|row| row.cells())
}

fn is_after(cell: &Cell<'_>, place: &CellPlace) -> bool {
    cell.place() > (place.0, &place.1)
}

/// A piece of one row, with these cells in place of its own.
fn with_cells<'c>(piece: Partition<'_>, cells: impl Iterator<Item = Cell<'c>>) -> PartitionBuf {
    let (mut out, ranges) = (Vec::new(), piece.range_tombstones().collect::<Vec<_>>());
    let mut writer = PartitionWriter::new(&mut out, piece.deletion(), &ranges);
    if let Some(row) = row_of(piece) {
        writer.row(&row.head, cells);
    }
    writer.finish();
    PartitionBuf(out)
}

/// Cuts a piece of one row into at least one fragment. Each has about `size` bytes, or one cell if that is larger.
pub(crate) fn fragments(piece: Partition<'_>, size: usize) -> impl Iterator<Item = PartitionBuf> {
    let (mut cells, mut is_first) = (cells_of(piece).peekable(), true);
    std::iter::from_fn(move || {
        (std::mem::take(&mut is_first) || cells.peek().is_some()).then_some(())?;
        let mut filled = 0;
        let next = || {
            let cell = cells.next_if(|_| filled < size)?;
            filled += cell.path.len() + cell.value.len() + CELL_OVERHEAD;
            Some(cell)
        };
        Some(with_cells(piece, std::iter::from_fn(next)))
    })
}

/// The place of a fragment's last cell.
pub(crate) fn last_place(fragment: Partition<'_>) -> Option<CellPlace> {
    cells_of(fragment).last().map(|cell| (cell.column, cell.path.to_vec()))
}

/// Cuts a fragment in two, after this place.
pub(crate) fn split_after(fragment: Partition<'_>, place: &CellPlace) -> (PartitionBuf, PartitionBuf) {
    let before = with_cells(fragment, cells_of(fragment).take_while(|cell| !is_after(cell, place)));
    (before, with_cells(fragment, cells_of(fragment).skip_while(|cell| !is_after(cell, place))))
}

/// A fragment with nothing but the tombstone of a whole column, if this one has that.
pub(crate) fn column_tombstone(fragment: Partition<'_>, column: ColumnId) -> Option<PartitionBuf> {
    let first = cells_of(fragment).find(|cell| cell.column == column)?;
    (first.path.is_empty() && matches!(first.life, Life::Deleted(_))).then(|| with_cells(fragment, [first].into_iter()))
}

/// Joins the fragments of a row, in order. A cell that repeats a place is left out.
#[derive(Default)]
pub(crate) struct RowJoiner {
    joined: PartitionBuf,
    /// The stamp of the row in `joined`, once that has a cell.
    stamp: Option<Marker>,
    last: Option<CellPlace>,
}

impl RowJoiner {
    pub fn push(&mut self, fragment: Partition<'_>) {
        let is_old = |cell: &Cell<'_>| self.last.as_ref().is_some_and(|last| !is_after(cell, last));
        let cells = cells_of(fragment).skip_while(is_old);
        match self.stamp {
            // A piece of one row ends with that row's cells.
            Some(stamp) => cells.for_each(|cell| cell.encode(stamp, &mut self.joined.0)),
            None => {
                self.joined = with_cells(fragment, cells);
                self.stamp = row_of(self.joined.view()).filter(|row| !row.cells.is_empty()).map(|row| row.stamp);
            }
        }
        self.last = self.last.take().max(last_place(fragment));
    }

    pub fn size(&self) -> usize {
        self.joined.size()
    }

    pub fn has_cells(&self) -> bool {
        self.stamp.is_some()
    }

    /// What has been pushed since the last call.
    pub fn take(&mut self) -> PartitionBuf {
        self.stamp = None;
        std::mem::take(&mut self.joined)
    }
}
