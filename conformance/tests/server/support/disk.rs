//! File systems of a test's own, which it can fill or freeze.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// A mounted file system, which is unmounted when it is dropped.
pub struct Disk(TempDir);

/// While this exists, every write to a disk hangs.
pub struct Frozen<'a>(&'a Disk);

fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

impl Disk {
    /// A file system of 16 MiB in memory. `None` where this user may not mount one.
    pub fn small() -> Result<Option<Self>> {
        Self::new()?.mount(Command::new("mount").args(["-t", "tmpfs", "-o", "size=16m", "tmpfs"]))
    }

    /// A file system that can be frozen, on a loop device. `None` where this user may not mount one.
    pub fn freezable() -> Result<Option<Self>> {
        let disk = Self::new()?;
        let image = disk.0.path().join("image");
        File::create(&image)?.set_len(512 << 20)?;
        // If this fails, so does the mount.
        succeeds(Command::new("mkfs.ext4").arg("-q").arg(&image));
        disk.mount(Command::new("mount").args(["-o", "loop"]).arg(image))
    }

    fn new() -> Result<Self> {
        let disk = Self(tempfile::tempdir()?);
        std::fs::create_dir(disk.path())?;
        Ok(disk)
    }

    fn mount(self, command: &mut Command) -> Result<Option<Self>> {
        if succeeds(command.arg(self.path())) {
            return Ok(Some(self));
        }
        ensure!(std::env::var_os("CONFORMANCE_NO_SKIPS").is_none(), "this test needs the right to mount a file system");
        // Written to stderr directly, since the test runner captures `eprintln!`.
        writeln!(std::io::stderr(), "skipped: a test of a sick disk needs the right to mount a file system")?;
        Ok(None)
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("mounted")
    }

    /// The setting that puts a server's files on it.
    pub fn as_data_dir(&self) -> String {
        format!("data_dir={}/data", self.path().display())
    }

    /// Fills a small disk with one file, and returns that file's path.
    pub fn fill(&self) -> Result<PathBuf> {
        let path = self.path().join("filler");
        let mut file = File::options().create(true).append(true).open(&path)?;
        (0..=4096).find(|_| file.write_all(&[1; 4096]).is_err()).context("the disk did not fill")?;
        Ok(path)
    }

    /// A server that waits for the disk cannot be killed, so the result must be dropped first.
    pub fn freeze(&self) -> Result<Frozen<'_>> {
        ensure!(succeeds(Command::new("fsfreeze").arg("--freeze").arg(self.path())), "cannot freeze the disk");
        Ok(Frozen(self))
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        succeeds(Command::new("fsfreeze").arg("--unfreeze").arg(self.0.path()));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        succeeds(Command::new("umount").arg("--lazy").arg(self.path()));
    }
}
