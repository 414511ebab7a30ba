//! An ext4 file system on a loop device of its own, so that the kernel counts its I/O apart. It needs root.
//!
//! The device does direct I/O to a sparse file, so that nothing is cached twice, and reads 8 KiB ahead, as Cassandra
//! advises. The file has no name, and the device goes with its last user: after a killed run, `umount` frees both.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{Dev, major, minor, statvfs, syncfs};
use tempfile::{NamedTempFile, TempDir};

use crate::files;

const SECTOR: u64 = 512;
const READ_AHEAD_SECTORS: &str = "16";
const SAMPLE_PERIOD: Duration = Duration::from_millis(20);

/// A mounted device. Dropping it removes the device and all that it holds.
pub struct Device {
    path: String,
    /// Keeps the device attached while it is not mounted.
    handle: File,
    mount_point: TempDir,
    used_when_empty: u64,
}

/// What a device has done since it was attached.
#[derive(Clone, Copy, PartialEq)]
pub struct Counters {
    /// Read requests.
    pub reads: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written, the file system's own included.
    pub written_bytes: u64,
}

impl Device {
    /// Creates and mounts an empty device of `size` bytes, in `scratch`.
    pub fn create(scratch: &Path, size: u64) -> Result<Self> {
        let mount_point = files::scratch(&std::path::absolute(scratch)?, "device-")?;
        let image = NamedTempFile::new_in(scratch)?;
        image.as_file().set_len(size)?;
        let layout = ["-q", "-b", "4096", "-i", "65536", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0"];
        run(Command::new("mkfs.ext4").args(layout).arg(image.path()))?;
        let path = run(Command::new("losetup").args(["--find", "--show", "--direct-io=on"]).arg(image.path()))?;
        let handle = File::open(&path);
        // A device that is open is detached when it is last closed.
        run(Command::new("losetup").args(["--detach", &path]))?;
        let mut device = Self { path, handle: handle?, mount_point, used_when_empty: 0 };
        run(Command::new("blockdev").args(["--setra", READ_AHEAD_SECTORS, &device.path]))?;
        device.mount()?;
        device.used_when_empty = device.used()?;
        Ok(device)
    }

    /// A folder on the device for a server's data.
    pub fn data_dir(&self) -> PathBuf {
        self.mount_point.path().join("data")
    }

    /// The device's number.
    pub fn number(&self) -> Result<Dev> {
        Ok(self.handle.metadata()?.rdev())
    }

    /// The kernel's counters for the device.
    pub fn counters(&self) -> Result<Counters> {
        let number = self.number()?;
        let stat = fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(number), minor(number)))?;
        let fields = stat.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        let &[reads, _, read, _, _, _, written] = fields.first_chunk().context("a device has too few counters")?;
        Ok(Counters { reads, read_bytes: read * SECTOR, written_bytes: written * SECTOR })
    }

    /// The bytes written to the device, once the page cache has been written out.
    pub fn synced_bytes(&self) -> Result<u64> {
        syncfs(File::open(&self.mount_point)?)?;
        Ok(self.counters()?.written_bytes)
    }

    /// The bytes that files can take.
    pub fn capacity(&self) -> Result<u64> {
        let space = statvfs(self.mount_point.path())?;
        Ok(space.f_bavail * space.f_frsize + self.used()?)
    }

    /// The bytes that files take, those that are removed but still open included.
    pub fn used(&self) -> Result<u64> {
        let space = statvfs(self.mount_point.path())?;
        Ok(((space.f_blocks - space.f_bfree) * space.f_frsize).saturating_sub(self.used_when_empty))
    }

    /// Runs `work`, and also returns the most bytes that were [used](Self::used) meanwhile.
    pub fn peak_during<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, u64)> {
        thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let sampler = scope.spawn(move || {
                let mut peak = 0;
                while ended.recv_timeout(SAMPLE_PERIOD) == Err(RecvTimeoutError::Timeout) {
                    peak = self.used()?.max(peak);
                }
                anyhow::Ok(self.used()?.max(peak))
            });
            let result = work();
            drop(running);
            Ok((result?, sampler.join().map_err(|_| anyhow!("sampling the used space panicked"))??))
        })
    }

    /// Drops all that the kernel has cached of the file system, metadata included. No file may be open.
    pub fn remount(&self) -> Result<()> {
        run(Command::new("umount").arg(self.mount_point.path()))?;
        self.mount()
    }

    /// With `discard`, the space of removed files goes back to the scratch folder's disk.
    fn mount(&self) -> Result<()> {
        run(Command::new("mount").args(["-o", "noatime,discard", &self.path]).arg(self.mount_point.path())).map(drop)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if let Err(error) = run(Command::new("umount").arg(self.mount_point.path())) {
            eprintln!("terrace-bench: {error:#}");
        }
    }
}

/// Runs a command to its end, and returns what it printed.
fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}
