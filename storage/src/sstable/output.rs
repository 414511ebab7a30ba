//! The file that an SSTable is written to, behind a buffer. Unless it is kept, dropping it removes the file.

use std::ops::Range;

use super::block::{self, Codec};
use super::compressor::{Compression, Compressor};
use super::{FileId, SsTableContext};
use crate::env::{Access, File};
use crate::error::Result;
use crate::format::SSTABLE;

/// The file is written in calls of this size.
pub(super) const WRITE_SIZE: usize = 512 << 10;
/// The file is synced this often, so that the commit log's syncs never queue behind much.
const SYNC_SIZE: u64 = 16 << 20;
/// Likewise for the reads of queries, while they use the device.
const CONTENDED_SYNC_SIZE: u64 = 2 << 20;

pub(super) struct Output<'a> {
    context: &'a SsTableContext,
    pub id: FileId,
    pub owner: u64,
    /// Whether its syncs give way to queries.
    gives_way: bool,
    file: File,
    compressor: Compressor,
    pub buffer: Vec<u8>,
    written: u64,
    synced: u64,
    pub is_kept: bool,
}

impl<'a> Output<'a> {
    pub fn create(context: &'a SsTableContext, is_fast: bool, gives_way: bool) -> Result<Self> {
        let id = FileId { number: context.new_number(), is_fast };
        let (file, owner) =
            (context.dir_of(is_fast).create(id.number, Access::Buffered)?, context.new_identity(id.number));
        let (buffer, compressor) = (SSTABLE.header(owner), Compressor::default());
        Ok(Self { context, id, owner, gives_way, file, compressor, buffer, written: 0, synced: 0, is_kept: false })
    }

    pub fn len(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Appends a block with no lanes, and returns where it lies.
    pub fn text(&mut self, text: &[u8], compression: Compression) -> Result<Range<u64>> {
        self.block(&[], text, text.len(), compression)
    }

    /// Appends a block whose text has strings up to `strings_len`, and returns where it lies.
    pub fn block(
        &mut self,
        lanes: &[u8],
        text: &[u8],
        strings_len: usize,
        compression: Compression,
    ) -> Result<Range<u64>> {
        if self.buffer.len() >= WRITE_SIZE {
            self.write()?;
        }
        let (start, compressed) = (self.len(), self.compressor.compress(text, strings_len, compression));
        let (codec, payload) = compressed.as_ref().map_or((Codec::Plain, text), |(codec, payload)| (*codec, payload));
        block::seal(lanes, (codec, text.len(), payload), (self.owner, start), &mut self.buffer);
        Ok(start..self.len())
    }

    pub fn write(&mut self) -> Result<()> {
        self.file.write_at(&self.buffer, self.written)?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        let is_contended = !self.id.is_fast && self.context.io.is_contended();
        if self.written - self.synced >= if is_contended { CONTENDED_SYNC_SIZE } else { SYNC_SIZE } {
            if self.gives_way {
                self.context.io.wait_for_turn();
            }
            self.sync()?;
        }
        Ok(())
    }

    /// Makes the file durable. The checkpoint that lists it does so for its name, if it is in the data directory.
    pub fn finish(&mut self) -> Result<()> {
        self.write()?;
        self.sync()?;
        if self.id.is_fast { self.context.dir_of(true).sync() } else { Ok(()) }
    }

    fn sync(&mut self) -> Result<()> {
        self.synced = self.written;
        self.file.sync()
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        if !self.is_kept {
            self.context.dir_of(self.id.is_fast).discard(self.id.number);
        }
    }
}
