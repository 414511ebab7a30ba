//! Writes an SSTable from partitions in order, within fixed memory. An unfinished file is removed.

use std::ops::Range;

use super::block::{self, Codec, Contents};
use super::bloom::Bloom;
use super::columns::ColumnSetEncoder;
use super::data::{Entries, Packer};
use super::index::{Boundary, Page, Run};
use super::summary::Summary;
use super::{FileId, SsTable, SsTableContext};
use crate::codec::Put;
use crate::command::TableOptions;
use crate::env::{Access, Dir, File};
use crate::error::Result;
use crate::format;
use crate::model::{Clustering, Partition, PartitionBuf, PartitionKey, Span, TableId, Token, cut, join};

const BLOCKS_PER_PAGE: usize = 128;
/// The file is written in calls of this size.
const WRITE_SIZE: usize = 512 << 10;
/// The file is synced this often, so that the commit log's syncs never queue behind much.
const SYNC_SIZE: u64 = 16 << 20;

pub(crate) struct SsTableWriter<'a> {
    context: &'a SsTableContext,
    table: TableId,
    block_size: usize,
    packer: Packer<'a>,
    output: Output<'a>,
    /// Parts of the current partition that do not yet make a piece, and where the first starts.
    parts: Vec<PartitionBuf>,
    parts_start: Clustering,
    block: Entries,
    blocks: Run,
    tokens: Vec<Token>,
    pages: Run,
    lanes: Vec<u8>,
    text: Vec<u8>,
}

