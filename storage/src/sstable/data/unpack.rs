//! Turns lanes back into entries. Whatever the bytes, the entries are well formed or there are none.

use std::sync::Arc;
use std::vec::IntoIter;

use super::strings::{self, Strings};
use super::{CLUSTERING, CUT, DELETION, EXPIRY, Entries, LANE_COLUMNS, RANGES, SAME_COLUMN_NEXT, UNIFORM, numbers};
use crate::catalogue::ColumnSet;
use crate::codec::{EMPTY, Reader};
use crate::model::{Cell, ColumnId, Deletion, Expiry, Life, PartitionWriter, RangeTombstone, RowHead, Span};
use crate::sstable::block::{self, Contents};
use crate::sstable::columns;

/// The lanes of rows and cells, each where the next row starts.
struct Rows<'a> {
    flags: IntoIter<i64>,
    timestamps: IntoIter<i64>,
    set_ids: IntoIter<i64>,
    ttls: IntoIter<i64>,
    expiries: IntoIter<i64>,
    clusterings: strings::Iter<'a>,
    /// The shared lane, then those of single columns.
    values: Vec<strings::Iter<'a>>,
    lane_of: Vec<usize>,
    details: Reader<'a>,
    sets: &'a [Arc<ColumnSet>],
    bitmap: Vec<ColumnId>,
}

impl Entries {
    /// About how many bytes the entries of a block with these lanes will take.
    pub(in crate::sstable) fn unpacked_size(lanes: &[u8]) -> usize {
        Reader::new(lanes).number().filter(|&size| size <= block::MAX_PLAIN_LEN).unwrap_or(0)
    }

    /// Replaces the entries by those of a block, whose rows name their columns from `sets`.
    /// With `only`, they are one entry: that with this key, or the block's first if it has none such.
    pub(in crate::sstable) fn unpack(
        &mut self,
        Contents { lanes, text }: Contents<'_>,
        sets: &[Arc<ColumnSet>],
        only: Option<&[u8]>,
    ) -> Option<()> {
        self.clear();
        let result = self.fill(Reader::new(lanes), Reader::new(text), sets, only);
        result.is_none().then(|| self.clear());
        result
    }

    fn fill(
        &mut self,
        mut lanes: Reader<'_>,
        mut text: Reader<'_>,
        sets: &[Arc<ColumnSet>],
        only: Option<&[u8]>,
    ) -> Option<()> {
        let size = lanes.number().filter(|&size| size <= block::MAX_PLAIN_LEN)?;
        let mut budget = size;
        let keys = Strings::unpack(&mut lanes, &mut text, &mut budget)?;
        let mut lane = || numbers::unpack(&mut lanes, size / 2).map(Vec::into_iter);
        let (shapes, flags, timestamps, set_ids, ttls, expiries) =
            (lane()?, lane()?, lane()?, lane()?, lane()?, lane()?);
        let clusterings = Strings::unpack(&mut lanes, &mut text, &mut budget)?;

        let own: Vec<usize> = lanes.list(|lanes| lanes.number().filter(|&column| column < LANE_COLUMNS))?;
        let mut lane_of = vec![0; own.iter().max().map_or(0, |last| last + 1)];
        own.iter().zip(1..).for_each(|(&column, lane)| lane_of[column] = lane);
        let values = (0..=own.len()).map(|_| Strings::unpack(&mut lanes, &mut text, &mut budget));
        let values = values.collect::<Option<Vec<_>>>()?;

        let mut rows = Rows {
            flags,
            timestamps,
            set_ids,
            ttls,
            expiries,
            clusterings: clusterings.iter(),
            values: values.iter().map(Strings::iter).collect(),
            lane_of,
            details: text,
            sets,
            bitmap: Vec::new(),
        };
        let wanted = match only {
            Some(only) => keys.iter().position(|key| key == only).map_or(0..1, |entry| entry..entry + 1),
            None => 0..shapes.len(),
        };
        self.bytes.reserve_exact(if only.is_some() { size.min(2 * size / shapes.len().max(1)) } else { size });
        for (entry, (key, shape)) in keys.iter().zip(shapes).enumerate().take(wanted.end) {
            let cover = match shape as u8 & CUT {
                0 => Span::ALL,
                _ => Span { start: rows.details.bytes()?, end: rows.details.bytes()? },
            };
            (!cover.is_empty() && cover.end <= Span::ALL.end).then_some(())?;
            if entry < wanted.start {
                rows.tombstones(shape)?;
                (0..shape >> 3).try_for_each(|_| rows.row(None).map(drop))?;
            } else {
                self.push(key, cover, |out| rows.piece(shape, cover, out))?;
            }
        }
        (self.len() > 0).then_some(())
    }
}

