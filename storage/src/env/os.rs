//! The operating system's files and clock.
#![expect(clippy::disallowed_types, clippy::disallowed_methods, reason = "this is the far side of the seam")]

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::pin::Pin;
use std::time::{Duration, SystemTime};

use rustix::fs::{Advice, FallocateFlags, OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;

use super::{Access, Clock, DirLock, DiskSpace, FileHandle, FileSystem};
use crate::model::Timestamp;

pub(super) struct OsClock;

impl Clock for OsClock {
    fn now(&self) -> Timestamp {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as Timestamp)
    }

    /// The timer has a thread of its own, so it works under any runtime, and is not rounded up to milliseconds.
    fn wait_until(&self, time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(async move {
            if let Ok(left @ 1..) = u64::try_from(time.saturating_sub(self.now())) {
                futures_timer::Delay::new(Duration::from_micros(left)).await;
            }
        })
    }
}

pub(super) struct OsFs;

impl FileSystem for OsFs {
    fn create(&self, path: &Path, access: Access) -> io::Result<Box<dyn FileHandle>> {
        open(OpenOptions::new().create(true).truncate(true), path, access)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn FileHandle>> {
        open(&mut OpenOptions::new(), path, access)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        if dir.is_dir() {
            return Ok(());
        }
        let parent = dir.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        if !parent.exists() && parent != dir {
            self.create_dir(parent)?;
        }
        match fs::create_dir(dir) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists || !dir.is_dir() => Err(error),
            _ => self.sync_dir(parent),
        }
    }

    fn remove_dir(&self, dir: &Path) -> io::Result<()> {
        fs::remove_dir(dir)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        File::open(dir)?.sync_all()
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        let stats = rustix::fs::statvfs(dir)?;
        let [total, free] = [stats.f_blocks, stats.f_bavail].map(|blocks| blocks.saturating_mul(stats.f_frsize));
        Ok(if total == 0 { DiskSpace::UNLIMITED } else { DiskSpace { device: fs::metadata(dir)?.dev(), total, free } })
    }

    fn lock(&self, path: &Path) -> io::Result<Option<DirLock>> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

fn open(options: &mut OpenOptions, path: &Path, access: Access) -> io::Result<Box<dyn FileHandle>> {
    let file = options.read(true).write(access != Access::ReadOnly).open(path)?;
    if access == Access::Direct {
        bypass_page_cache(&file);
    }
    if access != Access::Buffered {
        // A read that updates the access time can wait for the file system's journal. Only the owner may turn that off.
        let _ = fcntl_getfl(&file).and_then(|flags| fcntl_setfl(&file, flags | OFlags::NOATIME));
    }
    Ok(Box::new(file))
}

/// A file system without direct I/O refuses the flag, and the file stays buffered.
fn bypass_page_cache(file: &File) {
    if let Err(error) = fcntl_setfl(file, OFlags::DIRECT) {
        tracing::debug!(%error, "direct I/O is not available");
    }
}

impl FileHandle for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn read_at_once(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let read =
            rustix::io::preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, rustix::io::ReadWriteFlags::NOWAIT)?;
        if read == buffer.len() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn read_ahead(&self, offset: u64, len: u64) {
        if let Some(len) = NonZeroU64::new(len) {
            let _ = rustix::fs::fadvise(self, offset, Some(len), Advice::WillNeed);
        }
    }

    fn disable_read_ahead(&self) {
        let _ = rustix::fs::fadvise(self, 0, None, Advice::Random);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, FallocateFlags::empty(), 0, size) {
            Err(Errno::OPNOTSUPP) => self.set_len(size),
            result => Ok(result?),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }
}
