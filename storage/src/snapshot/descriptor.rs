//! The file that makes a folder of SSTables a snapshot.
//!
//! ```text
//! descriptor = header taken:signed ttl:varint count:varint (table's name:bytes)*
//!              count:varint (sstable number:varint size:varint)* count:varint (catalogue entry:bytes)*
//!              manifest's body crc:u32
//! ```

use crate::codec::{Put, Reader};
use crate::env::{Access, Dir};
use crate::error::Result;
use crate::format::{self, FileHeader};
use crate::manifest::Manifest;
use crate::model::Seconds;

pub(super) const DESCRIPTOR_NAME: &str = "SNAPSHOT";

/// What a listing of snapshots shows.
#[derive(Clone, Default)]
pub(super) struct SnapshotInfo {
    pub taken: Seconds,
    /// For how long the snapshot is kept; above zero.
    pub ttl: Option<Seconds>,
    pub tables: Vec<String>,
    /// The number and the size of each SSTable.
    pub files: Vec<(u64, u64)>,
}

pub(super) struct Descriptor {
    pub info: SnapshotInfo,
    /// The catalogue's entries for its tables.
    pub sets: Vec<Vec<u8>>,
    /// The manifest of a database whose logs are yet to be made: every position in it is zero.
    pub manifest: Manifest,
}

impl SnapshotInfo {
    /// The size of the snapshot's SSTables.
    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|(_, size)| size).sum()
    }

    pub fn expires(&self) -> Option<Seconds> {
        self.ttl.map(|ttl| self.taken.saturating_add(ttl))
    }
}

impl Descriptor {
    pub fn encode(&self) -> Vec<u8> {
        format::SNAPSHOT.whole(self.manifest.database, |out| self.encode_body(out))
    }

    fn encode_body(&self, out: &mut Vec<u8>) {
        let Self { info, sets, manifest } = self;
        out.put_signed(info.taken);
        out.put_varint(info.ttl.map_or(0, Seconds::unsigned_abs));
        out.put_varint(info.tables.len() as u64);
        info.tables.iter().for_each(|name| out.put_bytes(name.as_bytes()));
        out.put_varint(info.files.len() as u64);
        info.files.iter().flat_map(|&(number, size)| [number, size]).for_each(|field| out.put_varint(field));
        out.put_varint(sets.len() as u64);
        sets.iter().for_each(|set| out.put_bytes(set));
        manifest.encode(out);
    }

    /// `None` if the folder has none.
    pub fn read(dir: &Dir) -> Result<Option<Self>> {
        let file = dir.open_named(DESCRIPTOR_NAME, Access::ReadOnly)?;
        file.map(|file| format::SNAPSHOT.read_whole(&file, Self::decode)).transpose()
    }

    fn decode(header: FileHeader, mut reader: Reader<'_>) -> Option<Self> {
        let info = SnapshotInfo {
            taken: reader.signed()?,
            ttl: Some(reader.number()?).filter(|&ttl| ttl > 0),
            tables: reader.list(Reader::string)?,
            files: reader.list(|reader| Some((reader.varint()?, reader.varint()?)))?,
        };
        let sets = reader.list(|reader| reader.bytes().map(<[u8]>::to_vec))?;
        Some(Self { info, sets, manifest: Manifest::decode(header, reader)? })
    }
}
