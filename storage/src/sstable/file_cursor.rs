//! Walks one file. A query's cursor reads one block at first, and twice as much each time that it reads on from there.
//!
//! The cursor's buffers are charged to a reservation before they are filled. It can stand on a large block without
//! holding it, and then reads the block only when its rows are wanted.

use std::ops::Range;
use std::sync::Arc;

use super::block::{self, MAX_PLAIN_LEN};
use super::data::Entries;
use super::file::{OpenRef, PageRef, would_block};
use super::index::Target;
use super::large_blocks::{BlockKeys, LARGE_BLOCK};
use super::{Purpose, SsTableFile};
use crate::cursor::{Cursor, WantedRange};
use crate::error::{Error, Result};
use crate::memory_budget::{Charge, Reservation};
use crate::model::{ClusteringRange, Partition, PartitionBuf, PartitionKey, RowJoiner, Span};

/// Less does not speed up the short scans of YCSB's workload E.
const MAX_READ_AHEAD: u64 = 256 << 10;

/// How a cursor reads.
#[derive(Clone, Copy)]
pub(crate) struct ReadOptions<'a> {
    pub purpose: Purpose,
    pub memory: &'a Reservation,
    /// The least that it reads at once.
    pub read_size: u64,
    /// Whether it takes blocks from the block cache, and offers it those that it decodes.
    pub caches_blocks: bool,
}

impl<'a> ReadOptions<'a> {
    pub fn new(purpose: Purpose, memory: &'a Reservation) -> Self {
        Self { purpose, memory, read_size: 0, caches_blocks: false }
    }
}

pub(super) struct FileCursor<'a> {
    file: &'a Arc<SsTableFile>,
    open: OpenRef,
    options: ReadOptions<'a>,
    /// The index of the page at hand, and that of the block within it.
    position: Option<(usize, PageRef, usize)>,
    /// Bytes of the file as they were read, and where they lie.
    sealed: Vec<u8>,
    sealed_at: Range<u64>,
    text: Vec<u8>,
    /// Empty while the cursor is on a large block that it does not hold.
    block: Entries,
    /// In place of `block`, one from the block cache.
    cached: Option<Arc<Entries>>,
    /// The keys of the block at hand, if it is large.
    large: Option<Arc<BlockKeys>>,
    /// In place of a block that it does not hold, an empty piece that covers this.
    gap: Option<ClusteringRange>,
    /// Whether the block at hand is a fragment of a row, and not the first.
    is_within_row: bool,
    /// All the fragments of that row, joined.
    row: Option<PartitionBuf>,
    /// For `sealed`, `text`, `block` and `row`.
    charge: Charge<'a>,
    /// The entry at hand, and its key.
    entry: usize,
    key: Option<PartitionKey>,
    /// Whether the cursor is never advanced, so that it need not decode other partitions.
    stays: bool,
}

impl<'a> FileCursor<'a> {
    pub fn new(file: &'a Arc<SsTableFile>, options: ReadOptions<'a>) -> Result<Self> {
        let (position, sealed, sealed_at, text, block, large, gap, is_within_row, row, entry, key) = Default::default();
        let (open, charge) = (file.open(options.purpose)?, options.memory.charge());
        Ok(Self {
            file,
            open,
            options,
            position,
            sealed,
            sealed_at,
            text,
            block,
            cached: None,
            large,
            gap,
            is_within_row,
            row,
            charge,
            entry,
            key,
            stays: false,
        })
    }

    /// On the first partition at or after `from`.
    pub fn seek(file: &'a Arc<SsTableFile>, from: &PartitionKey, options: ReadOptions<'a>) -> Result<Self> {
        let mut cursor = Self::new(file, options)?;
        cursor.move_to(from)?;
        cursor.release();
        Ok(cursor)
    }

