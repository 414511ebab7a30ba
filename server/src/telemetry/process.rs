//! What the operating system says of this process, under the names that Prometheus's own clients use.

use std::time::SystemTime;
use std::{fmt, fs};

use rustix::process::{Resource, getrlimit};

/// Linux fixes this. Asking rustix for it, or for the size of a page, crashes under Valgrind.
const TICKS_A_SECOND: f64 = 100.0;

pub struct ProcessStats {
    pub resident_bytes: u64,
    cpu_seconds: f64,
    open_files: usize,
}

impl ProcessStats {
    /// `None` where there is no `/proc`.
    pub fn now() -> Option<Self> {
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        // Fields are numbered as in proc(5). The second is a name in brackets.
        let field = |number: usize| stat.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.parse::<u64>().ok();
        let status = fs::read_to_string("/proc/self/status").ok()?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next())?;
        Some(Self {
            resident_bytes: resident.parse::<u64>().ok()? << 10,
            cpu_seconds: (field(14)? + field(15)?) as f64 / TICKS_A_SECOND,
            open_files: fs::read_dir("/proc/self/fd").ok()?.count(),
        })
    }
}

/// Displays the metrics of a process that started at this time.
pub struct Series(pub SystemTime);

impl fmt::Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        super::heading(out, "terrace_build_info", "gauge", "Always 1, with the release as a label.")?;
        writeln!(out, "terrace_build_info{{version=\"{}\"}} 1", env!("CARGO_PKG_VERSION"))?;
        let Some(process) = ProcessStats::now() else { return Ok(()) };
        let started = self.0.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let max_files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        for (name, kind, help, value) in [
            ("process_cpu_seconds_total", "counter", "User and system time.", process.cpu_seconds),
            ("process_resident_memory_bytes", "gauge", "Resident memory.", process.resident_bytes as f64),
            ("process_open_fds", "gauge", "Open file descriptors.", process.open_files as f64),
            ("process_max_fds", "gauge", "The limit on them.", max_files as f64),
            ("process_start_time_seconds", "gauge", "When it started, since 1970.", started.as_secs() as f64),
        ] {
            super::heading(out, name, kind, help)?;
            writeln!(out, "{name} {value}")?;
        }
        Ok(())
    }
}
