//! A file that names itself in errors.

use std::io::ErrorKind;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use super::FileHandle;
use crate::error::{AtPath, Error, Result};

/// An open file.
pub(crate) struct File {
    pub(super) handle: Box<dyn FileHandle>,
    pub(super) path: PathBuf,
}

impl File {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.handle.descriptor()
    }

    /// An error that says what is wrong with this file.
    pub fn corrupt(&self, problem: impl Into<String>) -> Error {
        Error::corrupt(&self.path, problem)
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        match self.handle.read_at(buffer, offset) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.corrupt("it is too short")),
            result => result.at(&self.path),
        }
    }

    /// Fails rather than wait for the device.
    pub fn read_at_once(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.handle.read_at_once(buffer, offset).at(&self.path)
    }

    /// Starts reading these bytes into the page cache.
    pub fn read_ahead(&self, extent: &Range<u64>) {
        self.handle.read_ahead(extent.start, extent.end.saturating_sub(extent.start));
    }

    pub fn without_read_ahead(self) -> Self {
        self.handle.disable_read_ahead();
        self
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    pub fn read_all(&self) -> Result<Vec<u8>> {
        self.read(0, self.size()? as usize)
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.handle.write_at(bytes, offset).at(&self.path)
    }

    pub fn allocate(&self, size: u64) -> Result<()> {
        self.handle.allocate(size).at(&self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.handle.sync().at(&self.path).map_err(Error::in_doubt)
    }

    pub fn size(&self) -> Result<u64> {
        self.handle.size().at(&self.path)
    }
}
