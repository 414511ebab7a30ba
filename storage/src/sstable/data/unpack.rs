//! Turns lanes back into entries. Whatever the bytes, the entries are well formed or there are none.

use std::slice::Iter;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::strings::{self, Lane, Strings};
use super::{CLUSTERING, CUT, DELETION, EXPIRY, Entries, LANE_COLUMNS, RANGES, SAME_COLUMN_NEXT, UNIFORM, numbers};
use crate::catalogue::ColumnSet;
use crate::codec::{EMPTY, Reader};
use crate::model::{Cell, ColumnId, Deletion, Expiry, Life, PartitionWriter, RangeTombstone, RowHead, Span};
use crate::sstable::block::{self, Contents, Text};
use crate::sstable::columns;

/// The lanes of rows, each where the next row starts.
#[derive(Clone)]
struct Rows<'a> {
    flags: Iter<'a, i64>,
    timestamps: Iter<'a, i64>,
    set_ids: Iter<'a, i64>,
    ttls: Iter<'a, i64>,
    expiries: Iter<'a, i64>,
    clusterings: strings::Iter<'a>,
    /// The lane of each column's values. The shared lane is the first.
    lane_of: &'a [usize],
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
        let result = self.fill(Reader::new(lanes), &text, sets, only);
        result.is_none().then(|| self.clear());
        result
    }

    fn fill<'a>(
        &mut self,
        mut lanes: Reader<'a>,
        text: &Text<'a>,
        sets: &[Arc<ColumnSet>],
        only: Option<&[u8]>,
    ) -> Option<()> {
        let size = lanes.number().filter(|&size| size <= block::MAX_PLAIN_LEN)?;
        let (mut budget, mut text_at) = (size, 0);
        let mut strings = |lanes: &mut Reader<'a>| Lane::unpack(lanes, &mut text_at, &mut budget);
        let keys = strings(&mut lanes)?.all(text)?;
        let mut lane = || numbers::unpack(&mut lanes, size / 2);
        let (shapes, flags, timestamps, set_ids, ttls, expiries) =
            (lane()?, lane()?, lane()?, lane()?, lane()?, lane()?);
        let clusterings = strings(&mut lanes)?.all(text)?;

        let own: Vec<usize> = lanes.list(|lanes| lanes.number().filter(|&column| column < LANE_COLUMNS))?;
        let mut lane_of = vec![0; own.iter().max().map_or(0, |last| last + 1)];
        own.iter().zip(1..).for_each(|(&column, lane)| lane_of[column] = lane);
        let values = (0..=own.len()).map(|_| strings(&mut lanes)).collect::<Option<Vec<_>>>()?;
        let details = text.get(text_at..text.len())?;

        let mut rows = Rows {
            flags: flags.iter(),
            timestamps: timestamps.iter(),
            set_ids: set_ids.iter(),
            ttls: ttls.iter(),
            expiries: expiries.iter(),
            clusterings: clusterings.iter(),
            lane_of: &lane_of,
            details: Reader::new(&details),
            sets,
            bitmap: Vec::new(),
        };
        let (wanted, values) = match only {
            None => (0..shapes.len(), values.into_iter().map(|lane| lane.all(text)).collect::<Option<Vec<_>>>()?),
            Some(only) => {
                let entry = keys.iter().position(|key| key == only).unwrap_or(0);
                (entry..entry + 1, rows.seek(shapes.get(..=entry)?, values, text)?)
            }
        };
        let mut values: SmallVec<[_; 8]> = values.iter().map(Strings::iter).collect();
        self.bytes.reserve_exact(if only.is_some() { size.min(2 * size / shapes.len().max(1)) } else { size });
        for (key, &shape) in keys.iter().zip(&shapes).take(wanted.end).skip(wanted.start) {
            let cover = rows.cover(shape)?;
            self.push(key, cover, |out| rows.piece(shape, cover, &mut values, out))?;
        }
        (self.len() > 0).then_some(())
    }
}