impl<'a> Rows<'a> {
    fn tombstones(&mut self, shape: i64) -> Option<(Option<Deletion>, Vec<RangeTombstone<'a>>)> {
        let deletion = self.details.when(shape as u8 & DELETION != 0, Deletion::decode)?;
        let ranges = self.details.when(shape as u8 & RANGES != 0, |details| details.list(RangeTombstone::decode))?;
        Some((deletion, ranges.unwrap_or_default()))
    }

    fn piece(&mut self, shape: i64, cover: Span<'a>, out: &mut Vec<u8>) -> Option<()> {
        let (deletion, ranges) = self.tombstones(shape)?;
        let follows = |reached, range: &RangeTombstone<'a>| {
            (reached <= range.span.start && !range.span.is_empty()).then_some(range.span.end)
        };
        ranges.iter().try_fold(cover.start, follows).filter(|&reached| reached <= cover.end)?;

        let (mut writer, mut last) = (PartitionWriter::new(out, deletion, &ranges), None);
        for _ in 0..shape >> 3 {
            let clustering = self.row(Some(&mut writer))?;
            last.map_or(cover.start <= clustering, |last| last < clustering).then_some(())?;
            last = Some(clustering);
        }
        writer.finish();
        (last < Some(cover.end)).then_some(())
    }

    /// Writes the next row, or without a writer passes over it. Returns its clustering key.
    #[inline(always)]
    fn row(&mut self, writer: Option<&mut PartitionWriter<'_>>) -> Option<&'a [u8]> {
        let flags = self.flags.next()? as u8;
        let clustering = if flags & CLUSTERING != 0 { self.clusterings.next()? } else { EMPTY };
        let (mut head, mut stamp) =
            RowHead::decode_optional(clustering, flags, self.timestamps.next()?, &mut self.details)?;
        if flags & EXPIRY != 0 {
            stamp.expiry = Some(Expiry { ttl: self.ttls.next()? as u32, at: self.expiries.next()? });
            head.marker = head.marker.map(|_| stamp);
        }
        let id = self.set_ids.next()?.try_into().ok()?;
        let mut columns = columns::resolve(id, &mut self.details, self.sets, &mut self.bitmap)?;
        let mut value = |column: ColumnId| {
            let lane = self.lane_of.get(column.0 as usize).copied().unwrap_or(0);
            self.values[lane].next()
        };

        if flags & UNIFORM != 0 {
            let cells = std::iter::from_fn(|| {
                let (&column, rest) = columns.split_first()?;
                let cell = Cell::new(column, value(column)?, stamp.timestamp, stamp.expiry);
                columns = rest;
                Some(cell)
            });
            write_or_skip(writer, &head, cells);
        } else {
            let mut last = None;
            let cells = std::iter::from_fn(|| {
                let (column, flags) = (*columns.first()?, self.details.u8()?);
                let mut cell = Cell::decode_detail(column, flags & !SAME_COLUMN_NEXT, stamp, &mut self.details)?;
                (last.replace(cell.place()) < Some(cell.place())).then_some(())?;
                if !matches!(cell.life, Life::Deleted(_)) {
                    cell.value = value(column)?;
                }
                columns = &columns[usize::from(flags & SAME_COLUMN_NEXT == 0)..];
                Some(cell)
            });
            write_or_skip(writer, &head, cells);
        }
        columns.is_empty().then_some(clustering)
    }
}

#[inline(always)]
fn write_or_skip<'c>(
    writer: Option<&mut PartitionWriter<'_>>,
    head: &RowHead<'_>,
    cells: impl Iterator<Item = Cell<'c>>,
) {
    match writer {
        Some(writer) => writer.row(head, cells),
        None => cells.for_each(drop),
    }
}
