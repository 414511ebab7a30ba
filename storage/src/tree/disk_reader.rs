//! Runs reads of SSTables. The operating system often has the blocks, and then a hop to another thread would cost more
//! than the read. So a small read is first tried on the caller's thread, in a way that cannot wait for the device.
//!
//! A read that is refused memory waits for it here, where it holds neither a thread nor a block.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::diagnostics::{Count, Profile, Wait};
use crate::error::Result;
use crate::memory_budget::{MemoryBudget, Reservation};
use crate::sstable::Purpose;
use crate::thread_pool::{Pool, PoolStatus};

/// A read that wants more rows takes too long for a thread that serves connections.
pub(super) const SMALL_READ_ROWS: usize = 512;
/// After a failed attempt, this many reads go straight to the pool.
const PAUSE: u8 = 8;

pub(super) struct DiskReader {
    pool: Pool,
    memory: Arc<MemoryBudget>,
    pause: AtomicU8,
    /// Each read in the pool has a clone.
    in_flight: Arc<()>,
}

impl DiskReader {
    pub fn new(threads: usize, memory: Arc<MemoryBudget>) -> Self {
        Self { pool: Pool::new("disk-read", threads), memory, pause: 0.into(), in_flight: Arc::default() }
    }

    pub fn in_flight(&self) -> usize {
        Arc::strong_count(&self.in_flight) - 1
    }

    pub fn pool_status(&self) -> PoolStatus {
        self.pool.status()
    }

    /// Tries a small read on the caller's thread, unless one has just failed. On `None`, use [`DiskReader::read`].
    #[inline]
    pub fn try_read<T>(&self, read: impl FnOnce(Purpose, &Reservation) -> Result<T>) -> Option<T> {
        (self.pause.load(Relaxed) == 0).then_some(())?;
        read(Purpose::NonBlocking, &self.memory.for_query()).inspect_err(|_| self.pause.store(PAUSE, Relaxed)).ok()
    }

    /// Runs a read of one partition, or a scan that wants `rows`. `read` may be called again, so it must have no effect
    /// unless it succeeds.
    pub async fn read<T: Send + 'static>(
        &self,
        rows: Option<usize>,
        mut read: impl Fn(Purpose, &Reservation) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        Profile::count(Count::DiskReads, 1);
        if rows.is_none_or(|rows| rows <= SMALL_READ_ROWS)
            && self.pause.try_update(Relaxed, Relaxed, |pause| pause.checked_sub(1)).is_err()
            && let Some(result) = self.try_read(&read)
        {
            return Ok(result);
        }
        let _counted = self.in_flight.clone();
        let mut memory = self.memory.for_query();
        loop {
            // The reservation comes back with the result, which it covers until the caller has that.
            let (result, profile, wait);
            (profile, wait) = (Profile::current().unwrap_or_default(), Profile::wait(Wait::Disk));
            let job = move || (profile.enter(|| read(Purpose::Query, &memory)), read, memory);
            (result, read, memory) = self.pool.run(job).await;
            drop(wait);
            let Some(shortfall) = memory.shortfall().filter(|_| result.is_err()) else { return result };
            drop(memory);
            let _wait = Profile::wait(Wait::Memory);
            memory = self.memory.wait_for(shortfall).await;
        }
    }
}
