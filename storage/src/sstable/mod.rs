//! An immutable, sorted file of partitions.
//!
//! ```text
//! sstable = header (data block* index page)* summary footer
//! ```
//!
//! The `summary` stays in memory and locates the `index` pages. Those are held within a budget by the `index_cache`;
//! each locates some data blocks and has a `bloom` filter of their keys. So a point read costs one data read if the
//! file has the key, and seldom any if not. A `block` is compressed and checksummed. One of `data` holds whole
//! partitions, or pieces of wide ones, whose rows name their `columns` through the catalogue.

mod block;
mod bloom;
mod columns;
mod cursor;
mod data;
mod index;
mod index_cache;
mod large_blocks;
mod scrub;
mod stats;
mod summary;
mod writer;

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use block::Codec;
pub(crate) use cursor::{Purpose, SsTableCursor};
use index::{Page, Target};
pub(crate) use index_cache::IndexCache;
use index_cache::Slot;
use large_blocks::LargeBlocks;
pub(crate) use scrub::{Finding, scrub};
pub(crate) use stats::Stats;
use summary::Summary;
pub(crate) use writer::SsTableWriter;

use crate::catalogue::Catalogue;
use crate::env::{Access, Dir, File};
use crate::error::{AtPath, Result};
use crate::format::{self, HEADER_LEN};
use crate::metrics::Metrics;
use crate::model::{KeyRef, PartitionKey, TableId};

/// What all SSTables of a database share: directories, file numbers, the catalogue and the cache of index pages.
pub(crate) struct SsTableContext {
    /// The data directory.
    pub dir: Dir,
    /// Where write-back puts fresh SSTables, on the fast device.
    pub fast_dir: Option<Dir>,
    /// The number of the next new SSTable.
    pub next_file: AtomicU64,
    pub catalogue: Catalogue,
    pub pages: Arc<IndexCache>,
    pub metrics: Arc<Metrics>,
}

impl SsTableContext {
    /// The directory on the fast device, or the data directory.
    pub fn dir_of(&self, is_fast: bool) -> &Dir {
        self.fast_dir.as_ref().filter(|_| is_fast).unwrap_or(&self.dir)
    }
}

/// Which file an SSTable is. Numbers are unique across both devices.
#[derive(Clone, Copy)]
pub(crate) struct FileId {
    pub number: u64,
    /// Whether the file lies on the fast device.
    pub is_fast: bool,
}

pub(crate) struct SsTable {
    number: u64,
    is_fast: bool,
    size: u64,
    file: File,
    summary: Summary,
    /// A slot in the page cache for each index page.
    slots: Box<[Arc<Slot>]>,
    large_blocks: LargeBlocks,
    pages: Arc<IndexCache>,
    metrics: Arc<Metrics>,
}

impl SsTable {
    pub fn open(context: &SsTableContext, table: TableId, FileId { number, is_fast }: FileId) -> Result<Self> {
        let file = context.dir_of(is_fast).open(number, Access::ReadOnly)?;
        if format::SSTABLE.owner(&file, &file.read(0, HEADER_LEN)?)? != number {
            return Err(file.corrupt("it was written under another name"));
        }
        let size = file.size()?;
        let summary = Summary::read(&file, number, size, table, &context.catalogue)?;
        let slots = summary.pages.iter().map(|_| Arc::default()).collect();
        Ok(Self {
            number,
            is_fast,
            size,
            file,
            summary,
            slots,
            large_blocks: LargeBlocks::default(),
            pages: context.pages.clone(),
            metrics: context.metrics.clone(),
        })
    }

    pub fn id(&self) -> FileId {
        FileId { number: self.number, is_fast: self.is_fast }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The SSTable's size on disk.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn stats(&self) -> &Stats {
        &self.summary.stats
    }

    /// False if the SSTable certainly lacks the key. May read an index page.
    pub fn may_hold(&self, key: &PartitionKey, purpose: Purpose) -> Result<bool> {
        match self.summary.pages.find(Target::start_of(key.as_ref())) {
            Some(page) => Ok(self.page(page, purpose)?.filter.may_hold(key.token())),
            None => Ok(false),
        }
    }

    /// Whether what is in memory proves that it lacks the key.
    pub fn is_known_to_lack(&self, key: KeyRef<'_>) -> bool {
        let page = self.summary.pages.find(Target::start_of(key));
        page.is_none_or(|page| self.slots[page].peek(|page| !page.filter.may_hold(key.token)).unwrap_or(false))
    }

    /// Reads the SSTable's index pages while there is room for them, so that a new file does not start cold.
    pub fn warm_index(&self) -> Result<()> {
        (0..self.slots.len())
            .take_while(|_| self.pages.has_room())
            .try_for_each(|page| self.page(page, Purpose::Background).map(drop))
    }

    fn page(&self, index: usize, purpose: Purpose) -> Result<Arc<Page>> {
        if let Some(page) = self.slots[index].peek(Arc::clone) {
            return Ok(page);
        } else if purpose == Purpose::NonBlocking {
            return Err(ErrorKind::WouldBlock.into()).at(self.file.path());
        }
        let extent = self.summary.pages.extent(index);
        self.metrics.index_reads.increment(1);
        let bytes = block::read(&self.file, self.number, extent.clone())?;
        let page = Page::decode(&bytes, extent.start).ok_or_else(|| self.undecodable("index page", extent.start))?;
        Ok(self.pages.insert(&self.slots[index], page))
    }

    fn undecodable(&self, what: &str, offset: u64) -> crate::Error {
        self.file.corrupt(format!("the {what} at offset {offset} does not decode"))
    }
}

impl Drop for SsTable {
    fn drop(&mut self) {
        self.pages.release(&self.slots);
    }
}
