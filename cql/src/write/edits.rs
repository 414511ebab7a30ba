//! Gathers what statements do to one partition, as cells and tombstones.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering};

use terrace_storage::{
    Cell, ColumnId, Deletion, Expiry, Marker, PartitionBuilder, RowBuilder, Seconds, Span, Timestamp,
};

use super::current_rows::{RowPart, Stored};
use crate::keys::ClusteringKey;
use crate::schema::Column;
use crate::types::number;

/// About what a cell and a row take besides their bytes.
const CELL_OVERHEAD: usize = 20;
const ROW_OVERHEAD: usize = 21;

/// The times that one statement writes with.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub timestamp: Timestamp,
    /// The timestamp that partitions and ranges are deleted with.
    pub range_timestamp: Timestamp,
    /// Whether each edit gets a later timestamp if it needs one to replace what was read.
    pub must_win: bool,
    pub expiry: Option<Expiry>,
    pub now_seconds: Seconds,
    pub now_micros: Timestamp,
}

impl Stamp {
    fn deletion(self) -> Deletion {
        Deletion { timestamp: self.timestamp, at: self.now_seconds }
    }

    fn range_deletion(self) -> Deletion {
        Deletion { timestamp: self.range_timestamp, at: self.now_seconds }
    }
}

/// The edits to one partition.
pub(super) struct Edits {
    builder: PartitionBuilder,
    /// The new total of each counter, by row and column. Several statements may add to one before it is written.
    counters: BTreeMap<(Vec<u8>, ColumnId), (i64, Timestamp)>,
    /// About how many bytes the edits hold.
    pub size: usize,
    /// The timestamps that were raised above stored data.
    pub raised: Vec<Timestamp>,
}

fn raise(timestamp: Timestamp, stored: Timestamp, raised: &mut Vec<Timestamp>) -> Timestamp {
    let later = stored.saturating_add(1);
    raised.extend((later > timestamp && raised.last() != Some(&later)).then_some(later));
    timestamp.max(later)
}

impl Edits {
    /// No edits yet, and room for this many cells with this many bytes.
    pub fn with_capacity(cells: usize, bytes: usize) -> Edits {
        let builder = PartitionBuilder::with_capacity(cells, bytes);
        Edits { builder, counters: BTreeMap::new(), size: 0, raised: Vec::new() }
    }

    /// `timestamp`, or the next after `stored` if that is later.
    pub fn raise(&mut self, timestamp: Timestamp, stored: Timestamp) -> Timestamp {
        raise(timestamp, stored, &mut self.raised)
    }

    pub fn delete_partition(&mut self, stamp: Stamp) {
        self.size += ROW_OVERHEAD;
        self.builder.delete(stamp.range_deletion());
    }

    pub fn delete_range(&mut self, span: Span<'_>, stamp: Stamp) {
        self.size += ROW_OVERHEAD + span.start.len() + span.end.len();
        self.builder.delete_range(span, stamp.range_deletion());
    }

    /// Starts one statement's edits to a row.
    pub fn row<'e>(&'e mut self, clustering: &'e ClusteringKey, stamp: Stamp) -> RowEdits<'e> {
        self.size += ROW_OVERHEAD + clustering.key.len();
        let mut row = self.builder.row(clustering.bytes());
        row.spell(&clustering.spelling);
        let (counters, size, raised) = (&mut self.counters, &mut self.size, &mut self.raised);
        let (clustering, least) = (clustering.bytes(), stamp.timestamp);
        RowEdits { row, clustering, stamp, least, known: Vec::new(), counters, size, raised }
    }

    pub fn finish(&mut self) -> &PartitionBuilder {
        while let Some(((clustering, column), (total, timestamp))) = self.counters.pop_first() {
            self.builder.row(&clustering).cell(Cell::new(column, &total.to_be_bytes(), timestamp, None));
        }
        &self.builder
    }
}

/// A column's live cells by their paths: whether this statement wrote each, and its value. Of two for one path the
/// greater is kept, as storage keeps the greater of two values with one timestamp.
type Known = BTreeMap<Vec<u8>, (bool, Vec<u8>)>;

