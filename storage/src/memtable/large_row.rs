//! The cells of a large row, in short runs, so that a write rewrites only the runs that it touches.
//!
//! The runs are reconciled with one another and with the tombstones above the row, so a read just joins them.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{allocated, exact};
use crate::model::{
    Cell, Cells, ColumnId, Life, Partition, PartitionBuf, PartitionWriter, Row, RowHead, Span, Timestamp,
};

/// A run is cut to this size once it has twice as much. A larger cell has a run to itself.
const RUN_SIZE: usize = 512;
/// What a run takes beyond its bytes and its path: its place in the tree.
const RUN_OVERHEAD: usize = 96;
/// About what a cell takes beyond its path and its value.
const CELL_OVERHEAD: usize = 8;
/// What the tombstone of a column takes in `deleted_columns`.
const COLUMN_OVERHEAD: usize = 32;

/// A column, and a path in it.
type Place = (ColumnId, Box<[u8]>);

pub(super) struct LargeRow {
    /// The runs, each under a place at or before its first cell. A run is encoded as a partition of one row.
    runs: BTreeMap<Place, Box<[u8]>>,
    /// The timestamp of the strongest tombstone of the row, of a range around it or of its partition.
    deleted_up_to: Option<Timestamp>,
    /// The timestamp of each column's tombstone, which is also a cell of a run.
    deleted_columns: BTreeMap<ColumnId, Timestamp>,
    /// The bytes of all runs.
    len: usize,
    /// The memory that `runs` takes.
    runs_size: usize,
}

/// About how many bytes a row's cells take.
pub(super) fn weight(row: &Row<'_>) -> usize {
    row.cells().map(|cell| cell_weight(&cell)).sum()
}

fn cell_weight(cell: &Cell<'_>) -> usize {
    cell.path.len() + cell.value.len() + CELL_OVERHEAD
}

impl LargeRow {
    pub fn new(deleted_up_to: Option<Timestamp>) -> Self {
        Self { runs: BTreeMap::new(), deleted_up_to, deleted_columns: BTreeMap::new(), len: 0, runs_size: 0 }
    }

    /// About how many bytes the cells take when they are encoded as one row.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The memory that the cells take.
    pub fn size(&self) -> usize {
        self.runs_size + self.deleted_columns.len() * COLUMN_OVERHEAD
    }

