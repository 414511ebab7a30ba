//! What describes an export.
//!
//! ```text
//! listing = header count:varint (catalogue entry:bytes)* manifest's body, of one table  crc:u32
//! ```

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use crate::catalogue::{self, ColumnSet, SetId};
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::format::{EXPORT, FileHeader};
use crate::manifest::{Manifest, TableEntry};
use crate::model::{ColumnId, KeyRange, TableId, Token};

/// The listing's name in a folder, and in errors.
pub(super) const LISTING_NAME: &str = "EXPORT";

/// The runs and the files of an export.
#[derive(Default)]
pub struct ExportListing {
    pub(super) table: TableEntry,
    /// The column sets that the files use, by their ids in the exporting database.
    pub(super) sets: BTreeMap<SetId, Box<[ColumnId]>>,
}

impl ExportListing {
    /// The size of each file that has a part within these tokens, by its number.
    pub fn files_within(&self, tokens: &RangeInclusive<Token>) -> BTreeMap<u64, u64> {
        let wanted = KeyRange::of_tokens(tokens);
        let within = self
            .table
            .sstables()
            .filter(|(_, range, info)| !range.intersect(&wanted).intersect(&info.range()).is_empty());
        within.map(|(_, _, info)| (info.id.number, info.size)).collect()
    }

    /// What [`ExportListing::decode`] reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let entry = |(&id, columns): (&SetId, &_)| {
            catalogue::encode(TableId(0), &ColumnSet { id, columns: Box::<[ColumnId]>::clone(columns) })
        };
        Self::encode((TableId(0), self.table.clone()), &self.sets.iter().map(entry).collect::<Vec<_>>())
    }

    pub(crate) fn encode(table: (TableId, TableEntry), catalogue_entries: &[Vec<u8>]) -> Vec<u8> {
        EXPORT.whole(0, |out| {
            out.put_varint(catalogue_entries.len() as u64);
            catalogue_entries.iter().for_each(|entry| out.put_bytes(entry));
            Manifest { tables: [table].into(), ..Manifest::default() }.encode(out);
        })
    }

    /// Reads the bytes of [`ExportSource::listing`](super::ExportSource::listing).
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        EXPORT.decode_whole(Path::new(LISTING_NAME), bytes, Self::decode_body)
    }

    fn decode_body(header: FileHeader, mut reader: Reader<'_>) -> Option<Self> {
        let entry =
            |reader: &mut Reader<'_>| catalogue::decode_entry(reader.bytes()?).map(|(_, set)| (set.id, set.columns));
        let sets = reader.list(entry)?;
        let (_, table) = Manifest::decode(header, reader)?.tables.pop_first()?;
        table.undescribed.is_empty().then_some(Self { table, sets })
    }
}