/// One statement's edits to one row.
pub(super) struct RowEdits<'e> {
    row: RowBuilder<'e>,
    clustering: &'e [u8],
    stamp: Stamp,
    /// The statement's own timestamp. The one in `stamp` may be raised above it.
    least: Timestamp,
    /// The columns that the statement reads, as they are after its edits so far.
    known: Vec<(ColumnId, Known)>,
    counters: &'e mut BTreeMap<(Vec<u8>, ColumnId), (i64, Timestamp)>,
    /// The size of the whole partition's edits.
    pub size: &'e mut usize,
    raised: &'e mut Vec<Timestamp>,
}

impl RowEdits<'_> {
    /// Raises the timestamp of the next edits above this part of the stored row, if they must win. Each part is raised
    /// separately, so that a cell from a fast clock does not take its neighbours into the future, where plain writes
    /// could not replace them.
    #[inline]
    pub fn supersede(&mut self, stored: Option<&Stored<'_>>, part: RowPart) {
        if let Some(stored) = stored.filter(|_| self.stamp.must_win) {
            self.stamp.timestamp = raise(self.least, stored.newest_in(self.clustering, part), self.raised);
        }
    }

    /// Makes the stored cells of a column known to [`RowEdits::current`].
    pub fn load<'c>(&mut self, column: &Column, cells: impl Iterator<Item = Cell<'c>>) {
        if self.known.iter().all(|(id, _)| *id != column.id) {
            self.known
                .push((column.id, cells.map(|cell| (cell.path.to_vec(), (false, cell.value.to_vec()))).collect()));
        }
    }

    /// The paths and values of a column that has been loaded.
    pub fn current(&self, column: &Column) -> impl Iterator<Item = (&[u8], &[u8])> {
        let known = self.known.iter().find(|(id, _)| *id == column.id);
        known.into_iter().flat_map(|(_, cells)| cells).map(|(path, (_, value))| (path.as_slice(), value.as_slice()))
    }

    /// Keeps the row alive even without cells.
    pub fn mark(&mut self) {
        self.row.mark(Marker { timestamp: self.stamp.timestamp, expiry: self.stamp.expiry });
    }

    pub fn delete(&mut self) {
        self.row.delete(self.stamp.deletion());
    }

    /// Writes a cell, or its tombstone if there is no value.
    pub fn write(&mut self, column: &Column, path: &[u8], value: Option<&[u8]>) {
        *self.size += CELL_OVERHEAD + path.len() + value.map_or(0, <[u8]>::len);
        self.row.cell(match value {
            Some(value) => Cell::new(column.id, value, self.stamp.timestamp, self.stamp.expiry).at(path),
            None => Cell::tombstone(column.id, self.stamp.deletion()).at(path),
        });
        if let Some((_, cells)) = self.known.iter_mut().find(|(id, _)| *id == column.id) {
            match value {
                Some(value) => {
                    let known = cells.entry(path.to_vec()).or_default();
                    *known = std::mem::take(known).max((true, value.to_vec()));
                }
                None => drop(cells.remove(path)),
            }
        }
    }

    /// Deletes the elements of a column that are older than this statement's.
    pub fn clear_before(&mut self, column: &Column) {
        *self.size += CELL_OVERHEAD;
        let deletion = Deletion { timestamp: self.stamp.timestamp - 1, ..self.stamp.deletion() };
        self.row.cell(Cell::tombstone(column.id, deletion));
    }

    /// Adds to a counter that has been loaded.
    pub fn count(&mut self, column: &Column, amount: i64) {
        *self.size += CELL_OVERHEAD + size_of::<i64>();
        let stored = self.current(column).next().map_or(0, |(_, total)| number::integer(total));
        let counter = self.counters.entry((self.clustering.to_vec(), column.id));
        let (total, _) = counter.or_insert((stored, self.stamp.timestamp));
        *total = total.wrapping_add(amount);
    }

    /// Positions for new elements of a list: after all that were ever given out, or before them all.
    /// They are nanoseconds of the clock, so that they also go on rising after a restart.
    pub fn list_positions(&self, count: usize, in_front: bool) -> Range<i64> {
        static NEXT: AtomicI64 = AtomicI64::new(1);
        NEXT.fetch_max(self.stamp.now_micros.clamp(0, i64::MAX >> 11) * 1000, Ordering::Relaxed);
        let start = NEXT.fetch_add(count as i64, Ordering::Relaxed);
        let end = start + count as i64;
        if in_front { -end..-start } else { start..end }
    }
}
