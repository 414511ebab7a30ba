//! Makes a long read yield to the other requests on its thread, and stops it at the read timeout.

use std::time::Duration;

use terrace_storage::Timestamp;

use crate::{Limits, Result, Store};

/// A read yields after about this many bytes.
const YIELD_BYTES: usize = 64 << 10;
/// The cost of one call to storage, counted as bytes, even if it returns nothing.
const STEP_BYTES: usize = 512;

pub(crate) struct Pacer<'a> {
    /// For a request: its clock, when it began, and its limits.
    request: Option<(&'a dyn Store, Timestamp, Limits)>,
    spent: usize,
}

impl<'a> Pacer<'a> {
    pub fn of_request(store: &'a dyn Store, start: Timestamp, limits: Limits) -> Self {
        Self { request: Some((store, start, limits)), spent: 0 }
    }

    /// For work in the background.
    pub fn unlimited() -> Self {
        Self { request: None, spent: 0 }
    }

    /// Counts one step, which read this many bytes.
    pub async fn after(&mut self, bytes: usize) -> Result<()> {
        self.spent += STEP_BYTES + bytes;
        if self.spent < YIELD_BYTES {
            return Ok(());
        }
        self.spent = 0;
        tokio::task::yield_now().await;
        match self.request {
            Some((store, start, limits)) if has_elapsed(store, start, limits.read_timeout) => {
                Err(limits.read_timed_out())
            }
            _ => Ok(()),
        }
    }
}

/// Whether more than `time` has passed since `start`.
pub(crate) fn has_elapsed(store: &dyn Store, start: Timestamp, time: Duration) -> bool {
    i128::from(store.now()) - i128::from(start) > time.as_micros() as i128
}
