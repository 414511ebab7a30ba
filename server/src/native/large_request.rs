//! Holds a large request back until memory has been reserved for it.
//!
//! Meanwhile its connection is not read, so it takes only what has arrived: about one read, or one segment of v5.

use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use terrace_cql::Reservation;
use terrace_protocol::{Decoder, FrameError};

use super::Service;

/// A request of up to this many bytes needs no reservation.
pub const SMALL_REQUEST: usize = 32 << 10;

/// The wait for a reservation, if there is one.
#[derive(Default)]
pub struct LargeRequestWait<'a>(Option<BoxFuture<'a, Reservation>>);

impl<'a> LargeRequestWait<'a> {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.0.is_some()
    }

    /// Lets in the request of `size` bytes that `decoder` is holding, once its memory is reserved.
    pub fn admit(
        &mut self,
        service: &'a Service,
        decoder: &mut Decoder,
        size: usize,
        cx: &mut Context<'_>,
    ) -> Option<Reservation> {
        let wait = self.0.get_or_insert_with(|| service.large_requests.take(size).boxed());
        let Poll::Ready(reservation) = wait.poll_unpin(cx) else { return None };
        self.0 = None;
        decoder.admit();
        Some(reservation)
    }

    /// Ends the wait and discards the request. Returns what its client is to be told.
    pub fn turn_away(&mut self, decoder: &mut Decoder) -> Option<FrameError> {
        self.0 = None;
        decoder.turn_away()
    }
}
