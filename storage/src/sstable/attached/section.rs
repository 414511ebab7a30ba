//! A section: blocks, and a directory that locates them. Both are loaded when they are needed, into the index cache.
//!
//! ```text
//! directory = count:varint (length of each block:varint)* what the kind of section adds
//! ```

use std::any::Any;
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::info::SectionInfo;
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::sstable::file::OpenRef;
use crate::sstable::index_cache::{Cached, Kind, Slot, SlotOwner};
use crate::sstable::output::Output;
use crate::sstable::{Compression, Purpose, SsTableFile};

/// What a kind of section adds to its directory, and how it reads its blocks.
pub(super) trait Layout: Send + Sync + 'static {
    type Block: Send + Sync + 'static;

    fn memory(&self) -> usize;
    /// The block with this number, and the memory that it takes.
    fn decode_block(&self, number: usize, text: &[u8]) -> Option<(Self::Block, usize)>;
}

/// Writes one section.
pub(super) struct SectionWriter<'a, 'o> {
    output: &'a mut Output<'o>,
    start: u64,
    lengths: Vec<u64>,
}

impl<'a, 'o> SectionWriter<'a, 'o> {
    pub fn new(output: &'a mut Output<'o>) -> Self {
        Self { start: output.len(), output, lengths: Vec::new() }
    }

    pub fn block(&mut self, text: &[u8], compression: Compression) -> Result<()> {
        self.output.text(text, compression).map(|extent| self.lengths.push(extent.end - extent.start))
    }

    pub fn finish(self, layout: &[u8]) -> Result<SectionInfo> {
        let mut directory = Vec::new();
        directory.put_varint(self.lengths.len() as u64);
        self.lengths.iter().for_each(|&length| directory.put_varint(length));
        directory.extend_from_slice(layout);
        Ok(SectionInfo { start: self.start, directory: self.output.text(&directory, Compression::Fast)? })
    }
}

/// Where each block starts, and where the last ends.
fn decode_offsets(reader: &mut Reader<'_>, info: &SectionInfo) -> Option<Vec<u64>> {
    let mut end = info.start;
    let ends: Vec<_> = reader.list(|reader| end.checked_add(reader.varint()?).inspect(|&next| end = next))?;
    (end == info.directory.start).then(|| [info.start].into_iter().chain(ends).collect())
}

/// Reads every block of a file's sections, and fails at the first that is damaged.
pub(in crate::sstable) fn check_sections(file: &Arc<SsTableFile>, open: &OpenRef) -> Result<()> {
    for info in file.info.attachment.sections().filter(|info| info.size() > 0) {
        let decode = |text: &[u8]| decode_offsets(&mut Reader::new(text), info);
        for ends in file.read_block(open, info.directory.clone(), Purpose::Maintenance, decode)?.windows(2) {
            file.read_block(open, ends[0]..ends[1], Purpose::Maintenance, |_| Some(()))?;
        }
    }
    Ok(())
}

/// The directories of an open file, each a [`Directory`] of its own kind.
pub(in crate::sstable) type OpenSections = Box<[Slot<Arc<dyn Any + Send + Sync>>]>;

struct Directory<L: Layout> {
    layout: L,
    offsets: Vec<u64>,
    blocks: Box<[Slot<L::Block>]>,
}

impl<L: Layout> SlotOwner for Directory<L> {
    fn sweep(&self, slot: usize, has_chance: bool) -> bool {
        self.blocks[slot].sweep(has_chance)
    }
}

/// An open section. It dereferences to its layout.
pub(super) struct Section<'a, L: Layout> {
    file: &'a Arc<SsTableFile>,
    open: OpenRef,
    directory: Arc<Directory<L>>,
    purpose: Purpose,
}

pub(super) type BlockRef<L> = Arc<Cached<<L as Layout>::Block>>;

impl<'a, L: Layout> Section<'a, L> {
    /// Opens the section with this number. `decode` is also given the number of its blocks.
    pub fn open(
        file: &'a Arc<SsTableFile>,
        (number, info): (usize, &SectionInfo),
        purpose: Purpose,
        decode: impl Fn(&mut Reader<'_>, usize) -> Option<L>,
    ) -> Result<Self> {
        let (open, cache) = (file.open(purpose)?, &file.context.index_cache);
        let any = match open.sections[number].peek(|directory| Arc::clone(directory.deref())) {
            Some(directory) => directory,
            None => {
                let directory = file.read_attached(&open, info.directory.clone(), purpose, |text| {
                    let reader = &mut Reader::new(text);
                    let offsets = decode_offsets(reader, info)?;
                    let blocks: Box<[_]> = (1..offsets.len()).map(|_| Slot::default()).collect();
                    Some(Directory { layout: decode(reader, blocks.len())?, offsets, blocks })
                })?;
                let bytes = directory.layout.memory()
                    + size_of_val(&directory.offsets[..])
                    + size_of_val(&directory.blocks[..]);
                let (held, owner) = (cache.hold(Kind::Page, Arc::new(directory) as _, bytes), Arc::downgrade(&open));
                Arc::clone(&**cache.insert(
                    Kind::Page,
                    (owner, open.slot_of_section(number)),
                    &open.sections[number],
                    held,
                ))
            }
        };
        let directory = any.downcast().map_err(|_| file.undecodable("directory of an index", info.directory.start))?;
        Ok(Self { file, open, directory, purpose })
    }

    pub fn blocks(&self) -> usize {
        self.directory.blocks.len()
    }

    /// Shows `look` a block, which stays in memory meanwhile.
    #[inline]
    pub fn with_block<R>(&self, number: usize, mut look: impl FnMut(&L::Block) -> R) -> Result<R> {
        match self.directory.blocks.get(number).and_then(|slot| slot.peek(|block| look(block))) {
            Some(seen) => Ok(seen),
            None => self.block(number).map(|block| look(&block)),
        }
    }

    pub fn block(&self, number: usize) -> Result<BlockRef<L>> {
        let (Directory { layout, offsets, blocks }, cache) = (&*self.directory, &self.file.context.index_cache);
        let slot = blocks.get(number).ok_or_else(|| self.file.damaged_attachment(offsets[0]))?;
        if let Some(block) = slot.peek(Arc::clone) {
            return Ok(block);
        }
        let (extent, decode): (Range<u64>, _) =
            (offsets[number]..offsets[number + 1], |text: &_| layout.decode_block(number, text));
        let (block, bytes) = self.file.read_attached(&self.open, extent, self.purpose, decode)?;
        Ok(cache.insert(
            Kind::Page,
            (Arc::downgrade(&self.directory) as _, number),
            slot,
            cache.hold(Kind::Page, block, bytes),
        ))
    }
}

impl<L: Layout> Deref for Section<'_, L> {
    type Target = L;

    fn deref(&self) -> &L {
        &self.directory.layout
    }
}
