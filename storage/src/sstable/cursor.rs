//! Walks an SSTable. It reads one block at first, and twice as much each time that it reads on from there.

use std::ops::Range;
use std::sync::Arc;

use super::entry::{Entry, FIRST_ENTRY};
use super::index::{Page, Target};
use super::{SsTable, block, rows};
use crate::codec::Reader;
use crate::cursor::{Cursor, Want};
use crate::error::{Error, Result};
use crate::model::{KeyRef, Partition, PartitionKey, Span, Timestamp};

const MAX_READ_AHEAD: u64 = 256 << 10;

/// Why an SSTable is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Query,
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
    block: Vec<u8>,
    entry: Entry,
    key: Option<PartitionKey>,
    /// The entry in its in-memory form; empty until it is asked for.
    piece: Vec<u8>,
}

impl<'a> SsTableCursor<'a> {
    fn new(table: &'a SsTable, purpose: Purpose) -> Self {
        let (sealed, block, piece) = Default::default();
        Self { table, purpose, place: None, sealed, sealed_at: 0..0, block, entry: Entry::default(), key: None, piece }
    }

    /// On the first partition at or after `from`.
    pub fn seek(table: &'a SsTable, from: &PartitionKey, purpose: Purpose) -> Result<Self> {
        let mut cursor = Self::new(table, purpose);
        cursor.move_to(from)?;
        Ok(cursor)
    }

    /// On the partition with this key, if there is one, and on the piece in which `want` begins.
    pub fn find(table: &'a SsTable, key: &PartitionKey, want: Want<'_>, purpose: Purpose) -> Result<Option<Self>> {
        if !table.may_hold(key)? {
            return Ok(None);
        }
        let mut cursor = Self::new(table, purpose);
        cursor.key = Some(key.clone());
        Ok(cursor.find_piece(key, want)?.then_some(cursor))
    }

    fn move_to(&mut self, from: &PartitionKey) -> Result<()> {
        self.key = None;
        if self.locate(Target::start_of(from))? {
            self.enter(FIRST_ENTRY)?;
            while self.key.as_ref().is_some_and(|key| key < from) {
                self.next_entry()?;
            }
        }
        Ok(())
    }

    fn find_piece(&mut self, key: &PartitionKey, want: Want<'_>) -> Result<bool> {
        let clustering = if want.reversed { want.span.end } else { want.span.start };
        if !self.locate(Target { key, clustering, before: want.reversed })? {
            return Ok(false);
        }
        let mut offset = FIRST_ENTRY;
        while offset < self.block.len() {
            self.read_entry(offset)?;
            if self.block[self.entry.key.clone()] == *key.bytes() {
                return Ok(true);
            }
            offset = self.entry.body.end;
        }
        Ok(false)
    }

    fn next_entry(&mut self) -> Result<()> {
        if self.entry.body.end < self.block.len() {
            return self.enter(self.entry.body.end);
        }
        match &self.place {
            Some((index, page, block)) if block + 1 < page.blocks.len() => {
                self.fetch(*index, page.clone(), block + 1)?
            }
            Some((index, ..)) if index + 1 < self.table.slots.len() => {
                self.fetch(index + 1, self.table.page(index + 1)?, 0)?;
            }
            _ => {
                self.key = None;
                return Ok(());
            }
        }
        self.enter(FIRST_ENTRY)
    }

    /// Moves to the partition of the entry at `offset`.
    fn enter(&mut self, offset: usize) -> Result<()> {
        self.read_entry(offset)?;
        self.key = Some(KeyRef::new(&self.block[self.entry.key.clone()]).into());
        Ok(())
    }

    fn read_entry(&mut self, offset: usize) -> Result<()> {
        self.piece.clear();
        self.entry = Entry::at(&self.block, offset).ok_or_else(|| self.undecodable())?;
        Ok(())
    }

    /// Fetches the block that the index gives for `target`. False if that lies beyond the last.
    fn locate(&mut self, target: Target<'_>) -> Result<bool> {
        let Some(index) = self.table.summary.pages.find(target) else { return Ok(false) };
        let page = match &self.place {
            Some((at_hand, page, _)) if *at_hand == index => page.clone(),
            _ => self.table.page(index)?,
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
            self.table.metrics.sstable_reads.increment((self.purpose == Purpose::Query).into());
            self.table.file.read_at(&mut self.sealed, extent.start)?;
            self.sealed_at = extent.start..end;
        }
        let sealed =
            &self.sealed[(extent.start - self.sealed_at.start) as usize..][..(extent.end - extent.start) as usize];
        self.entry = Entry::default();
        self.place = Some((index, page, block));
        block::unseal(sealed, &self.table.file, self.table.number, extent.start, &mut self.block)
    }

    fn decode_piece(&mut self) -> Option<()> {
        let base = Reader::new(&self.block).u64()? as Timestamp;
        let body = &self.block[self.entry.body.clone()];
        self.piece.reserve(body.len() + body.len() / 4 + 16);
        rows::decode(body, base, &self.table.summary.sets, &mut self.piece)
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
        if !want.begins_in(self.entry.cover(&self.block))
            && let Some(key) = self.key.clone()
            && !(self.find_piece(&key, want)? && want.begins_in(self.entry.cover(&self.block)))
        {
            return Err(self.undecodable());
        }
        if self.piece.is_empty() {
            self.decode_piece().ok_or_else(|| self.undecodable())?;
        }
        Ok(())
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        (Partition::trusted(&self.piece), self.entry.cover(&self.block))
    }

    fn advance(&mut self) -> Result<()> {
        match &self.key {
            Some(key) if self.entry.cover(&self.block).end != Span::ALL.end => self.move_to(&key.after()),
            Some(_) => self.next_entry(),
            None => Ok(()),
        }
    }
}
