//! Runs the real `terrace` binary and watches it from outside.
//!
//! `binary` finds or builds it, `server` runs one process and `cluster` several, and `admin` is a client of their admin
//! ports.

mod admin;
mod binary;
mod cluster;
mod server;

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use admin::{Admin, Metrics};
use anyhow::{Result, ensure};
pub use binary::{terrace, terrace_at};
pub use cluster::Cluster;
pub use server::Server;

/// Long enough for anything that is going to happen, even on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Calls `probe` until it yields a value. Fails, naming `what`, if it never does.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        ensure!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(20)));
    }
}

/// Calls `probe` until it returns true. Fails, naming `what`, if it never does.
pub fn wait_until(what: &str, mut probe: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(probe()?.then_some(())))
}
