//! What a database reports of itself.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::components::Components;
use crate::cache::CacheStatus;
use crate::compaction::Task;
use crate::error::{Error, Result};
use crate::model::{ClusteringRange, TableId, Timestamp, Token};
use crate::sstable::{Run, SsTable};
use crate::tree::Tree;

/// The state of a database.
#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    /// The database's tables, by id. Each is the sum of its trees in all namespaces.
    pub tables: Vec<TableStatus>,
    /// Why writes are refused, if they are: a failure has stopped them, or a disk is full.
    pub stopped: Option<String>,
    /// What is wrong with each SSTable that could not be read.
    pub damaged: Vec<String>,
    /// The size of the commit log.
    pub log_bytes: u64,
    /// The memory that all memtables take.
    pub memtable_bytes: usize,
    /// Column sets in the catalogue.
    pub catalogue_entries: usize,
    /// Free space on the device of the data directory.
    pub free_bytes: u64,
    /// The flushes and compactions that are running.
    pub tasks: Vec<Task>,
    /// The compactions that are due or unfinished, and have no thread.
    pub pending_compactions: usize,
    /// How many snapshots there are.
    pub snapshots: usize,
    /// The disk space that removing them all would free.
    pub snapshot_bytes: u64,
    /// The row cache.
    pub cache: CacheStatus,
}

/// The state of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableStatus {
    /// The table's id.
    pub id: TableId,
    /// The table's name, from its options.
    pub name: String,
    /// How many SSTables the table has.
    pub sstables: usize,
    /// The size of the table's SSTables on disk.
    pub sstable_bytes: u64,
    /// How much of that lies on the fast device, and nowhere else.
    pub write_back_bytes: u64,
    /// The memory that the table's memtables take.
    pub memtable_bytes: usize,
    /// The partitions in its SSTables. One that is in several counts for each.
    pub partitions: u64,
    /// The size of the data in the table's SSTables before compression.
    pub data_bytes: u64,
    /// What naming the columns in each row would add to that.
    pub catalogue_saved_bytes: i64,
    /// Pieces of partitions and pages of scans that were read since the start.
    pub reads: u64,
    /// Updates of partitions since the start, those that were replayed included.
    pub writes: u64,
}

/// What one SSTable holds. Its counts are of its whole file.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SsTableStatus {
    /// The SSTable's file.
    pub path: PathBuf,
    /// The file's format version.
    pub version: u32,
    /// The file's size.
    pub bytes: u64,
    /// Names the sorted run that the SSTable is in.
    pub run: u64,
    /// The tokens within which the file's rows belong to the table.
    pub tokens: RangeInclusive<Token>,
    /// All rows but head rows lie within this, and all range tombstones.
    pub clustering: ClusteringRange,
    /// The least timestamp of a value, and the greatest of anything.
    pub timestamps: (Timestamp, Timestamp),
    /// How many partitions it has.
    pub partitions: u64,
    /// How many rows it has.
    pub rows: u64,
    /// How many partitions, ranges and rows it has tombstones for.
    pub tombstones: [u64; 3],
    /// The keys of its largest partitions, cut to 256 bytes, and their sizes before compression.
    pub largest_partitions: Vec<(Box<[u8]>, u64)>,
}

impl SsTableStatus {
    pub(super) fn of(run: &Run, SsTable { file, range }: &SsTable) -> Result<Self> {
        let (info, stats) = (&file.info, &file.info.stats);
        Ok(Self {
            path: file.path(),
            version: info.header.version,
            bytes: info.size,
            run: run.id,
            tokens: range.start.token()..=range.end.token(),
            clustering: stats.clustering.clone(),
            timestamps: (stats.oldest, stats.newest),
            partitions: stats.partitions,
            rows: stats.rows,
            tombstones: [stats.tombstones.partitions, stats.tombstones.ranges, stats.tombstones.rows],
            largest_partitions: file.largest_partitions()?.0,
        })
    }
}

impl TableStatus {
    pub(super) fn of(tree: &Tree) -> Self {
        let totals = tree.totals();
        Self {
            id: tree.id,
            name: tree.options.name.clone(),
            sstables: totals.files,
            sstable_bytes: totals.disk_bytes,
            write_back_bytes: totals.fast_bytes,
            memtable_bytes: tree.memtable_bytes(),
            partitions: totals.partitions,
            data_bytes: totals.data_bytes,
            catalogue_saved_bytes: totals.saved_bytes,
            reads: tree.counters.reads(),
            writes: tree.counters.writes(),
        }
    }

