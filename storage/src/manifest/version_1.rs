//! Reads a manifest of version 1, which has no edits, and only names its SSTables.
//!
//! ```text
//! body  = positions count:varint (name:bytes value:bytes)* count:varint table*
//! table = id:varint options created at:varint flushed:varint count:varint (number << 1 | on the fast device):varint*
//! ```

use std::sync::Arc;

use super::edit::number;
use super::state::{Manifest, Positions, TableEntry, TreePositions};
use crate::codec::Reader;
use crate::command::TableOptions;
use crate::model::{LogPosition, TableId};
use crate::sstable::FileId;

pub(super) fn decode(database: u64, mut reader: Reader<'_>) -> Option<Manifest> {
    Some(Manifest {
        database,
        edits_start: None,
        positions: Positions::decode(&mut reader)?,
        metadata: reader.list(|reader| Some((reader.string()?, reader.bytes()?.to_vec())))?,
        tables: reader.list(table)?,
    })
}

fn table(reader: &mut Reader<'_>) -> Option<(TableId, TableEntry)> {
    let (id, options) = (TableId(reader.varint()?), Arc::new(TableOptions::decode(reader)?));
    let (created_at, flushed) = (LogPosition(number(reader)?), LogPosition(number(reader)?));
    let positions = TreePositions { created_at, cached_since: created_at, flushed };
    Some((id, TableEntry { options, positions, undescribed: reader.list(FileId::decode)?, ..TableEntry::default() }))
}
