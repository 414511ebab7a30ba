//! Closes a connection that has died without being closed, as when a firewall forgets it.
//!
//! The caller sends a keepalive each period. The listener sends one in each period in which it has received any bytes,
//! so a large frame on a slow link keeps the connection open, and silence in either direction closes it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::frame::FrameWriter;
use crate::metrics::METRICS;

/// The id of a keepalive's frame. Calls count from 1.
pub const ID: u64 = 0;
const PERIOD: Duration = Duration::from_millis(500);
/// Periods are counted, and not time, so that a process which was paused does not blame its connections.
const SILENT_PERIODS: u32 = 6;

/// Which end of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Caller,
    Listener,
}

/// Whether one end has received anything in this period.
#[derive(Default)]
pub struct Keepalive(AtomicBool);

impl Keepalive {
    pub fn record_activity(&self) {
        self.0.store(true, Relaxed);
    }

    /// Sends keepalives, and fails once the connection has been silent for too long.
    pub async fn run(&self, end: End, frames_out: &FrameWriter) -> io::Result<()> {
        let mut silent = 0;
        while silent < SILENT_PERIODS {
            tokio::time::sleep(PERIOD).await;
            silent = if self.0.swap(false, Relaxed) { 0 } else { silent + 1 };
            if end == End::Caller || silent == 0 {
                frames_out.push(ID, |_| ());
            }
        }
        METRICS.silent.increment(1);
        Err(io::ErrorKind::TimedOut.into())
    }
}
