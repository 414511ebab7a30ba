//! What the manifest says of a file: all that it takes to choose or skip it without opening it.
//!
//! ```text
//! info = (number << 1 | on the fast device):varint version:varint owner:u64 size:varint index's offset:varint
//!        summary's offset:varint first token:u64 last token:u64 stats set ids
//!        flags:u8 [set ids in the file, with flag 1] [attachment, with flag 2]
//! ```

use std::ops::RangeInclusive;

use super::FileId;
use super::attached::AttachmentInfo;
use super::stats::Stats;
use crate::catalogue::SetIds;
use crate::codec::{Put, Reader, flag};
use crate::format::{FileHeader, HEADER_LEN};
use crate::model::{KeyRange, Token};

/// Far more than any device holds, and small enough that sums of sizes do not overflow.
const MAX_SIZE: u64 = 1 << 48;
const FOREIGN: u8 = 1;
const ATTACHED: u8 = 2;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FileInfo {
    pub id: FileId,
    pub header: FileHeader,
    pub size: u64,
    /// Where the filters and index pages start. In version 1 they lie between the data, and this is `summary_start`.
    pub index_start: u64,
    pub summary_start: u64,
    pub tokens: RangeInclusive<Token>,
    pub stats: Stats,
    /// The column sets that its rows may use, by their ids in this database's catalogue.
    pub sets: SetIds,
    /// If the file was written under another catalogue: the ids by which its rows name the same sets.
    pub foreign_sets: Option<SetIds>,
    pub attachment: AttachmentInfo,
}

impl FileId {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_varint(self.number << 1 | u64::from(self.is_fast));
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        reader.varint().map(|packed| Self { number: packed >> 1, is_fast: packed & 1 != 0 })
    }
}

impl FileInfo {
    pub fn range(&self) -> KeyRange {
        KeyRange::of_tokens(&self.tokens)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.id.encode(out);
        out.put_varint(self.header.version.into());
        out.put_u64(self.header.owner);
        [self.size, self.index_start, self.summary_start].into_iter().for_each(|offset| out.put_varint(offset));
        [self.tokens.start(), self.tokens.end()].into_iter().for_each(|token| out.put_u64(token.0 as u64));
        self.stats.encode(out);
        self.sets.encode(out);
        let has_parts = !self.attachment.parts.is_empty();
        out.push(flag(FOREIGN, self.foreign_sets.is_some()) | flag(ATTACHED, has_parts));
        self.foreign_sets.iter().for_each(|ids| ids.encode(out));
        has_parts.then(|| self.attachment.encode(out));
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let mut info = Self {
            id: FileId::decode(reader)?,
            header: FileHeader { version: reader.number()?, owner: reader.u64()? },
            size: reader.varint()?,
            index_start: reader.varint()?,
            summary_start: reader.varint()?,
            tokens: Token(reader.u64()? as i64)..=Token(reader.u64()? as i64),
            stats: Stats::decode(reader)?,
            sets: SetIds::decode(reader)?,
            foreign_sets: None,
            attachment: AttachmentInfo::default(),
        };
        let flags = reader.u8()?;
        info.foreign_sets = reader.when(flags & FOREIGN != 0, SetIds::decode)?;
        if flags & ATTACHED != 0 {
            info.attachment = AttachmentInfo::decode(reader, info.index_start..info.summary_start)?;
        }
        let offsets = [HEADER_LEN as u64, info.index_start, info.summary_start, info.size, MAX_SIZE];
        (offsets.is_sorted() && !info.tokens.is_empty()).then_some(info)
    }
}