    fn add(&mut self, part: &Self) {
        self.sstables += part.sstables;
        self.sstable_bytes += part.sstable_bytes;
        self.write_back_bytes += part.write_back_bytes;
        self.memtable_bytes += part.memtable_bytes;
        self.partitions += part.partitions;
        self.data_bytes += part.data_bytes;
        self.catalogue_saved_bytes += part.catalogue_saved_bytes;
        self.reads += part.reads;
        self.writes += part.writes;
    }
}

impl Status {
    pub(super) fn of(parts: &Components) -> Self {
        let version = parts.versions.version();
        let (snapshots, snapshot_bytes) = parts.snapshotter.store.usage(&version);
        let mut tables = BTreeMap::<TableId, TableStatus>::new();
        for part in version.trees().map(|tree| TableStatus { id: tree.id.without_namespace(), ..TableStatus::of(tree) })
        {
            tables.entry(part.id).and_modify(|table| table.add(&part)).or_insert(part);
        }
        Self {
            tables: tables.into_values().collect(),
            stopped: match parts.health.check().and_then(|()| parts.free_space.check()) {
                Err(Error::Stopped(cause)) => Some(cause.to_string()),
                result => result.err().map(|full| full.to_string()),
            },
            damaged: parts.compactor.scheduler.damage().iter().map(Error::to_string).collect(),
            log_bytes: parts.log.size(),
            memtable_bytes: parts.versions.memtable_bytes(),
            catalogue_entries: parts.context.catalogue.len(),
            free_bytes: parts.context.dir.space().free,
            tasks: parts.compactor.writer.tasks.list().into_iter().map(|status| status.task).collect(),
            pending_compactions: parts.compactor.scheduler.pending(),
            snapshots,
            snapshot_bytes,
            cache: parts.cache.status(),
        }
    }

    /// Brings the gauges, and the counts of the row cache, up to date.
    pub(super) fn report(&self, parts: &Components) {
        let metrics = &parts.metrics;
        let total = |of: fn(&TableStatus) -> f64| self.tables.iter().map(of).fold(0.0, |sum, part| sum + part);
        metrics.writes_stopped.set(u8::from(self.stopped.is_some()));
        metrics.damaged_sstables.set(self.damaged.len() as f64);
        metrics.disk_free.set(self.free_bytes as f64);
        metrics.disk_size.set(parts.context.dir.space().total as f64);
        metrics.pending_compactions.set(self.pending_compactions as f64);
        metrics.running_compactions.set(self.tasks.iter().filter(|task| task.kind == "compaction").count() as f64);
        metrics.snapshots.set(self.snapshots as f64);
        metrics.snapshot_bytes.set(self.snapshot_bytes as f64);
        metrics.log_bytes.set(self.log_bytes as f64);
        metrics.memtable_bytes.set(self.memtable_bytes as f64);
        metrics.sstables.set(total(|table| table.sstables as f64));
        metrics.sstable_bytes.set(total(|table| table.sstable_bytes as f64));
        metrics.index_bytes.set(parts.context.index_cache.size() as f64);
        let blocks = parts.context.block_cache.usage();
        metrics.block_cache_bytes.set(blocks.bytes as f64);
        metrics.block_cache_hits.absolute(blocks.hits);
        metrics.block_cache_misses.absolute(blocks.misses);
        metrics.index_ssd_bytes.set(parts.context.index_copies.bytes() as f64);
        metrics.attached_bytes.set(parts.context.files.attached_bytes() as f64);
        metrics.open_sstables.set(parts.context.index_cache.open_files() as f64);
        metrics.sorted_runs.set(parts.versions.version().trees().map(|tree| tree.runs.len()).max().unwrap_or(0) as f64);
        let gauges = [&metrics.memory_pressure, &metrics.log_pressure, &metrics.disk_pressure];
        gauges.into_iter().zip(parts.pipeline.pressures()).for_each(|(gauge, pressure)| gauge.set(pressure));
        metrics.run_pressure.set(parts.pipeline.throttle.greatest_backlog());
        metrics.read_memory.set(parts.read_memory.reserved() as f64);
        metrics.read_memory_limit.set(parts.read_memory.size() as f64);
        metrics.catalogue_entries.set(self.catalogue_entries as f64);
        metrics.catalogue_saved.set(total(|table| table.catalogue_saved_bytes as f64));
        metrics.data_bytes.set(total(|table| table.data_bytes as f64));
        metrics.write_back_bytes.set(total(|table| table.write_back_bytes as f64));
        parts.cache.report(&self.cache);
    }
}
