//! A stored row, seen as CQL sees it: one value for each column of the table.
//!
//! Simple values are borrowed from the stored bytes. Collections and user types that are not frozen are put together
//! from their cells when they are asked for. Cells of dropped columns do not exist here.

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};
use terrace_storage::{Cell, ColumnId, Row, Seconds, Timestamp};

use crate::Result;
use crate::keys;
use crate::schema::{Column, ColumnKind, Table};
use crate::types::{cells, packed};
use crate::view::base_row;

/// Which columns of a table a statement looks at.
#[derive(Debug, Default)]
pub struct RowLayout {
    /// The single-cell columns, sorted by id, as cells are stored.
    statics: Vec<Slot>,
    regulars: Vec<Slot>,
    decodes_clustering: bool,
    /// Whether a regular column with several cells is among them.
    has_multi_cell: bool,
}

#[derive(Debug)]
struct Slot {
    id: ColumnId,
    dropped_at: Option<Timestamp>,
    position: usize,
}

impl RowLayout {
    /// The layout for the columns at these positions of [`Table::columns`].
    pub fn new(table: &Table, positions: impl IntoIterator<Item = usize>) -> Self {
        let mut layout = Self::default();
        for position in positions {
            let column = &table.columns()[position];
            let slot = Slot { id: column.id, dropped_at: column.dropped_at, position };
            match column.kind {
                ColumnKind::Clustering => layout.decodes_clustering = true,
                ColumnKind::Static if !column.ty.is_multi_cell() => layout.statics.push(slot),
                ColumnKind::Regular if !column.ty.is_multi_cell() => layout.regulars.push(slot),
                ColumnKind::Regular => layout.has_multi_cell = true,
                _ => {}
            }
        }
        for slots in [&mut layout.statics, &mut layout.regulars] {
            slots.sort_by_key(|slot| slot.id);
            slots.dedup_by_key(|slot| slot.id);
        }
        layout
    }
}

/// The rows of one partition, one at a time. Columns go by their position in [`Table::columns`].
pub struct RowView<'a> {
    table: &'a Table,
    layout: &'a RowLayout,
    now: Seconds,
    statics: Option<Row<'a>>,
    /// The row that has the regular cells, and the clustering key of the row shown.
    row: Option<Row<'a>>,
    clustering_key: &'a [u8],
    /// The values that can be borrowed: those of the partition key, and of the layout's slots.
    values: SmallVec<[Option<&'a [u8]>; 16]>,
    /// The row's clustering values, packed.
    clustering: Vec<u8>,
    /// The dead cells that have been passed in the rows shown so far.
    pub(crate) dead_cells: u64,
}

impl<'a> RowView<'a> {
    /// A view of the partition with this key and this static row. Until [`RowView::show`], other columns are null.
    #[inline]
    pub fn new(table: &'a Table, layout: &'a RowLayout, key: &'a [u8], statics: Option<Row<'a>>, now: Seconds) -> Self {
        let mut values = smallvec![None; table.columns().len()];
        for (position, value) in values[..table.partition_key().len()].iter_mut().enumerate() {
            *value = keys::partition_value(table, key, position);
        }
        if let Some(statics) = &statics {
            fill(&mut values, (&layout.statics, false), (table, statics), now);
        }
        Self {
            table,
            layout,
            now,
            statics,
            row: None,
            clustering_key: &[],
            values,
            clustering: Vec::new(),
            dead_cells: 0,
        }
    }

    /// Moves to a row of the partition.
    #[inline]
    pub fn show(&mut self, row: Row<'a>) -> Result<()> {
        (self.row, self.clustering_key) =
            (if self.table.view.is_some() { base_row(&row)? } else { Some(row) }, row.clustering());
        match &self.row {
            Some(row) => {
                let slots = (&self.layout.regulars[..], self.layout.has_multi_cell);
                self.dead_cells += fill(&mut self.values, slots, (self.table, row), self.now);
            }
            None => self.layout.regulars.iter().for_each(|slot| self.values[slot.position] = None),
        }
        if self.layout.decodes_clustering {
            self.clustering.clear();
            keys::clustering_values(self.table, row.clustering(), row.spelling(), &mut self.clustering)?;
        }
        Ok(())
    }

