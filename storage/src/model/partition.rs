//! An encoded partition, or a clustering range of one, read in place.
//!
//! ```text
//! partition = flags:u8 [deletion] [range tombstones:bytes] row* [end of each row:u32* count:u32]
//! ```
//!
//! The table of row ends is there only with two rows or more. It gives binary search and reverse order.

use std::ops::Range;

use super::{Deletion, RangeTombstone, Row, Span};
use crate::codec::{Put, Reader};

pub(super) const DELETION: u8 = 1;
pub(super) const RANGES: u8 = 2;
pub(super) const MANY_ROWS: u8 = 4;

/// Rows and tombstones of one partition. The default is a partition with nothing in it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Partition<'a> {
    deletion: Option<Deletion>,
    ranges: &'a [u8],
    rows: &'a [u8],
    ends: &'a [[u8; 4]],
    encoded: &'a [u8],
}

impl<'a> Partition<'a> {
    /// Reads bytes that this process encoded, or that passed [`Partition::check`].
    #[inline]
    pub(crate) fn trusted(encoded: &'a [u8]) -> Self {
        if encoded.is_empty() {
            return Self::default();
        }
        Self::decode(encoded).expect("partitions in memory are well formed")
    }

    /// Reads bytes from a file or the network, looking at every one.
    pub fn check(encoded: &'a [u8]) -> Option<Self> {
        let partition = Self::decode(encoded)?;
        let (mut ranges, mut reached) = (Reader::new(partition.ranges), Span::ALL.start);
        while !ranges.is_empty() {
            let span = RangeTombstone::decode(&mut ranges)?.span;
            (reached <= span.start && !span.is_empty() && span.end <= Span::ALL.end).then_some(())?;
            reached = span.end;
        }
        let mut last = None;
        for index in 0..partition.row_count() {
            let row = partition.row_at(index).filter(Row::is_well_formed)?;
            (last < Some(row.clustering()) && Span::ALL.contains(row.clustering())).then_some(())?;
            last = Some(row.clustering());
        }
        Some(partition)
    }

    #[inline]
    fn decode(encoded: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(encoded);
        let flags = reader.u8()?;
        let deletion = reader.when(flags & DELETION != 0, Deletion::decode)?;
        let ranges = reader.when(flags & RANGES != 0, Reader::bytes)?.unwrap_or_default();
        let (mut rows, mut ends) = (reader.rest(), &[][..]);
        if flags & MANY_ROWS != 0 {
            let (body, count) = rows.split_last_chunk()?;
            let table_at = body.len().checked_sub(u32::from_le_bytes(*count) as usize * 4)?;
            (rows, ends) = (&body[..table_at], body[table_at..].as_chunks().0);
        }
        Some(Self { deletion, ranges, rows, ends, encoded })
    }

