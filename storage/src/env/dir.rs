//! Directories of numbered files.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Access, DIRECT_ALIGNMENT, DirLock, DiskSpace, File, FileSystem};
use crate::error::{AtPath, Error, Result};

const COPY_CHUNK: u64 = 1 << 20;

/// The files with one extension in one directory. Others are ignored, so kinds of file can share a directory.
#[derive(Clone)]
pub(crate) struct Dir {
    fs: Arc<dyn FileSystem>,
    path: PathBuf,
    extension: &'static str,
    _lock: Arc<DirLock>,
}

impl Dir {
    /// Creates the directory if need be, and locks it until the last clone is dropped.
    pub fn lock(fs: &Arc<dyn FileSystem>, path: &Path, extension: &'static str) -> Result<Self> {
        fs.create_dir(path).at(path)?;
        let lock = fs.lock(&path.join(format!("{extension}.lock"))).at(path)?;
        let lock = lock.ok_or_else(|| Error::Locked(path.to_owned()))?;
        Ok(Self { fs: fs.clone(), path: path.to_owned(), extension, _lock: Arc::new(lock) })
    }

    /// A directory that is only read.
    pub fn unlocked(fs: &Arc<dyn FileSystem>, path: &Path, extension: &'static str) -> Self {
        Self { fs: fs.clone(), path: path.to_owned(), extension, _lock: Arc::new(Box::new(())) }
    }

    /// A directory in this one, under the same lock. It need not exist.
    pub fn inside(&self, name: &str) -> Self {
        Self { path: self.path.join(name), ..self.clone() }
    }

    pub fn create_itself(&self) -> Result<()> {
        self.fs.create_dir(&self.path).at(&self.path)
    }

