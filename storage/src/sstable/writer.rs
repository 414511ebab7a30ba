//! Writes an SSTable from partitions in order, within fixed memory. An unfinished file is removed.

use super::block::{self, Codec};
use super::bloom::Bloom;
use super::columns::Namer;
use super::index::{Boundary, Page, Run};
use super::rows::RowEncoder;
use super::summary::Summary;
use super::{FileId, Shelf, SsTable, entry};
use crate::codec::Put;
use crate::command::TableOptions;
use crate::env::{Access, Dir, File};
use crate::error::Result;
use crate::format;
use crate::model::{Clustering, Partition, PartitionBuf, PartitionKey, Span, TableId, Timestamp, Token, cut, join};

const BLOCKS_PER_PAGE: usize = 128;
/// The file is written in calls of this size.
const WRITE_SIZE: usize = 512 << 10;
/// It is synced this often, so that the commit log's syncs never queue behind much.
const SYNC_SIZE: u64 = 16 << 20;

pub(crate) struct SsTableWriter<'a> {
    shelf: &'a Shelf,
    table: TableId,
    block_size: usize,
    encoder: RowEncoder<'a>,
    output: Output<'a>,
    /// Parts of the current partition that do not yet make a piece, and where the first starts.
    parts: Vec<PartitionBuf>,
    parts_start: Clustering,
    block: Vec<u8>,
    base: Timestamp,
    /// The key of the block's last entry, and the end of its span.
    last: Option<(PartitionKey, Clustering)>,
    blocks: Run,
    tokens: Vec<Token>,
    pages: Run,
    body: Vec<u8>,
}

impl<'a> SsTableWriter<'a> {
    pub fn create(
        shelf: &'a Shelf,
        (table, options): (TableId, &'a TableOptions),
        id: FileId,
        block_size: usize,
        codec: Codec,
    ) -> Result<Self> {
        let dir = shelf.dir_of(id.is_fast);
        let file = dir.create(id.number, Access::Buffered)?;
        Ok(Self {
            shelf,
            table,
            block_size,
            encoder: RowEncoder::new(Namer::new(&shelf.catalogue, table, options)),
            output: Output { dir, file, id, codec, buffer: format::SSTABLE.header(id.number), written: 0, keep: false },
            parts: Vec::new(),
            parts_start: Clustering::new(),
            block: Vec::new(),
            base: 0,
            last: None,
            blocks: Run::default(),
            tokens: Vec::new(),
            pages: Run::default(),
            body: Vec::new(),
        })
    }

    /// Adds the part of a partition that covers `span`. The parts of a partition come in order, and tile it.
    pub fn add(&mut self, key: &PartitionKey, span: Span<'_>, part: Partition<'_>) -> Result<()> {
        if span.is_all() && part.encoded().len() <= 2 * self.block_size {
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
        if continues || self.block.len() + piece.encoded().len() / 2 > self.block_size {
            self.end_block(Some(key.token()))?;
        }
        if self.block.is_empty() {
            self.base = piece.rows(Span::ALL).next().map_or(self.base, |row| row.stamp.timestamp);
            self.block.put_u64(self.base as u64);
        }
        self.body.clear();
        self.encoder.encode(piece, self.base, &mut self.body);
        self.encoder.stats.partitions += u64::from(!continues);
        entry::encode(key.bytes(), cover, &self.body, &mut self.block);
        if self.tokens.last() != Some(&key.token()) {
            self.tokens.push(key.token());
        }
        self.last = Some((key.clone(), cover.end.into()));
        Ok(())
    }

    /// Writes the data block, and its index page if that is full or no `next` token follows.
    fn end_block(&mut self, next: Option<Token>) -> Result<()> {
        let Some((key, end)) = self.last.take() else { return Ok(()) };
        if self.block.len() > block::MAX_PLAIN_LEN {
            return Err(crate::Error::TooLarge { size: self.block.len(), limit: block::MAX_PLAIN_LEN });
        }
        let tie = (next == Some(key.token())).then(|| Box::new((key.bytes().into(), end)));
        let boundary = Boundary { token: key.token(), tie };
        self.encoder.stats.data_bytes += self.block.len() as u64;
        self.blocks.push(boundary.clone(), self.output.block(&self.block, self.output.codec)?);
        self.block.clear();

        if self.blocks.len() == BLOCKS_PER_PAGE || next.is_none() {
            let page = Page { blocks: std::mem::take(&mut self.blocks), filter: Bloom::of(&self.tokens) };
            self.tokens.clear();
            self.pages.push(boundary, self.output.block(&page.encode(), Codec::Lz4)?);
        }
        Ok(())
    }

    /// Makes the file and its name durable, and opens it. `None` if nothing was added.
    pub fn finish(mut self) -> Result<Option<SsTable>> {
        self.end_block(None)?;
        if self.pages.len() == 0 {
            return Ok(None);
        }
        let summary = Summary { stats: self.encoder.stats, sets: self.encoder.namer.sets(), pages: self.pages };
        let extent = self.output.block(&summary.encode(self.table), Codec::Lz4)?;
        self.output.buffer.put_u64(extent.start);
        self.output.write()?;
        self.output.file.sync()?;
        self.output.dir.sync()?;

        let sstable = SsTable::open(self.shelf, self.table, self.output.id)?;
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
    /// Appends a block, and returns where it lies.
    fn block(&mut self, plain: &[u8], codec: Codec) -> Result<std::ops::Range<u64>> {
        if self.buffer.len() >= WRITE_SIZE {
            self.write()?;
        }
        let start = self.written + self.buffer.len() as u64;
        block::seal(plain, codec, self.id.number, start, &mut self.buffer);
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
