//! How a database is set up. Sizes are in bytes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cache_options::{Admission, Collection};
use crate::model::Seconds;

const MIB: usize = 1 << 20;

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncMode {
    /// After a group commit has synced the write: it survives a power cut.
    Group,
    /// After the write has reached the operating system: it survives the process. The log is synced this often.
    Periodic(Duration),
}

/// The settings of a [`Database`](crate::Database).
#[derive(Clone, Debug)]
pub struct Options {
    /// SSTables and the manifest: the slow, large device.
    pub data_dir: PathBuf,
    /// The commit log.
    pub log_dir: PathBuf,
    /// The schema catalogue. Unlike the cache, it must not be lost.
    pub catalogue_dir: PathBuf,
    /// The SSD tier of the row cache: the fast device.
    pub ssd_cache_dir: PathBuf,
    /// When a write is acknowledged.
    pub sync: SyncMode,
    /// The size at which the log starts a new segment.
    pub log_segment_size: usize,
    /// The largest mutation that is taken.
    pub max_mutation_size: usize,
    /// The budget for all memtables. Flushing starts at half of it, and writes wait at all of it. Half as much
    /// again is the budget for the blocks that reads, flushes and compactions hold.
    pub memtable_size: usize,
    /// The budget for the summaries, filters and index pages of SSTables.
    pub index_cache_size: usize,
    /// The budget for the RAM tier of the row cache. Zero turns the tier off.
    pub ram_cache_size: usize,
    /// The budget for the SSD tier of the row cache. Zero turns the tier off.
    pub ssd_cache_size: u64,
    /// When a row goes to the SSD tier, for the tables that do not say.
    pub admission: Admission,
    /// How the SSD tier frees a segment.
    pub collection: Collection,
    /// The most bytes that the SSD tier may write in a day.
    pub ssd_daily_writes: Option<u64>,
    /// The most bytes of fresh SSTables that may lie on the fast device, which then must not be lost. With zero, or
    /// beyond it, flushes go to the data directory.
    pub write_back_size: u64,
    /// The size of an SSTable block before compression. A wide partition is cut into pieces of about this size.
    pub block_size: usize,
    /// The most reads that are in flight on each device.
    pub read_threads: usize,
    /// Whether [`Database::auto_snapshot`](crate::Database::auto_snapshot) takes snapshots.
    pub auto_snapshot: bool,
    /// For how long automatic snapshots are kept; for ever if `None`.
    pub auto_snapshot_ttl: Option<Seconds>,
    /// Whether threads commit, flush, compact and read. Without them every call does its own work before it
    /// returns, and [`Database::step`](crate::Database::step) does the rest, so that a test is deterministic.
    pub background: bool,
}

impl Options {
    /// Modest defaults, with everything under `data_dir`.
    pub fn new(data_dir: impl AsRef<Path>) -> Self {
        let data_dir = data_dir.as_ref();
        Self {
            data_dir: data_dir.to_owned(),
            log_dir: data_dir.join("commitlog"),
            catalogue_dir: data_dir.join("catalogue"),
            ssd_cache_dir: data_dir.join("cache"),
            sync: SyncMode::Group,
            log_segment_size: 32 * MIB,
            max_mutation_size: 16 * MIB,
            memtable_size: 64 * MIB,
            index_cache_size: 32 * MIB,
            ram_cache_size: 64 * MIB,
            ssd_cache_size: 1 << 30,
            admission: Admission::default(),
            collection: Collection::default(),
            ssd_daily_writes: None,
            write_back_size: 0,
            block_size: 8 << 10,
            read_threads: 32,
            auto_snapshot: false,
            auto_snapshot_ttl: None,
            background: true,
        }
    }

    /// The bytes of writes that may wait for the committer. They are what the memtables can overshoot their budget by.
    pub(crate) fn queue_capacity(&self) -> usize {
        (self.memtable_size / 8).clamp(4 << 10, 8 * MIB)
    }

    /// Flushing starts at half the memtables' budget, so that writes have the other half meanwhile.
    #[inline]
    pub(crate) fn flush_threshold(&self) -> usize {
        self.memtable_size / 2
    }

    /// The size at which the commit log forces a flush. Overwrites and idle tables lengthen the log without filling
    /// memtables, and this bounds the time to recover.
    pub(crate) fn log_limit(&self) -> u64 {
        2 * (self.memtable_size + self.log_segment_size + self.queue_capacity()) as u64
    }

    /// The budget for the blocks that reads, flushes and compactions hold.
    pub(crate) fn read_memory_size(&self) -> usize {
        (self.memtable_size / 2).max(4 * MIB)
    }
}
