//! A process's use of CPU, memory and devices, from `/proc`; and pinning to cores.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The place of user and system time in `stat`, counted from the state, which follows the name.
const TIMES: usize = 11;
/// A server is idle when it uses under a tenth of a core for this long.
const QUIET: Duration = Duration::from_millis(300);
const MAX_SETTLING: Duration = Duration::from_secs(30);

/// Which core does what.
#[derive(Args, Clone, Copy)]
pub struct Cores {
    /// The core for the responder, and for any server that this command starts
    #[arg(long = "server-core", default_value_t = 0, value_name = "CORE")]
    pub server: usize,
    /// The core for the client
    #[arg(long = "client-core", default_value_t = 1, value_name = "CORE")]
    pub client: usize,
}

/// Runs `work` on these cores alone. The threads and processes that it starts stay there.
pub fn on_cores<T>(cores: &[usize], work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (before, mut set) = (sched_getaffinity(None)?, CpuSet::new());
    for &core in cores {
        ensure!(core < CpuSet::MAX_CPU, "there is no core {core}");
        set.set(core);
    }
    sched_setaffinity(None, &set).with_context(|| format!("cannot run on cores {cores:?}; choose others"))?;
    let result = work();
    sched_setaffinity(None, &before)?;
    result
}

/// A process or a thread, by its folder in `/proc`.
pub struct Process(PathBuf);

impl Process {
    /// The process with this id.
    pub fn with_id(id: u32) -> Self {
        Self(format!("/proc/{id}").into())
    }

    /// The calling thread.
    pub fn this_thread() -> Self {
        Self("/proc/thread-self".into())
    }

    /// The process's user and system time, to the nearest tick.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = self.read("stat")?;
        let fields = stat.rsplit_once(") ").context("a process has no name")?.1.split(' ');
        let ticks = fields.skip(TIMES).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
        Ok(Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second().try_into()?)
    }

    /// Waits for the process's background work to end, for half a minute at most.
    pub fn settle(&self) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < MAX_SETTLING {
            let before = self.cpu()?;
            std::thread::sleep(QUIET);
            if self.cpu()? - before < QUIET / 10 {
                break;
            }
        }
        Ok(())
    }

    /// CPU time to the nanosecond, without that of threads that have ended.
    pub fn exact_cpu(&self) -> Result<Duration> {
        let threads = fs::read_dir(self.0.join("task"))?.flatten();
        let stats = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        Ok(Duration::from_nanos(stats.filter_map(|stat| stat.split(' ').next()?.parse::<u64>().ok()).sum()))
    }

    /// The resident set size, in bytes.
    pub fn resident(&self) -> Result<u64> {
        Ok(self.field("status", "VmRSS:")? << 10)
    }

    /// The peak resident set size, in bytes.
    pub fn peak_resident(&self) -> Result<u64> {
        Ok(self.field("status", "VmHWM:")? << 10)
    }

    /// The bytes read from devices, as opposed to the page cache.
    pub fn device_read_bytes(&self) -> Result<u64> {
        self.field("io", "read_bytes:")
    }

    /// The bytes written to files on devices, in whole pages.
    pub fn device_written_bytes(&self) -> Result<u64> {
        self.field("io", "write_bytes:")
    }

    /// The bytes passed to `write` and the like. Those sent to sockets by `send` are not among them.
    pub fn written_bytes(&self) -> Result<u64> {
        self.field("io", "wchar:")
    }

    /// The number after `name` in a file that has one to a line.
    fn field(&self, file: &str, name: &str) -> Result<u64> {
        let lines = self.read(file)?;
        let number = lines.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        Ok(number.context("the process has ended")?.parse()?)
    }

    fn read(&self, name: &str) -> Result<String> {
        let path = self.0.join(name);
        fs::read_to_string(&path).with_context(|| format!("cannot read {}; is the process running?", path.display()))
    }
}
