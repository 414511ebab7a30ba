//! The requests of one connection that are waiting for something.
//!
//! Each counts against the server's budget until it is answered. None has a timer: the connection has one for all.
//! A request that reaches its deadline is dropped. The engine then withdraws it, unless it has got as far as storage,
//! whose own queue is bounded, or is a change of schema that has begun.
//!
//! Reads and writes share the limits. When one kind has used them up, the other still has a reserve.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use terrace_cql::{Reservation, Response, Result, StatementClass};
use terrace_protocol::Frame;
use tokio::time::{Instant, timeout_at};

use super::Service;
use super::grouped_requests::GroupedRequests;
use super::statement::StatementRequest;

/// What a request is taken to hold besides its body.
const OVERHEAD: usize = 4 << 10;
/// The reserve is each limit divided by this.
const RESERVE_DIVISOR: usize = 8;
/// Reads or writes have stalled if none has succeeded in their timeout divided by this.
const STALL_DIVISOR: u32 = 4;

/// One value for reads, and one for all other statements.
pub type ByKind<T> = [T; 2];

fn kind_of(class: StatementClass) -> usize {
    usize::from(class != StatementClass::Read)
}

/// Whom a piece of work answers.
pub enum Requesters {
    One(StatementRequest),
    Writes(GroupedRequests),
    /// Their work succeeds if they may be answered from RAM.
    Reads(GroupedRequests),
}

impl Requesters {
    fn count(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Writes(group) | Self::Reads(group) => group.members().len(),
        }
    }

    /// The bytes of the requests, and when the first was sent.
    fn bytes_and_sent(&self) -> (usize, Instant) {
        match self {
            Self::One(request) => (request.body.len(), request.sent),
            Self::Writes(group) | Self::Reads(group) => {
                (group.bytes(), group.members().first().map_or_else(Instant::now, |it| it.sent))
            }
        }
    }
}

pub struct ParkedRequests<'a> {
    service: &'a Service,
    requests: FuturesUnordered<Waiting<'a>>,
    counts: ByKind<usize>,
    /// How many requests are in groups that have yet to be parked, and their weight.
    gathered: (usize, usize),
    /// For each kind, since when requests have been waiting with none succeeding, as far as `expire` has seen.
    stuck_since: ByKind<Option<Instant>>,
    /// No deadline is before this.
    due: Option<Instant>,
}

/// A request with the rest of its work.
struct Waiting<'a> {
    work: BoxFuture<'a, Result<Response>>,
    /// Taken out when the request is answered.
    request: Option<Requesters>,
    class: StatementClass,
    deadline: Instant,
    weight: usize,
    in_flight: &'a AtomicUsize,
    _reservation: Reservation,
}

