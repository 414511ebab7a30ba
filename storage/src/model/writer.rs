//! Encodes a partition from parts that are already in order and reconciled.

use smallvec::SmallVec;

use super::partition::{DELETION, MANY_ROWS, RANGES};
use super::{Cell, Deletion, RangeTombstone, Row, RowHead};
use crate::codec::{Put, flag};

/// Appends one partition to a buffer.
pub(crate) struct PartitionWriter<'o> {
    out: &'o mut Vec<u8>,
    flags_at: usize,
    rows_at: usize,
    ends: SmallVec<[u32; 16]>,
}

impl<'o> PartitionWriter<'o> {
    pub fn new(out: &'o mut Vec<u8>, deletion: Option<Deletion>, ranges: &[RangeTombstone<'_>]) -> Self {
        let flags_at = out.len();
        out.push(flag(DELETION, deletion.is_some()) | flag(RANGES, !ranges.is_empty()));
        if let Some(deletion) = deletion {
            deletion.encode(out);
        }
        if !ranges.is_empty() {
            let mut encoded = Vec::new();
            ranges.iter().for_each(|range| range.encode(&mut encoded));
            out.put_bytes(&encoded);
        }
        Self { flags_at, rows_at: out.len(), out, ends: SmallVec::new() }
    }

    /// Appends a row, unless there is nothing in it.
    pub fn row<'c>(&mut self, head: &RowHead<'_>, mut cells: impl Iterator<Item = Cell<'c>>) {
        let first = cells.next();
        if first.is_none() && head.marker.is_none() && head.deletion.is_none() {
            return;
        }
        let stamp = head.stamp(first.as_ref());
        head.encode(stamp, self.out);
        if let Some(first) = first {
            first.encode(stamp, self.out);
            cells.for_each(|cell| cell.encode(stamp, self.out));
        }
        self.end_row();
    }

    /// Appends a row as it is.
    pub fn copy_row(&mut self, row: &Row<'_>) {
        self.out.extend_from_slice(row.encoded);
        self.end_row();
    }

    fn end_row(&mut self) {
        let end = u32::try_from(self.out.len() - self.rows_at).expect("partitions are cut into pieces far below 4 GiB");
        self.ends.push(end);
    }

    pub fn finish(self) {
        if self.ends.len() > 1 {
            self.out[self.flags_at] |= MANY_ROWS;
            self.ends.iter().for_each(|&end| self.out.put_u32(end));
            self.out.put_u32(self.ends.len() as u32);
        }
    }
}
