//! Waiting until a server has finished its background work.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use terrace_conformance::harness::Admin;

use crate::device::Device;
use crate::process::Process;

const PERIOD: Duration = Duration::from_secs(1);
/// The server is idle after this many quiet periods in a row.
const QUIET_PERIODS: u32 = 3;
/// What an idle server may use in a period, for its timers and its logs.
const QUIET_CPU: Duration = Duration::from_millis(100);
const QUIET_BYTES: u64 = 64 << 10;

/// Waits until the server does not read `device`, writes next to nothing to any device and uses next to no CPU. Given
/// `admin`, no compaction may be running or due either. Returns false if that does not happen within `limit`.
pub fn wait(server: &Process, admin: Option<Admin>, device: &Device, limit: Duration) -> Result<bool> {
    let sample = || anyhow::Ok((device.counters()?.reads, server.device_written_bytes()?, server.cpu()?));
    let (start, mut quiet) = (Instant::now(), 0);
    while quiet < QUIET_PERIODS {
        if quiet == 0 && start.elapsed() > limit {
            eprintln!("the server is still busy after {limit:?}");
            return Ok(false);
        }
        let (reads, written, cpu) = sample()?;
        sleep(PERIOD);
        let after = sample()?;
        let is_quiet = after.0 == reads && after.1 - written <= QUIET_BYTES && after.2 - cpu <= QUIET_CPU;
        quiet = if is_quiet && !admin.map_or(Ok(false), is_compacting)? { quiet + 1 } else { 0 };
    }
    Ok(true)
}

fn is_compacting(admin: Admin) -> Result<bool> {
    let metrics = admin.metrics()?;
    Ok(metrics.sum("terrace_compactions_running")? + metrics.sum("terrace_compactions_pending")? > 0.0)
}
