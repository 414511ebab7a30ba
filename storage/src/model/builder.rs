//! Makes a partition from edits given in any order. They are reconciled by the rules of `merge`.

use std::ops::Range;

use smallvec::SmallVec;

use super::merge::reconcile_row;
use super::tombstones::{self, Cover};
use super::{Cell, Deletion, Marker, PartitionBuf, PartitionWriter, RangeTombstone, RowHead, Span};
use crate::codec::EMPTY;

/// A place in the builder's copy of the bytes that it was given.
type Bytes = Range<usize>;

/// Collects edits to one partition. It copies what it is given.
#[derive(Clone, Debug, Default)]
pub struct PartitionBuilder {
    bytes: Vec<u8>,
    deletion: Option<Deletion>,
    ranges: Vec<(Bytes, Bytes, Deletion)>,
    rows: SmallVec<[RowEdit; 1]>,
    cells: Vec<CellEdit>,
}

#[derive(Clone, Debug, Default)]
struct RowEdit {
    clustering: Bytes,
    spelling: Bytes,
    head: RowHead<'static>,
    cells: Range<usize>,
}

#[derive(Clone, Debug)]
struct CellEdit {
    path: Bytes,
    value: Bytes,
    cell: Cell<'static>,
}

impl PartitionBuilder {
    /// A builder with no edits.
    pub fn new() -> Self {
        Self::default()
    }

    /// A builder with room for this many cells, whose keys, paths and values take this many bytes in all.
    pub fn with_capacity(cells: usize, bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), cells: Vec::with_capacity(cells), ..Self::default() }
    }

    /// Whether the builder has no edits.
    pub fn is_empty(&self) -> bool {
        self.deletion.is_none() && self.ranges.is_empty() && self.rows.is_empty()
    }

    /// Removes all edits, and keeps the memory.
    pub fn clear(&mut self) {
        self.deletion = None;
        self.bytes.clear();
        self.ranges.clear();
        self.rows.clear();
        self.cells.clear();
    }

    /// Deletes the whole partition, head row included.
    pub fn delete(&mut self, deletion: Deletion) {
        self.deletion = self.deletion.max(Some(deletion));
    }

    /// Deletes the rows in `span`. The head row is never among them.
    pub fn delete_range(&mut self, span: Span<'_>, deletion: Deletion) {
        let edit = (self.keep(span.start), self.keep(span.end), deletion);
        self.ranges.push(edit);
    }

    /// Starts edits to the row with this clustering key. A row may be visited more than once.
    pub fn row(&mut self, clustering: &[u8]) -> RowBuilder<'_> {
        assert!(Span::ALL.contains(clustering), "a clustering key never starts with 0xFF");
        let cells = self.cells.len()..self.cells.len();
        let edit = RowEdit { clustering: self.keep(clustering), cells, ..RowEdit::default() };
        self.rows.push(edit);
        RowBuilder { index: self.rows.len() - 1, partition: self }
    }

    /// The partition that the edits make.
    pub fn build(&self) -> PartitionBuf {
        let mut out = Vec::with_capacity(self.size_hint());
        self.encode(&mut out);
        PartitionBuf(out)
    }

    /// About how many bytes the partition will take.
    pub fn size_hint(&self) -> usize {
        self.bytes.len() + 24 * (1 + self.rows.len() + self.ranges.len()) + 4 * self.cells.len()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let ranges = self.ranges.iter().map(|(start, end, deletion)| RangeTombstone {
            span: Span { start: self.kept(start), end: self.kept(end) },
            deletion: *deletion,
        });
        let ranges = tombstones::flatten(ranges, Span::BODY, self.deletion);
        let mut writer = PartitionWriter::new(out, self.deletion, &ranges);
        let mut cover = Cover { partition: self.deletion, ahead: &ranges };

        let mut rows: SmallVec<[&RowEdit; 4]> = self.rows.iter().collect();
        rows.sort_by_key(|row| self.kept(&row.clustering));
        for edits in rows.chunk_by(|a, b| self.kept(&a.clustering) == self.kept(&b.clustering)) {
            let mut head = RowHead { clustering: self.kept(&edits[0].clustering), ..RowHead::default() };
            edits.iter().for_each(|edit| head.absorb(&RowHead { spelling: self.kept(&edit.spelling), ..edit.head }));
            let mut cells: SmallVec<[&CellEdit; 32]> =
                edits.iter().flat_map(|edit| &self.cells[edit.cells.clone()]).collect();
            cells.sort_unstable_by_key(|edit| (edit.cell.column, self.kept(&edit.path)));
            let cells = cells.iter().map(|edit| Cell {
                path: self.kept(&edit.path),
                value: self.kept(&edit.value),
                ..edit.cell
            });
            reconcile_row(&mut writer, head, cells, cover.over(head.clustering), None);
        }
        writer.finish();
    }

    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len()
    }

    fn kept(&self, bytes: &Bytes) -> &[u8] {
        if bytes.is_empty() { EMPTY } else { &self.bytes[bytes.clone()] }
    }
}

/// Collects edits to one row of a [`PartitionBuilder`].
#[derive(Debug)]
pub struct RowBuilder<'p> {
    partition: &'p mut PartitionBuilder,
    index: usize,
}

impl RowBuilder<'_> {
    /// Gives the row a marker, as INSERT does.
    pub fn mark(&mut self, marker: Marker) -> &mut Self {
        self.edit().head.absorb(&RowHead { marker: Some(marker), ..RowHead::default() });
        self
    }

    /// Deletes the row.
    pub fn delete(&mut self, deletion: Deletion) -> &mut Self {
        self.edit().head.absorb(&RowHead { deletion: Some(deletion), ..RowHead::default() });
        self
    }

    /// Attaches opaque bytes, for clustering values that their ordered form does not give back as written (the
    /// decimals 1.0 and 1.00 name one row). Of two spellings the greater is kept. A spelling keeps no row alive.
    pub fn spell(&mut self, spelling: &[u8]) -> &mut Self {
        self.edit().spelling = self.partition.keep(spelling);
        self
    }

    /// Writes a cell or a cell tombstone.
    pub fn cell(&mut self, cell: Cell<'_>) -> &mut Self {
        let (path, value) = (self.partition.keep(cell.path), self.partition.keep(cell.value));
        let cell = Cell { column: cell.column, timestamp: cell.timestamp, life: cell.life, path: &[], value: &[] };
        self.partition.cells.push(CellEdit { path, value, cell });
        self.edit().cells.end += 1;
        self
    }

    fn edit(&mut self) -> &mut RowEdit {
        &mut self.partition.rows[self.index]
    }
}
