//! Walks an SSTable. It reads one block at first, and twice as much each time that it reads on from there.
//!
//! The cursor's buffers are charged to a reservation before they are filled. It can stand on a large block without
//! holding it, and then reads the block only when its rows are wanted.

use std::ops::Range;
use std::sync::Arc;

use super::data::Entries;
use super::index::{Page, Target};
use super::large_blocks::{BlockKeys, LARGE_BLOCK};
use super::{SsTable, block};
use crate::cursor::{Cursor, WantedRange};
use crate::error::{Error, Result};
use crate::memory_budget::{Charge, Reservation};
use crate::model::{ClusteringRange, KeyRef, Partition, PartitionKey, Span};

/// Less does not speed up the short scans of YCSB's workload E.
const MAX_READ_AHEAD: u64 = 256 << 10;

/// Why an SSTable is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Query,
    /// A query that fails rather than wait for the device.
    NonBlocking,
    /// Compaction, or refilling the cache.
    Background,
}

pub(crate) struct SsTableCursor<'a> {
    table: &'a SsTable,
    purpose: Purpose,
    /// The index of the page at hand, and that of the block within it.
    position: Option<(usize, Arc<Page>, usize)>,
    /// Bytes of the file as they were read, and where they lie.
    sealed: Vec<u8>,
    sealed_at: Range<u64>,
    text: Vec<u8>,
    /// Empty while the cursor is on a large block that it does not hold.
    block: Entries,
    /// The keys of the block at hand, if it is large.
    large: Option<Arc<BlockKeys>>,
    /// In place of a block that it does not hold, an empty piece that covers this.
    gap: Option<ClusteringRange>,
    /// For `sealed`, `text` and `block`.
    charge: Charge<'a>,
    /// The entry at hand, and its key.
    entry: usize,
    key: Option<PartitionKey>,
}

impl<'a> SsTableCursor<'a> {
    pub(super) fn new(table: &'a SsTable, purpose: Purpose, memory: &'a Reservation) -> Self {
        let (sealed, text, block, large, gap) = Default::default();
        let charge = memory.charge();
        Self {
            table,
            purpose,
            position: None,
            sealed,
            sealed_at: 0..0,
            text,
            block,
            large,
            gap,
            charge,
            entry: 0,
            key: None,
        }
    }

    /// On the first partition at or after `from`.
    pub fn seek(table: &'a SsTable, from: &PartitionKey, purpose: Purpose, memory: &'a Reservation) -> Result<Self> {
        let mut cursor = Self::new(table, purpose, memory);
        cursor.move_to(from)?;
        cursor.release();
        Ok(cursor)
    }

    /// On the partition with this key, if there is one, and on the piece in which `want` begins.
    pub fn find(
        table: &'a SsTable,
        key: &PartitionKey,
        want: WantedRange<'_>,
        purpose: Purpose,
        memory: &'a Reservation,
    ) -> Result<Option<Self>> {
        if !table.may_hold(key, purpose)? {
            return Ok(None);
        }
        let mut cursor = Self::new(table, purpose, memory);
        cursor.key = Some(key.clone());
        let is_found = cursor.find_piece(key, want)?;
        cursor.release();
        Ok(is_found.then_some(cursor))
    }

    /// All the entries of one block of the page with this index.
    pub(super) fn whole_block(&mut self, index: usize, page: &Arc<Page>, block: usize) -> Result<&Entries> {
        self.fetch(index, page.clone(), block)?;
        self.hold().map(|()| &self.block)
    }

    fn move_to(&mut self, from: &PartitionKey) -> Result<()> {
        self.key = None;
        if self.locate(Target::start_of(from.as_ref()))? {
            self.enter(0)?;
            while self.key.as_ref().is_some_and(|key| key < from) {
                self.next_entry()?;
            }
        } else {
            self.free();
        }
        Ok(())
    }

    fn find_piece(&mut self, key: &PartitionKey, want: WantedRange<'_>) -> Result<bool> {
        let clustering = if want.reversed { want.span.end } else { want.span.start };
        if !self.locate(Target { key: key.as_ref(), clustering, before: want.reversed })? {
            return Ok(false);
        }
        let found = match &self.large {
            Some(large) => (large.key == *key).then_some(0),
            None => (0..self.block.len()).find(|&entry| self.block.key(entry) == key.bytes()),
        };
        self.entry = found.unwrap_or(0);
        Ok(found.is_some())
    }

    fn next_entry(&mut self) -> Result<()> {
        if self.entry + 1 < self.block.len() {
            return self.enter(self.entry + 1);
        }
        match &self.position {
            Some((index, page, block)) if block + 1 < page.blocks.len() => {
                self.fetch(*index, page.clone(), block + 1)?
            }
            Some((index, ..)) if index + 1 < self.table.slots.len() => {
                self.fetch(index + 1, self.table.page(index + 1, self.purpose)?, 0)?;
            }
            _ => {
                self.key = None;
                self.free();
                return Ok(());
            }
        }
        self.enter(0)
    }

    /// A key out of order would send a scan round in circles.
    fn enter(&mut self, entry: usize) -> Result<()> {
        let key = self.large.as_ref().map(|large| large.key.clone());
        let key = key.or_else(|| Some(KeyRef::new(self.block.key(entry)).into()));
        if key < self.key {
            return Err(self.undecodable());
        }
        (self.entry, self.key) = (entry, key);
        Ok(())
    }

