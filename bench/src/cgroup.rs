//! Control groups (v1) that cap a server's memory, throttle its I/O and count its CPU time. They need root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use rustix::fs::{Dev, major, minor};

const PROCESSES: &str = "cgroup.procs";

/// A group of one controller. Dropping it moves its processes back, and removes it.
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// A group whose processes share `cap` bytes, the page cache included.
    pub fn memory(cap: ByteSize) -> Result<Self> {
        let group = Self::new("memory")?;
        group.set("memory.swappiness", "0")?;
        group.limit_memory(cap).map(|()| group)
    }

    /// A group for [`limit_reads`](Self::limit_reads), with no limit yet.
    pub fn block_io() -> Result<Self> {
        Self::new("blkio")
    }

    /// A group for [`cpu`](Self::cpu).
    pub fn cpu_accounting() -> Result<Self> {
        Self::new("cpuacct")
    }

    /// The group is below this process's own, so the limits on that still apply.
    fn new(controller: &str) -> Result<Self> {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
            controllers.split(',').any(|name| name == controller).then_some(path)
        });
        let own = own.with_context(|| format!("there is no {controller} cgroup (v1)"))?;
        let name = format!("terrace-bench-{}-{}", std::process::id(), CREATED.fetch_add(1, Relaxed));
        let path = Path::new("/sys/fs/cgroup").join(controller).join(own).join(name);
        fs::create_dir(&path).with_context(|| format!("cannot create {}; this needs root", path.display()))?;
        Ok(Self(path))
    }

    /// Moves a running process into the group.
    pub fn add(&self, pid: u32) -> Result<()> {
        self.set(PROCESSES, &pid.to_string())
    }

    /// A command that joins the group and then becomes `command`, so that a server sees its limit as it starts. It has
    /// the arguments and the environment of `command`.
    pub fn wrap(&self, command: &Command) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"echo $$ > "$0" && exec "$@""#]).arg(self.0.join(PROCESSES));
        shell.arg(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => shell.env(name, value),
                None => shell.env_remove(name),
            };
        }
        shell
    }

    /// Changes the cap of a [`memory`](Self::memory) group.
    pub fn limit_memory(&self, cap: ByteSize) -> Result<()> {
        self.set("memory.limit_in_bytes", &cap.as_u64().to_string())
    }

    /// Limits the reads a second from a device, or lifts the limit.
    pub fn limit_reads(&self, device: Dev, iops: Option<u32>) -> Result<()> {
        let device = format!("{}:{}", major(device), minor(device));
        self.set("blkio.throttle.read_iops_device", &format!("{device} {}", iops.unwrap_or(0)))
            .with_context(|| format!("cannot throttle device {device}; the data must be on a whole disk"))
    }

    /// Limits the writes a second to a device. Only those that a process waits for count, such as the writes of a sync.
    pub fn limit_writes(&self, device: Dev, iops: u32) -> Result<()> {
        self.set("blkio.throttle.write_iops_device", &format!("{}:{} {iops}", major(device), minor(device)))
    }

    /// The CPU time of all processes that have been in the group.
    pub fn cpu(&self) -> Result<Duration> {
        Ok(Duration::from_nanos(fs::read_to_string(self.0.join("cpuacct.usage"))?.trim().parse()?))
    }

    fn set(&self, file: &str, value: &str) -> Result<()> {
        let path = self.0.join(file);
        fs::write(&path, value).with_context(|| format!("cannot write {value} to {}", path.display()))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        for process in fs::read_to_string(self.0.join(PROCESSES)).unwrap_or_default().lines() {
            let _ = fs::write(self.0.with_file_name(PROCESSES), process);
        }
        let _ = fs::remove_dir(&self.0);
    }
}