    /// On the partition with this key, if there is one, and on the piece in which `want` begins.
    /// If it `stays` there, it must not be advanced.
    pub fn find(
        file: &'a Arc<SsTableFile>,
        key: &PartitionKey,
        want: WantedRange<'_>,
        stays: bool,
        options: ReadOptions<'a>,
    ) -> Result<Option<Self>> {
        if !file.may_hold(key.as_ref(), options.purpose)? {
            return Ok(None);
        }
        let mut cursor = Self::new(file, options)?;
        (cursor.key, cursor.stays) = (Some(key.clone()), stays);
        Ok(cursor.find_piece(key, want)?.then_some(cursor))
    }

    /// Starts reading the block that the index gives for `target`.
    pub fn read_block_ahead(file: &Arc<SsTableFile>, target: Target<'_>, purpose: Purpose) -> Result<()> {
        let open = file.open(purpose)?;
        let Some(index) = open.summary.pages.find(target) else { return Ok(()) };
        let page = file.page(&open, index, purpose)?;
        if let Some(extent) = page.find(target).map(|block| page.extent(block))
            && extent.end - extent.start <= LARGE_BLOCK as u64
        {
            file.data(&open, purpose)?.read_ahead(&extent);
        }
        Ok(())
    }

    /// All the entries of one block of the page with this index.
    pub fn whole_block(&mut self, index: usize, page: &PageRef, block: usize) -> Result<&Entries> {
        self.fetch(index, page.clone(), block)?;
        self.hold().map(|()| self.entries())
    }

    /// The block at hand.
    #[inline]
    fn entries(&self) -> &Entries {
        self.cached.as_deref().unwrap_or(&self.block)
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
        if !self.locate(Target::of(key.as_ref(), want))? {
            return Ok(false);
        }
        let found = match &self.large {
            Some(large) => (large.key == *key).then_some(0),
            None => (0..self.entries().len()).find(|&entry| self.entries().key(entry) == key.bytes()),
        };
        self.entry = found.unwrap_or(0);
        Ok(found.is_some())
    }

