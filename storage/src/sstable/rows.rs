//! A piece of a partition as an SSTable stores it: smaller than in memory, but not readable in place.
//!
//! ```text
//! body = flags:u8 [deletion] [count:varint range tombstone*] row*
//! row  = flags:u8 [shared:varint suffix:bytes] timestamp - previous:signed [expiry] [deletion] [spelling:bytes]
//!        columns cell*
//! cell = value:bytes, in a uniform row
//!      | flags:u8 detail value:bytes
//! ```
//!
//! A clustering key shares a prefix with the one before. A row is *uniform* if each column has one cell, with the
//! row's timestamp and expiry. In other rows a cell's flags say whether the next cell is of the same column.

use std::sync::Arc;

use super::columns::{self, Namer};
use super::summary::Stats;
use crate::catalogue::ColumnSet;
use crate::codec::{Put, Reader, flag};
use crate::model::{
    Cell, ColumnId, Deletion, Life, Partition, PartitionWriter, RangeTombstone, Row, RowHead, Span, Timestamp,
};

const DELETION: u8 = 1;
const RANGES: u8 = 2;

/// Row flags, above those of [`RowHead`].
const CLUSTERING: u8 = 16;
const UNIFORM: u8 = 32;

/// A cell flag, above those of [`Cell`].
const SAME_COLUMN_NEXT: u8 = 16;

/// Encodes the pieces of one SSTable, and keeps its statistics.
pub(super) struct RowEncoder<'a> {
    pub namer: Namer<'a>,
    pub stats: Stats,
    columns: Vec<ColumnId>,
}

impl<'a> RowEncoder<'a> {
    pub fn new(namer: Namer<'a>) -> Self {
        Self { namer, stats: Stats::default(), columns: Vec::new() }
    }

    /// Writes a piece whose first timestamp counts from `base`.
    pub fn encode(&mut self, piece: Partition<'_>, base: Timestamp, out: &mut Vec<u8>) {
        let ranges = piece.range_tombstones().count();
        let flags = flag(DELETION, piece.deletion().is_some()) | flag(RANGES, ranges > 0);
        self.stats.mortal |= flags != 0;
        out.push(flags);
        if let Some(deletion) = piece.deletion() {
            deletion.encode(out);
        }
        if ranges > 0 {
            out.put_varint(ranges as u64);
            piece.range_tombstones().for_each(|range| range.encode(out));
        }
        let mut previous = (&[][..], base);
        for row in piece.rows(Span::ALL) {
            self.encode_row(&row, previous, out);
            previous = (row.clustering(), row.stamp.timestamp);
        }
    }

    fn encode_row(&mut self, row: &Row<'_>, previous: (&[u8], Timestamp), out: &mut Vec<u8>) {
        let (stamp, clustering) = (row.stamp, row.clustering());
        let uniform = self.survey(row);
        out.push(row.head.flags(stamp) | flag(CLUSTERING, !clustering.is_empty()) | flag(UNIFORM, uniform));
        if !clustering.is_empty() {
            let shared = clustering.iter().zip(previous.0).take_while(|(a, b)| a == b).count();
            out.put_varint(shared as u64);
            out.put_bytes(&clustering[shared..]);
        }
        out.put_signed(stamp.timestamp.wrapping_sub(previous.1));
        row.head.encode_optional(stamp, out);
        self.stats.saved_bytes += self.namer.encode(&self.columns, out);

        let mut cells = row.cells().peekable();
        while let Some(cell) = cells.next() {
            if uniform {
                out.put_bytes(cell.value);
            } else {
                let flags = cell.detail_flags(stamp);
                out.push(flags | flag(SAME_COLUMN_NEXT, cells.peek().is_some_and(|next| next.column == cell.column)));
                cell.encode_detail(flags, stamp, out);
            }
        }
    }

    /// Lists a row's columns and counts it in the statistics. Returns whether it is uniform.
    fn survey(&mut self, row: &Row<'_>) -> bool {
        let stats = &mut self.stats;
        stats.rows += 1;
        stats.mortal |= row.deletion().is_some() || row.stamp.expiry.is_some();
        stats.oldest = row.marker().map_or(stats.oldest, |marker| marker.timestamp.min(stats.oldest));
        self.columns.clear();
        let mut uniform = true;
        for cell in row.cells() {
            uniform &= cell.detail_flags(row.stamp) == 0;
            stats.mortal |= cell.life != Life::Forever;
            stats.oldest = stats.oldest.min(cell.timestamp);
            if self.columns.last() != Some(&cell.column) {
                self.columns.push(cell.column);
            }
        }
        uniform
    }
}

/// Appends the in-memory form of a piece to `out`.
pub(super) fn decode(body: &[u8], base: Timestamp, sets: &[Arc<ColumnSet>], out: &mut Vec<u8>) -> Option<()> {
    let mut reader = Reader::new(body);
    let flags = reader.u8()?;
    let deletion = reader.when(flags & DELETION != 0, Deletion::decode)?;
    let ranges: Vec<_> = reader.when(flags & RANGES != 0, |r| r.list(RangeTombstone::decode))?.unwrap_or_default();
    let mut writer = PartitionWriter::new(out, deletion, &ranges);

    let (mut clustering, mut timestamp, mut scratch) = (Vec::new(), base, Vec::new());
    while !reader.is_empty() {
        let flags = reader.u8()?;
        if flags & CLUSTERING != 0 {
            clustering.truncate(reader.number()?);
            clustering.extend_from_slice(reader.bytes()?);
        }
        timestamp = timestamp.wrapping_add(reader.signed()?);
        let (head, stamp) = RowHead::decode_optional(&clustering, flags, timestamp, &mut reader)?;
        let mut columns = columns::decode(&mut reader, sets, &mut scratch)?;
        let cells = std::iter::from_fn(|| {
            let cell_flags = if flags & UNIFORM != 0 || columns.is_empty() { 0 } else { reader.u8()? };
            let cell = Cell::decode_detail(*columns.first()?, cell_flags & !SAME_COLUMN_NEXT, stamp, &mut reader)?;
            columns = &columns[usize::from(cell_flags & SAME_COLUMN_NEXT == 0)..];
            Some(cell)
        });
        writer.row(&head, cells);
        columns.is_empty().then_some(())?;
    }
    writer.finish();
    Some(())
}
