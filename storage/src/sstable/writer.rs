//! Writes a file from partitions in order, within fixed memory.
//!
//! Parts of a partition are gathered and cut into pieces of about a block's size, and a large row into fragments.
//! Filters and index pages wait in memory until the data has ended.

use std::sync::Arc;

use super::attached::AttachmentBuilder;
use super::block;
use super::bloom::{Bloom, deletion_mark};
use super::columns::ColumnSetEncoder;
use super::compressor::Compression;
use super::data::{Entries, Packer};
use super::index::{BlockIndex, Boundary, Tie};
use super::output::{Output, WRITE_SIZE};
use super::summary::{Summary, fingerprint};
use super::{FileInfo, Listing, Purpose, SsTableContext, SsTableFile, TopKeys};
use crate::catalogue::SetIds;
use crate::codec::Put;
use crate::command::TableOptions;
use crate::error::{Error, Result};
use crate::format::{FileHeader, SSTABLE};
use crate::model::{
    Clustering, ClusteringRange, Partition, PartitionBuf, PartitionKey, RowJoiner, Span, TableId, Token, cut,
    fragments, join,
};

const BLOCKS_PER_PAGE: usize = 128;
/// A row of more blocks' size than this is cut into fragments of that size.
const BLOCKS_PER_FRAGMENT: usize = 32;
/// A file whose filters and index pages take this much is full.
const MAX_INDEX_BYTES: usize = 8 << 20;
/// The manifest has the tokens of the largest partitions, if they take this many 255ths of the file.
const LARGE_SHARE: u8 = 8;

/// How a file is written.
#[derive(Clone, Copy)]
pub(crate) struct WriteOptions {
    pub block_size: usize,
    pub compression: Compression,
    pub bits_per_key: usize,
    /// Whether it goes to the fast device.
    pub is_fast: bool,
    pub is_compaction: bool,
}

pub(crate) struct SsTableWriter<'a> {
    context: &'a Arc<SsTableContext>,
    table: TableId,
    options: WriteOptions,
    packer: Packer<'a>,
    output: Output<'a>,
    /// Parts of the current partition that do not yet make a piece, and where the first starts.
    parts: Vec<PartitionBuf>,
    parts_start: Clustering,
    row: Option<OpenRow>,
    partition: OpenPartition,
    largest: TopKeys,
    largest_tokens: Vec<Token>,
    first_token: Option<Token>,
    /// The token of the last entry of `block`.
    token: Token,
    block: Entries,
    /// The blocks of the current page, and what its filter will hold.
    blocks: BlockIndex,
    tokens: Vec<Token>,
    pages: Vec<PendingPage>,
    index_bytes: usize,
    attachment: Option<AttachmentBuilder>,
    lanes: Vec<u8>,
    text: Vec<u8>,
}

/// A row that is being given in fragments.
struct OpenRow {
    key: PartitionKey,
    range: ClusteringRange,
    joiner: RowJoiner,
    /// Whether any of it has been written.
    is_begun: bool,
}

/// What has been written of the last partition.
#[derive(Default)]
struct OpenPartition {
    size: u64,
    has_deletion: bool,
}

struct PendingPage {
    boundary: Boundary,
    data_end: u64,
    filter: Bloom,
    blocks: Vec<u8>,
}

