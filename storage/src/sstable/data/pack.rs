//! Turns the entries of a block into lanes.

use super::{CLUSTERING, CUT, DELETION, EXPIRY, Entries, LANE_COLUMNS, RANGES, SAME_COLUMN_NEXT, UNIFORM};
use super::{numbers, strings};
use crate::codec::{Put, flag};
use crate::model::{ColumnId, Life, Marker, Partition, Row, Span};
use crate::sstable::columns::ColumnSetEncoder;
use crate::sstable::stats::{ITEM_WEIGHT, StatsBuilder, weight_of};
use crate::sstable::top_keys::TopKeysBuilder;

/// A column with fewer values in a block shares a lane with the others, since a lane has a header to pay for.
const OWN_LANE_VALUES: usize = 24;

/// Packs the blocks of one SSTable, and keeps its statistics.
pub(in crate::sstable) struct Packer<'a> {
    pub set_encoder: ColumnSetEncoder<'a>,
    pub builder: StatsBuilder,
    /// The partitions with the most tombstones.
    pub most_deleted: TopKeysBuilder,
    columns: Vec<ColumnId>,
}

/// The fields of a block, sorted by kind.
#[derive(Default)]
struct Fields<'b> {
    shapes: Vec<i64>,
    flags: Vec<i64>,
    timestamps: Vec<i64>,
    sets: Vec<i64>,
    ttls: Vec<i64>,
    expiries: Vec<i64>,
    clusterings: Vec<&'b [u8]>,
    values: Vec<(ColumnId, &'b [u8])>,
    /// All that is rare, in the order in which it is met.
    details: Vec<u8>,
}

impl<'a> Packer<'a> {
    pub fn new(set_encoder: ColumnSetEncoder<'a>) -> Self {
        Self {
            set_encoder,
            builder: StatsBuilder::default(),
            most_deleted: TopKeysBuilder::default(),
            columns: Vec::new(),
        }
    }

    /// Appends the two parts of a block. Returns the length of the text's strings, which its details follow.
    pub fn pack(&mut self, entries: &Entries, lanes: &mut Vec<u8>, text: &mut Vec<u8>) -> usize {
        let mut fields = Fields { values: Vec::with_capacity(256), ..Fields::default() };
        for index in 0..entries.len() {
            self.entry(entries.cover(index), entries.piece(index), &mut fields);
            if let deletions @ 1.. = std::mem::take(&mut self.builder.deletions) {
                self.most_deleted.add(entries.key(index), deletions);
            }
        }
        if let Some((first, last)) = fields.clusterings.iter().min().zip(fields.clusterings.iter().max()) {
            self.builder.note_clustering(first, last);
        }
        self.builder.stats.has_head_rows |= fields.clusterings.len() < fields.flags.len();
        self.builder.stats.data_bytes += entries.size() as u64;

        lanes.put_varint(entries.size() as u64);
        strings::pack(&(0..entries.len()).map(|index| entries.key(index)).collect::<Vec<_>>(), lanes, text);
        for lane in [fields.shapes, fields.flags, fields.timestamps, fields.sets, fields.ttls, fields.expiries] {
            numbers::pack(&lane, lanes);
        }
        strings::pack(&fields.clusterings, lanes, text);
        pack_values(&fields.values, lanes, text);
        text.extend_from_slice(&fields.details);
        text.len() - fields.details.len()
    }

