//! Gives nodes a slow disk each, by the blkio controller of cgroup v1. It needs root.
//!
//! Real data is far larger than memory. The benchmark's is not, so a thread keeps the nodes' SSTables out of the page
//! cache.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{sleep, spawn};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise, major, minor};
use terrace_conformance::harness::Server;

use crate::files;

const CONTROLLER: &str = "/sys/fs/cgroup/blkio";
const PURGE_PERIOD: Duration = Duration::from_millis(25);

/// One node's disk. Dropping it gives the node the real one again.
pub struct SlowDisk {
    group: PathBuf,
    device: String,
    /// The thread that purges the page cache ends when this is dropped.
    _alive: Arc<()>,
}

impl SlowDisk {
    /// Moves the node into a cgroup of its own, with no limit yet.
    pub fn of(node: &Server) -> Result<Self> {
        let own = fs::read_to_string("/proc/self/cgroup")?;
        let own = own.lines().find_map(|line| line.split_once(":blkio:/")).context("there is no blkio cgroup (v1)")?.1;
        let group = Path::new(CONTROLLER).join(own).join(format!("terrace-bench-{}", node.pid()));
        fs::create_dir(&group).with_context(|| format!("cannot create {}; this needs root", group.display()))?;
        let (device, alive) = (fs::metadata(node.folder())?.dev(), Arc::new(()));
        let (data, is_alive) = (node.folder().join("data"), Arc::downgrade(&alive));
        let disk = Self { group, device: format!("{}:{}", major(device), minor(device)), _alive: alive };
        fs::write(disk.group.join("cgroup.procs"), node.pid().to_string())?;
        spawn(move || {
            while is_alive.strong_count() > 0 {
                let sstables = files::under(&data)
                    .into_iter()
                    .flatten()
                    .filter(|(path, _)| path.extension().is_some_and(|it| it == "sst"));
                // A file may have gone meanwhile.
                sstables
                    .filter_map(|(path, _)| File::open(path).ok())
                    .for_each(|file| _ = fadvise(file, 0, None, Advice::DontNeed));
                sleep(PURGE_PERIOD);
            }
        });
        Ok(disk)
    }

    /// Limits the disk's reads a second.
    pub fn limit(&self, iops: u32) -> Result<()> {
        let outcome = fs::write(self.group.join("blkio.throttle.read_iops_device"), format!("{} {iops}", self.device));
        outcome.with_context(|| {
            format!("cannot throttle device {}; the scratch folder must be on a whole disk", self.device)
        })
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        for process in fs::read_to_string(self.group.join("cgroup.procs")).unwrap_or_default().lines() {
            let _ = fs::write(self.group.with_file_name("cgroup.procs"), process);
        }
        let _ = fs::remove_dir(&self.group);
    }
}