    fn next_entry(&mut self) -> Result<()> {
        if self.entry + 1 < self.entries().len() {
            return self.enter(self.entry + 1);
        }
        match &self.position {
            Some((index, page, block)) if block + 1 < page.len() => self.fetch(*index, page.clone(), block + 1)?,
            Some((index, ..)) if index + 1 < self.open.summary.pages.len() => {
                self.fetch(index + 1, self.file.page(&self.open, index + 1, self.options.purpose)?, 0)?;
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
        let key = key.or_else(|| Some(self.entries().key_with_token(entry).into()));
        if key < self.key {
            return Err(self.undecodable());
        }
        self.cached.iter().for_each(|cached| cached.prefetch(entry + 1));
        (self.entry, self.key) = (entry, key);
        Ok(())
    }

    /// Fetches the block that the index gives for `target`. False if that lies beyond the last.
    fn locate(&mut self, target: Target<'_>) -> Result<bool> {
        let Some(index) = self.open.summary.pages.find(target) else { return Ok(false) };
        let page = match &self.position {
            Some((at_hand, page, _)) if *at_hand == index => page.clone(),
            _ => self.file.page(&self.open, index, self.options.purpose)?,
        };
        let Some(block) = page.find(target) else { return Ok(false) };
        self.fetch(index, page, block).map(|()| true)
    }

    /// Moves to a block. It is read, unless it is large and its keys are known.
    fn fetch(&mut self, index: usize, page: PageRef, block: usize) -> Result<()> {
        if self.large.is_some() || self.row.is_some() {
            self.free();
        }
        self.block.clear();
        (self.large, self.cached, self.gap) = (self.open.large_blocks.get(page.extent(block).start), None, None);
        (self.position, self.is_within_row) = (Some((index, page, block)), false);
        if self.large.is_some() { Ok(()) } else { self.hold() }
    }

    /// Reads and decodes the block at hand, unless it is held.
    fn hold(&mut self) -> Result<()> {
        let Some((_, page, block)) = self.position.as_ref().filter(|_| self.entries().len() == 0) else {
            return Ok(());
        };
        let (extent, has_next_fragment) = (page.extent(*block), page.has_next_fragment(*block));
        let (cache, id) = (&self.file.context.block_cache, (self.file.number(), extent.start));
        if self.options.caches_blocks {
            self.cached = cache.get(id);
            if self.cached.is_some() {
                return Ok(());
            }
        }
        if extent.end - extent.start > MAX_READ_AHEAD {
            self.check_may_take_long()?;
        }
        self.read(&extent)?;
        let sealed =
            &self.sealed[(extent.start - self.sealed_at.start) as usize..][..(extent.end - extent.start) as usize];
        let handle = self.file.data(&self.open, self.options.purpose)?;
        let verified = block::check(sealed, handle, (self.file.info.header.owner, extent.start))?;
        let text = self.text.capacity().max(verified.scratch_len());
        let entries = self.block.capacity().max(Entries::unpacked_size(verified.lanes));
        self.charge.resize(self.sealed.capacity() + text + entries)?;
        // Whether a block is large, and whether its last row goes on in the next, are told from all of its entries.
        let may_skip = self.stays && entries <= LARGE_BLOCK && !has_next_fragment;
        let only = self.key.as_ref().filter(|_| may_skip).map(PartitionKey::bytes);
        let contents = match only {
            Some(_) => verified.decompress_lazily(&mut self.text)?,
            None => verified.decompress(&mut self.text)?,
        };
        let unpacked = self.block.unpack(contents, &self.open.sets, only);
        unpacked.filter(|()| self.block.len() > 0).ok_or_else(|| self.undecodable())?;

        (self.large, self.gap) = (BlockKeys::of(&self.block).map(Arc::new), None);
        if let Some(large) = &self.large {
            self.open.large_blocks.insert(extent.start, large);
            self.free_scratch();
        } else if self.options.caches_blocks && only.is_none() && entries <= LARGE_BLOCK {
            cache.offer(id, &self.block);
        }
        self.charge.resize(self.capacity())
    }

    /// Makes `sealed` hold these bytes of the file.
    fn read(&mut self, extent: &Range<u64>) -> Result<()> {
        if extent.start >= self.sealed_at.start && extent.end <= self.sealed_at.end {
            return Ok(());
        }
        let ReadOptions { purpose, read_size, .. } = self.options;
        let reading_on =
            !self.sealed_at.is_empty() && extent.start >= self.sealed_at.start && !self.charge.is_memory_short();
        let ahead = read_size.max(if reading_on { MAX_READ_AHEAD.min(2 * self.sealed.len() as u64) } else { 0 });
        let (data_end, context) = (self.file.info.index_start, &self.file.context);
        let end = extent.end.max(data_end.min(extent.start + ahead));
        let len = Some((end - extent.start) as usize).filter(|&len| len <= 2 * MAX_PLAIN_LEN);
        let len = len.ok_or_else(|| self.undecodable())?;
        self.charge.resize(self.capacity() + len.saturating_sub(self.sealed.capacity()))?;
        self.sealed.reserve_exact(len.saturating_sub(self.sealed.len()));
        self.sealed.resize(len, 0);
        let handle = self.file.data(&self.open, purpose)?;
        self.file.read_from_disk(handle, &mut self.sealed, extent.start, purpose)?;
        if purpose == Purpose::Compaction && !context.io.is_contended() {
            handle.read_ahead(&(end..data_end.min(end + read_size)));
        }
        context.metrics.sstable_reads.increment(matches!(purpose, Purpose::Query | Purpose::NonBlocking).into());
        self.sealed_at = extent.start..end;
        Ok(())
    }

    /// Reads on to the last fragment of the row at hand.
    fn join_fragments(&mut self) -> Result<()> {
        self.check_may_take_long()?;
        let (mut joiner, mut charge) = (RowJoiner::default(), self.options.memory.charge());
        loop {
            let fragment = self.entries().piece(self.entry);
            if joiner.size() + fragment.encoded().len() > MAX_PLAIN_LEN {
                return Err(Error::row_too_large());
            }
            charge.resize(2 * (joiner.size() + fragment.encoded().len()))?;
            joiner.push(fragment);
            if !self.has_next_fragment() {
                break;
            }
            self.next_fragment()?;
        }
        drop(charge);
        self.row = Some(joiner.take());
        self.charge.resize(self.capacity())
    }

    /// A large row is not decoded on a thread that serves connections.
    fn check_may_take_long(&self) -> Result<()> {
        if self.options.purpose == Purpose::NonBlocking { Err(would_block()) } else { Ok(()) }
    }

    fn capacity(&self) -> usize {
        let row = self.row.as_ref().map_or(0, |row| row.0.capacity());
        self.sealed.capacity() + self.text.capacity() + self.block.capacity() + row
    }

    /// Frees what the decoded block was made from. What was read ahead stays, while there is room for it.
    fn free_scratch(&mut self) {
        self.text = Vec::new();
        let len = self.sealed.capacity();
        let is_large = len as u64 > MAX_READ_AHEAD || (len > LARGE_BLOCK && self.charge.is_memory_short());
        if is_large && len as u64 > self.options.read_size {
            (self.sealed, self.sealed_at) = (Vec::new(), 0..0);
        }
    }

    /// Frees the decoded block too.
    fn free(&mut self) {
        self.free_scratch();
        (self.block, self.cached, self.row) = Default::default();
        self.charge.shrink_to(self.capacity());
    }

    /// The span that the entry at hand covers.
    fn cover(&self) -> Span<'_> {
        self.large.as_ref().map_or_else(|| self.entries().cover(self.entry), |large| large.cover.span())
    }

    fn undecodable(&self) -> Error {
        let offset = self.position.as_ref().map_or(0, |(_, page, block)| page.extent(*block).start);
        self.file.undecodable("data block", offset)
    }
}

impl Cursor for FileCursor<'_> {
    #[inline]
    fn key(&self) -> Option<&PartitionKey> {
        self.key.as_ref()
    }