impl<'a> Rows<'a> {
    /// Moves to the last of the entries with these shapes, and decodes just its values.
    fn seek<'t>(&mut self, shapes: &[i64], lanes: Vec<Lane<'t>>, text: &Text<'t>) -> Option<Vec<Strings<'t>>> {
        let (&wanted, before) = shapes.split_last()?;
        let mut starts: SmallVec<[usize; 16]> = smallvec![0; lanes.len()];
        before.iter().try_for_each(|&shape| self.skip(shape, &mut starts))?;
        let mut ends = starts.clone();
        self.clone().skip(wanted, &mut ends)?;
        lanes.into_iter().enumerate().map(|(index, lane)| lane.some(starts[index]..ends[index], text)).collect()
    }

    /// Passes over an entry, and adds its values to the count of each lane.
    fn skip(&mut self, shape: i64, counts: &mut [usize]) -> Option<()> {
        self.cover(shape)?;
        self.tombstones(shape)?;
        let mut count = |lane: usize| {
            counts[lane] += 1;
            Some(EMPTY)
        };
        (0..shape >> 3).try_for_each(|_| self.row(None, &mut count).map(drop))
    }

    fn cover(&mut self, shape: i64) -> Option<Span<'a>> {
        if shape as u8 & CUT == 0 {
            return Some(Span::ALL);
        }
        let cover = Span { start: self.details.bytes()?, end: self.details.bytes()? };
        (!cover.is_empty() && cover.end <= Span::ALL.end).then_some(cover)
    }

    fn tombstones(&mut self, shape: i64) -> Option<(Option<Deletion>, Vec<RangeTombstone<'a>>)> {
        let deletion = self.details.when(shape as u8 & DELETION != 0, Deletion::decode)?;
        let ranges = self.details.when(shape as u8 & RANGES != 0, |details| details.list(RangeTombstone::decode))?;
        Some((deletion, ranges.unwrap_or_default()))
    }

    fn piece(
        &mut self,
        shape: i64,
        cover: Span<'a>,
        values: &mut [strings::Iter<'a>],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let (deletion, ranges) = self.tombstones(shape)?;
        let follows = |reached, range: &RangeTombstone<'a>| {
            (reached <= range.span.start && !range.span.is_empty()).then_some(range.span.end)
        };
        ranges.iter().try_fold(cover.start, follows).filter(|&reached| reached <= cover.end)?;

        let (mut writer, mut last) = (PartitionWriter::new(out, deletion, &ranges), None);
        for _ in 0..shape >> 3 {
            let clustering = self.row(Some(&mut writer), |lane| values[lane].next())?;
            last.map_or(cover.start <= clustering, |last| last < clustering).then_some(())?;
            last = Some(clustering);
        }
        writer.finish();
        (last < Some(cover.end)).then_some(())
    }

    /// Writes the next row, or without a writer passes over it. `next_value` takes a value from a lane. Returns the
    /// row's clustering key.
    #[inline(always)]
    fn row(
        &mut self,
        writer: Option<&mut PartitionWriter<'_>>,
        mut next_value: impl FnMut(usize) -> Option<&'a [u8]>,
    ) -> Option<&'a [u8]> {
        let flags = *self.flags.next()? as u8;
        let clustering = if flags & CLUSTERING != 0 { self.clusterings.next()? } else { EMPTY };
        let (mut head, mut stamp) =
            RowHead::decode_optional(clustering, flags, *self.timestamps.next()?, &mut self.details)?;
        if flags & EXPIRY != 0 {
            stamp.expiry = Some(Expiry { ttl: *self.ttls.next()? as u32, at: *self.expiries.next()? });
            head.marker = head.marker.map(|_| stamp);
        }
        let id = (*self.set_ids.next()?).try_into().ok()?;
        let mut columns = columns::resolve(id, &mut self.details, self.sets, &mut self.bitmap)?;
        let mut value = |column: ColumnId| next_value(self.lane_of.get(column.0 as usize).copied().unwrap_or(0));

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
