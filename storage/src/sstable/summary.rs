//! What stays in memory of an SSTable: statistics, the column sets that it uses, and the places of its index pages.
//!
//! ```text
//! summary = table:varint stats count:varint set id:varint* sets' crc:u32 run of pages
//! footer  = summary's offset:u64
//! ```

use std::sync::Arc;

use super::block;
use super::index::Run;
use crate::catalogue::{Catalogue, ColumnSet};
use crate::codec::{Put, Reader};
use crate::env::File;
use crate::error::Result;
use crate::model::{TableId, Timestamp};

const FOOTER_LEN: u64 = 8;

/// Figures about an SSTable's contents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stats {
    pub partitions: u64,
    pub rows: u64,
    /// The size of its data blocks before compression.
    pub data_bytes: u64,
    /// What naming the columns in each row would add to `data_bytes`.
    pub saved_bytes: i64,
    /// No marker or cell has a smaller timestamp.
    pub oldest: Timestamp,
    /// Whether it has tombstones or values that expire: anything for compaction to purge.
    pub mortal: bool,
}

impl Default for Stats {
    fn default() -> Self {
        Self { partitions: 0, rows: 0, data_bytes: 0, saved_bytes: 0, oldest: Timestamp::MAX, mortal: false }
    }
}

#[derive(Default)]
pub(super) struct Summary {
    pub stats: Stats,
    /// In the order of their ids.
    pub sets: Vec<Arc<ColumnSet>>,
    pub pages: Run,
}

impl Summary {
    pub fn encode(&self, table: TableId) -> Vec<u8> {
        let (mut out, stats) = (Vec::new(), &self.stats);
        [table.0, stats.partitions, stats.rows, stats.data_bytes].into_iter().for_each(|n| out.put_varint(n));
        out.put_signed(stats.saved_bytes);
        out.put_signed(stats.oldest);
        out.push(stats.mortal.into());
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
            let stats = Stats {
                partitions: reader.varint()?,
                rows: reader.varint()?,
                data_bytes: reader.varint()?,
                saved_bytes: reader.signed()?,
                oldest: reader.signed()?,
                mortal: reader.u8()? != 0,
            };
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
