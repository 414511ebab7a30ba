//! Sorted runs: SSTables side by side, so that each row has one place in a run.
//!
//! An SSTable is a file clipped to a range of keys. Compaction clips what it has passed off its inputs, and an ingest
//! clips what it does not want. A file is freed when its last clip goes.
//!
//! A run is immutable, and an edit copies its list: about 3 ms for the 40,000 SSTables of 10 TB, once for each file that
//! compaction writes.

use std::sync::Arc;

use super::SsTableFile;
use super::stats::{Stats, Tombstones};
use crate::model::{KeyRange, KeyRef, Position, Seconds, Span, Timestamp};

/// Names a run. It is drawn from the same numbers as files are.
pub(crate) type RunId = u64;

#[derive(Clone)]
pub(crate) struct SsTable {
    pub file: Arc<SsTableFile>,
    /// Only the file's rows in this range belong to the table. It is not empty.
    pub range: KeyRange,
}

pub(crate) struct Run {
    pub id: RunId,
    /// The run that an unfinished compaction is moving this one's rows to.
    pub merging_into: Option<RunId>,
    /// In order, and disjoint.
    pub sstables: Vec<SsTable>,
    pub totals: Totals,
}

/// The sums of some SSTables. What a clipped one holds is estimated by its share of its file's tokens.
#[derive(Clone, Copy)]
pub(crate) struct Totals {
    pub files: usize,
    /// What the files take on disk, on both devices and on the fast one.
    pub disk_bytes: u64,
    pub fast_bytes: u64,
    pub largest_file: u64,
    /// How much of that lies within the clips.
    pub size: u64,
    pub partitions: u64,
    pub rows: u64,
    pub data_bytes: u64,
    pub saved_bytes: i64,
    pub tombstones: Tombstones,
    pub has_purgeable: bool,
    pub oldest: Timestamp,
    pub newest: Timestamp,
    /// When the last file was written.
    pub written_at: Seconds,
}

impl SsTable {
    /// All of a file.
    pub fn whole(file: Arc<SsTableFile>) -> Self {
        Self { range: file.info.range(), file }
    }

    /// The statistics of the whole file.
    pub fn stats(&self) -> &Stats {
        &self.file.info.stats
    }

    /// The part that lies within `range`, if any does.
    pub fn clipped(&self, range: &KeyRange) -> Option<Self> {
        Some(self.range.intersect(range))
            .filter(|it| !it.is_empty())
            .map(|range| Self { range, file: self.file.clone() })
    }

    /// About how many bytes of the file lie within the range.
    pub fn size(&self) -> u64 {
        (self.file.info.size as f64 * self.share()).ceil() as u64
    }

    fn share(&self) -> f64 {
        (self.range.tokens() / self.file.info.range().tokens()).min(1.0)
    }
}

impl Run {
    /// `None` if there are no SSTables.
    pub fn new(id: RunId, merging_into: Option<RunId>, sstables: Vec<SsTable>) -> Option<Arc<Self>> {
        (!sstables.is_empty()).then(|| Arc::new(Self { id, merging_into, totals: Totals::of(&sstables), sstables }))
    }

    /// The same SSTables, as the input of another compaction or of none.
    pub fn merged_into(&self, merging_into: Option<RunId>) -> Arc<Self> {
        Arc::new(Self { merging_into, sstables: self.sstables.clone(), ..*self })
    }

    pub fn size(&self) -> u64 {
        self.totals.size
    }

    /// The SSTables that end after a position.
    pub fn after(&self, position: &Position) -> &[SsTable] {
        &self.sstables[self.sstables.partition_point(|sstable| sstable.range.end <= *position)..]
    }

    /// The SSTables that have a part in `range`.
    pub fn overlapping(&self, range: &KeyRange) -> &[SsTable] {
        let after = self.after(&range.start);
        &after[..after.partition_point(|sstable| sstable.range.start < range.end)]
    }

    /// The parts of the SSTables that lie within `range`.
    pub fn clipped(&self, range: &KeyRange) -> Vec<SsTable> {
        self.overlapping(range).iter().filter_map(|sstable| sstable.clipped(range)).collect()
    }

