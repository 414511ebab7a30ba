//! What describes an export.
//!
//! ```text
//! listing = header count:varint (catalogue entry:bytes)* manifest's body, of one table  crc:u32
//! ```

use std::collections::BTreeMap;
use std::path::Path;

use crate::catalogue::{self, SetId};
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::format::{EXPORT, FileHeader};
use crate::manifest::{Manifest, TableEntry};
use crate::model::{ColumnId, TableId};

/// The listing's name in a folder, and in errors.
pub(super) const LISTING_NAME: &str = "EXPORT";

pub(super) struct ExportListing {
    pub table: TableEntry,
    /// The column sets that the files use, by their ids in the exporting database.
    pub sets: BTreeMap<SetId, Box<[ColumnId]>>,
}

impl ExportListing {
    pub fn encode(table: (TableId, TableEntry), catalogue_entries: &[Vec<u8>]) -> Vec<u8> {
        EXPORT.whole(0, |out| {
            out.put_varint(catalogue_entries.len() as u64);
            catalogue_entries.iter().for_each(|entry| out.put_bytes(entry));
            Manifest { tables: [table].into(), ..Manifest::default() }.encode(out);
        })
    }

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
