//! Failures that affect writes, and whether the database is closing. Reads go on regardless.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::error::{Error, Result};

#[derive(Default)]
pub(crate) struct Health {
    /// Set for good when the log, the catalogue or the manifest is in an unknown state.
    stopped: OnceLock<Arc<str>>,
    /// Set while flushes fail. They are retried, and writes are refused only when the memtables are full.
    pub flush_failure: Mutex<Option<Error>>,
    closing: AtomicBool,
}

impl Health {
    pub fn stop(&self, cause: &impl Display) {
        if self.stopped.set(cause.to_string().into()).is_ok() {
            tracing::error!(%cause, "writes have stopped; mend the cause and restart");
        }
    }

    /// Fails if writes have stopped.
    pub fn check(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    /// Fails if writes have stopped, or the database is closing.
    pub fn check_open(&self) -> Result<()> {
        if self.is_closing() { Err(Error::closed()) } else { self.check() }
    }

    pub fn begin_closing(&self) {
        self.closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Runs work that changes shared state. If the work panics that state is unknown, so writes stop.
    pub fn stop_on_panic<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
            let cause = "background work panicked";
            self.stop(&cause);
            Err(Error::Stopped(cause.into()))
        })
    }
}
