//! The memory that a connection holds while it waits for its client.
//!
//! A large request reserves memory in the server's budget before it is received, and a large result keeps its
//! reservation until it is sent. The rest of the buffers counts towards `limits.unread_size`. A connection with empty
//! buffers, or nearly so, touches no shared memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::Reservation;

use super::Service;

/// Buffers are counted in whole multiples of this.
const STEP: usize = 16 << 10;

pub struct Reservations<'a> {
    service: &'a Service,
    /// The reservation of the request that is being received.
    pub request: Reservation,
    /// The reservation of each large result in the output, and the value of `sent` at which it has left.
    results: VecDeque<(u64, Arc<Reservation>)>,
    sent: u64,
    /// This connection's part of the server's `unread`.
    counted: usize,
}

impl<'a> Reservations<'a> {
    pub fn new(service: &'a Service) -> Self {
        Self { service, request: Reservation::default(), results: VecDeque::new(), sent: 0, counted: 0 }
    }

    /// Keeps the reservation of the result that ends `queued` bytes into the output.
    pub fn keep(&mut self, reservation: Arc<Reservation>, queued: usize) {
        self.results.push_back((self.sent + queued as u64, reservation));
    }

    /// Records that the socket took `written` bytes, which leaves `queued`.
    #[inline]
    pub fn advance(&mut self, written: usize, queued: usize) {
        self.sent += written as u64;
        while self.results.pop_front_if(|(end, _)| *end <= self.sent || queued == 0).is_some() {}
    }

    /// Records how much the connection's buffers hold.
    #[inline]
    pub fn count(&mut self, input: usize, output: usize) {
        let bytes = input.saturating_sub(self.request.bytes()) + self.unreserved(output);
        let bytes = bytes - bytes % STEP;
        if bytes != self.counted {
            self.service.unread.fetch_add(bytes.wrapping_sub(self.counted), Relaxed);
            self.counted = bytes;
        }
    }

    /// Whether the clients together have left too much unread, when this one has this much `output`.
    pub fn is_over_limit(&self, output: usize) -> bool {
        let others = self.service.unread.load(Relaxed).saturating_sub(self.counted);
        others + self.unreserved(output) > self.service.limits().unread_size
    }

    /// The limit that others have run into, if this connection holds a part of it.
    pub fn contended_limit(&self) -> Option<&'static str> {
        let service = self.service;
        if self.request.bytes() > 0 && service.large_requests.is_contended() {
            Some("limits.in_flight_size")
        } else if !self.results.is_empty() && service.engine.is_result_budget_contended() {
            Some("limits.result_size")
        } else if self.counted > 0 && service.unread.load(Relaxed) > service.limits().unread_size {
            Some("limits.unread_size")
        } else {
            None
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counted == 0 && self.results.is_empty() && self.request.bytes() == 0
    }

    /// The part of the `output` that no reservation covers.
    #[inline]
    fn unreserved(&self, output: usize) -> usize {
        output.saturating_sub(self.results.iter().map(|(_, reservation)| reservation.bytes()).sum())
    }

    /// Releases everything, for a connection whose buffers are gone.
    pub fn clear(&mut self) {
        self.request = Reservation::default();
        self.results.clear();
        self.count(0, 0);
    }
}

impl Drop for Reservations<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}
