//! The memory of one read, within the budget for all results.
//!
//! A read that holds little is not counted. A larger one takes more as it grows. If there is none, it drops what it
//! has read, waits for several times as much, and starts again: so it never holds memory while it waits for memory.

use std::sync::Arc;

use crate::budget::{Budget, Reservation};
use crate::context::Context;
use crate::{Error, Result, ensure};

/// What a read may hold without being counted.
const FREE_BYTES: usize = 32 << 10;
/// How many times what it lacked a read waits for.
const GROWTH: usize = 4;
/// The most that several pieces which are read together may take.
const MAX_JOINT_BYTES: usize = 4 << 20;

pub(super) struct ReadMemory<'a> {
    budget: &'a Budget,
    share: Reservation,
    /// The most that the result may take. A page is never refused, since it ends early instead.
    limit: usize,
    /// What its keys and ranges take. `IN` lists can multiply to far more than the request.
    keys: usize,
    /// What it could not have.
    lacked: Option<usize>,
    /// The size of the largest piece that was read together with others, in this attempt or an earlier one.
    largest_piece: usize,
}

impl<'a> ReadMemory<'a> {
    #[inline]
    pub fn new(cx: &Context<'a>) -> Self {
        let limit = if cx.options.page_rows().is_some() { usize::MAX } else { cx.services.limits.result_size };
        Self {
            budget: &cx.services.result_budget,
            share: Reservation::default(),
            limit,
            keys: 0,
            lacked: None,
            largest_piece: 1,
        }
    }

    /// Makes room for the keys and ranges to read.
    #[inline]
    pub fn start(&mut self, keys: usize) -> Result<()> {
        self.keys = keys;
        self.hold(0, 0)
    }

    /// Makes room for the `result` so far, and for the stored `pieces` that it is made from.
    pub fn hold(&mut self, result: usize, pieces: usize) -> Result<()> {
        ensure!(
            result <= self.limit,
            "the result is over limits.result_size, which is {} bytes; set a page size, add a LIMIT or select less",
            self.limit
        );
        let bytes = self.keys + result + pieces;
        if bytes <= FREE_BYTES.max(self.share.bytes()) || self.budget.try_grow(&mut self.share, bytes + bytes / 4) {
            return Ok(());
        }
        self.fail(bytes)
    }

    /// How many pieces may be read together, going by those so far.
    pub fn max_joint_pieces(&self) -> usize {
        (MAX_JOINT_BYTES / self.largest_piece).max(1)
    }

    /// Like [`ReadMemory::hold`], when one of `count` pieces that are read together has come, and brought them to `pieces`.
    /// If they turn out too large for that, the read starts again with fewer at a time.
    pub fn hold_joint(&mut self, result: usize, piece: usize, pieces: usize, count: usize) -> Result<()> {
        self.largest_piece = self.largest_piece.max(piece);
        if count > 1 && pieces > 4 * MAX_JOINT_BYTES { self.fail(result + piece) } else { self.hold(result, pieces) }
    }

    fn fail(&mut self, lacked: usize) -> Result<()> {
        self.lacked = Some(lacked);
        Err(Error::Overloaded("other results take up limits.result_size; try again".into()))
    }

    /// If the read failed for want of room, waits for some, and says to start again.
    pub async fn wait(&mut self) -> bool {
        let Some(lacked) = self.lacked.take() else { return false };
        self.share = Reservation::default();
        self.share = Box::pin(self.budget.take(lacked * GROWTH)).await;
        true
    }

    /// What a finished result of this size keeps until it is sent.
    #[inline]
    pub fn keep(&mut self, result: usize) -> Result<Option<Arc<Reservation>>> {
        if result <= FREE_BYTES {
            return Ok(None);
        }
        self.hold(result, 0)?;
        self.share.shrink_to(result);
        Ok(Some(Arc::new(std::mem::take(&mut self.share))))
    }
}
