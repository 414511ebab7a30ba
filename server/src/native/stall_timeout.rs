//! The stall timeout that all connections share. Reading it takes no lock unless it is shortened.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

/// The most times that the timeout is halved.
const MAX_HALVINGS: u32 = 4;

/// How long a client may stall while others need its memory.
///
/// Each client that is closed for stalling halves the timeout, until none has been closed for `limits.stall_timeout`.
/// Otherwise many stalled clients, each getting the memory that the last one held, would each delay the others by the
/// full timeout.
pub struct StallTimeout {
    longest_nanos: AtomicU64,
    halvings: AtomicU32,
    last_closed: Mutex<Instant>,
}

impl StallTimeout {
    pub fn new(longest: Duration) -> Self {
        let longest_nanos = (longest.as_nanos() as u64).into();
        Self { longest_nanos, halvings: AtomicU32::new(0), last_closed: Mutex::new(Instant::now()) }
    }

    pub fn set_longest(&self, longest: Duration) {
        self.longest_nanos.store(longest.as_nanos() as u64, Relaxed);
    }

    #[inline]
    fn longest(&self) -> Duration {
        Duration::from_nanos(self.longest_nanos.load(Relaxed))
    }

    #[inline]
    pub fn current(&self) -> Duration {
        if self.halvings.load(Relaxed) > 0 {
            drop(self.forget_old());
        }
        self.longest() / (1 << self.halvings.load(Relaxed))
    }

    /// Halves the timeout, after a client has been closed for stalling.
    pub fn shorten(&self) {
        let mut last_closed = self.forget_old();
        *last_closed = Instant::now();
        self.halvings.store(MAX_HALVINGS.min(self.halvings.load(Relaxed) + 1), Relaxed);
    }

    /// Undoes the halvings if their time is over. They change only under the lock that this returns.
    fn forget_old(&self) -> MutexGuard<'_, Instant> {
        let last_closed = self.last_closed.lock().unwrap_or_else(PoisonError::into_inner);
        if last_closed.elapsed() > self.longest() {
            self.halvings.store(0, Relaxed);
        }
        last_closed
    }
}