    /// Fetches the block that the index gives for `target`. False if that lies beyond the last.
    fn locate(&mut self, target: Target<'_>) -> Result<bool> {
        let Some(index) = self.table.summary.pages.find(target) else { return Ok(false) };
        let page = match &self.position {
            Some((at_hand, page, _)) if *at_hand == index => page.clone(),
            _ => self.table.page(index, self.purpose)?,
        };
        let Some(block) = page.blocks.find(target) else { return Ok(false) };
        self.fetch(index, page, block).map(|()| true)
    }

    /// Moves to a block. It is read, unless it is large and its keys are known.
    fn fetch(&mut self, index: usize, page: Arc<Page>, block: usize) -> Result<()> {
        if self.large.is_some() {
            self.free();
        }
        self.block.clear();
        (self.large, self.gap) = (self.table.large_blocks.get(page.blocks.extent(block).start), None);
        self.position = Some((index, page, block));
        if self.large.is_some() { Ok(()) } else { self.hold() }
    }

    /// Reads and decodes the block at hand, unless it is held.
    fn hold(&mut self) -> Result<()> {
        let Some((_, page, block)) = self.position.as_ref().filter(|_| self.block.len() == 0) else { return Ok(()) };
        let extent = page.blocks.extent(*block);
        self.read(&extent)?;
        let sealed =
            &self.sealed[(extent.start - self.sealed_at.start) as usize..][..(extent.end - extent.start) as usize];
        let checked = block::check(sealed, &self.table.file, (self.table.number, extent.start))?;
        let text = self.text.capacity().max(checked.scratch_len());
        let entries = self.block.capacity().max(Entries::unpacked_size(checked.lanes));
        self.charge.resize(self.sealed.capacity() + text + entries)?;
        let contents = checked.decompress(&mut self.text)?;
        self.block.unpack(contents.lanes, contents.text, &self.table.summary.sets).ok_or_else(|| self.undecodable())?;

        (self.large, self.gap) = (BlockKeys::of(&self.block).map(Arc::new), None);
        if let Some(large) = &self.large {
            self.table.large_blocks.insert(extent.start, large);
            self.free_scratch();
        }
        self.charge.resize(self.capacity())
    }

    /// Makes `sealed` hold these bytes of the file.
    fn read(&mut self, extent: &Range<u64>) -> Result<()> {
        if extent.start >= self.sealed_at.start && extent.end <= self.sealed_at.end {
            return Ok(());
        }
        let reading_on =
            !self.sealed_at.is_empty() && extent.start >= self.sealed_at.start && !self.charge.is_memory_short();
        let ahead = if reading_on { MAX_READ_AHEAD.min(2 * self.sealed.len() as u64) } else { 0 };
        let end = extent.end.max(self.table.size.min(extent.start + ahead));
        let len = (end - extent.start) as usize;
        self.charge.resize(self.capacity() + len.saturating_sub(self.sealed.capacity()))?;
        self.sealed.reserve_exact(len.saturating_sub(self.sealed.len()));
        self.sealed.resize(len, 0);
        match self.purpose {
            Purpose::NonBlocking => self.table.file.read_at_once(&mut self.sealed, extent.start)?,
            Purpose::Query | Purpose::Background => self.table.file.read_at(&mut self.sealed, extent.start)?,
        }
        self.table.metrics.sstable_reads.increment((self.purpose != Purpose::Background).into());
        self.sealed_at = extent.start..end;
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.sealed.capacity() + self.text.capacity() + self.block.capacity()
    }

    /// Frees what the decoded block was made from. What was read ahead stays, while there is room for it.
    fn free_scratch(&mut self) {
        self.text = Vec::new();
        let len = self.sealed.capacity();
        if len as u64 > MAX_READ_AHEAD || (len > LARGE_BLOCK && self.charge.is_memory_short()) {
            (self.sealed, self.sealed_at) = (Vec::new(), 0..0);
        }
    }

    /// Frees the decoded block too.
    fn free(&mut self) {
        self.free_scratch();
        self.block = Entries::default();
        self.charge.shrink_to(self.capacity());
    }

    /// The span that the entry at hand covers.
    fn cover(&self) -> Span<'_> {
        self.large.as_ref().map_or_else(|| self.block.cover(self.entry), |large| large.cover.span())
    }

    fn undecodable(&self) -> Error {
        let offset = self.position.as_ref().map_or(0, |(_, page, block)| page.blocks.extent(*block).start);
        self.table.undecodable("data block", offset)
    }
}

impl Cursor for SsTableCursor<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.key.as_ref()
    }

    fn load(&mut self, want: WantedRange<'_>) -> Result<()> {
        if !want.begins_in(self.cover())
            && let Some(key) = self.key.clone()
            && !(self.find_piece(&key, want)? && want.begins_in(self.cover()))
        {
            return Err(self.undecodable());
        }
        if self.block.len() > 0 {
            return Ok(());
        }
        self.gap = self.large.as_ref().and_then(|large| large.gap(want)).map(Into::into);
        if self.gap.is_some() { Ok(()) } else { self.hold() }
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        match &self.gap {
            Some(gap) => (Partition::default(), gap.span()),
            None => (self.block.piece(self.entry), self.block.cover(self.entry)),
        }
    }

    fn advance(&mut self) -> Result<()> {
        match &self.key {
            Some(key) if self.cover().end != Span::ALL.end => self.move_to(&key.after()),
            Some(_) => self.next_entry(),
            None => Ok(()),
        }
    }

    fn release(&mut self) {
        if self.large.is_some() && self.charge.is_memory_short() {
            self.free();
        }
    }
}
