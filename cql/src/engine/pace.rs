//! Keeps a long read from holding up the other requests on its thread, and from going on for ever.

use terrace_storage::Timestamp;

use super::Context;
use crate::{Error, Result, Store};

/// The longest that one request may read for.
const TIMEOUT_SECONDS: i64 = 30;
/// Others get a turn after about this many bytes.
const TURN_BYTES: usize = 64 << 10;
/// What asking storage costs, in those bytes, even if nothing comes of it.
const STEP_BYTES: usize = 512;

pub(crate) struct Pace<'a> {
    deadline: Option<(&'a dyn Store, Timestamp)>,
    spent: usize,
}

impl<'a> Pace<'a> {
    pub fn of_request(cx: &Context<'a>) -> Self {
        Self { deadline: Some((cx.store(), cx.now_micros.saturating_add(TIMEOUT_SECONDS * 1_000_000))), spent: 0 }
    }

    /// For work in the background.
    pub fn unlimited() -> Self {
        Self { deadline: None, spent: 0 }
    }

    /// Counts one step, which read this many bytes.
    pub async fn after(&mut self, bytes: usize) -> Result<()> {
        self.spent += STEP_BYTES + bytes;
        if self.spent < TURN_BYTES {
            return Ok(());
        }
        self.spent = 0;
        tokio::task::yield_now().await;
        match self.deadline {
            Some((store, deadline)) if store.now() > deadline => Err(Error::ReadTimeout(format!(
                "the query was stopped after reading for {TIMEOUT_SECONDS} seconds; narrow it, for example to a range \
                 of tokens"
            ))),
            _ => Ok(()),
        }
    }
}
