//! A change to the set of tables and to the metadata kept beside them, in the form that is logged.
//!
//! ```text
//! command = version:u8 count:varint (kind:u8 fields)*
//! ```

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use crate::codec::{Put, Reader};
use crate::model::{ColumnId, TableId, Timestamp};

const VERSION: u8 = 1;
const NO_THRESHOLD: u8 = u8::MAX;

/// Small named values that storage keeps for the layers above, without reading them. The schema lives here.
pub type Metadata = BTreeMap<String, Vec<u8>>;

/// Changes that take effect in order, after all earlier writes, and survive a crash together or not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Command(pub Vec<Change>);

/// One step of a [`Command`]. None can be refused: a change to a table that does not exist does nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Creates a table, or replaces the options of one that exists.
    PutTable(TableId, TableOptions),
    /// Removes a table's data.
    TruncateTable(TableId),
    /// Removes a table and its data.
    DropTable(TableId),
    /// Sets a [`Metadata`] entry.
    PutMetadata(String, Vec<u8>),
    /// Removes a [`Metadata`] entry.
    DeleteMetadata(String),
}

/// What storage needs to know of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableOptions {
    /// The table's name in logs and status reports, such as `keyspace.table`.
    pub name: String,
    /// Whether reads go through the row cache.
    pub cached: bool,
    /// The table's own [`Admission::read_threshold`](crate::Admission::read_threshold), if any.
    pub read_threshold: Option<u8>,
    /// The table's own [`Admission::write_threshold`](crate::Admission::write_threshold), if any.
    pub write_threshold: Option<u8>,
    /// For how long compaction keeps a tombstone.
    pub gc_grace_seconds: u32,
    /// The width of its time windows, in the unit of its timestamps. SSTables of two windows are never merged.
    pub time_window: Option<NonZeroU64>,
    /// The length of each column's name, from which the catalogue's savings are worked out.
    pub name_lengths: BTreeMap<ColumnId, u16>,
    /// When each dropped column was dropped. Compaction throws away its cells up to that timestamp; until it has,
    /// reads still return them.
    pub dropped_columns: BTreeMap<ColumnId, Timestamp>,
}

impl Default for TableOptions {
    fn default() -> Self {
        Self {
            name: String::new(),
            cached: true,
            read_threshold: None,
            write_threshold: None,
            gc_grace_seconds: 864_000,
            time_window: None,
            name_lengths: BTreeMap::new(),
            dropped_columns: BTreeMap::new(),
        }
    }
}

impl TableOptions {
    pub(crate) fn window_of(&self, timestamp: Timestamp) -> i64 {
        self.time_window.map_or(0, |width| timestamp.div_euclid(width.get().try_into().unwrap_or(i64::MAX)))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.name.as_bytes());
        out.push(self.cached.into());
        out.extend([self.read_threshold, self.write_threshold].map(|threshold| threshold.unwrap_or(NO_THRESHOLD)));
        out.put_varint(self.gc_grace_seconds.into());
        out.put_varint(self.time_window.map_or(0, NonZeroU64::get));
        out.put_varint(self.name_lengths.len() as u64);
        for (column, &length) in &self.name_lengths {
            out.put_varint(column.0.into());
            out.put_varint(length.into());
        }
        out.put_varint(self.dropped_columns.len() as u64);
        for (column, &timestamp) in &self.dropped_columns {
            out.put_varint(column.0.into());
            out.put_signed(timestamp);
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let threshold = |byte| (byte != NO_THRESHOLD).then_some(byte);
        Some(Self {
            name: reader.string()?,
            cached: reader.u8()? != 0,
            read_threshold: threshold(reader.u8()?),
            write_threshold: threshold(reader.u8()?),
            gc_grace_seconds: reader.number()?,
            time_window: NonZeroU64::new(reader.varint()?),
            name_lengths: reader.list(|reader| Some((ColumnId(reader.number()?), reader.number()?)))?,
            dropped_columns: reader.list(|reader| Some((ColumnId(reader.number()?), reader.signed()?)))?,
        })
    }
}

impl Command {
    /// The encoded form.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        out.put_varint(self.0.len() as u64);
        self.0.iter().for_each(|change| change.encode(&mut out));
        out
    }

    /// Reads the encoded form, checking all of it.
    pub fn decode(encoded: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(encoded);
        (reader.u8()? == VERSION).then_some(())?;
        let changes = reader.list(Change::decode)?;
        reader.is_empty().then_some(Self(changes))
    }
}

impl Change {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::PutTable(table, options) => {
                out.push(0);
                out.put_varint(table.0);
                options.encode(out);
            }
            Self::TruncateTable(table) => {
                out.push(1);
                out.put_varint(table.0);
            }
            Self::DropTable(table) => {
                out.push(2);
                out.put_varint(table.0);
            }
            Self::PutMetadata(name, value) => {
                out.push(3);
                out.put_bytes(name.as_bytes());
                out.put_bytes(value);
            }
            Self::DeleteMetadata(name) => {
                out.push(4);
                out.put_bytes(name.as_bytes());
            }
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(match reader.u8()? {
            0 => Self::PutTable(TableId(reader.varint()?), TableOptions::decode(reader)?),
            1 => Self::TruncateTable(TableId(reader.varint()?)),
            2 => Self::DropTable(TableId(reader.varint()?)),
            3 => Self::PutMetadata(reader.string()?, reader.bytes()?.to_vec()),
            4 => Self::DeleteMetadata(reader.string()?),
            _ => return None,
        })
    }
}
