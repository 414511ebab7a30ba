//! Keeps a long read from holding up the other requests on its thread, and from going on for ever.

use super::Context;
use crate::Result;

/// Others get a turn after about this many bytes.
const TURN_BYTES: usize = 64 << 10;
/// What asking storage costs, in those bytes, even if nothing comes of it.
const STEP_BYTES: usize = 512;

pub(crate) struct Pace<'a> {
    request: Option<&'a Context<'a>>,
    spent: usize,
}

impl<'a> Pace<'a> {
    pub fn of_request(cx: &'a Context<'a>) -> Self {
        Self { request: Some(cx), spent: 0 }
    }

    /// For work in the background.
    pub fn unlimited() -> Self {
        Self { request: None, spent: 0 }
    }

    /// Counts one step, which read this many bytes.
    pub async fn after(&mut self, bytes: usize) -> Result<()> {
        self.spent += STEP_BYTES + bytes;
        if self.spent < TURN_BYTES {
            return Ok(());
        }
        self.spent = 0;
        tokio::task::yield_now().await;
        match self.request {
            Some(cx) if cx.has_taken(cx.engine.limits().read_timeout) => Err(cx.engine.limits().read_timed_out()),
            _ => Ok(()),
        }
    }
}
