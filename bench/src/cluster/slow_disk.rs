//! Gives nodes a slow disk each, by the blkio controller of cgroup v1. It needs root.
//!
//! Real data is far larger than memory. The benchmark's is not, so a thread keeps the nodes' SSTables out of the page
//! cache.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::thread::{sleep, spawn};
use std::time::Duration;

use anyhow::Result;
use rustix::fs::{Advice, Dev, fadvise};
use terrace_conformance::harness::Server;

use crate::cgroup::Cgroup;
use crate::files;

const PURGE_PERIOD: Duration = Duration::from_millis(25);

/// One node's disk. Dropping it gives the node the real one again.
pub struct SlowDisk {
    group: Cgroup,
    device: Dev,
    /// The thread that purges the page cache ends when this is dropped.
    _alive: Arc<()>,
}

impl SlowDisk {
    /// Moves the node into a cgroup of its own, with no limit yet.
    pub fn of(node: &Server) -> Result<Self> {
        let (device, alive) = (fs::metadata(node.folder())?.dev(), Arc::new(()));
        let (data, is_alive) = (node.folder().join("data"), Arc::downgrade(&alive));
        let disk = Self { group: Cgroup::block_io()?, device, _alive: alive };
        disk.group.add(node.pid())?;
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
        self.group.limit_reads(self.device, Some(iops))
    }
}
