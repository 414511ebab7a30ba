//! What storage asks of a file system.
//!
//! Storage assumes POSIX and no more. Data is durable only after its file is synced, and a name only after its
//! directory is. A rename is atomic. An open file stays readable after its name is removed.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

/// With [`Access::Direct`], the alignment of every buffer, offset and length.
pub const DIRECT_ALIGNMENT: usize = 4096;

/// How a file is read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Through the page cache.
    Buffered,
    /// Through the page cache, and never written.
    ReadOnly,
    /// Around the page cache, where the file system allows it.
    Direct,
}

/// The device that a directory is on. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskSpace {
    /// Identifies the device.
    pub device: u64,
    /// The device's size.
    pub total: u64,
    /// What may still be written to it.
    pub free: u64,
}

impl DiskSpace {
    /// A device that does not say how large it is.
    pub const UNLIMITED: Self = Self { device: 0, total: u64::MAX, free: u64::MAX };

    /// What writes leave free, for the log, the manifest and compaction.
    pub(crate) fn margin(self) -> u64 {
        (self.total / 16).min(64 << 20)
    }
}

/// Holds a lock until it is dropped.
pub type DirLock = Box<dyn Send + Sync>;

/// Names and directories.
pub trait FileSystem: Send + Sync {
    /// Creates a file, or empties the one that is there.
    fn create(&self, path: &Path, access: Access) -> io::Result<Box<dyn FileHandle>>;
    /// Opens a file that exists.
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn FileHandle>>;
    /// Renames a file, replacing any other of that name.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives a file a further name, which must be new.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file's name.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory, in any order.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Creates a directory and its parents, durably, unless they exist.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// Removes a directory that is empty.
    fn remove_dir(&self, dir: &Path) -> io::Result<()>;
    /// Makes the names in a directory durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// The size and free space of a directory's device.
    fn space(&self, dir: &Path) -> io::Result<DiskSpace>;
    /// Takes an exclusive lock, which ends with the process. `None` if it is held, even by this process.
    fn lock(&self, path: &Path) -> io::Result<Option<DirLock>>;
}

/// An open file. Many threads may use it at once.
pub trait FileHandle: Send + Sync {
    /// Fills all of `buffer`, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Like [`FileHandle::read_at`], but also fails if it would have to wait for the device.
    fn read_at_once(&self, _buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::WouldBlock.into())
    }
    /// Starts reading these bytes into the page cache, without waiting for them.
    fn read_ahead(&self, _offset: u64, _len: u64) {}
    /// Says that the operating system should read no more than it is asked for.
    fn disable_read_ahead(&self) {}
    /// The file descriptor, if this is a real file.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
    /// Writes all of `bytes`, or fails.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Reserves space, and grows the file with zeros to this size.
    fn allocate(&self, size: u64) -> io::Result<()>;
    /// Makes the contents and size durable. After a failure they are unknown, and a retry proves nothing.
    fn sync(&self) -> io::Result<()>;
    /// The size in bytes.
    fn size(&self) -> io::Result<u64>;
}
