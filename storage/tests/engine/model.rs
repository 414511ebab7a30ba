//! The simplest thing that behaves like a partition: a list of every edit, looked through in full on each read.
//! It shares no logic with the engine.

use std::collections::BTreeMap;

use terrace_storage::*;

#[derive(Clone, Debug)]
pub enum Edit {
    DeletePartition(Deletion),
    DeleteRange(Vec<u8>, Vec<u8>, Deletion),
    DeleteRow(Vec<u8>, Deletion),
    Mark(Vec<u8>, Marker),
    Cell { row: Vec<u8>, column: u32, path: Vec<u8>, timestamp: Timestamp, life: Life, value: Vec<u8> },
}

/// What a reader sees of a row: the timestamp of its marker, and each cell's timestamp and value.
pub type Seen = (Option<Timestamp>, BTreeMap<(u32, Vec<u8>), (Timestamp, Vec<u8>)>);
pub type SeenRows = BTreeMap<Vec<u8>, Seen>;

impl Edit {
    pub fn add_to(&self, partition: &mut PartitionBuilder) {
        match self {
            Self::DeletePartition(deletion) => partition.delete(*deletion),
            Self::DeleteRange(start, end, deletion) => partition.delete_range(Span { start, end }, *deletion),
            Self::DeleteRow(row, deletion) => _ = partition.row(row).delete(*deletion),
            Self::Mark(row, marker) => _ = partition.row(row).mark(*marker),
            Self::Cell { row, column, path, timestamp, life, value } => {
                partition.row(row).cell(Cell {
                    column: ColumnId(*column),
                    path,
                    timestamp: *timestamp,
                    life: *life,
                    value,
                });
            }
        }
    }

    /// Up to which timestamp it deletes what is in a row and, if one is given, in the elements of a column.
    fn deletes(&self, clustering: &[u8], elements_of: Option<u32>) -> Option<Timestamp> {
        match self {
            Self::DeletePartition(deletion) => Some(deletion.timestamp),
            Self::DeleteRange(start, end, deletion)
                if !clustering.is_empty() && **start <= *clustering && *clustering < **end =>
            {
                Some(deletion.timestamp)
            }
            Self::DeleteRow(row, deletion) if row == clustering => Some(deletion.timestamp),
            Self::Cell { row, column, path, timestamp, life: Life::Deleted(_), .. }
                if row == clustering && Some(*column) == elements_of && path.is_empty() =>
            {
                Some(*timestamp)
            }
            _ => None,
        }
    }
}

/// The live rows that these edits leave.
pub fn expected(edits: &[Edit], now: Seconds) -> SeenRows {
    // At equal timestamps a tombstone wins, then an expiring value, the later end first; then the greater value.
    let strength = |life: Life| match life {
        Life::Forever => (0, 0, 0),
        Life::Until(expiry) => (1, expiry.at, -i64::from(expiry.ttl)),
        Life::Deleted(_) => (2, 0, 0),
    };
    let mut winners = BTreeMap::new();
    for edit in edits {
        let (place, version) = match edit {
            Edit::Mark(row, marker) => ((row, None), (marker.timestamp, strength(marker.expiry.into()), &[][..])),
            Edit::Cell { row, column, path, timestamp, life, value } => {
                ((row, Some((*column, path))), (*timestamp, strength(*life), &value[..]))
            }
            _ => continue,
        };
        let winner = winners.entry(place).or_insert(version);
        *winner = version.max(*winner);
    }

    let mut rows = SeenRows::new();
    for ((row, cell), (timestamp, (kind, ends, _), value)) in winners {
        let is_deleted = edits.iter().any(|edit| edit.deletes(row, cell.map(|(column, _)| column)) >= Some(timestamp));
        if !is_deleted && (kind == 0 || kind == 1 && now < ends) {
            let seen = rows.entry(row.clone()).or_default();
            match cell {
                Some((column, path)) => _ = seen.1.insert((column, path.clone()), (timestamp, value.to_vec())),
                None => seen.0 = Some(timestamp),
            }
        }
    }
    rows
}

/// The live rows of what the engine returned.
pub fn observed(rows: Rows<'_>, now: Seconds) -> SeenRows {
    let see = |row: Row<'_>| {
        let cells = row.live_cells(now).map(|c| ((c.column.0, c.path.to_vec()), (c.timestamp, c.value.to_vec())));
        let marker = row.marker().filter(|marker| marker.is_live(now)).map(|marker| marker.timestamp);
        (row.clustering().to_vec(), (marker, cells.collect()))
    };
    rows.filter(|row| row.is_live(now)).map(see).collect()
}

/// Edits that make what the engine returned, dead or alive.
pub fn edits_of(partition: Partition<'_>) -> Vec<Edit> {
    let ranges =
        partition.range_tombstones().map(|it| Edit::DeleteRange(it.span.start.into(), it.span.end.into(), it.deletion));
    let mut edits: Vec<_> = ranges.chain(partition.deletion().map(Edit::DeletePartition)).collect();
    for stored in partition.rows(Span::ALL) {
        let row = || stored.clustering().to_vec();
        edits.extend(stored.deletion().map(|deletion| Edit::DeleteRow(row(), deletion)));
        edits.extend(stored.marker().map(|marker| Edit::Mark(row(), marker)));
        edits.extend(stored.cells().map(|Cell { column, path, timestamp, life, value }| Edit::Cell {
            row: row(),
            column: column.0,
            path: path.into(),
            timestamp,
            life,
            value: value.into(),
        }));
    }
    edits
}