impl<'a> SsTableWriter<'a> {
    pub fn create(
        context: &'a Arc<SsTableContext>,
        (table, table_options): (TableId, &'a TableOptions),
        options: WriteOptions,
    ) -> Result<Self> {
        Ok(Self {
            context,
            table,
            options,
            packer: Packer::new(ColumnSetEncoder::new(&context.catalogue, table, table_options)),
            output: Output::create(context, options.is_fast, options.is_compaction)?,
            parts: Vec::new(),
            parts_start: Clustering::new(),
            row: None,
            partition: OpenPartition::default(),
            largest: TopKeys::default(),
            largest_tokens: Vec::new(),
            first_token: None,
            token: Token::MIN,
            block: Entries::default(),
            blocks: BlockIndex::default(),
            tokens: Vec::new(),
            pages: Vec::new(),
            index_bytes: 0,
            attachment: None,
            lanes: Vec::new(),
            text: Vec::new(),
        })
    }

    /// Gives the file parts of indexes. Nothing may have been added yet.
    pub fn attach(&mut self, attachment: AttachmentBuilder) {
        self.attachment = Some(attachment);
    }

    pub fn attachment_memory(&self) -> usize {
        self.attachment.as_ref().map_or(0, AttachmentBuilder::memory)
    }

    /// Whether the file has something, and about `size` bytes or as much index as it may.
    #[inline]
    pub fn has_reached(&self, size: u64) -> bool {
        let so_far = self.output.len() + (self.block.size() + self.index_bytes + self.attachment_memory() / 2) as u64;
        let is_full = self.index_bytes >= MAX_INDEX_BYTES || self.attachment.as_ref().is_some_and(|it| it.is_full());
        (so_far >= size || is_full) && self.first_token.is_some()
    }

    /// About the most memory that [`SsTableWriter::add`] takes with a part of this size. It copies the part to cut it
    /// into pieces, and the block before it to pack, compress and write that. The index parts are not included.
    pub fn memory_to_add(&self, size: usize) -> usize {
        3 * size + 4 * self.block.size() + self.index_bytes
    }

    pub fn fragment_size(&self) -> usize {
        BLOCKS_PER_FRAGMENT * self.options.block_size
    }

    /// Adds the part of a partition that covers `span`. The parts of a partition come in order, and tile it.
    pub fn add(&mut self, key: &PartitionKey, span: Span<'_>, part: Partition<'_>) -> Result<()> {
        self.end_row()?;
        let is_one_row = || part.row_count() == 1 && part.range_tombstones().next().is_none();
        if span.is_all() && (part.encoded().len() <= 2 * self.options.block_size || is_one_row()) {
            return self.add_piece(key, span, part);
        }
        self.parts.push(part.into());
        let is_last = span.end == Span::ALL.end;
        let is_due = is_last || self.parts.iter().map(PartitionBuf::size).sum::<usize>() >= self.options.block_size;
        if is_due { self.write_parts(key, span.end, is_last) } else { Ok(()) }
    }

    /// Like [`SsTableWriter::add`], for a `span` of one row that comes in one fragment or more.
    pub fn add_fragment(&mut self, key: &PartitionKey, span: Span<'_>, fragment: Partition<'_>) -> Result<()> {
        if self.row.as_ref().is_some_and(|row| row.key != *key || row.range.span() != span) {
            self.end_row()?;
        }
        let new = || OpenRow { key: key.clone(), range: span.into(), joiner: RowJoiner::default(), is_begun: false };
        let mut row = self.row.take().unwrap_or_else(new);
        row.joiner.push(fragment);
        if row.joiner.size() >= self.fragment_size() && row.joiner.has_cells() {
            if !row.is_begun && *self.parts_start != *span.start {
                self.write_parts(key, span.start, true)?;
            }
            self.add_entry(key, span, row.joiner.take().view(), row.is_begun)?;
            (row.is_begun, self.parts_start) = (true, span.end.into());
        }
        self.row = Some(row);
        Ok(())
    }

    #[inline]
    fn end_row(&mut self) -> Result<()> {
        let Some(OpenRow { key, range, mut joiner, is_begun }) = self.row.take() else { return Ok(()) };
        match (is_begun, joiner.has_cells()) {
            (false, _) => self.add(&key, range.span(), joiner.take().view()),
            (true, true) => self.add_entry(&key, range.span(), joiner.take().view(), true),
            (true, false) => Ok(()),
        }
    }

    /// Cuts the parts that reach up to `end` into pieces. Unless it `takes_all`, too small a remnant waits for more.
    fn write_parts(&mut self, key: &PartitionKey, end: &[u8], takes_all: bool) -> Result<()> {
        let joined = join(std::mem::take(&mut self.parts).iter().map(PartitionBuf::view));
        let (start, size) = (std::mem::take(&mut self.parts_start), self.options.block_size);
        for (cover, piece) in cut(joined.view(), Span { start: &start, end }, size) {
            if !takes_all && cover.end == end && piece.size() < size / 2 {
                (self.parts, self.parts_start) = (vec![piece], cover.start.into());
                return Ok(());
            }
            self.add_piece(key, cover, piece.view())?;
        }
        self.parts_start = if end == Span::ALL.end { Clustering::new() } else { end.into() };
        Ok(())
    }

    /// Adds a piece, with each large row that has several cells cut out of it and into fragments.
    fn add_piece(&mut self, key: &PartitionKey, cover: Span<'_>, piece: Partition<'_>) -> Result<()> {
        let (size, mut start) = (self.fragment_size(), Clustering::from_slice(cover.start));
        let rows = (piece.encoded().len() > size).then(|| piece.rows(Span::ALL)).into_iter().flatten();
        for row in rows.filter(|row| row.encoded.len() > size && row.cells().nth(1).is_some()) {
            let (own, before) =
                (ClusteringRange::of_row(row.clustering()), Span { start: &start, end: row.clustering() });
            if !before.is_empty() {
                self.add_entry(key, before, PartitionBuf::merged(&[piece], before).view(), false)?;
            }
            for (index, fragment) in fragments(PartitionBuf::merged(&[piece], own.span()).view(), size).enumerate() {
                self.add_entry(key, own.span(), fragment.view(), index > 0)?;
            }
            start = own.end;
        }
        match (Span { start: &start, end: cover.end }) {
            rest if rest == cover && cover.is_all() && piece.is_empty() => Ok(()),
            rest if rest == cover => self.add_entry(key, cover, piece, false),
            rest if rest.is_empty() => Ok(()),
            rest => self.add_entry(key, rest, PartitionBuf::merged(&[piece], rest).view(), false),
        }
    }

    /// If it `is_next_fragment`, the entry before is of the same row.
    fn add_entry(
        &mut self,
        key: &PartitionKey,
        cover: Span<'_>,
        piece: Partition<'_>,
        is_next_fragment: bool,
    ) -> Result<()> {
        let (token, continues) = (key.token(), is_next_fragment || !cover.start.is_empty());
        if continues || self.block.size() + piece.encoded().len() / 2 > self.options.block_size {
            self.end_block(Some(token), is_next_fragment)?;
        }
        self.block.push(key.bytes(), cover, |out| out.extend_from_slice(piece.encoded()));
        self.attachment.iter_mut().for_each(|attachment| attachment.add(key.as_ref(), cover, piece));
        if !continues || self.tokens.is_empty() {
            self.tokens.push(token);
        }
        self.token = token;
        self.first_token.get_or_insert(token);

        let (stats, has_deletion) = (&mut self.packer.builder.stats, piece.deletion().is_some());
        stats.rows -= u64::from(is_next_fragment);
        if !continues {
            self.partition = OpenPartition { size: 0, has_deletion };
            stats.partitions += 1;
            stats.tombstones.partitions += u64::from(has_deletion);
            self.tokens.extend(has_deletion.then(|| deletion_mark(token)));
        } else if has_deletion && !self.partition.has_deletion {
            // The filter does not tell of this tombstone, so no read may skip the file.
            stats.clustering = Span::ALL.into();
        }
        self.partition.size += piece.encoded().len() as u64;
        if cover.end == Span::ALL.end
            && let Some(rank) = self.largest.offer(key.bytes(), self.partition.size)
        {
            self.largest_tokens.insert(rank, token);
            self.largest_tokens.truncate(self.largest.0.len());
        }
        Ok(())
    }

    /// Writes the data block, and ends its index page if that is full or no `next` token follows.
    fn end_block(&mut self, next: Option<Token>, has_next_fragment: bool) -> Result<()> {
        let Some(last) = self.block.len().checked_sub(1) else { return Ok(()) };
        if self.block.size() > block::MAX_PLAIN_LEN {
            return Err(Error::TooLarge { size: self.block.size(), limit: block::MAX_PLAIN_LEN });
        }
        let tie =
            || Tie { key: self.block.key(last).into(), end: self.block.cover(last).end.into(), has_next_fragment };
        let boundary = Boundary { token: self.token, tie: (next == Some(self.token)).then(|| Box::new(tie())) };
        let strings_len = self.packer.pack(&self.block, &mut self.lanes, &mut self.text);
        let extent = self.output.block(&self.lanes, &self.text, strings_len, self.options.compression)?;
        self.blocks.push(boundary.clone(), extent);
        if self.block.size() > WRITE_SIZE {
            (self.block, self.lanes, self.text) = Default::default();
            self.output.write()?;
            self.output.buffer = Vec::new();
        }
        self.block.clear();
        self.lanes.clear();
        self.text.clear();

        if self.blocks.len() == BLOCKS_PER_PAGE || next.is_none() {
            let (filter, mut blocks) = (Bloom::of(&self.tokens, self.options.bits_per_key), Vec::new());
            std::mem::take(&mut self.blocks).encode(&mut blocks);
            self.tokens.clear();
            self.index_bytes += filter.bytes().len() + blocks.len();
            self.pages.push(PendingPage { boundary, data_end: self.output.len(), filter, blocks });
        }
        Ok(())
    }

    /// Makes the file durable, and loads its index if there is room. `None` if nothing was added.
    pub fn finish(mut self) -> Result<Option<Arc<SsTableFile>>> {
        self.end_row()?;
        self.end_block(None, false)?;
        let Some(first_token) = self.first_token else { return Ok(None) };
        let Self {
            context,
            table,
            options,
            packer,
            mut output,
            pages: pending,
            largest,
            largest_tokens,
            attachment,
            ..
        } = self;
        let (index_start, mut pages, mut data_ends) = (output.len(), BlockIndex::default(), Vec::new());
        for page in pending {
            output.text(page.filter.bytes(), Compression::None)?;
            pages.push(page.boundary, output.text(&page.blocks, Compression::Fast)?);
            data_ends.push(page.data_end);
        }
        let attachment =
            attachment.map(|it| it.write(&mut output, options.compression)).transpose()?.unwrap_or_default();

        let (used, mut stats) = (packer.set_encoder.sets(), packer.builder.finish());
        (stats.written_at, stats.was_compacted) = (context.env.clock.seconds(), options.is_compaction);
        let share = |&(_, size): &(_, u64)| (255 * size / stats.data_bytes.max(size).max(1)) as u8;
        let shares = largest_tokens.into_iter().zip(largest.0.iter().map(share));
        stats.large_partitions = shares.filter(|&(_, share)| share >= LARGE_SHARE).collect();
        let most_deleted = packer.most_deleted.finish();
        (stats.max_partition_size, stats.max_partition_tombstones) = (largest.greatest(), most_deleted.greatest());
        let (set_ids, fingerprint) = (used.iter().map(|set| set.id).collect(), fingerprint(&used));
        let summary = Summary { first_token, stats, set_ids, fingerprint, pages, data_ends, largest, most_deleted };
        let summary_start = output.text(&summary.encode(), Compression::Fast)?.start;
        output.buffer.put_u64(summary_start);
        output.finish()?;

        let pinned = context.catalogue.sets_to_pin(table, &used);
        let info = FileInfo {
            id: output.id,
            header: FileHeader { version: SSTABLE.version, owner: output.owner },
            size: output.len(),
            index_start,
            summary_start,
            tokens: summary.tokens(),
            stats: summary.stats,
            sets: SetIds::of(pinned.iter().map(|set| set.id)),
            foreign_sets: None,
            attachment,
        };
        let file = SsTableFile::new(context, table, info.into(), Listing::Unlisted)?;
        output.is_kept = true;
        file.warm(Purpose::Background)?;
        Ok(Some(file))
    }
}
