//! Spaces out the chunks of all transfers in one direction.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// A chunk has at most this many bytes, and fewer under a limit that allows under so many chunks a second.
pub const MAX_CHUNK: u64 = 1 << 20;
const MIN_CHUNKS_PER_SECOND: u64 = 16;

pub struct RateLimit {
    /// Zero for no limit.
    bytes_per_second: AtomicU64,
    /// When the bytes that have been let through so far are paid for.
    paid_at: Mutex<Instant>,
}

impl RateLimit {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second: bytes_per_second.unwrap_or(0).into(), paid_at: Instant::now().into() }
    }

    pub fn set(&self, bytes_per_second: Option<u64>) {
        self.bytes_per_second.store(bytes_per_second.unwrap_or(0), Relaxed);
        *self.paid_at.lock() = Instant::now();
    }

    pub fn chunk_size(&self) -> u64 {
        match self.bytes_per_second.load(Relaxed) {
            0 => MAX_CHUNK,
            rate => (rate / MIN_CHUNKS_PER_SECOND).clamp(4 << 10, MAX_CHUNK),
        }
    }

    pub async fn wait(&self, bytes: u64) {
        let rate @ 1.. = self.bytes_per_second.load(Relaxed) else { return };
        let start = {
            let mut paid_at = self.paid_at.lock();
            let start = Instant::now().max(*paid_at);
            *paid_at = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
            start
        };
        sleep_until(start).await;
    }
}
