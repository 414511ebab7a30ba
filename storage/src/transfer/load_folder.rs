//! A folder of the data directory in which the files of a bulk load wait until they are ingested.
//!
//! A file has its name only once it is whole and synced, and never changes after that. So a log entry can rely on it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ExportSource;
use crate::env::{Access, Dir, File};
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;

const PARENT: &str = "loads";
const UNFINISHED: &str = "part";
/// A file is synced after every so many bytes, so that no large burst of writes holds up the commit log.
const SYNC_INTERVAL: u64 = 16 << 20;

/// The listing and some files of one export, by their numbers in it. All calls block.
pub struct LoadFolder {
    dir: Dir,
    free_space: Arc<FreeSpace>,
    /// The files that are being written, each with its length.
    unfinished: Mutex<BTreeMap<u64, (File, u64)>>,
}

impl LoadFolder {
    /// The number under which the listing is written, like a file. No SSTable has it.
    pub const LISTING: u64 = 0;

    pub(crate) fn new(data_dir: &Dir, id: u64, free_space: Arc<FreeSpace>) -> Self {
        Self { dir: data_dir.inside(PARENT).inside(&id.to_string()), free_space, unfinished: Mutex::default() }
    }

    pub(crate) fn ids(data_dir: &Dir) -> Vec<u64> {
        data_dir.inside(PARENT).names().into_iter().flatten().filter_map(|name| name.parse().ok()).collect()
    }

    /// Those of the files with these numbers and sizes that the folder lacks. The others are durable. Fails if the disk has no
    /// room for what is lacking.
    pub fn missing(&self, sizes: &BTreeMap<u64, u64>) -> Result<Vec<u64>> {
        self.dir.create_itself()?;
        let present = self.dir.numbers()?;
        self.dir.sync()?;
        let missing = || sizes.iter().filter(|(number, _)| present.binary_search(number).is_err());
        self.free_space.measure()?;
        if missing().fold(0u64, |sum, (_, &size)| sum.saturating_add(size)) > self.free_space.data_surplus() {
            return Err(self.free_space.data_disk_full());
        }
        Ok(missing().map(|(&number, _)| number).collect())
    }

    /// Adds bytes to a file that has been given `offset` bytes through this handle.
    pub fn append(&self, number: u64, offset: u64, bytes: &[u8], is_last: bool) -> Result<()> {
        self.free_space.measure()?;
        let (dir, open) = (self.dir.with_extension(UNFINISHED), self.unfinished.lock().remove(&number));
        let file = match open {
            Some((file, length)) if length == offset => file,
            _ if offset == 0 => {
                dir.discard(number);
                dir.create(number, Access::Buffered)?
            }
            _ => return Err(Error::Refused("the start of a file of the load has been lost".into())),
        };
        file.write_at(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        if is_last || end / SYNC_INTERVAL > offset / SYNC_INTERVAL {
            file.sync()?;
        }
        if is_last {
            return dir.rename(file, &self.dir.name_of(number)).map(drop);
        }
        self.unfinished.lock().insert(number, (file, end));
        Ok(())
    }

    /// Removes the folder. Files that have been ingested live on under their new names.
    pub fn remove(&self) {
        self.unfinished.lock().clear();
        for dir in [&self.dir, &self.dir.with_extension(UNFINISHED)] {
            dir.numbers().into_iter().flatten().for_each(|number| dir.discard(number));
        }
        // It need not exist.
        let _ = self.dir.remove_itself();
    }
}

impl ExportSource for LoadFolder {
    fn listing(&self) -> Result<Vec<u8>> {
        self.dir.open(Self::LISTING, Access::ReadOnly)?.read_all()
    }

    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.dir.open(file, Access::ReadOnly)?.read_at(buffer, offset)
    }

    fn path(&self, file: u64) -> Option<PathBuf> {
        Some(self.dir.path_of(file))
    }
}
