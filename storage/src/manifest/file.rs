//! The manifest: the one file that says what the database consists of. It is replaced whole, by a rename.
//!
//! ```text
//! manifest = header body crc:u32
//! body     = next file:varint log start:varint catalogue start:varint commanded:varint
//!            cache journal:u64 its position:varint
//!            count:varint (name:bytes value:bytes)* count:varint table*
//! table    = id:varint options born:varint flushed:varint count:varint (sstable number << 1 | on the fast device):varint*
//! ```

use std::sync::Arc;

use crate::cache::JournalProof;
use crate::codec::{Put, Reader};
use crate::command::{Metadata, TableOptions};
use crate::env::{Access, Dir, Env};
use crate::error::Result;
use crate::format;
use crate::format::SSTABLE;
use crate::model::{LogPosition, TableId};
use crate::options::Options;
use crate::sstable::FileId;

pub(crate) const MANIFEST_NAME: &str = "MANIFEST";

#[derive(Default)]
pub(crate) struct Manifest {
    /// The id of the database.
    pub database: u64,
    pub next_file: u64,
    /// The commit log is needed from here. `None` only while a database is being created.
    pub log_start: Option<LogPosition>,
    /// The catalogue is needed from here. `None` only while a database is being created.
    pub catalogue_start: Option<LogPosition>,
    pub last_command: LogPosition,
    /// The proof that the SSD tier is current for these SSTables.
    pub cache: Option<JournalProof>,
    pub metadata: Arc<Metadata>,
    pub tables: Vec<TableEntry>,
}

pub(crate) struct TableEntry {
    pub id: TableId,
    pub options: Arc<TableOptions>,
    /// The position at which the table was created or last truncated.
    pub created_at: LogPosition,
    pub flushed: LogPosition,
    pub sstables: Vec<FileId>,
}

impl Manifest {
    /// The last position of the commit log that it knows of.
    pub fn reached(&self) -> LogPosition {
        self.tables.iter().map(|table| table.flushed).fold(self.last_command, Ord::max)
    }

    /// Locks write-back's directory, if it is configured or holds SSTables. It is named after the database, so that no
    /// other can take its files for leftovers.
    pub fn lock_fast_dir(&self, options: &Options, env: &Env) -> Result<Option<Dir>> {
        let is_needed = self.tables.iter().flat_map(|table| &table.sstables).any(|id| id.is_fast);
        let path = options.ssd_cache_dir.join(format!("write-back-{:016x}", self.database));
        match (is_needed || options.write_back_size > 0)
            .then(|| Dir::lock(&env.fs, &path, SSTABLE.extension))
            .transpose()
        {
            Err(error) if !is_needed => {
                tracing::error!(%error, "write-back is off until the next start");
                Ok(None)
            }
            dir => dir,
        }
    }

    /// Replaces the manifest on disk, and returns the size of the file.
    pub fn write(&self, dir: &Dir) -> Result<u64> {
        let out = format::MANIFEST.whole(self.database, |out| self.encode(out));
        dir.replace(MANIFEST_NAME, &out).map(|_| out.len() as u64)
    }

    /// Appends the manifest's body.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.next_file);
        for position in [self.log_start, self.catalogue_start, Some(self.last_command)] {
            out.put_varint(position.unwrap_or_default().0);
        }
        out.put_u64(self.cache.map_or(0, |proof| proof.journal));
        out.put_varint(self.cache.map_or(0, |proof| proof.reaches.0));
        out.put_varint(self.metadata.len() as u64);
        for (name, value) in &*self.metadata {
            out.put_bytes(name.as_bytes());
            out.put_bytes(value);
        }
        out.put_varint(self.tables.len() as u64);
        for table in &self.tables {
            out.put_varint(table.id.0);
            table.options.encode(out);
            out.put_varint(table.created_at.0);
            out.put_varint(table.flushed.0);
            out.put_varint(table.sstables.len() as u64);
            table.sstables.iter().for_each(|id| out.put_varint(id.number << 1 | u64::from(id.is_fast)));
        }
    }

    /// `None` if there is none.
    pub fn read(dir: &Dir) -> Result<Option<Self>> {
        let file = dir.open_named(MANIFEST_NAME, Access::Buffered)?;
        file.map(|file| format::MANIFEST.read_whole(&file, Self::decode)).transpose()
    }

    pub fn decode(database: u64, mut reader: Reader<'_>) -> Option<Self> {
        let start = |position| (position > 0).then_some(LogPosition(position));
        Some(Self {
            database,
            next_file: reader.varint()?,
            log_start: start(reader.varint()?),
            catalogue_start: start(reader.varint()?),
            last_command: LogPosition(reader.varint()?),
            cache: Some((reader.u64()?, reader.varint()?))
                .and_then(|(journal, reaches)| Some(JournalProof { journal, reaches: start(reaches)? })),
            metadata: Arc::new(reader.list(|reader| Some((reader.string()?, reader.bytes()?.to_vec())))?),
            tables: reader.list(|reader| {
                Some(TableEntry {
                    id: TableId(reader.varint()?),
                    options: Arc::new(TableOptions::decode(reader)?),
                    created_at: LogPosition(reader.varint()?),
                    flushed: LogPosition(reader.varint()?),
                    sstables: reader
                        .list(|reader| reader.varint().map(|n| FileId { number: n >> 1, is_fast: n & 1 != 0 }))?,
                })
            })?,
        })
    }
}
