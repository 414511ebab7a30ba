//! The section that gives the keys of a file's indexed rows, by their ordinals. Ordinals are in the order of the rows.
//!
//! ```text
//! block  = row*
//! row    = (0, for the partition of the row before | 1 key:bytes) clustering:bytes
//! layout = (number of rows:varint first row)*, for each block
//! ```

use std::sync::Arc;

use super::info::SectionInfo;
use super::section::{BlockRef, Layout, Section, SectionWriter};
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::index::RowKey;
use crate::model::{KeyRef, Token};
use crate::sstable::output::Output;
use crate::sstable::{Compression, Purpose, SsTableFile};

/// A block ends at this many rows, or bytes.
const BLOCK_ROWS: u32 = 256;
const BLOCK_SIZE: usize = 8 << 10;

#[derive(Default)]
pub(super) struct RowTableBuilder {
    /// Each with its number of rows, and the length of its first.
    blocks: Vec<(Vec<u8>, u32, usize)>,
    last: Option<RowKey>,
    count: u32,
    bytes: usize,
}

impl RowTableBuilder {
    /// The ordinal of a row, which is the last that was given or follows it.
    pub fn ordinal_of(&mut self, key: KeyRef<'_>, clustering: &[u8]) -> u32 {
        let is_same_key = self.last.as_ref().is_some_and(|last| last.key.as_ref() == key);
        if is_same_key && self.last.as_ref().is_some_and(|last| *last.clustering == *clustering) {
            return self.count - 1;
        }
        let (block, rows, first) = match self.blocks.last_mut() {
            Some(open) if open.1 < BLOCK_ROWS && open.0.len() < BLOCK_SIZE => open,
            _ => self.blocks.push_mut(Default::default()),
        };
        let start = block.len();
        block.push((start == 0 || !is_same_key).into());
        if block[start] != 0 {
            block.put_bytes(key.bytes);
        }
        block.put_bytes(clustering);
        (*rows, *first) = (*rows + 1, if start == 0 { block.len() } else { *first });
        (self.count, self.bytes) = (self.count + 1, self.bytes + block.len() - start);
        self.last = Some(RowKey::new(key, clustering));
        self.count - 1
    }

    pub fn memory(&self) -> usize {
        3 * self.bytes / 2
    }

    pub fn write(self, output: &mut Output<'_>, compression: Compression) -> Result<SectionInfo> {
        if self.count == 0 {
            return Ok(SectionInfo::default());
        }
        let (mut section, mut layout) = (SectionWriter::new(output), Vec::new());
        for (block, rows, first) in self.blocks {
            section.block(&block, compression)?;
            layout.put_varint(rows.into());
            layout.extend_from_slice(&block[..first]);
        }
        section.finish(&layout)
    }
}

/// Rows in order, packed.
#[derive(Default)]
struct Rows {
    bytes: Vec<u8>,
    /// Each row's token, where its key starts and ends, and where its clustering key does.
    rows: Vec<(Token, [u32; 4])>,
}

impl Rows {
    fn read_one(&mut self, reader: &mut Reader<'_>) -> Option<()> {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            [self.bytes.len() - bytes.len(), self.bytes.len()].map(|offset| offset as u32)
        };
        let (token, [key_start, key_end]) = match reader.u8()? {
            0 => self.rows.last().map(|&(token, [start, end, ..])| (token, [start, end]))?,
            _ => reader.bytes().map(|key| (Token::of(key), keep(key)))?,
        };
        let [start, end] = keep(reader.bytes().filter(|clustering| clustering.first() != Some(&u8::MAX))?);
        self.rows.push((token, [key_start, key_end, start, end]));
        let last = self.rows.len() - 1;
        (last == 0 || self.get(last - 1) < self.get(last)).then_some(())
    }

    fn get(&self, index: usize) -> (KeyRef<'_>, &[u8]) {
        self.resolve(&self.rows[index])
    }

    fn resolve(&self, &(token, offsets): &(Token, [u32; 4])) -> (KeyRef<'_>, &[u8]) {
        let [key_start, key_end, start, end] = offsets.map(|offset| offset as usize);
        (KeyRef { token, bytes: &self.bytes[key_start..key_end] }, &self.bytes[start..end])
    }

    fn count_before(&self, row: &RowKey) -> usize {
        self.rows.partition_point(|other| self.resolve(other) < row.as_ref())
    }

    fn memory(&self) -> usize {
        self.bytes.capacity() + self.rows.capacity() * size_of::<(Token, [u32; 4])>()
    }
}

struct RowLayout {
    firsts: Rows,
    /// The ordinal of each block's first row, and the number of all rows.
    ordinals: Vec<u32>,
}

impl Layout for RowLayout {
    type Block = Rows;

    fn memory(&self) -> usize {
        self.firsts.memory() + size_of_val(&self.ordinals[..])
    }

    fn decode_block(&self, number: usize, text: &[u8]) -> Option<(Rows, usize)> {
        let (reader, count) = (&mut Reader::new(text), self.ordinals[number + 1] - self.ordinals[number]);
        let mut rows = Rows { bytes: Vec::with_capacity(text.len()), rows: Vec::with_capacity(count as usize) };
        (0..count).try_for_each(|_| rows.read_one(reader))?;
        let is_before_next =
            number + 1 == self.firsts.rows.len() || rows.get(count as usize - 1) < self.firsts.get(number + 1);
        let memory = rows.memory();
        (rows.get(0) == self.firsts.get(number) && is_before_next).then_some((rows, memory))
    }
}

/// Reads the section, and holds on to the last block that it has used.
pub(crate) struct RowTable<'a> {
    section: Section<'a, RowLayout>,
    held: Option<(usize, BlockRef<RowLayout>)>,
}

impl<'a> RowTable<'a> {
    pub fn open(file: &'a Arc<SsTableFile>, purpose: Purpose) -> Result<Self> {
        let section = Section::open(file, (0, &file.info.attachment.rows), purpose, |reader, blocks| {
            let mut layout = RowLayout { firsts: Rows::default(), ordinals: vec![0] };
            for block in 0..blocks {
                let rows = reader.number().filter(|rows| (1..=BLOCK_ROWS).contains(rows))?;
                layout.ordinals.push(layout.ordinals[block].checked_add(rows)?);
                layout.firsts.read_one(reader)?;
            }
            Some(layout)
        })?;
        Ok(Self { section, held: None })
    }

    pub fn len(&self) -> u32 {
        self.section.ordinals[self.section.blocks()]
    }

    /// The ordinal of the first row that is not before this one.
    pub fn ordinal_from(&mut self, row: &RowKey) -> Result<u32> {
        let Some(block) = self.section.firsts.count_before(row).checked_sub(1) else { return Ok(0) };
        Ok(self.section.ordinals[block] + self.block(block)?.count_before(row) as u32)
    }

    pub fn get(&mut self, ordinal: u32) -> Result<RowKey> {
        let block = self.section.ordinals.partition_point(|&first| first <= ordinal) - 1;
        let first = self.section.ordinals[block];
        let (key, clustering) = self.block(block)?.get((ordinal - first) as usize);
        Ok(RowKey::new(key, clustering))
    }

    fn block(&mut self, number: usize) -> Result<&Rows> {
        let block = match self.held.take().filter(|(held, _)| *held == number) {
            Some((_, block)) => block,
            None => self.section.block(number)?,
        };
        Ok(&self.held.insert((number, block)).1)
    }
}
