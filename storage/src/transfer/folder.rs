//! An export that lies in a folder: its files under their numbers, and its listing.

use std::path::{Path, PathBuf};

use super::ExportSource;
use super::listing::LISTING_NAME;
use crate::env::{Access, Dir, Env};
use crate::error::{Error, Result};
use crate::format::SSTABLE;

/// A folder that [`Export::save`](super::Export::save) has filled, or a copy of one.
pub struct ExportFolder(Dir);

impl ExportFolder {
    /// Reads nothing yet.
    pub fn new(env: &Env, path: &Path) -> Self {
        Self(Dir::unlocked(&env.fs, path, SSTABLE.extension))
    }
}

impl ExportSource for ExportFolder {
    fn listing(&self) -> Result<Vec<u8>> {
        let absent =
            || Error::Refused(format!("{} is no export: it has no file {LISTING_NAME}", self.0.path().display()));
        self.0.open_named(LISTING_NAME, Access::ReadOnly)?.ok_or_else(absent)?.read_all()
    }

    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.0.open(file, Access::ReadOnly)?.read_at(buffer, offset)
    }

    fn path(&self, file: u64) -> Option<PathBuf> {
        Some(self.0.path_of(file))
    }
}
