//! Files on disk: scratch folders, sizes, and the page cache.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

/// A new folder in `parent`, which is removed when it is dropped.
pub fn scratch(parent: &Path, prefix: &str) -> Result<TempDir> {
    let folder = fs::create_dir_all(parent).and_then(|()| tempfile::Builder::new().prefix(prefix).tempdir_in(parent));
    folder.with_context(|| format!("cannot create a folder in {}", parent.display()))
}

/// Every file under a folder, with its length. One that a server removes meanwhile is left out.
pub fn under(folder: &Path) -> Result<Vec<(PathBuf, u64)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))? {
        let path = entry?.path();
        match path.symlink_metadata() {
            Ok(metadata) if metadata.is_dir() => files.extend(under(&path)?),
            Ok(metadata) => files.push((path, metadata.len())),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(files)
}

/// Writes out the files under a folder, and drops them from the page cache. Pages that a process has mapped stay.
pub fn drop_page_cache(folder: &Path) -> Result<()> {
    // A file may have gone meanwhile.
    for file in under(folder)?.into_iter().filter_map(|(path, _)| File::open(path).ok()) {
        file.sync_data()?;
        fadvise(file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// The total length of the files under a folder.
pub fn size(folder: &Path) -> Result<u64> {
    Ok(under(folder)?.iter().map(|(_, len)| len).sum())
}
