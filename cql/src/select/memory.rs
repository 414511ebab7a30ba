//! The memory of one read, within the budget for all results.
//!
//! A read that holds little is not counted. A larger one reserves more as it grows. If the budget is exhausted, the
//! read drops what it has, waits for several times as much, and starts again: it never holds memory while it waits for
//! memory.

use std::sync::Arc;

use terrace_storage::diagnostics::{Profile, Wait};

use crate::budget::{Budget, Reservation};
use crate::context::Context;
use crate::{Error, Result, ensure};

/// What a read may hold without being counted.
const FREE_BYTES: usize = 32 << 10;
/// A read that ran out of memory waits for this many times what it needed.
const GROWTH: usize = 4;
/// The most that several pieces which are read together may take.
const MAX_CONCURRENT_BYTES: usize = 4 << 20;

pub(super) struct ReadMemory<'a> {
    budget: &'a Budget,
    reservation: Reservation,
    /// The most that the result may take. A page is never refused, since it ends early instead.
    limit: usize,
    /// The bytes of the keys and ranges. `IN` lists can multiply to far more than the request.
    keys: usize,
    /// The bytes that the read needed and could not reserve.
    needed: Option<usize>,
    /// The size of the largest piece that was read together with others, in this attempt or an earlier one.
    largest_piece: usize,
}

impl<'a> ReadMemory<'a> {
    #[inline]
    pub fn new(cx: &Context<'a>) -> Self {
        let limit = if cx.options.page_rows().is_some() { usize::MAX } else { cx.services.limits.load().result_size };
        Self {
            budget: &cx.services.result_budget,
            reservation: Reservation::default(),
            limit,
            keys: 0,
            needed: None,
            largest_piece: 1,
        }
    }

    /// Reserves memory for the keys and ranges to read.
    #[inline]
    pub fn start(&mut self, keys: usize) -> Result<()> {
        self.keys = keys;
        self.reserve(0, 0)
    }

    /// Reserves memory for the `result` so far, and for the stored `pieces` that it is made from.
    pub fn reserve(&mut self, result: usize, pieces: usize) -> Result<()> {
        ensure!(
            result <= self.limit,
            "the result is over limits.result_size, which is {} bytes; set a page size, add a LIMIT or select less",
            self.limit
        );
        let bytes = self.keys + result + pieces;
        if bytes <= FREE_BYTES.max(self.reservation.bytes())
            || self.budget.try_grow(&mut self.reservation, bytes + bytes / 4)
        {
            return Ok(());
        }
        self.fail(bytes)
    }

    /// How many pieces may be read together, going by those so far.
    pub fn max_concurrent_pieces(&self) -> usize {
        (MAX_CONCURRENT_BYTES / self.largest_piece).max(1)
    }

    /// Like [`ReadMemory::reserve`], when one of `count` concurrent reads returns `piece` bytes, for a total of `pieces`.
    /// If that is too much, the read starts again with fewer at a time.
    pub fn reserve_concurrent(&mut self, result: usize, piece: usize, pieces: usize, count: usize) -> Result<()> {
        self.largest_piece = self.largest_piece.max(piece);
        if count > 1 && pieces > 4 * MAX_CONCURRENT_BYTES {
            self.fail(result + piece)
        } else {
            self.reserve(result, pieces)
        }
    }

    fn fail(&mut self, needed: usize) -> Result<()> {
        self.needed = Some(needed);
        Err(Error::Overloaded("other results take up limits.result_size; try again".into()))
    }

    /// Whether the read has failed for lack of memory.
    pub fn is_short(&self) -> bool {
        self.needed.is_some()
    }

    /// If the read failed for lack of memory, waits for some and returns true: the read must start again.
    pub async fn wait(&mut self) -> bool {
        let Some(needed) = self.needed.take() else { return false };
        self.reservation = Reservation::default();
        let _wait = Profile::wait(Wait::Memory);
        self.reservation = Box::pin(self.budget.take(needed * GROWTH)).await;
        true
    }

    /// The reservation that a finished result of this size keeps until it is sent.
    #[inline]
    pub fn keep(&mut self, result: usize) -> Result<Option<Arc<Reservation>>> {
        if result <= FREE_BYTES {
            return Ok(None);
        }
        self.reserve(result, 0)?;
        self.reservation.shrink_to(result);
        Ok(Some(Arc::new(std::mem::take(&mut self.reservation))))
    }
}