impl<'a> ParkedRequests<'a> {
    pub fn new(service: &'a Service) -> Self {
        Self {
            service,
            requests: FuturesUnordered::new(),
            counts: [0; 2],
            gathered: (0, 0),
            stuck_since: [None; 2],
            due: None,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts == [0; 2]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.counts[0] + self.counts[1]
    }

    /// Each request, with when it was received and sent.
    pub fn frames(&self) -> impl Iterator<Item = (Frame<'_>, Instant, Instant)> {
        self.requests.iter().filter_map(|waiting| waiting.request.as_ref()).flat_map(|request| match request {
            Requesters::One(request) => vec![(request.frame(), request.received, request.sent)],
            Requesters::Writes(group) | Requesters::Reads(group) => {
                group.frames().map(|(member, frame)| (frame, member.received, member.sent)).collect()
            }
        })
    }

    /// Whether a statement of any class may be started.
    #[inline]
    pub fn has_capacity(&self) -> bool {
        self.is_empty() && self.gathered.0 == 0
            || self.is_within_limits() && !self.service.engine.has_too_many_waiting_reads()
    }

    /// Whether a statement of this class may be started. If not, another of its kind is parked here, and its end wakes
    /// the connection.
    pub fn has_capacity_for(&self, class: StatementClass) -> bool {
        let (Service { in_flight, engine, .. }, limits, kind) = (self.service, self.service.limits(), kind_of(class));
        if self.counts[kind] == 0 {
            return true;
        }
        let is_within_reserve = self.counts[kind] < limits.requests_per_connection / RESERVE_DIVISOR
            && in_flight[kind].load(Relaxed) < limits.in_flight_size / RESERVE_DIVISOR;
        (self.is_within_limits() || is_within_reserve)
            && !(class == StatementClass::Read && engine.has_too_many_waiting_reads())
    }

    /// Whether the limits allow another request, without drawing on a reserve.
    #[inline]
    pub fn is_within_limits(&self) -> bool {
        let ([reads, writes], limits) = (&self.service.in_flight, self.service.limits());
        self.counts[0] + self.counts[1] + self.gathered.0 < limits.requests_per_connection
            && reads.load(Relaxed) + writes.load(Relaxed) + self.gathered.1 < limits.in_flight_size
    }

    /// Counts a request with a body of this many bytes that has joined a group.
    #[inline]
    pub fn note_gathered(&mut self, bytes: usize) {
        self.gathered = (self.gathered.0 + 1, self.gathered.1 + bytes + OVERHEAD);
    }

    /// To be called when those groups are about to be parked or answered.
    pub fn forget_gathered(&mut self) {
        self.gathered = (0, 0);
    }

    /// Whether parked statements of this kind have stopped completing, so that waiting for capacity is of no use.
    pub fn has_stalled(&self, class: StatementClass) -> bool {
        let limits = self.service.engine.current_limits();
        let timeout = if class == StatementClass::Read { limits.read_timeout } else { limits.write_timeout };
        self.stuck_since[kind_of(class)].is_some_and(|since| since.elapsed() >= timeout / STALL_DIVISOR)
    }

    /// When `expire` next has something to do, or earlier.
    #[inline]
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Keeps a request, and its `reservation` in the budget for large ones, until its `work` ends or its time is up.
    pub fn push(
        &mut self,
        request: Requesters,
        class: StatementClass,
        work: BoxFuture<'a, Result<Response>>,
        reservation: Reservation,
    ) {
        let (count, (bytes, sent)) = (request.count(), request.bytes_and_sent());
        let (kind, deadline) = (kind_of(class), sent + self.service.engine.timeout_of(class));
        let (weight, in_flight) = (bytes + count * OVERHEAD, &self.service.in_flight[kind]);
        in_flight.fetch_add(weight, Relaxed);
        if self.counts[kind] == 0 {
            self.stuck_since[kind] = None;
        }
        self.counts[kind] += count;
        self.due = Some(self.due.map_or(deadline, |due| due.min(deadline)));
        self.requests.push(Waiting {
            work,
            request: Some(request),
            class,
            deadline,
            weight,
            in_flight,
            _reservation: reservation,
        });
    }

    /// A request that has finished, if there is one.
    #[inline]
    pub fn next_finished(&mut self, cx: &mut Context<'_>) -> Option<(Requesters, Result<Response>)> {
        if self.is_empty() {
            return None;
        }
        let Poll::Ready(Some((request, class, result))) = self.requests.poll_next_unpin(cx) else { return None };
        self.counts[kind_of(class)] -= request.as_ref().map_or(0, Requesters::count);
        if result.is_ok() {
            self.stuck_since[kind_of(class)] = None;
        }
        Some((request?, result))
    }

    /// Drops the work of the requests whose time is up, and gives them back to be answered.
    pub fn expire(&mut self) -> Vec<(Requesters, StatementClass)> {
        let (now, mut expired) = (Instant::now(), Vec::new());
        for (since, count) in self.stuck_since.iter_mut().zip(self.counts) {
            *since = (count > 0).then(|| since.unwrap_or(now));
        }
        if self.due.is_some_and(|due| due <= now) {
            for waiting in self.requests.iter_mut().filter(|waiting| waiting.deadline <= now) {
                self.counts[kind_of(waiting.class)] -= waiting.request.as_ref().map_or(0, Requesters::count);
                expired.extend(waiting.request.take().map(|request| (request, waiting.class)));
            }
            if !expired.is_empty() {
                self.retain(|waiting| waiting.request.is_some());
            }
            self.due = self.requests.iter().map(|waiting| waiting.deadline).min();
        }
        expired
    }

    /// For a client that is gone: gives up the reads, and runs the rest until they end or their time is up.
    pub async fn abandon(&mut self) {
        self.retain(|waiting| waiting.class != StatementClass::Read);
        self.counts[kind_of(StatementClass::Read)] = 0;
        while let Some(due) = self.due.filter(|_| !self.requests.is_empty()) {
            if timeout_at(due, async { while self.requests.next().await.is_some() {} }).await.is_err() {
                self.expire();
            }
        }
    }

    fn retain(&mut self, is_kept: impl FnMut(&Waiting<'a>) -> bool) {
        self.requests = std::mem::take(&mut self.requests).into_iter().filter(is_kept).collect();
    }
}

impl Future for Waiting<'_> {
    type Output = (Option<Requesters>, StatementClass, Result<Response>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.work.as_mut().poll(cx).map(|result| (self.request.take(), self.class, result))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.in_flight.fetch_sub(self.weight, Relaxed);
    }
}
