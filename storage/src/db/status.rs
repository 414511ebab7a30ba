//! What a database reports of itself.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::version::Tree;
use super::{Database, Task};
use crate::cache::CacheStatus;
use crate::command::TableOptions;
use crate::error::Error;
use crate::model::TableId;

/// The state of a database.
#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    /// Its tables, by id. Each is the sum of its trees in all areas.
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
    /// The room that removing them all would free.
    pub snapshot_bytes: u64,
    /// The row cache.
    pub cache: CacheStatus,
}

/// The state of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableStatus {
    /// Its id.
    pub id: TableId,
    /// Its name, from its options.
    pub name: String,
    /// How many SSTables it has.
    pub sstables: usize,
    /// Their size on disk.
    pub sstable_bytes: u64,
    /// How much of that lies on the fast device, and nowhere else.
    pub write_back_bytes: u64,
    /// The memory that its memtables take.
    pub memtable_bytes: usize,
    /// The partitions in its SSTables. One that is in several counts for each.
    pub partitions: u64,
    /// The size of its SSTables' data before compression.
    pub data_bytes: u64,
    /// What naming the columns in each row would add to that.
    pub catalogue_saved_bytes: i64,
    /// Pieces of partitions and pages of scans that were read since the start.
    pub reads: u64,
    /// Updates of partitions since the start, those that were replayed included.
    pub writes: u64,
}

impl TableStatus {
    fn of(tree: &Tree) -> Self {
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
            reads: tree.traffic.reads(),
            writes: tree.traffic.writes(),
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

impl Database {
    /// The size of all SSTables.
    pub fn sstable_bytes(&self) -> u64 {
        self.shared().forest.version().sstables().map(|it| it.size()).sum()
    }

    /// The size of the device that has the data directory.
    pub fn disk_size(&self) -> u64 {
        self.shared().shelf.dir.space().total
    }

    /// Whether a table, or its tree in an area, exists.
    #[inline]
    pub fn has_table(&self, table: TableId) -> bool {
        self.shared().forest.version().trees.contains_key(&table)
    }

    /// The options of a table, if it exists.
    pub fn table_options(&self, table: TableId) -> Option<TableOptions> {
        self.shared().forest.version().trees.get(&table).map(|tree| TableOptions::clone(&tree.options))
    }

    /// The ids of all tables, and of their trees in areas.
    pub fn tables(&self) -> Vec<TableId> {
        self.shared().forest.version().trees.keys().copied().collect()
    }

    /// The state of one tree, if it exists.
    pub fn table_status(&self, table: TableId) -> Option<TableStatus> {
        self.shared().forest.version().trees.get(&table).map(|tree| TableStatus::of(tree))
    }

    /// The state of the database.
    pub fn status(&self) -> Status {
        let shared = self.shared();
        let version = shared.forest.version();
        let sstables = version.sstables();
        let (snapshots, snapshot_bytes) = shared.album.usage(&version);
        let mut tables = BTreeMap::<TableId, TableStatus>::new();
        for part in version.trees.values().map(|tree| TableStatus { id: tree.id.whole(), ..TableStatus::of(tree) }) {
            tables.entry(part.id).and_modify(|table| table.add(&part)).or_insert(part);
        }
        Status {
            tables: tables.into_values().collect(),
            stopped: match shared.health.check().and_then(|()| shared.check_room()) {
                Err(Error::Stopped(cause)) => Some(cause.to_string()),
                result => result.err().map(|full| full.to_string()),
            },
            damaged: sstables
                .filter_map(|sstable| Some(shared.health.damage(sstable.id().number)?.to_string()))
                .collect(),
            log_bytes: shared.log_bytes.load(Relaxed),
            memtable_bytes: shared.forest.memtable_bytes(),
            catalogue_entries: shared.shelf.catalogue.len(),
            free_bytes: shared.shelf.dir.space().free,
            tasks: shared.tasks.list(),
            pending_compactions: shared.pending_compactions(),
            snapshots,
            snapshot_bytes,
            cache: shared.cache.status(),
        }
    }

    /// Brings the gauges, and the counts of the row cache, up to date. Call it before metrics are rendered.
    pub fn report_gauges(&self) -> Status {
        let (status, metrics) = (self.status(), &self.shared().metrics);
        let total = |of: fn(&TableStatus) -> f64| status.tables.iter().map(of).fold(0.0, |sum, part| sum + part);
        metrics.writes_stopped.set(u8::from(status.stopped.is_some()));
        metrics.damaged_sstables.set(status.damaged.len() as f64);
        metrics.disk_free.set(status.free_bytes as f64);
        metrics.disk_size.set(self.disk_size() as f64);
        metrics.pending_compactions.set(status.pending_compactions as f64);
        metrics.running_compactions.set(status.tasks.iter().filter(|task| task.kind == "compaction").count() as f64);
        metrics.snapshots.set(status.snapshots as f64);
        metrics.snapshot_bytes.set(status.snapshot_bytes as f64);
        metrics.log_bytes.set(status.log_bytes as f64);
        metrics.memtable_bytes.set(status.memtable_bytes as f64);
        metrics.sstables.set(total(|table| table.sstables as f64));
        metrics.sstable_bytes.set(total(|table| table.sstable_bytes as f64));
        metrics.index_bytes.set(self.shared().shelf.pages.size() as f64);
        metrics.read_memory.set(self.shared().read_memory.reserved() as f64);
        metrics.read_memory_limit.set(self.shared().read_memory.size() as f64);
        metrics.catalogue_entries.set(status.catalogue_entries as f64);
        metrics.catalogue_saved.set(total(|table| table.catalogue_saved_bytes as f64));
        metrics.data_bytes.set(total(|table| table.data_bytes as f64));
        metrics.write_back_bytes.set(total(|table| table.write_back_bytes as f64));
        self.shared().cache.report(&status.cache);
        status
    }
}