    pub fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        self.runs.values().flat_map(|run| cells_of(run))
    }

    /// Merges in the cells of another version of the row.
    pub fn merge(&mut self, cells: Cells<'_>) {
        for tombstone in cells.clone().filter(|cell| cell.path.is_empty() && matches!(cell.life, Life::Deleted(_))) {
            self.delete_column(tombstone.column, tombstone.timestamp);
        }
        let cells: Vec<_> = cells.filter(|cell| !self.is_deleted(cell)).collect();
        let mut rest = &cells[..];
        while let Some(first) = rest.first() {
            let start = self.start_for(first);
            let next = self.runs.range((Excluded(&start), Unbounded)).next().map(|(next, _)| (next.0, &*next.1));
            let count = match self.runs.get(&start).is_some_and(|run| is_one_large_cell(run)) {
                true => 1,
                false => rest.partition_point(|cell| next.is_none_or(|next| cell.place() < next)),
            };
            let old = self.take(&start).unwrap_or_default();
            let mut merged = Vec::with_capacity(count + cells_of(&old).count());
            merged.extend(cells_of(&old).chain(rest[..count].iter().copied()));
            merged.sort_by(|a, b| a.place().cmp(&b.place()).then_with(|| b.rank().cmp(&a.rank())));
            merged.dedup_by(|loser, winner| loser.place() == winner.place());
            self.store(start, &merged);
            rest = &rest[count..];
        }
    }

    /// Applies a tombstone of the row, of a range around it or of its partition.
    pub fn delete(&mut self, timestamp: Timestamp) {
        if self.deleted_up_to < Some(timestamp) {
            self.deleted_up_to = Some(timestamp);
            self.remove_cells(self.runs.keys().cloned().collect(), |cell| cell.timestamp <= timestamp);
        }
    }

    fn delete_column(&mut self, column: ColumnId, timestamp: Timestamp) {
        if self.deleted_columns.get(&column).is_none_or(|&old| old < timestamp) {
            self.deleted_columns.insert(column, timestamp);
            let first = (column, Box::default());
            let before = self.runs.range(..&first).next_back();
            let within = self.runs.range(&first..).take_while(|(start, _)| start.0 == column);
            let starts = before.into_iter().chain(within).map(|(start, _)| start.clone()).collect();
            self.remove_cells(starts, |cell| {
                cell.column == column && !cell.path.is_empty() && cell.timestamp <= timestamp
            });
        }
    }

    /// Whether a tombstone or an expiring value among the cells wins over a value of `written`.
    pub fn shadows_by_purgeable(&self, written: &Row<'_>) -> bool {
        written.cells().filter(|new| !matches!(new.life, Life::Deleted(_))).any(|new| {
            let run = self.runs.range((Unbounded, Included(place_of(&new)))).next_back();
            let old = run.and_then(|(_, run)| cells_of(run).find(|old| old.place() == new.place()));
            self.is_deleted(&new) || old.is_some_and(|old| old.life != Life::Forever && old.rank() > new.rank())
        })
    }

    /// Whether a tombstone at another place shadows a cell.
    fn is_deleted(&self, cell: &Cell<'_>) -> bool {
        let of_column = self.deleted_columns.get(&cell.column).copied().filter(|_| !cell.path.is_empty());
        Some(cell.timestamp) <= self.deleted_up_to.max(of_column)
    }

    /// The start of the run in which a cell belongs. That run may not exist yet.
    fn start_for(&self, cell: &Cell<'_>) -> Place {
        let place = place_of(cell);
        match self.runs.range(..=&place).next_back() {
            Some((start, run)) if *start != place && is_one_large_cell(run) => {
                (start.0, [&*start.1, &[0]].concat().into())
            }
            Some((start, _)) => start.clone(),
            None => (ColumnId(0), Box::default()),
        }
    }

    fn remove_cells(&mut self, starts: Vec<Place>, is_removed: impl Fn(&Cell<'_>) -> bool) {
        for start in starts {
            if cells_of(&self.runs[&start]).any(|cell| is_removed(&cell))
                && let Some(old) = self.take(&start)
            {
                self.store(start, &cells_of(&old).filter(|cell| !is_removed(cell)).collect::<Vec<_>>());
            }
        }
    }

    fn take(&mut self, start: &Place) -> Option<Box<[u8]>> {
        let run = self.runs.remove(start)?;
        self.len -= run.len();
        self.runs_size -= run_size(start, &run);
        Some(run)
    }

    /// Stores cells that lie between `start` and the next run, in several runs if they are many.
    fn store(&mut self, start: Place, cells: &[Cell<'_>]) {
        let is_large = |cell: &Cell<'_>| cell_weight(cell) > RUN_SIZE;
        let total: usize = cells.iter().map(cell_weight).sum();
        let (limit, mut filled) = (if total > 2 * RUN_SIZE { RUN_SIZE } else { usize::MAX }, 0);
        let runs = cells.chunk_by(|last, next| {
            filled += cell_weight(last);
            let goes_on = filled < limit && !is_large(last) && !is_large(next);
            filled *= usize::from(goes_on);
            goes_on
        });
        let mut start = Some(start);
        for cells in runs {
            let start = start.take().filter(|_| !is_large(&cells[0])).unwrap_or_else(|| place_of(&cells[0]));
            let mut out = Vec::with_capacity(cells.iter().map(cell_weight).sum::<usize>() + 64);
            let mut writer = PartitionWriter::new(&mut out, None, &[]);
            writer.row(&RowHead::default(), cells.iter().copied());
            writer.finish();
            let run = if is_large(&cells[0]) { out.into() } else { exact(PartitionBuf(out)) };
            self.len += run.len();
            self.runs_size += run_size(&start, &run);
            self.runs.insert(start, run);
        }
    }
}

fn cells_of(run: &[u8]) -> impl Iterator<Item = Cell<'_>> {
    Partition::trusted(run).rows(Span::ALL).flat_map(|row| row.cells())
}

/// Such a run starts at the place of its cell, and takes no other.
fn is_one_large_cell(run: &[u8]) -> bool {
    cells_of(run).next().is_some_and(|cell| cell_weight(&cell) > RUN_SIZE)
}

fn place_of(cell: &Cell<'_>) -> Place {
    (cell.column, cell.path.into())
}

fn run_size(start: &Place, run: &[u8]) -> usize {
    allocated(run.len()) + RUN_OVERHEAD + start.1.len()
}
