//! What a database reports of itself.

use std::collections::BTreeMap;

use super::components::Components;
use crate::cache::CacheStatus;
use crate::compaction::Task;
use crate::error::Error;
use crate::model::TableId;
use crate::tree::Tree;

/// The state of a database.
#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    /// The database's tables, by id. Each is the sum of its trees in all namespaces.
    pub tables: Vec<TableStatus>,
    /// Why writes are refused, if they are: a failure has stopped them, or a disk is full.
    pub stopped: Option<String>,
    /// What is wrong with each SSTable that compaction could not read.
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
    /// The compactions that are due and have not started.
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

impl TableStatus {
    pub(super) fn of(tree: &Tree) -> Self {
        let stats = || tree.sstables.iter().map(|sstable| sstable.stats());
        Self {
            id: tree.id,
            name: tree.options.name.clone(),
            sstables: tree.sstables.len(),
            sstable_bytes: tree.sstables.iter().map(|sstable| sstable.size()).sum(),
            write_back_bytes: tree.written_back_bytes(),
            memtable_bytes: tree.memtable_bytes(),
            partitions: stats().map(|stats| stats.partitions).sum(),
            data_bytes: stats().map(|stats| stats.data_bytes).sum(),
            catalogue_saved_bytes: stats().map(|stats| stats.saved_bytes).sum(),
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
        let sstables = version.sstables();
        let (snapshots, snapshot_bytes) = parts.snapshotter.store.usage(&version);
        let mut tables = BTreeMap::<TableId, TableStatus>::new();
        for part in
            version.trees.values().map(|tree| TableStatus { id: tree.id.without_namespace(), ..TableStatus::of(tree) })
        {
            tables.entry(part.id).and_modify(|table| table.add(&part)).or_insert(part);
        }
        Self {
            tables: tables.into_values().collect(),
            stopped: match parts.health.check().and_then(|()| parts.free_space.check()) {
                Err(Error::Stopped(cause)) => Some(cause.to_string()),
                result => result.err().map(|full| full.to_string()),
            },
            damaged: sstables
                .filter_map(|sstable| Some(parts.compactor.quarantine.damage(sstable.id().number)?.to_string()))
                .collect(),
            log_bytes: parts.log.size(),
            memtable_bytes: parts.versions.memtable_bytes(),
            catalogue_entries: parts.context.catalogue.len(),
            free_bytes: parts.context.dir.space().free,
            tasks: parts.compactor.writer.tasks.list(),
            pending_compactions: parts.compactor.pending_compactions(),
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
        metrics.index_bytes.set(parts.context.pages.size() as f64);
        metrics.read_memory.set(parts.read_memory.reserved() as f64);
        metrics.read_memory_limit.set(parts.read_memory.size() as f64);
        metrics.catalogue_entries.set(self.catalogue_entries as f64);
        metrics.catalogue_saved.set(total(|table| table.catalogue_saved_bytes as f64));
        metrics.data_bytes.set(total(|table| table.data_bytes as f64));
        metrics.write_back_bytes.set(total(|table| table.write_back_bytes as f64));
        parts.cache.report(&self.cache);
    }
}