    /// The parts of the SSTables that lie outside `range`.
    pub fn without(&self, range: &KeyRange) -> Vec<SsTable> {
        let mut kept = self.clipped(&KeyRange { end: range.start.clone(), ..KeyRange::ALL });
        kept.extend(self.clipped(&KeyRange { start: range.end.clone(), ..KeyRange::ALL }));
        kept
    }

    /// The SSTables whose ranges have a part of this partition: at most one, unless the partition is very large.
    #[inline]
    pub fn touching(&self, key: KeyRef<'_>) -> &[SsTable] {
        touching(&self.sstables, key)
    }
}

/// Those of some sorted SSTables that end after the start of this partition.
#[inline]
pub(super) fn reaching<'s>(sstables: &'s [SsTable], key: KeyRef<'_>) -> &'s [SsTable] {
    &sstables[sstables.partition_point(|sstable| sstable.range.end.cut_of(key).is_empty())..]
}

#[inline]
pub(super) fn touching<'s>(sstables: &'s [SsTable], key: KeyRef<'_>) -> &'s [SsTable] {
    let begins = |sstable: &SsTable| sstable.range.start.cut_of(key) != Span::ALL.end;
    match reaching(sstables, key) {
        [first, ..] if !begins(first) => &[],
        [first, ..] if first.range.end.cut_of(key) == Span::ALL.end => std::slice::from_ref(first),
        rest => &rest[..rest.partition_point(begins)],
    }
}

impl Totals {
    /// The clips of one file must be neighbours.
    pub fn of(sstables: &[SsTable]) -> Self {
        let mut totals = Self::default();
        for clips in sstables.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file)) {
            let (info, share) = (&clips[0].file.info, clips.iter().map(SsTable::share).sum::<f64>().min(1.0));
            let (stats, part) = (&info.stats, |count: u64| (count as f64 * share).ceil() as u64);
            let Tombstones { partitions, ranges, rows } = stats.tombstones;
            totals.add(&Self {
                files: 1,
                disk_bytes: info.size,
                fast_bytes: info.size * u64::from(info.id.is_fast),
                largest_file: info.size,
                size: part(info.size),
                partitions: part(stats.partitions),
                rows: part(stats.rows),
                data_bytes: part(stats.data_bytes),
                saved_bytes: (stats.saved_bytes as f64 * share) as i64,
                tombstones: Tombstones { partitions: part(partitions), ranges: part(ranges), rows: part(rows) },
                has_purgeable: stats.has_purgeable,
                oldest: stats.oldest,
                newest: stats.newest,
                written_at: stats.written_at,
            });
        }
        totals
    }

    pub fn of_runs<'a>(runs: impl IntoIterator<Item = &'a Arc<Run>>) -> Self {
        let mut totals = Self::default();
        runs.into_iter().for_each(|run| totals.add(&run.totals));
        totals
    }

    fn add(&mut self, other: &Self) {
        self.files += other.files;
        self.disk_bytes += other.disk_bytes;
        self.fast_bytes += other.fast_bytes;
        self.largest_file = self.largest_file.max(other.largest_file);
        self.size += other.size;
        self.partitions += other.partitions;
        self.rows += other.rows;
        self.data_bytes += other.data_bytes;
        self.saved_bytes += other.saved_bytes;
        self.tombstones.partitions += other.tombstones.partitions;
        self.tombstones.ranges += other.tombstones.ranges;
        self.tombstones.rows += other.tombstones.rows;
        self.has_purgeable |= other.has_purgeable;
        self.oldest = self.oldest.min(other.oldest);
        self.newest = self.newest.max(other.newest);
        self.written_at = self.written_at.max(other.written_at);
    }
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            files: 0,
            disk_bytes: 0,
            fast_bytes: 0,
            largest_file: 0,
            size: 0,
            partitions: 0,
            rows: 0,
            data_bytes: 0,
            saved_bytes: 0,
            tombstones: Tombstones::default(),
            has_purgeable: false,
            oldest: Timestamp::MAX,
            newest: Timestamp::MIN,
            written_at: Seconds::MIN,
        }
    }
}
