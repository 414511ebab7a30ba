//! What all files share: a header that names their format, and checksums that are bound to a place.
//!
//! ```text
//! header = magic:[u8; 8] version:u32 owner:u64 crc:u32
//! ```

use std::cell::Cell;
use std::path::Path;

use crate::codec::{Put, Reader};
use crate::env::File;
use crate::error::{Error, Result};

pub(crate) const HEADER_LEN: usize = 24;

/// A kind of file, and the version of it that this release writes.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub magic: &'static [u8; 8],
    pub version: u32,
    pub extension: &'static str,
}

/// What a file's header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileHeader {
    pub version: u32,
    pub owner: u64,
}

pub(crate) const MANIFEST: Format = Format { magic: b"TRCmanif", version: 2, extension: "" };
pub(crate) const SNAPSHOT: Format = Format { magic: b"TRCsnaps", version: 2, extension: "" };
pub(crate) const MANIFEST_EDITS: Format = Format { magic: b"TRCedits", version: 2, extension: "edits" };
pub(crate) const EXPORT: Format = Format { magic: b"TRCexprt", version: 2, extension: "" };
pub(crate) const SSTABLE: Format = Format { magic: b"TRCtable", version: 2, extension: "sst" };
pub(crate) const COMMIT_LOG: Format = Format { magic: b"TRCcolog", version: 2, extension: "log" };
pub(crate) const CATALOGUE: Format = Format { magic: b"TRCcatal", version: 1, extension: "cat" };
pub(crate) const CACHE_JOURNAL: Format = Format { magic: b"TRCindex", version: 1, extension: "idx" };
pub(crate) const CACHE_SEGMENT: Format = Format { magic: b"TRCcache", version: 2, extension: "seg" };

impl Format {
    /// The header of a file. The `owner` is a number that tells this file from one swapped in for it.
    pub fn header(self, owner: u64) -> Vec<u8> {
        let mut out = self.magic.to_vec();
        out.put_u32(self.version);
        out.put_u64(owner);
        out.put_u32(crc32fast::hash(&out));
        out
    }

    /// Checks the header at the start of `bytes`, and returns its owner.
    pub fn owner(self, file: &File, bytes: &[u8]) -> Result<u64> {
        self.read_header(file.path(), bytes).map(|header| header.owner)
    }

    /// Checks the header at the start of `bytes`, which were read from `path`.
    pub fn read_header(self, path: &Path, bytes: &[u8]) -> Result<FileHeader> {
        let parse = |mut reader: Reader<'_>| {
            let (magic, version, owner, crc) = (reader.take(8)?, reader.u32()?, reader.u64()?, reader.u32()?);
            let is_valid = magic == self.magic && crc == crc32fast::hash(&bytes[..HEADER_LEN - 4]);
            is_valid.then_some(FileHeader { version, owner })
        };
        match parse(Reader::new(bytes)) {
            None => Err(Error::corrupt(path, "its header is not valid")),
            Some(FileHeader { version, .. }) if version > self.version => {
                Err(Error::NewerFormat { path: path.to_owned(), version })
            }
            Some(header) => Ok(header),
        }
    }

    /// The bytes of a file that is a header, a body and the checksum of both.
    pub fn whole(self, owner: u64, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut out = self.header(owner);
        body(&mut out);
        out.put_u32(checksum(owner, 0, &out));
        out
    }

    /// Reads such a file. `decode` is given the header and the body.
    pub fn read_whole<T>(self, file: &File, decode: fn(FileHeader, Reader<'_>) -> Option<T>) -> Result<T> {
        self.decode_whole(file.path(), &file.read_all()?, decode)
    }

    /// Like [`Format::read_whole`], for bytes that came from `path`.
    pub fn decode_whole<T>(
        self,
        path: &Path,
        bytes: &[u8],
        decode: fn(FileHeader, Reader<'_>) -> Option<T>,
    ) -> Result<T> {
        let header = self.read_header(path, bytes)?;
        let is_intact = |(body, crc): &(&[u8], &[u8; 4])| checksum(header.owner, 0, body).to_le_bytes() == **crc;
        let checked = bytes.split_last_chunk().filter(is_intact);
        let (body, _) = checked.ok_or_else(|| Error::corrupt(path, "it fails its checksum"))?;
        let decoded = body.get(HEADER_LEN..).and_then(|body| decode(header, Reader::new(body)));
        decoded.ok_or_else(|| Error::corrupt(path, "it does not decode"))
    }
}

/// The checksum of bytes at an offset of a numbered file. The same bytes anywhere else do not match it, which
/// catches misdirected writes and the leftovers of an older file.
pub(crate) fn checksum(file: u64, offset: u64, bytes: &[u8]) -> u32 {
    if cfg!(debug_assertions) && IGNORES_CHECKSUMS.get() {
        return u32::MAX;
    }
    let mut hasher = hasher(file, offset);
    hasher.update(bytes);
    hasher.finalize()
}

/// The start of a [`checksum`].
#[inline]
pub(crate) fn hasher(file: u64, offset: u64) -> crc32fast::Hasher {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(u128::from(offset) << 64 | u128::from(file)).to_le_bytes());
    hasher
}

thread_local!(static IGNORES_CHECKSUMS: Cell<bool> = const { Cell::new(false) });

/// For fuzzing: from now on this thread writes and expects one constant in place of every checksum, so that changed
/// bytes reach the code that reads them. It has no effect in a build without debug assertions.
pub fn ignore_checksums_on_this_thread() {
    IGNORES_CHECKSUMS.set(true);
}
