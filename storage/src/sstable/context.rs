//! What all SSTables of a database share, and the removal of their files.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{BlockCache, FileInfo, IndexCache, IndexCopies};
use crate::catalogue::Catalogue;
use crate::env::{Dir, Env};
use crate::io_scheduler::IoScheduler;
use crate::metrics::Metrics;
use crate::model::TableId;

/// As many as one step of a compaction usually frees.
const REMOVED_AT_ONCE: usize = 32;

/// Which file an SSTable is. Numbers are unique across both devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileId {
    pub number: u64,
    /// Whether the file lies on the fast device.
    pub is_fast: bool,
}

pub(crate) struct SsTableContext {
    /// The data directory.
    pub dir: Dir,
    /// Where write-back puts fresh SSTables, on the fast device.
    pub fast_dir: Option<Dir>,
    /// The next number for a file or a run.
    pub next_file: AtomicU64,
    pub catalogue: Catalogue,
    pub block_cache: Arc<BlockCache>,
    pub index_cache: IndexCache,
    pub index_copies: IndexCopies,
    pub io: IoScheduler,
    pub files: LiveFiles,
    pub env: Env,
    pub metrics: Arc<Metrics>,
}

/// Totals of the files that are in memory, and what is left to do for those that have gone.
#[derive(Default)]
pub(crate) struct LiveFiles {
    count: AtomicU64,
    bytes: AtomicU64,
    fast_bytes: AtomicU64,
    index_bytes: AtomicU64,
    attached_bytes: AtomicU64,
    damaged_attachments: AtomicU64,
    /// Whether a background thread removes files. The last holder of one may be a thread that serves connections.
    defers_removal: bool,
    obsolete: Mutex<Vec<FileId>>,
    /// The tables that may have unused column sets.
    released: Mutex<BTreeSet<TableId>>,
}

impl LiveFiles {
    pub fn new(defers_removal: bool) -> Self {
        Self { defers_removal, ..Self::default() }
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The size of those on the fast device.
    pub fn fast_bytes(&self) -> u64 {
        self.fast_bytes.load(Relaxed)
    }

    /// The size on disk of their filters, index pages, attachments and summaries.
    pub fn index_bytes(&self) -> u64 {
        self.index_bytes.load(Relaxed)
    }

    /// The size on disk of their parts of secondary indexes.
    pub fn attached_bytes(&self) -> u64 {
        self.attached_bytes.load(Relaxed)
    }

    /// Rises whenever a read finds such a part damaged.
    pub fn damaged_attachments(&self) -> u64 {
        self.damaged_attachments.load(Relaxed)
    }

    pub(super) fn count_damaged_attachment(&self) {
        self.damaged_attachments.fetch_add(1, Relaxed);
    }

    /// Has the next checkpoint look for unused column sets in these tables.
    pub fn release(&self, tables: impl IntoIterator<Item = TableId>) {
        self.released.lock().extend(tables);
    }

    /// The tables that have lost a file since the last call.
    pub fn take_released(&self) -> BTreeSet<TableId> {
        std::mem::take(&mut self.released.lock())
    }

    pub(super) fn add(&self, info: &FileInfo) {
        self.shares_of(info).for_each(|(total, share)| _ = total.fetch_add(share, Relaxed));
    }

    pub(super) fn subtract(&self, table: TableId, info: &FileInfo) {
        self.shares_of(info).for_each(|(total, share)| _ = total.fetch_sub(share, Relaxed));
        self.release([table]);
    }

    fn shares_of(&self, info: &FileInfo) -> impl Iterator<Item = (&AtomicU64, u64)> {
        let totals = [&self.count, &self.bytes, &self.fast_bytes, &self.index_bytes, &self.attached_bytes];
        let fast = info.size * u64::from(info.id.is_fast);
        totals.into_iter().zip([1, info.size, fast, info.size - info.index_start, info.attachment.size()])
    }
}

impl SsTableContext {
    /// The directory on the fast device, or the data directory.
    pub fn dir_of(&self, is_fast: bool) -> &Dir {
        self.fast_dir.as_ref().filter(|_| is_fast).unwrap_or(&self.dir)
    }

    pub fn new_number(&self) -> u64 {
        self.next_file.fetch_add(1, Relaxed)
    }

    /// The owner of a new file. Its checksums are bound to this, which stays the same wherever the file travels.
    pub(super) fn new_identity(&self, number: u64) -> u64 {
        xxh3_64_with_seed(&[number.to_le_bytes(), self.env.clock.now().to_le_bytes()].concat(), self.env.seed)
    }

    /// Has a file removed that neither the manifest nor any reader has.
    pub fn discard(&self, id: FileId) {
        self.files.obsolete.lock().push(id);
        if !self.files.defers_removal {
            self.remove_some_obsolete();
        }
    }

    /// Removes the files that were discarded last, and returns whether others are left. Those of a large table take
    /// minutes, and a background thread sees to them. Blocks.
    pub fn remove_some_obsolete(&self) -> bool {
        let next = || self.files.obsolete.lock().pop();
        for id in std::iter::from_fn(next).take(REMOVED_AT_ONCE) {
            self.index_copies.remove(id.number);
            self.dir_of(id.is_fast).discard(id.number);
        }
        !self.files.obsolete.lock().is_empty()
    }
}
