//! One SSTable of Cassandra, in the big format or in BTI. The two differ only in their indexes, which are not needed.
//!
//! Its name gives its `format`. `Statistics.db` has the `header`, which lists the columns with their `types`. `Data.db` is read
//! in `chunks`, which have checksums and are perhaps compressed, and a `reader` decodes those to partitions and each `row`.

mod chunks;
mod decode;
mod format;
mod header;
mod reader;
mod row;
mod types;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::Xxh3;

use crate::error::{Problem, Result, Step};
use chunks::Chunks;
use format::Format;
pub(crate) use header::{Header, HeaderColumn};
pub(crate) use reader::{Entry, Reader};
pub(crate) use row::{RawCell, RowVisitor};
pub(crate) use types::{Shape, StoredType};

/// How the name of an SSTable's main file ends.
pub const DATA: &str = "Data.db";
const MAX_STATISTICS_SIZE: u64 = 64 << 20;
const MAX_DIGEST_SIZE: u64 = 32;

/// One file of an SSTable.
pub trait Component: Send + Sync {
    /// The file's size.
    fn size(&self) -> io::Result<u64>;

    /// Fills `buffer` from an offset.
    fn read_into(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

impl Component for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_into(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }
}

impl Component for Vec<u8> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }

    fn read_into(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = self.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }
}

/// Opens the file of an SSTable whose name ends in this way, if there is one.
pub type OpenComponent<'a> = &'a dyn Fn(&str) -> io::Result<Option<Box<dyn Component>>>;

/// An SSTable. It keeps two files open.
pub struct SsTable {
    path: PathBuf,
    format: Format,
    pub(crate) header: Header,
    chunks: Chunks,
    identity: u128,
}

impl SsTable {
    /// Opens the SSTable that has this `Data.db`.
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = name.strip_suffix(DATA).unwrap_or(&name);
        Self::open_with(path, &|ending| match File::open(path.with_file_name(format!("{stem}{ending}"))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => Ok(Some(Box::new(file?))),
        })
    }

    /// Like [`SsTable::open`], with the files that `open` gives.
    pub fn open_with(path: &Path, open: OpenComponent<'_>) -> Result<Self> {
        Self::read(path, open).map_err(|problem| problem.of(path))
    }

    fn read(path: &Path, open: OpenComponent<'_>) -> Step<Self> {
        let format = Format::of_name(&path.file_name().unwrap_or_default().to_string_lossy())?;
        let require = |ending| open(ending)?.ok_or(Problem::Missing(ending));
        let statistics = read_whole(&*require("Statistics.db")?, MAX_STATISTICS_SIZE)?;
        let header = Header::decode(&statistics, format)?;
        let chunks = match (open("CompressionInfo.db")?, open("CRC.db")?) {
            (Some(info), _) => Chunks::compressed(require(DATA)?, info, format)?,
            (None, Some(checksums)) => Chunks::plain(require(DATA)?, checksums)?,
            (None, None) => return Err(Problem::Missing("CompressionInfo.db or CRC.db")),
        };
        let mut hasher = Xxh3::new();
        hasher.update(&statistics);
        hasher.update(&chunks.length.to_be_bytes());
        match open("Digest.crc32")? {
            Some(digest) => hasher.update(&read_whole(&*digest, MAX_DIGEST_SIZE)?),
            None => hasher.update(path.as_os_str().as_encoded_bytes()),
        }
        Ok(Self { path: path.to_owned(), format, header, chunks, identity: hasher.digest128() })
    }

    /// The path of its `Data.db`.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size of its rows without compression.
    pub fn size(&self) -> u64 {
        self.chunks.length
    }

    /// A hash that its copies share, whatever their names.
    pub fn identity(&self) -> u128 {
        self.identity
    }
}

fn read_whole(file: &dyn Component, limit: u64) -> Step<Vec<u8>> {
    let size = Some(file.size()?).filter(|&size| size <= limit);
    let mut bytes = vec![0; size.ok_or_else(|| Problem::damaged("one of its small files is huge"))? as usize];
    file.read_into(&mut bytes, 0)?;
    Ok(bytes)
}