    /// The bytes that [`Partition::check`] reads.
    pub fn encoded(&self) -> &'a [u8] {
        self.encoded
    }

    /// Whether the partition holds neither rows nor tombstones.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty() && self.deletion.is_none()
    }

    /// The partition tombstone. What it shadows is already gone.
    pub fn deletion(&self) -> Option<Deletion> {
        self.deletion
    }

    /// The range tombstones, in order. What they shadow is already gone.
    pub fn range_tombstones(&self) -> impl Iterator<Item = RangeTombstone<'a>> + Clone + use<'a> {
        let mut reader = Reader::new(self.ranges);
        std::iter::from_fn(move || RangeTombstone::decode(&mut reader))
    }

    /// The strongest tombstone over the place where a read of `span` begins, and the span that it covers.
    pub(crate) fn tombstone_at(&self, span: Span<'_>, reversed: bool) -> Option<RangeTombstone<'a>> {
        let range = self.range_tombstones().find(|range| span.begins_in(range.span, reversed));
        range.or(self.deletion.map(|deletion| RangeTombstone { span: Span::ALL, deletion }))
    }

    /// How many rows the partition stores, live or not.
    #[inline]
    pub fn row_count(&self) -> usize {
        self.ends.len().max(usize::from(!self.rows.is_empty()))
    }

    /// The head row: the static row, or the only row of a table without clustering columns.
    #[inline]
    pub fn head(&self) -> Option<Row<'a>> {
        self.row_at(0).filter(|row| row.clustering().is_empty())
    }

    /// The partition's row, if it has just one and no tombstones around it.
    #[inline]
    pub(crate) fn lone_row(&self) -> Option<Row<'a>> {
        Row::decode(self.encoded.strip_prefix(&[0])?)
    }

    /// The row with this clustering key, live or not.
    pub fn row(&self, clustering: &[u8]) -> Option<Row<'a>> {
        self.row_at(self.rows_before(clustering)).filter(|row| row.clustering() == clustering)
    }

    /// The rows within `span`, live or not. Iterates from either end.
    #[inline]
    pub fn rows(&self, span: Span<'_>) -> Rows<'a> {
        let indexes = match span.is_all() {
            true => 0..self.row_count(),
            false => self.rows_before(span.start)..self.rows_before(span.end),
        };
        Rows { partition: *self, indexes }
    }

    /// Whether the partition has rows, and no tombstone of more than a row.
    #[inline]
    pub fn has_only_rows(&self) -> bool {
        matches!(self.encoded, [0 | MANY_ROWS, ..]) && !self.rows.is_empty()
    }

    /// Adds a row to an encoded partition, in place. `None`, with nothing changed, if that takes a merge: the partition
    /// has the row, or tombstones, or no rows.
    pub(crate) fn insert_row(encoded: &mut Box<[u8]>, row: &Row<'_>) -> Option<()> {
        let old = Some(Partition::trusted(encoded)).filter(Partition::has_only_rows)?;
        let (count, has_table) = (old.row_count(), !old.ends.is_empty());
        let index = old.rows_before(row.clustering());
        let end_of = |index: usize| old.ends.get(index).map_or(old.rows.len(), |&end| u32::from_le_bytes(end) as usize);
        (old.clustering_at(index) != Some(row.clustering()) && end_of(count - 1) == old.rows.len()).then_some(())?;
        let (at, added, table) = (index.checked_sub(1).map_or(0, end_of), row.encoded.len(), 1 + old.rows.len());

        let (mut bytes, len) = (Vec::from(std::mem::take(encoded)), table + added + 4 * (count + 2));
        bytes.reserve_exact(len - bytes.len());
        if !has_table {
            bytes.truncate(table);
            bytes.put_u32(table as u32 - 1);
        }
        bytes.resize(len, 0);
        bytes.copy_within(table + 4 * index..table + 4 * count, table + added + 4 * (index + 1));
        bytes.copy_within(1 + at..table + 4 * index, 1 + at + added);
        bytes[1 + at..][..added].copy_from_slice(row.encoded);
        let ends = bytes[table + added..].as_chunks_mut().0;
        (ends[index], ends[count + 1]) = ((at as u32).to_le_bytes(), (count as u32 + 1).to_le_bytes());
        ends[index..=count].iter_mut().for_each(|end| *end = (u32::from_le_bytes(*end) + added as u32).to_le_bytes());
        bytes[0] = MANY_ROWS;
        *encoded = bytes.into();
        Some(())
    }

    /// The clustering key of the row with this index.
    #[inline]
    pub(crate) fn clustering_at(&self, index: usize) -> Option<&'a [u8]> {
        Reader::new(self.row_bytes(index)?).bytes()
    }

    fn rows_before(&self, bound: &[u8]) -> usize {
        // Most bounds are an end of the partition, or of a series that has grown since.
        let (mut low, mut high) = (0, if bound.is_empty() { 0 } else { self.row_count() });
        if high == 0 || matches!(bound, [0xFF]) || self.clustering_at(high - 1) < Some(bound) {
            return high;
        }
        while low < high {
            let middle = low.midpoint(high);
            if self.clustering_at(middle) < Some(bound) { low = middle + 1 } else { high = middle }
        }
        low
    }

    #[inline]
    fn row_bytes(&self, index: usize) -> Option<&'a [u8]> {
        if self.ends.is_empty() {
            return (index == 0).then_some(self.rows);
        }
        let end = |index: usize| Some(u32::from_le_bytes(*self.ends.get(index)?) as usize);
        self.rows.get(index.checked_sub(1).map_or(Some(0), end)?..end(index)?)
    }

    #[inline]
    fn row_at(&self, index: usize) -> Option<Row<'a>> {
        Row::decode(self.row_bytes(index)?)
    }
}

/// Consecutive rows of a [`Partition`].
#[derive(Clone, Debug)]
pub struct Rows<'a> {
    partition: Partition<'a>,
    indexes: Range<usize>,
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    #[inline]
    fn next(&mut self) -> Option<Row<'a>> {
        self.partition.row_at(self.indexes.next()?)
    }

    fn nth(&mut self, n: usize) -> Option<Row<'a>> {
        self.partition.row_at(self.indexes.nth(n)?)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.indexes.size_hint()
    }
}

impl DoubleEndedIterator for Rows<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.partition.row_at(self.indexes.next_back()?)
    }

    fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
        self.partition.row_at(self.indexes.nth_back(n)?)
    }
}

impl ExactSizeIterator for Rows<'_> {}

/// An owned [`Partition`]. The default is a partition with nothing in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartitionBuf(pub(crate) Vec<u8>);

impl PartitionBuf {
    /// Borrows the partition.
    #[inline]
    pub fn view(&self) -> Partition<'_> {
        Partition::trusted(&self.0)
    }

    /// The bytes that the partition takes.
    pub fn size(&self) -> usize {
        self.0.len()
    }
}

impl From<Partition<'_>> for PartitionBuf {
    fn from(partition: Partition<'_>) -> Self {
        Self(partition.encoded.to_vec())
    }
}