impl<'a> SsTableWriter<'a> {
    pub fn create(
        context: &'a SsTableContext,
        (table, options): (TableId, &'a TableOptions),
        id: FileId,
        block_size: usize,
        codec: Codec,
    ) -> Result<Self> {
        let dir = context.dir_of(id.is_fast);
        let file = dir.create(id.number, Access::Buffered)?;
        Ok(Self {
            context,
            table,
            block_size,
            packer: Packer::new(ColumnSetEncoder::new(&context.catalogue, table, options)),
            output: Output { dir, file, id, codec, buffer: format::SSTABLE.header(id.number), written: 0, keep: false },
            parts: Vec::new(),
            parts_start: Clustering::new(),
            block: Entries::default(),
            blocks: Run::default(),
            tokens: Vec::new(),
            pages: Run::default(),
            lanes: Vec::new(),
            text: Vec::new(),
        })
    }

    /// About the most memory that [`SsTableWriter::add`] takes with a part of this size. It copies the part to cut it
    /// into pieces, and the block before it to pack, compress and write that.
    pub fn memory_to_add(&self, size: usize) -> usize {
        3 * size + 4 * self.block.size()
    }

    /// Adds the part of a partition that covers `span`. The parts of a partition come in order, and tile it.
    pub fn add(&mut self, key: &PartitionKey, span: Span<'_>, part: Partition<'_>) -> Result<()> {
        let is_one_row = || part.row_count() == 1 && part.range_tombstones().next().is_none();
        if span.is_all() && (part.encoded().len() <= 2 * self.block_size || is_one_row()) {
            return self.add_piece(key, span, part);
        }
        let is_last = span.end == Span::ALL.end;
        self.parts.push(part.into());
        if !is_last && self.parts.iter().map(PartitionBuf::size).sum::<usize>() < self.block_size {
            return Ok(());
        }

        let joined = join(std::mem::take(&mut self.parts).iter().map(PartitionBuf::view));
        let start = std::mem::take(&mut self.parts_start);
        for (cover, piece) in cut(joined.view(), Span { start: &start, end: span.end }, self.block_size) {
            if !is_last && cover.end == span.end && piece.size() < self.block_size / 2 {
                // Too small a remnant waits for the next part.
                (self.parts, self.parts_start) = (vec![piece], cover.start.into());
                return Ok(());
            }
            self.add_piece(key, cover, piece.view())?;
        }
        self.parts_start = if is_last { Clustering::new() } else { span.end.into() };
        Ok(())
    }

    fn add_piece(&mut self, key: &PartitionKey, cover: Span<'_>, piece: Partition<'_>) -> Result<()> {
        if piece.is_empty() && cover.is_all() {
            return Ok(());
        }
        let continues = !cover.start.is_empty();
        if continues || self.block.size() + piece.encoded().len() / 2 > self.block_size {
            self.end_block(Some(key.token()))?;
        }
        self.block.push(key.bytes(), cover, |out| out.extend_from_slice(piece.encoded()));
        if self.tokens.last() != Some(&key.token()) {
            self.tokens.push(key.token());
        }
        Ok(())
    }

    /// Writes the data block, and its index page if that is full or no `next` token follows.
    fn end_block(&mut self, next: Option<Token>) -> Result<()> {
        let (Some(last), Some(&token)) = (self.block.len().checked_sub(1), self.tokens.last()) else { return Ok(()) };
        if self.block.size() > block::MAX_PLAIN_LEN {
            return Err(crate::Error::TooLarge { size: self.block.size(), limit: block::MAX_PLAIN_LEN });
        }
        let tie = || Box::new((self.block.key(last).into(), self.block.cover(last).end.into()));
        let boundary = Boundary { token, tie: (next == Some(token)).then(tie) };
        self.packer.pack(&self.block, &mut self.lanes, &mut self.text);
        let contents = Contents { lanes: &self.lanes, text: &self.text };
        self.blocks.push(boundary.clone(), self.output.block(contents, self.output.codec)?);
        if self.block.size() > WRITE_SIZE {
            (self.block, self.lanes, self.text) = Default::default();
            self.output.write()?;
            self.output.buffer = Vec::new();
        }
        self.block.clear();
        self.lanes.clear();
        self.text.clear();

        if self.blocks.len() == BLOCKS_PER_PAGE || next.is_none() {
            let page = Page { blocks: std::mem::take(&mut self.blocks), filter: Bloom::of(&self.tokens) };
            self.tokens.clear();
            self.pages.push(boundary, self.output.text(&page.encode())?);
        }
        Ok(())
    }

    /// Makes the file and its name durable, and opens it. `None` if nothing was added.
    pub fn finish(mut self) -> Result<Option<SsTable>> {
        self.end_block(None)?;
        if self.pages.len() == 0 {
            return Ok(None);
        }
        let summary = Summary { stats: self.packer.stats, sets: self.packer.set_encoder.sets(), pages: self.pages };
        let extent = self.output.text(&summary.encode(self.table))?;
        self.output.buffer.put_u64(extent.start);
        self.output.write()?;
        self.output.file.sync()?;
        self.output.dir.sync()?;

        let sstable = SsTable::open(self.context, self.table, self.output.id)?;
        sstable.warm_index()?;
        self.output.keep = true;
        Ok(Some(sstable))
    }
}

/// The file, behind a buffer.
struct Output<'a> {
    dir: &'a Dir,
    file: File,
    id: FileId,
    codec: Codec,
    buffer: Vec<u8>,
    written: u64,
    keep: bool,
}

impl Output<'_> {
    /// Appends a block with no lanes, and returns where it lies.
    fn text(&mut self, text: &[u8]) -> Result<Range<u64>> {
        self.block(Contents { lanes: &[], text }, Codec::Lz4)
    }

    fn block(&mut self, contents: Contents<'_>, codec: Codec) -> Result<Range<u64>> {
        if self.buffer.len() >= WRITE_SIZE {
            self.write()?;
        }
        let start = self.written + self.buffer.len() as u64;
        block::seal(contents, codec, self.id.number, start, &mut self.buffer);
        Ok(start..self.written + self.buffer.len() as u64)
    }

    fn write(&mut self) -> Result<()> {
        self.file.write_at(&self.buffer, self.written)?;
        let before = self.written;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        if before / SYNC_SIZE != self.written / SYNC_SIZE { self.file.sync() } else { Ok(()) }
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        if !self.keep {
            self.dir.discard(self.id.number);
        }
    }
}