    fn entry<'b>(&mut self, cover: Span<'_>, piece: Partition<'b>, fields: &mut Fields<'b>) {
        let (ranges, details) = (piece.range_tombstones().count(), &mut fields.details);
        let flags = flag(CUT, !cover.is_all()) | flag(DELETION, piece.deletion().is_some()) | flag(RANGES, ranges > 0);
        fields.shapes.push((piece.row_count() as i64) << 3 | i64::from(flags));
        if !cover.is_all() {
            details.put_bytes(cover.start);
            details.put_bytes(cover.end);
        }
        if let Some(deletion) = piece.deletion() {
            deletion.encode(details);
            self.builder.note_deletion(deletion);
        }
        if ranges > 0 {
            details.put_varint(ranges as u64);
        }
        for range in piece.range_tombstones() {
            range.encode(details);
            self.builder.note_deletion(range.deletion);
            self.builder.note_clustering(range.span.start, range.span.end);
            self.builder.stats.tombstones.ranges += 1;
        }
        piece.rows(Span::ALL).for_each(|row| self.row(&row, fields));
    }

    fn row<'b>(&mut self, row: &Row<'b>, fields: &mut Fields<'b>) {
        let (stamp, clustering) = (row.stamp, row.clustering());
        let uniform = self.collect_cells(row, &mut fields.values);
        let lasting = Marker { expiry: None, ..stamp };
        let flags = flag(CLUSTERING, !clustering.is_empty()) | flag(EXPIRY, stamp.expiry.is_some());
        fields.flags.push((row.head.flags(lasting) | flags | flag(UNIFORM, uniform)).into());
        fields.timestamps.push(stamp.timestamp);
        fields.clusterings.extend((!clustering.is_empty()).then_some(clustering));
        if let Some(expiry) = stamp.expiry {
            fields.ttls.push(expiry.ttl.into());
            fields.expiries.push(expiry.at);
        }
        row.head.encode_optional(lasting, &mut fields.details);
        let (set, saved) = self.set_encoder.name(&self.columns, &mut fields.details);
        fields.sets.push(set.into());
        self.builder.stats.saved_bytes += saved;
        if uniform {
            return;
        }

        let mut cells = row.cells().peekable();
        while let Some(cell) = cells.next() {
            let flags = cell.detail_flags(stamp);
            let continues = cells.peek().is_some_and(|next| next.column == cell.column);
            fields.details.push(flags | flag(SAME_COLUMN_NEXT, continues));
            cell.encode_detail(flags, stamp, &mut fields.details);
        }
    }

    /// Lists a row's columns and values, and counts it in the statistics. Returns whether it is uniform.
    fn collect_cells<'b>(&mut self, row: &Row<'b>, values: &mut Vec<(ColumnId, &'b [u8])>) -> bool {
        let (builder, mut uniform, values_before) = (&mut self.builder, true, values.len());
        // The weight of the marker and the cells that have the row's stamp.
        let mut stamped = row.marker().map_or(0, |_| ITEM_WEIGHT);
        self.columns.clear();
        for cell in row.cells() {
            if cell.detail_flags(row.stamp) == 0 {
                stamped += weight_of(&cell);
            } else {
                uniform = false;
                builder.note_cell(&cell);
            }
            if self.columns.last() != Some(&cell.column) {
                self.columns.push(cell.column);
            }
            if !matches!(cell.life, Life::Deleted(_)) {
                values.push((cell.column, cell.value));
            }
        }
        builder.stats.rows += 1;
        let is_dead = row.marker().is_none() && values.len() == values_before;
        builder.stats.tombstones.rows += u64::from(is_dead || row.deletion().is_some());
        row.deletion().into_iter().for_each(|deletion| builder.note_deletion(deletion));
        (stamped > 0).then(|| builder.note_value(row.stamp.timestamp, row.stamp.expiry, stamped));
        uniform
    }
}

fn pack_values(values: &[(ColumnId, &[u8])], lanes: &mut Vec<u8>, text: &mut Vec<u8>) {
    let mut counts = Vec::new();
    for column in values.iter().map(|(column, _)| column.0 as usize).filter(|&column| column < LANE_COLUMNS) {
        if counts.len() <= column {
            counts.resize(column + 1, 0);
        }
        counts[column] += 1;
    }
    let own: Vec<_> = (0..counts.len()).filter(|&column| counts[column] >= OWN_LANE_VALUES).collect();
    lanes.put_varint(own.len() as u64);

    let mut sorted = vec![Vec::with_capacity(values.len() - own.iter().map(|&column| counts[column]).sum::<usize>())];
    let mut lane_of = vec![0; counts.len()];
    for column in own {
        lanes.put_varint(column as u64);
        lane_of[column] = sorted.len();
        sorted.push(Vec::with_capacity(counts[column]));
    }
    for &(column, value) in values {
        sorted[lane_of.get(column.0 as usize).copied().unwrap_or(0)].push(value);
    }
    sorted.iter().for_each(|lane| strings::pack(lane, lanes, text));
}