    /// Removes the directory, unless someone has put other files in it.
    pub fn remove_itself(&self) -> Result<()> {
        match self.fs.remove_dir(&self.path) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(()),
            result => result.at(&self.path),
        }
    }

    /// The files with another extension in the same directory, under the same lock.
    pub fn with_extension(&self, extension: &'static str) -> Self {
        Self { extension, ..self.clone() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn path_of(&self, number: u64) -> PathBuf {
        self.path.join(self.name_of(number))
    }

    pub fn name_of(&self, number: u64) -> String {
        format!("{number:012}.{}", self.extension)
    }

    /// The names of all that is in it.
    pub fn names(&self) -> Result<Vec<String>> {
        self.fs.list(&self.path).at(&self.path)
    }

    /// The numbers of the directory's files, in rising order.
    pub fn numbers(&self) -> Result<Vec<u64>> {
        let number = |name: &String| name.split_once('.')?.0.parse().ok().filter(|&n| *name == self.name_of(n));
        let mut numbers: Vec<u64> = self.names()?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn create(&self, number: u64, access: Access) -> Result<File> {
        self.create_at(self.path_of(number), access)
    }

    pub fn create_named(&self, name: &str) -> Result<File> {
        self.create_at(self.path.join(name), Access::Buffered)
    }

    /// Gives a file of another directory a number in this one too. False if it has to be copied instead.
    pub fn link_in(&self, from: &Path, number: u64) -> Result<bool> {
        use ErrorKind::{CrossesDevices, NotFound, PermissionDenied, ReadOnlyFilesystem, TooManyLinks, Unsupported};
        let refusals = [CrossesDevices, NotFound, PermissionDenied, ReadOnlyFilesystem, TooManyLinks, Unsupported];
        let path = self.path_of(number);
        match self.fs.link(from, &path) {
            Err(error) if refusals.contains(&error.kind()) => Ok(false),
            result => result.map(|()| true).at(&path),
        }
    }

    /// Makes a synced file of `size` bytes, each part of which `read` fills from its offset.
    pub fn copy_in(&self, number: u64, size: u64, mut read: impl FnMut(&mut [u8], u64) -> Result<()>) -> Result<()> {
        let (copy, mut buffer) = (self.create(number, Access::Buffered)?, vec![0; COPY_CHUNK.min(size) as usize]);
        for offset in (0..size).step_by(COPY_CHUNK as usize) {
            let part = &mut buffer[..COPY_CHUNK.min(size - offset) as usize];
            read(part, offset)?;
            copy.write_at(part, offset)?;
        }
        copy.sync()
    }

    /// Links a file in if it `may_link` and can, or else copies it.
    pub fn link_or_copy_in(&self, from: &Dir, number: u64, may_link: bool) -> Result<()> {
        if may_link && self.link_in(&from.path_of(number), number)? {
            return Ok(());
        }
        let file = from.open(number, Access::ReadOnly)?;
        self.copy_in(number, file.size()?, |part, offset| file.read_at(part, offset))
    }

    fn create_at(&self, path: PathBuf, access: Access) -> Result<File> {
        Ok(File { handle: self.fs.create(&path, access).at(&path)?, path })
    }

    /// Opens a file that must exist.
    pub fn open(&self, number: u64, access: Access) -> Result<File> {
        let path = self.path_of(number);
        self.open_named(&self.name_of(number), access)?.ok_or_else(|| Error::corrupt(&path, "it is missing"))
    }

    pub fn open_named(&self, name: &str, access: Access) -> Result<Option<File>> {
        let path = self.path.join(name);
        match self.fs.open(&path, access) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            handle => Ok(Some(File { handle: handle.at(&path)?, path })),
        }
    }

    /// Gives a name new contents, atomically and durably. After [`Error::Full`] it has the old ones, and after any
    /// other failure either.
    pub fn replace(&self, name: &str, contents: &[u8]) -> Result<File> {
        self.publish(self.draft(|file| file.write_at(contents, 0))?, name)
    }

    /// Makes a durable file under a temporary name, of which there is one. A failure leaves none.
    pub fn draft(&self, fill: impl FnOnce(&File) -> Result<()>) -> Result<File> {
        let file = self.create_at(self.own_path("tmp"), Access::Buffered)?;
        fill(&file).and_then(|()| file.sync()).inspect_err(|_| self.remove(&file.path))?;
        Ok(file)
    }

    /// Gives a file a name in this directory, durably.
    pub fn publish(&self, file: File, name: &str) -> Result<File> {
        let file = self.rename(file, name)?;
        self.sync().map(|()| file)
    }

    pub fn rename(&self, file: File, name: &str) -> Result<File> {
        let path = self.path.join(name);
        self.fs.rename(&file.path, &path).at(&path)?;
        Ok(File { path, ..file })
    }

    /// Removes a file that nothing refers to. A failure only wastes space until the next start.
    pub fn discard(&self, number: u64) {
        self.remove(&self.path_of(number));
    }

    /// Removes a file, which need not exist.
    pub fn remove_named(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match self.fs.remove(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result.at(&path),
        }
    }

    fn remove(&self, path: &Path) {
        match self.fs.remove(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => tracing::warn!(?path, %error, "cannot remove a file"),
            _ => {}
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.fs.sync_dir(&self.path).at(&self.path).map_err(Error::in_doubt)
    }

    /// The size and free space of the directory's device. A device that does not report them is found full only by
    /// writing to it.
    pub fn space(&self) -> DiskSpace {
        self.fs.space(&self.path).unwrap_or(DiskSpace::UNLIMITED)
    }

    /// Creates a reserve file, to be deleted when the disk is full.
    pub fn reserve(&self, size: u64) -> Result<()> {
        let file = self.create_at(self.own_path("reserve"), Access::Buffered)?;
        file.allocate(size)?;
        file.sync()
    }

    /// Writes, syncs and reads a small file around the page cache, so that the device has to answer.
    pub fn probe(&self) -> Result<()> {
        let name = format!("{}.probe", self.extension);
        let file = match self.open_named(&name, Access::Direct)? {
            Some(file) => file,
            None => self.create_at(self.path.join(name), Access::Direct)?,
        };
        let mut memory = vec![0; 2 * DIRECT_ALIGNMENT];
        let start = memory.as_ptr().align_offset(DIRECT_ALIGNMENT);
        let page = &mut memory[start..start + DIRECT_ALIGNMENT];
        file.write_at(page, 0).and_then(|()| file.sync()).and_then(|()| file.read_at(page, 0))
    }

    pub fn release_reserve(&self) {
        self.remove(&self.own_path("reserve"));
    }

    fn own_path(&self, suffix: &str) -> PathBuf {
        self.path.join(format!("{}.{suffix}", self.extension))
    }
}
