//! The encoding of a change to the manifest. A whole manifest is encoded as the change to an empty one.
//!
//! ```text
//! edit      = positions step*
//! positions = next file:varint log start:varint catalogue start:varint last command:varint
//!             cache journal:u64 its position:varint
//! step      = 0 name:bytes value:bytes | 1 deleted name:bytes | 2 dropped table:varint
//!           | 3 table:varint                 the steps below are of this table, which is created if need be
//!           | 4 options | 5 created at:varint cached since:varint flushed:varint
//!           | 6 run:varint start:position end:position info | 7 run:varint start of the removed SSTable:position
//!           | 8 count:varint (input run:varint output run:varint)* | 9 undescribed file:varint
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use super::state::{Manifest, Positions, TableEntry, TreePositions};
use super::version_1;
use crate::cache::JournalProof;
use crate::codec::{Put, Reader};
use crate::command::TableOptions;
use crate::format::FileHeader;
use crate::model::{KeyRange, LogPosition, Position, TableId};
use crate::sstable::{FileId, FileInfo, RunId};

const PUT_METADATA: u8 = 0;
const DELETE_METADATA: u8 = 1;
const DROP_TABLE: u8 = 2;
const TABLE: u8 = 3;
const OPTIONS: u8 = 4;
const POSITIONS: u8 = 5;
const ADD_SSTABLE: u8 = 6;
const REMOVE_SSTABLE: u8 = 7;
const MERGES: u8 = 8;
const UNDESCRIBED: u8 = 9;

/// No position, and no number of a file or a run, comes near this. Those that are read can then be counted on from.
const MAX_NUMBER: u64 = 1 << 62;

/// The steps of an edit, as they are encoded.
#[derive(Default)]
pub(super) struct Steps {
    pub bytes: Vec<u8>,
    table: Option<TableId>,
}

impl Steps {
    pub fn metadata(&mut self, name: &str, value: Option<&[u8]>) {
        self.bytes.push(if value.is_some() { PUT_METADATA } else { DELETE_METADATA });
        [name.as_bytes()].into_iter().chain(value).for_each(|field| self.bytes.put_bytes(field));
    }

    pub fn drop_table(&mut self, table: TableId) {
        self.bytes.push(DROP_TABLE);
        self.bytes.put_varint(table.0);
    }

    pub fn options(&mut self, table: TableId, options: &TableOptions) {
        options.encode(self.begin(table, OPTIONS));
    }

    pub fn positions(&mut self, table: TableId, TreePositions { created_at, cached_since, flushed }: TreePositions) {
        let out = self.begin(table, POSITIONS);
        [created_at, cached_since, flushed].into_iter().for_each(|position| out.put_varint(position.0));
    }

    /// Adds an SSTable, or replaces the one of this run that starts where it does.
    pub fn add_sstable(&mut self, table: TableId, run: RunId, range: &KeyRange, info: &FileInfo) {
        let out = self.begin(table, ADD_SSTABLE);
        out.put_varint(run);
        range.encode(out);
        info.encode(out);
    }

    pub fn remove_sstable(&mut self, table: TableId, run: RunId, start: &Position) {
        let out = self.begin(table, REMOVE_SSTABLE);
        out.put_varint(run);
        start.encode(out);
    }

    pub fn merges(&mut self, table: TableId, merges: &BTreeMap<RunId, RunId>) {
        let out = self.begin(table, MERGES);
        out.put_varint(merges.len() as u64);
        merges.iter().flat_map(|(&input, &output)| [input, output]).for_each(|run| out.put_varint(run));
    }

    fn begin(&mut self, table: TableId, step: u8) -> &mut Vec<u8> {
        if self.table.replace(table) != Some(table) {
            self.bytes.push(TABLE);
            self.bytes.put_varint(table.0);
        }
        self.bytes.push(step);
        &mut self.bytes
    }
}

