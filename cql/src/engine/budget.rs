//! Memory that requests share, first come first served.
//!
//! Only who holds none may wait for some, so no two requests can wait for each other. One that needs more than there
//! is gets all of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The bytes that one permit stands for.
const UNIT: usize = 1 << 10;

/// A number of bytes to hand out.
pub struct Budget {
    free: Arc<Semaphore>,
    total: usize,
    waiting: AtomicUsize,
}

/// A part of a [`Budget`], until it is dropped.
#[derive(Debug, Default)]
pub struct Share(Option<OwnedSemaphorePermit>);

/// Counts a waiter, however its wait ends.
struct Waiter<'a>(&'a AtomicUsize);

impl Budget {
    /// A budget of this many bytes.
    pub fn new(bytes: usize) -> Self {
        let total = bytes.div_ceil(UNIT).min(u32::MAX as usize);
        Self { free: Arc::new(Semaphore::new(total)), total, waiting: AtomicUsize::new(0) }
    }

    /// Waits for a share of this many bytes.
    pub async fn take(&self, bytes: usize) -> Share {
        self.waiting.fetch_add(1, Relaxed);
        let _waiter = Waiter(&self.waiting);
        Share(self.free.clone().acquire_many_owned(self.permits(bytes) as u32).await.ok())
    }

    /// Makes `share` at least this large, unless that takes waiting.
    pub fn try_grow(&self, share: &mut Share, bytes: usize) -> bool {
        let lacking = self.permits(bytes).saturating_sub(share.bytes() / UNIT);
        if lacking == 0 {
            return true;
        }
        let Ok(more) = self.free.clone().try_acquire_many_owned(lacking as u32) else { return false };
        match &mut share.0 {
            Some(held) => held.merge(more),
            None => share.0 = Some(more),
        }
        true
    }

    /// Whether anyone is waiting.
    pub fn is_contended(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    fn permits(&self, bytes: usize) -> usize {
        bytes.div_ceil(UNIT).min(self.total)
    }
}

impl Share {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |held| held.num_permits() * UNIT)
    }

    /// Gives back what it has beyond this many bytes.
    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(held) = &mut self.0 {
            drop(held.split(held.num_permits().saturating_sub(bytes.div_ceil(UNIT))));
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
