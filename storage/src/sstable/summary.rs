//! What stays in memory of an SSTable: statistics, the column sets that it uses, and the places of its index pages.
//!
//! ```text
//! summary = table:varint stats count:varint set id:varint* sets' crc:u32 run of pages
//! footer  = summary's offset:u64
//! ```

use std::sync::Arc;

use super::block;
use super::index::Run;
use super::stats::Stats;
use crate::catalogue::{Catalogue, ColumnSet};
use crate::codec::{Put, Reader};
use crate::env::File;
use crate::error::Result;
use crate::model::TableId;

const FOOTER_LEN: u64 = 8;

#[derive(Default)]
pub(super) struct Summary {
    pub stats: Stats,
    /// The column sets that the rows use, in the order of their ids.
    pub sets: Vec<Arc<ColumnSet>>,
    pub pages: Run,
}

impl Summary {
    pub fn encode(&self, table: TableId) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_varint(table.0);
        self.stats.encode(&mut out);
        out.put_varint(self.sets.len() as u64);
        self.sets.iter().for_each(|set| out.put_varint(set.id.into()));
        out.put_u32(fingerprint(&self.sets));
        self.pages.encode(&mut out);
        out
    }

    /// Reads the summary of a file of `size` bytes, and finds its column sets in the catalogue.
    pub fn read(file: &File, number: u64, size: u64, table: TableId, catalogue: &Catalogue) -> Result<Self> {
        let end = size.saturating_sub(FOOTER_LEN);
        let start = Reader::new(&file.read(end, FOOTER_LEN as usize)?).u64();
        let start = start.filter(|&start| start < end && end - start <= block::MAX_PLAIN_LEN as u64);
        let start = start.ok_or_else(|| file.corrupt("its footer is not valid"))?;
        let bytes = block::read(file, number, start..end)?;

        let decode = |mut reader: Reader<'_>| {
            (reader.varint()? == table.0).then_some(())?;
            let stats = Stats::decode(&mut reader)?;
            Some((stats, reader.list::<_, Vec<_>>(Reader::number)?, reader.u32()?, Run::decode(&mut reader, start)?))
        };
        let (stats, ids, crc, pages) =
            decode(Reader::new(&bytes)).ok_or_else(|| file.corrupt("its summary is not that of this table"))?;
        let sets = ids.into_iter().map(|id| catalogue.get(table, id)).collect::<Option<Vec<_>>>();
        let sets = sets.filter(|sets| fingerprint(sets) == crc);
        let sets = sets.ok_or_else(|| file.corrupt("the catalogue lacks column sets that it uses"))?;
        Ok(Self { stats, sets, pages })
    }
}

/// Shows that the catalogue means by these ids what the writer did.
fn fingerprint(sets: &[Arc<ColumnSet>]) -> u32 {
    let mut encoded = Vec::new();
    sets.iter().for_each(|set| set.encode(&mut encoded));
    crc32fast::hash(&encoded)
}