impl Positions {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.next_file);
        for position in [self.log_start, self.catalogue_start, Some(self.last_command)] {
            out.put_varint(position.unwrap_or_default().0);
        }
        out.put_u64(self.cache.map_or(0, |proof| proof.journal));
        out.put_varint(self.cache.map_or(0, |proof| proof.reaches.0));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            next_file: number(reader)?,
            log_start: optional_position(reader)?,
            catalogue_start: optional_position(reader)?,
            last_command: LogPosition(number(reader)?),
            cache: Some((reader.u64()?, optional_position(reader)?))
                .and_then(|(journal, reaches)| Some(JournalProof { journal, reaches: reaches? })),
        })
    }
}

impl Manifest {
    /// Appends where its edits start, and then all that it says, as one edit.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut steps = Steps::default();
        self.metadata.iter().for_each(|(name, value)| steps.metadata(name, Some(value)));
        for (&id, table) in &self.tables {
            steps.options(id, &table.options);
            steps.positions(id, table.positions);
            table.sstables().for_each(|(run, range, info)| steps.add_sstable(id, run, &range, info));
            steps.merges(id, &table.merges);
            table.undescribed.iter().for_each(|file| file.encode(steps.begin(id, UNDESCRIBED)));
        }
        encode_base(self.edits_start, &self.positions, &steps, out);
    }

    /// Reads what [`Manifest::encode`] wrote into a file with this header, or its like in version 1.
    pub fn decode(header: FileHeader, mut reader: Reader<'_>) -> Option<Self> {
        if header.version == 1 {
            return version_1::decode(header.owner, reader);
        }
        let mut manifest =
            Self { database: header.owner, edits_start: optional_position(&mut reader)?, ..Self::default() };
        manifest.apply(reader)?;
        manifest.is_well_formed().then_some(manifest)
    }

    pub(super) fn is_well_formed(&self) -> bool {
        self.tables.values().all(TableEntry::is_well_formed)
    }

    /// Makes the change that an edit encodes. `None` if that does not decode.
    pub(super) fn apply(&mut self, mut edit: Reader<'_>) -> Option<()> {
        let (reader, mut current) = (&mut edit, None);
        self.positions = Positions::decode(reader)?;
        while let Some(step) = reader.u8() {
            match step {
                PUT_METADATA => _ = self.metadata.insert(reader.string()?, reader.bytes()?.to_vec()),
                DELETE_METADATA => _ = self.metadata.remove(&reader.string()?),
                DROP_TABLE => _ = self.tables.remove(&TableId(reader.varint()?)),
                TABLE => current = Some(TableId(reader.varint()?)),
                _ => self.tables.entry(current?).or_default().apply(step, reader)?,
            }
        }
        Some(())
    }
}

impl TableEntry {
    fn apply(&mut self, step: u8, reader: &mut Reader<'_>) -> Option<()> {
        match step {
            OPTIONS => self.options = Arc::new(TableOptions::decode(reader)?),
            POSITIONS => {
                let mut next = || number(reader).map(LogPosition);
                self.positions = TreePositions { created_at: next()?, cached_since: next()?, flushed: next()? };
            }
            ADD_SSTABLE => self.add(number(reader)?, KeyRange::decode(reader)?, Arc::new(FileInfo::decode(reader)?)),
            REMOVE_SSTABLE => _ = self.sstables.remove(&(reader.varint()?, Position::decode(reader)?))?,
            MERGES => self.merges = reader.list(|reader| Some((number(reader)?, number(reader)?)))?,
            UNDESCRIBED => self.undescribed.push(FileId::decode(reader)?),
            _ => return None,
        }
        Some(())
    }
}

/// The body of a base file.
pub(super) fn encode_base(edits_start: Option<LogPosition>, positions: &Positions, steps: &Steps, out: &mut Vec<u8>) {
    out.put_varint(edits_start.unwrap_or_default().0);
    positions.encode(out);
    out.extend_from_slice(&steps.bytes);
}

pub(super) fn number(reader: &mut Reader<'_>) -> Option<u64> {
    reader.varint().filter(|&number| number < MAX_NUMBER)
}

/// Zero stands for none.
fn optional_position(reader: &mut Reader<'_>) -> Option<Option<LogPosition>> {
    number(reader).map(|position| (position > 0).then_some(LogPosition(position)))
}
