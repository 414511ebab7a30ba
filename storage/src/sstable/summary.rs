//! The last block of a file: what the file holds, the column sets that it uses, and the places of its index pages.
//!
//! ```text
//! summary   = first token:u64 stats sets pages count:varint (length of each page's data blocks:varint)*
//!             largest partitions:top keys most tombstones:top keys
//! version 1 = table:varint stats sets pages
//! sets      = count:varint set id:varint* crc of the sets:u32
//! footer    = summary's offset:u64
//! ```

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::index::BlockIndex;
use super::stats::Stats;
use super::top_keys::TopKeys;
use crate::catalogue::{ColumnSet, SetId};
use crate::codec::{Put, Reader};
use crate::format::HEADER_LEN;
use crate::model::Token;

pub(super) const FOOTER_LEN: usize = 8;

pub(super) struct Summary {
    pub first_token: Token,
    pub stats: Stats,
    /// The ids of the column sets that the rows use, in rising order, and their [`fingerprint`].
    pub set_ids: Vec<SetId>,
    pub fingerprint: u32,
    pub pages: BlockIndex,
    /// Where the data blocks of each page end. Empty in version 1, where the page follows them.
    pub data_ends: Vec<u64>,
    /// The partitions with the greatest sizes in memory, and those with the most tombstones.
    pub largest: TopKeys,
    pub most_deleted: TopKeys,
}

impl Summary {
    pub fn tokens(&self) -> RangeInclusive<Token> {
        self.first_token..=self.pages.iter().next_back().map_or(Token::MAX, |last| last.token)
    }

    /// Where the data blocks of a page lie.
    pub fn data_extent(&self, page: usize) -> Range<u64> {
        let before = page.checked_sub(1);
        match self.data_ends.get(page) {
            Some(&end) => before.map_or(HEADER_LEN as u64, |before| self.data_ends[before])..end,
            None => before.map_or(HEADER_LEN as u64, |it| self.pages.extent(it).end)..self.pages.extent(page).start,
        }
    }

    /// Where the filter of a page lies: just before the page or, in version 1, inside it.
    pub fn filter_extent(&self, page: usize) -> Range<u64> {
        let Some(&index_start) = self.data_ends.last() else { return self.pages.extent(page) };
        page.checked_sub(1).map_or(index_start, |before| self.pages.extent(before).end)..self.pages.extent(page).start
    }

    pub fn memory(&self) -> usize {
        let keys = self.largest.memory() + self.most_deleted.memory();
        self.pages.memory() + size_of_val(&self.data_ends[..]) + size_of_val(&self.set_ids[..]) + keys
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64(self.first_token.0 as u64);
        self.stats.encode(&mut out);
        out.put_varint(self.set_ids.len() as u64);
        self.set_ids.iter().for_each(|&id| out.put_varint(id.into()));
        out.put_u32(self.fingerprint);
        self.pages.encode(&mut out);
        out.put_varint(self.data_ends.len() as u64);
        (0..self.data_ends.len()).map(|page| self.data_extent(page)).for_each(|it| out.put_varint(it.end - it.start));
        self.largest.encode(&mut out);
        self.most_deleted.encode(&mut out);
        out
    }

    /// Reads the summary that lies at `offset`.
    pub fn decode(bytes: &[u8], version: u32, offset: u64) -> Option<Self> {
        let reader = &mut Reader::new(bytes);
        let (first_token, stats) = match version {
            1 => (reader.varint().map(|_table| Token::MIN)?, Stats::decode_version_1(reader)?),
            _ => (Token(reader.u64()? as i64), Stats::decode(reader)?),
        };
        let (set_ids, fingerprint) = (reader.list(Reader::number)?, reader.u32()?);
        let pages = BlockIndex::decode(reader, offset)?;
        let (data_ends, largest, most_deleted) = Default::default();
        let mut summary = Self { first_token, stats, set_ids, fingerprint, pages, data_ends, largest, most_deleted };
        if version > 1 {
            let (mut end, limit) = (HEADER_LEN as u64, summary.pages.extent(0).start);
            summary.data_ends = reader.list(|reader| {
                end = end.checked_add(reader.varint()?).filter(|&end| end <= limit)?;
                Some(end)
            })?;
            (summary.largest, summary.most_deleted) = (TopKeys::decode(reader)?, TopKeys::decode(reader)?);
            (summary.data_ends.len() == summary.pages.len()).then_some(())?;
        }
        Some(summary)
    }
}

/// Shows that the catalogue means by these ids what the writer did.
pub(super) fn fingerprint(sets: &[Arc<ColumnSet>]) -> u32 {
    let mut encoded = Vec::new();
    sets.iter().for_each(|set| set.encode(&mut encoded));
    crc32fast::hash(&encoded)
}
