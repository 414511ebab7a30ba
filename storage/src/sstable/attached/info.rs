//! What the manifest says of a file's index parts.
//!
//! ```text
//! attachment = rows:section count:varint (id:u64 is final:u8 entries:varint section)*
//! section    = start:varint length of the blocks:varint length of the directory:varint
//! ```

use std::ops::Range;

use crate::codec::{Put, Reader};
use crate::index::{IndexDefinition, IndexId};

/// A file keeps the parts of indexes that have been dropped, unless they take more than its size divided by this.
const ORPHAN_DIVISOR: u64 = 16;

/// The default is that of a file with no parts.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct AttachmentInfo {
    pub rows: SectionInfo,
    pub parts: Vec<PartInfo>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PartInfo {
    pub index: IndexId,
    /// False for vectors that have yet to be given a graph.
    pub is_final: bool,
    /// How many postings or vectors it has. With none, it has no section.
    pub entries: u64,
    pub section: SectionInfo,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SectionInfo {
    /// Where the blocks start. The directory follows them.
    pub start: u64,
    pub directory: Range<u64>,
}

impl SectionInfo {
    pub fn size(&self) -> u64 {
        self.directory.end - self.start
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let Self { start, directory } = self;
        [*start, directory.start - start, directory.end - directory.start]
            .into_iter()
            .for_each(|it| out.put_varint(it));
    }

    fn decode(reader: &mut Reader<'_>, limit: &Range<u64>) -> Option<Self> {
        let start = reader.varint()?;
        let directory = start.checked_add(reader.varint()?)?;
        let end = directory.checked_add(reader.varint()?).filter(|&end| end <= limit.end)?;
        (start >= limit.start || start == end).then_some(Self { start, directory: directory..end })
    }
}

impl AttachmentInfo {
    /// An index's part, and the number of its section.
    pub fn part(&self, index: IndexId) -> Option<(usize, &PartInfo)> {
        (1..).zip(&self.parts).find(|(_, part)| part.index == index)
    }

    /// The section of rows, and then those of the parts.
    pub fn sections(&self) -> impl Iterator<Item = &SectionInfo> {
        [&self.rows].into_iter().chain(self.parts.iter().map(|part| &part.section))
    }

    pub fn size(&self) -> u64 {
        self.sections().map(SectionInfo::size).sum()
    }

    /// Whether a file of this size should be written again, for the sake of these indexes.
    pub fn is_outdated(&self, indexes: &[IndexDefinition], file_size: u64) -> bool {
        let is_orphan = |part: &&PartInfo| indexes.iter().all(|index| index.id != part.index);
        let orphans = self.parts.iter().filter(is_orphan).map(|part| part.section.size()).sum::<u64>();
        let orphans = if indexes.is_empty() { self.size() } else { orphans };
        orphans > file_size / ORPHAN_DIVISOR
            || indexes.iter().any(|index| self.part(index.id).is_none_or(|(_, part)| !part.is_final))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.rows.encode(out);
        out.put_varint(self.parts.len() as u64);
        for part in &self.parts {
            out.put_u64(part.index.0);
            out.push(part.is_final.into());
            out.put_varint(part.entries);
            part.section.encode(out);
        }
    }

    /// Every section must lie within `limit`.
    pub fn decode(reader: &mut Reader<'_>, limit: Range<u64>) -> Option<Self> {
        let limit = &limit;
        let part = |reader: &mut Reader<'_>| {
            let (index, is_final, entries) =
                (IndexId(reader.u64()?), reader.u8()? != 0, reader.number::<u32>()?.into());
            let section =
                SectionInfo::decode(reader, limit).filter(|section| (section.size() == 0) == (entries == 0))?;
            Some(PartInfo { index, is_final, entries, section })
        };
        Some(Self { rows: SectionInfo::decode(reader, limit)?, parts: reader.list(part)? })
    }
}
