//! Walks an SSTable. It reads one block at first, and twice as much each time that it reads on from there.

use std::ops::Range;
use std::sync::Arc;

use super::data::Entries;
use super::index::{Page, Target};
use super::{SsTable, block};
use crate::cursor::{Cursor, Want};
use crate::error::{Error, Result};
use crate::model::{KeyRef, Partition, PartitionKey, Span};

const MAX_READ_AHEAD: u64 = 256 << 10;

/// Why an SSTable is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Query,
    /// A query that fails rather than wait for the device.
    Attempt,
    /// Compaction, or refilling the cache.
    Upkeep,
}

pub(crate) struct SsTableCursor<'a> {
    table: &'a SsTable,
    purpose: Purpose,
    /// The index of the page at hand, and that of the block within it.
    place: Option<(usize, Arc<Page>, usize)>,
    /// Bytes of the file as they were read, and where they lie.
    sealed: Vec<u8>,
    sealed_at: Range<u64>,
    text: Vec<u8>,
    block: Entries,
    /// The entry at hand, and its key.
    entry: usize,
    key: Option<PartitionKey>,
}

impl<'a> SsTableCursor<'a> {
    pub(super) fn new(table: &'a SsTable, purpose: Purpose) -> Self {
        let (sealed, text, block) = Default::default();
        Self { table, purpose, place: None, sealed, sealed_at: 0..0, text, block, entry: 0, key: None }
    }

    /// On the first partition at or after `from`.
    pub fn seek(table: &'a SsTable, from: &PartitionKey, purpose: Purpose) -> Result<Self> {
        let mut cursor = Self::new(table, purpose);
        cursor.move_to(from)?;
        Ok(cursor)
    }

    /// On the partition with this key, if there is one, and on the piece in which `want` begins.
    pub fn find(table: &'a SsTable, key: &PartitionKey, want: Want<'_>, purpose: Purpose) -> Result<Option<Self>> {
        if !table.may_hold(key, purpose)? {
            return Ok(None);
        }
        let mut cursor = Self::new(table, purpose);
        cursor.key = Some(key.clone());
        Ok(cursor.find_piece(key, want)?.then_some(cursor))
    }

    /// All the entries of one block of the page with this index.
    pub(super) fn whole_block(&mut self, index: usize, page: &Arc<Page>, block: usize) -> Result<&Entries> {
        self.fetch(index, page.clone(), block).map(|()| &self.block)
    }

    fn move_to(&mut self, from: &PartitionKey) -> Result<()> {
        self.key = None;
        if self.locate(Target::start_of(from.as_ref()))? {
            self.enter(0)?;
            while self.key.as_ref().is_some_and(|key| key < from) {
                self.next_entry()?;
            }
        }
        Ok(())
    }

    fn find_piece(&mut self, key: &PartitionKey, want: Want<'_>) -> Result<bool> {
        let clustering = if want.reversed { want.span.end } else { want.span.start };
        if !self.locate(Target { key: key.as_ref(), clustering, before: want.reversed })? {
            return Ok(false);
        }
        let found = (0..self.block.len()).find(|&entry| self.block.key(entry) == key.bytes());
        self.entry = found.unwrap_or(0);
        Ok(found.is_some())
    }

    fn next_entry(&mut self) -> Result<()> {
        if self.entry + 1 < self.block.len() {
            return self.enter(self.entry + 1);
        }
        match &self.place {
            Some((index, page, block)) if block + 1 < page.blocks.len() => {
                self.fetch(*index, page.clone(), block + 1)?
            }
            Some((index, ..)) if index + 1 < self.table.slots.len() => {
                self.fetch(index + 1, self.table.page(index + 1, self.purpose)?, 0)?;
            }
            _ => {
                self.key = None;
                return Ok(());
            }
        }
        self.enter(0)
    }

    /// A key out of order would send a scan round in circles.
    fn enter(&mut self, entry: usize) -> Result<()> {
        let key = Some(KeyRef::new(self.block.key(entry)).into());
        if key < self.key {
            return Err(self.undecodable());
        }
        (self.entry, self.key) = (entry, key);
        Ok(())
    }

    /// Fetches the block that the index gives for `target`. False if that lies beyond the last.
    fn locate(&mut self, target: Target<'_>) -> Result<bool> {
        let Some(index) = self.table.summary.pages.find(target) else { return Ok(false) };
        let page = match &self.place {
            Some((at_hand, page, _)) if *at_hand == index => page.clone(),
            _ => self.table.page(index, self.purpose)?,
        };
        let Some(block) = page.blocks.find(target) else { return Ok(false) };
        self.fetch(index, page, block).map(|()| true)
    }

    fn fetch(&mut self, index: usize, page: Arc<Page>, block: usize) -> Result<()> {
        let extent = page.blocks.extent(block);
        if extent.start < self.sealed_at.start || extent.end > self.sealed_at.end {
            let reading_on = !self.sealed_at.is_empty() && extent.start >= self.sealed_at.start;
            let ahead = if reading_on { MAX_READ_AHEAD.min(2 * self.sealed.len() as u64) } else { 0 };
            let end = extent.end.max(self.table.size.min(extent.start + ahead));
            self.sealed.resize((end - extent.start) as usize, 0);
            match self.purpose {
                Purpose::Attempt => self.table.file.read_at_once(&mut self.sealed, extent.start)?,
                Purpose::Query | Purpose::Upkeep => self.table.file.read_at(&mut self.sealed, extent.start)?,
            }
            self.table.metrics.sstable_reads.increment((self.purpose != Purpose::Upkeep).into());
            self.sealed_at = extent.start..end;
        }
        let sealed =
            &self.sealed[(extent.start - self.sealed_at.start) as usize..][..(extent.end - extent.start) as usize];
        self.place = Some((index, page, block));
        let contents = block::unseal(sealed, &self.table.file, (self.table.number, extent.start), &mut self.text)?;
        self.block.unpack(contents.lanes, contents.text, &self.table.summary.sets).ok_or_else(|| self.undecodable())
    }

    fn undecodable(&self) -> Error {
        let offset = self.place.as_ref().map_or(0, |(_, page, block)| page.blocks.extent(*block).start);
        self.table.undecodable("data block", offset)
    }
}

impl Cursor for SsTableCursor<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.key.as_ref()
    }

    fn load(&mut self, want: Want<'_>) -> Result<()> {
        if !want.begins_in(self.block.cover(self.entry))
            && let Some(key) = self.key.clone()
            && !(self.find_piece(&key, want)? && want.begins_in(self.block.cover(self.entry)))
        {
            return Err(self.undecodable());
        }
        Ok(())
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        (self.block.piece(self.entry), self.block.cover(self.entry))
    }

    fn advance(&mut self) -> Result<()> {
        match &self.key {
            Some(key) if self.block.cover(self.entry).end != Span::ALL.end => self.move_to(&key.after()),
            Some(_) => self.next_entry(),
            None => Ok(()),
        }
    }
}
