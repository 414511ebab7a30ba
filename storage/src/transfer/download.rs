//! A folder of the data directory in which the files of another node's exports are collected, until they are ingested.
//!
//! A file is named after its contents and written from start to end. So a download that was interrupted, also by a crash,
//! goes on where it stopped, and a later export of the same trees needs only its new files. Nothing here is trusted: the
//! ingest checks every block.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::ExportSource;
use crate::env::{Access, Dir};
use crate::error::Result;
use crate::free_space::FreeSpace;

const PARENT: &str = "downloads";
/// A file is synced after every so many bytes, so that no large burst of writes holds up the commit log.
const SYNC_INTERVAL: u64 = 8 << 20;

/// The files that have arrived for one purpose, by keys that name their contents. All calls block.
#[derive(Clone)]
pub struct Download {
    dir: Dir,
    free_space: Arc<FreeSpace>,
}

/// One export, all of whose files are in a download.
struct Downloaded<'a> {
    dir: &'a Dir,
    listing: &'a [u8],
    keys: &'a BTreeMap<u64, u64>,
}

impl Download {
    pub(crate) fn new(data_dir: &Dir, number: u64, free_space: Arc<FreeSpace>) -> Self {
        Self { dir: data_dir.inside(PARENT).inside(&number.to_string()), free_space }
    }

    pub(crate) fn numbers(data_dir: &Dir) -> Vec<u64> {
        data_dir.inside(PARENT).names().into_iter().flatten().filter_map(|name| name.parse().ok()).collect()
    }

    /// Makes ready for the files with these keys and sizes, and removes all others. Returns how much of each is there.
    /// Fails if the disk has no room for the rest.
    pub fn prepare(&self, sizes: &BTreeMap<u64, u64>) -> Result<BTreeMap<u64, u64>> {
        self.dir.create_itself()?;
        let mut present = BTreeMap::new();
        for key in self.dir.numbers()? {
            let length = self.dir.open(key, Access::ReadOnly)?.size()?;
            match sizes.get(&key) {
                Some(&size) if length <= size => drop(present.insert(key, length)),
                _ => self.dir.discard(key),
            }
        }
        let missing = sizes.values().fold(0u64, |sum, &size| sum.saturating_add(size)) - present.values().sum::<u64>();
        self.free_space.measure()?;
        if missing > self.free_space.data_surplus() { Err(self.free_space.data_disk_full()) } else { Ok(present) }
    }

    /// Adds bytes to a file that has `offset` bytes so far.
    pub fn append(&self, key: u64, offset: u64, bytes: &[u8]) -> Result<()> {
        self.free_space.measure()?;
        let file =
            if offset == 0 { self.dir.create(key, Access::Buffered) } else { self.dir.open(key, Access::Buffered) }?;
        file.write_at(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        if end / SYNC_INTERVAL > offset / SYNC_INTERVAL { file.sync() } else { Ok(()) }
    }

    /// The export with this listing, for an ingest. `keys` has the key of each [`ExportedFile::number`](super::ExportedFile).
    pub fn export<'a>(&'a self, listing: &'a [u8], keys: &'a BTreeMap<u64, u64>) -> impl ExportSource + 'a {
        Downloaded { dir: &self.dir, listing, keys }
    }

    /// Removes the file that an ingest has found damaged, or else all files of these keys.
    pub fn discard_damaged(&self, error: &crate::Error, keys: &BTreeMap<u64, u64>) {
        let named = keys.values().find(|&&key| error.file() == Some(&self.dir.path_of(key)));
        keys.values().filter(|&key| named.is_none_or(|named| named == key)).for_each(|&key| self.dir.discard(key));
    }

    /// Removes the folder. Files that have been ingested live on under their new names.
    pub fn remove(&self) {
        self.dir.numbers().into_iter().flatten().for_each(|key| self.dir.discard(key));
        // It need not exist.
        let _ = self.dir.remove_itself();
    }
}

impl Downloaded<'_> {
    fn key_of(&self, file: u64) -> u64 {
        self.keys.get(&file).copied().unwrap_or_default()
    }
}

impl ExportSource for Downloaded<'_> {
    fn listing(&self) -> Result<Vec<u8>> {
        Ok(self.listing.to_vec())
    }

    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.dir.open(self.key_of(file), Access::ReadOnly)?.read_at(buffer, offset)
    }

    fn path(&self, file: u64) -> Option<PathBuf> {
        Some(self.dir.path_of(self.key_of(file)))
    }
}