    /// The clustering key of the row shown; empty if there is none.
    pub fn clustering_key(&self) -> &'a [u8] {
        self.clustering_key
    }

    /// The table of the partition.
    pub fn table(&self) -> &'a Table {
        self.table
    }

    /// The time at which the rows are read.
    pub fn now(&self) -> Seconds {
        self.now
    }

    /// The value of a column of the layout.
    pub fn value(&self, position: usize) -> Result<Option<Cow<'_, [u8]>>> {
        let column = &self.table.columns()[position];
        Ok(match column.kind {
            ColumnKind::Clustering => {
                packed::components(&self.clustering).nth(column.position).flatten().map(Cow::from)
            }
            _ if column.ty.is_multi_cell() => {
                let mut value = Vec::new();
                self.assemble(position, &mut value)?.then_some(Cow::Owned(value))
            }
            _ => self.values[position].map(Cow::Borrowed),
        })
    }

    /// Appends the value of a column of the layout, after its length.
    #[inline]
    pub fn append(&self, position: usize, out: &mut Vec<u8>) -> Result<()> {
        match self.values[position] {
            Some(value) => packed::put(out, Some(value)),
            None if self.table.columns()[position].ty.is_multi_cell() => {
                packed::put(out, None);
                let start = out.len();
                if self.assemble(position, out)? {
                    let length = (out.len() - start) as u32;
                    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
                }
            }
            None => packed::put(out, self.value(position)?.as_deref()),
        }
        Ok(())
    }

    /// The live cells of a static or regular column, in the order of their paths.
    pub fn cells(&self, position: usize) -> impl Iterator<Item = Cell<'a>> + Clone + use<'a> {
        let (column, now) = (&self.table.columns()[position], self.now);
        let row = if column.kind == ColumnKind::Static { self.statics } else { self.row };
        (row.into_iter().flat_map(|row| row.cells()))
            .take_while(move |cell| cell.column <= column.id)
            .filter(move |cell| belongs(cell, column) && cell.is_live(now))
    }

    fn assemble(&self, position: usize, out: &mut Vec<u8>) -> Result<bool> {
        let elements = self.cells(position).map(|cell| (cell.path, cell.value));
        cells::append_value(&self.table.columns()[position].ty, elements, out)
    }
}

/// Whether a stored row exists for a reader of `table` at the time `now`.
#[inline]
pub fn is_live(table: &Table, row: &Row<'_>, now: Seconds) -> bool {
    let exists = |cell: Cell<'_>| {
        table.dropped_columns.is_empty() || table.columns().iter().any(|column| belongs(&cell, column))
    };
    row.marker().is_some_and(|marker| marker.is_live(now)) || row.live_cells(now).any(exists)
}

/// Whether a stored cell is part of `column`, and was written since any drop of it.
pub fn belongs(cell: &Cell<'_>, column: &Column) -> bool {
    cell.column == column.id && column.dropped_at < Some(cell.timestamp)
}

/// The tombstones of a row that is not live.
pub(super) fn tombstones_of(table: &Table, row: &Row<'_>, now: Seconds) -> u64 {
    row.cells().filter(|cell| !cell.is_live(now) && is_counted(table, cell.column, cell.path)).count().max(1) as u64
}

/// As in Cassandra, the tombstone that overwriting a collection leaves does not count.
#[cold]
fn is_counted(table: &Table, column: ColumnId, path: &[u8]) -> bool {
    !(path.is_empty() && table.column_by_id(column).is_some_and(|column| column.ty.is_multi_cell()))
}

/// Walks the slots and the row's cells side by side, up to the last slot or `to_end`. Returns the tombstones that it passed.
#[inline]
fn fill<'a>(
    values: &mut [Option<&'a [u8]>],
    (mut slots, to_end): (&[Slot], bool),
    (table, row): (&Table, &Row<'a>),
    now: Seconds,
) -> u64 {
    let (mut cells, mut tombstones) = (row.cells(), 0);
    while (!slots.is_empty() || to_end)
        && let Some(cell) = cells.next()
    {
        let is_live = cell.is_live(now);
        if !is_live {
            tombstones += u64::from(is_counted(table, cell.column, cell.path));
        }
        while let [slot, rest @ ..] = slots
            && slot.id <= cell.column
        {
            let is_seen = slot.id == cell.column && is_live && slot.dropped_at < Some(cell.timestamp);
            values[slot.position] = is_seen.then_some(cell.value);
            slots = rest;
        }
    }
    slots.iter().for_each(|slot| values[slot.position] = None);
    tombstones
}