    fn load(&mut self, want: WantedRange<'_>) -> Result<()> {
        let is_at_hand = want.begins_in(self.cover()) && (!self.is_within_row || self.row.is_some());
        if !is_at_hand
            && let Some(key) = self.key.clone()
            && !(self.find_piece(&key, want)? && want.begins_in(self.cover()))
        {
            return Err(self.undecodable());
        }
        if self.entries().len() == 0 {
            self.gap = self.large.as_ref().and_then(|large| large.gap(want)).map(Into::into);
            if self.gap.is_none() {
                self.hold()?;
            }
        }
        let joins = self.options.purpose != Purpose::Compaction && self.has_next_fragment();
        if joins { self.join_fragments() } else { Ok(()) }
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        match (&self.gap, &self.row) {
            (Some(gap), _) => (Partition::default(), gap.span()),
            (None, Some(row)) => (row.view(), self.cover()),
            (None, None) => (self.entries().piece(self.entry), self.entries().cover(self.entry)),
        }
    }

    #[inline]
    fn has_next_fragment(&self) -> bool {
        self.entry + 1 >= self.entries().len()
            && self.gap.is_none()
            && self.position.as_ref().is_some_and(|(_, page, block)| page.has_next_fragment(*block))
    }

    fn next_fragment(&mut self) -> Result<()> {
        let (key, cover) = (self.key.clone(), ClusteringRange::from(self.cover()));
        self.next_entry()?;
        if self.key != key || self.cover() != cover.span() {
            return Err(self.undecodable());
        }
        self.is_within_row = true;
        self.hold()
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
        } else if self.row.is_some() && self.charge.is_memory_short() {
            self.row = None;
            self.charge.shrink_to(self.capacity());
        }
    }
}
