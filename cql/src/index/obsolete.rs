//! Decides which cells of an entry a search may delete, from what it has read of the entry's row since.

use terrace_storage::{Cell, ColumnId, Deletion, KeyRef, Life, Partition, Row, Seconds, Span, Timestamp};

use super::arrival_time::{ARRIVAL, MAX_DELAY, seconds};
use super::entry::{ENTRY, Entries};
use crate::schema::ColumnKind;

/// The most cells that are kept of an entry. Further ones matter only to cleanup, which can wait.
const MAX_CELLS: usize = 256;

/// One live entry, as a search found it.
pub(crate) struct FoundEntry {
    pub clustering: Vec<u8>,
    /// The entry's live cells, with the arrival cells last.
    cells: Vec<FoundCell>,
    /// The greatest timestamp of the cells that are not arrival cells, live or not.
    newest: Option<Timestamp>,
}

pub(crate) struct FoundCell {
    pub column: ColumnId,
    pub path: Vec<u8>,
    pub timestamp: Timestamp,
}

/// What the table holds where an entry points, live or deleted.
pub(crate) struct Target<'a> {
    pub entries: Entries<'a>,
    /// The partition of the index that the entry is in.
    pub term: &'a [u8],
    pub key: KeyRef<'a>,
    /// All that is stored of `seen`, and the head row.
    pub partition: Partition<'a>,
    pub seen: Span<'a>,
    /// The server's time.
    pub now: Seconds,
}

impl FoundEntry {
    /// `None` unless the entry is live.
    pub fn of(entry: &Row<'_>, now: Seconds) -> Option<Self> {
        let found =
            |cell: Cell<'_>| FoundCell { column: cell.column, path: cell.path.to_vec(), timestamp: cell.timestamp };
        let cells: Vec<_> = entry.live_cells(now).take(MAX_CELLS).map(found).collect();
        let newest = || entry.cells().filter(|cell| cell.column == ENTRY).map(|cell| cell.timestamp).max();
        (!cells.is_empty()).then(|| Self { clustering: entry.clustering().to_vec(), cells, newest: newest() })
    }

    /// The memory that the entry takes, with its position.
    pub fn bytes(&self) -> usize {
        let paths: usize = self.cells.iter().map(|cell| cell.path.len()).sum();
        2 * (size_of::<Self>() + self.clustering.len()) + self.cells.capacity() * size_of::<FoundCell>() + paths
    }

    /// The cells that can be deleted: no write that the table shows, now or later, depends on them.
    pub fn obsolete_cells(&self, target: &Target<'_>) -> Vec<&FoundCell> {
        let (written, arrived) = self.cells.split_at(self.cells.partition_point(|cell| cell.column != ARRIVAL));
        let mut obsolete: Vec<_> = written.iter().filter(|cell| target.has_lost(cell)).collect();
        if obsolete.len() == written.len() && !arrived.is_empty() && !target.may_need(&self.clustering) {
            // Deleting an arrival cell also shadows those of earlier writes that are still in flight. That is safe if
            // there can be no such write, or if one whose entry cell is shadowed is sure to be shadowed in the table
            // too.
            obsolete.extend(arrived.iter().filter(|cell| {
                let all_applied = seconds(cell.timestamp).saturating_add(MAX_DELAY);
                all_applied < target.now || self.newest.is_some_and(|newest| target.shadows_until(newest, all_applied))
            }));
        }
        obsolete
    }
}

impl Target<'_> {
    /// Whether the write that made this cell of an entry is shadowed or purged.
    fn has_lost(&self, entry: &FoundCell) -> bool {
        let (column, partition) = (self.entries.column, self.partition);
        let holds = |row: Row<'_>| match column.kind {
            ColumnKind::Clustering => row.marker().is_some() || row.cells().next().is_some(),
            _ => row.cells().any(|cell| {
                let lost_to_it = cell.timestamp > entry.timestamp || matches!(cell.life, Life::Deleted(_));
                cell.column == column.id && cell.path == entry.path && !lost_to_it
            }),
        };
        match column.kind {
            ColumnKind::PartitionKey => {
                partition.deletion().is_some_and(|deletion| deletion.timestamp >= entry.timestamp)
                    || (self.seen.is_all() && partition.is_empty())
            }
            _ => !self.rows().any(holds),
        }
    }

    /// False if no live value of the row needs the entry with this clustering key.
    fn may_need(&self, entry: &[u8]) -> bool {
        let needs_it = |row: Row<'_>| {
            let Ok(sources) = self.entries.sources(self.key.bytes, &row) else { return true };
            let mut live = sources.iter().filter(|source| source.cell.is_live(self.now));
            live.any(|source| {
                let (term, clustering) = self.entries.locate(source, self.key, row.clustering());
                term == self.term && clustering == entry
            })
        };
        (self.entries.column.kind == ColumnKind::PartitionKey && !self.seen.is_all()) || self.rows().any(needs_it)
    }

    /// Whether every write of the indexed column up to `timestamp` is shadowed, by something that no compaction will
    /// purge until after `deadline`.
    fn shadows_until(&self, timestamp: Timestamp, deadline: Seconds) -> bool {
        let (column, grace) = (self.entries.column, Seconds::from(self.entries.table.options.gc_grace_seconds));
        let lasts = |it: Deletion| it.timestamp >= timestamp && it.at.saturating_add(grace) >= deadline;
        let as_deletion = |cell: Cell<'_>| match cell.life {
            Life::Deleted(at) => Deletion { timestamp: cell.timestamp, at },
            // A value is sure to win only over older ones. The grace period of one that expires runs from its write.
            Life::Forever | Life::Until(_) => Deletion {
                timestamp: cell.timestamp.saturating_sub(1),
                at: cell.expiry().map_or(self.now, |expiry| expiry.at.saturating_sub(expiry.ttl.into())),
            },
        };
        let in_row = |row: Row<'_>| {
            let own = row.cells().filter(|cell| !column.is_primary_key() && cell.column == column.id);
            own.filter(|cell| cell.path.is_empty()).map(as_deletion).chain(row.deletion()).any(lasts)
        };
        let mut ranges = self.partition.range_tombstones().filter(|range| range.span.contains(self.seen.start));
        self.partition.deletion().is_some_and(lasts)
            || (!self.entries.points_to_partitions() && ranges.any(|range| lasts(range.deletion)))
            || (column.kind != ColumnKind::PartitionKey && self.rows().any(in_row))
    }

    /// The rows that the entry may stand for.
    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.partition.rows(if self.entries.column.kind == ColumnKind::Static { Span::HEAD } else { self.seen })
    }
}
