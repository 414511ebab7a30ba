//! The requests of one connection that are waiting for something.
//!
//! Each counts against the server's budget for as long as it exists. None has a timer: the connection ages them all
//! now and then. A read that is overdue is given up. Anything else is only answered early, and runs to its end,
//! because it may hold a latch that others wait for, or be half way through a change of schema.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use terrace_cql::{Engine, Error, Share, StatementClass};

/// What a request is taken to hold besides its body.
const OVERHEAD: usize = 4 << 10;

/// The rest of a request's work, which gives a `T`, and the `Ticket` to answer it by.
pub struct Parked<'a, Ticket, T> {
    work: BoxFuture<'a, T>,
    /// `None` once it has been answered with a timeout.
    ticket: Option<Ticket>,
    class: StatementClass,
    age: Duration,
    weight: usize,
    in_flight: &'a AtomicUsize,
    _room: Share,
}

impl<'a, Ticket, T> Parked<'a, Ticket, T> {
    /// Adds the weight of a request with a body of `size` bytes to `in_flight`, and keeps its `room`, until dropped.
    pub fn new(
        work: BoxFuture<'a, T>,
        ticket: Ticket,
        class: StatementClass,
        size: usize,
        room: Share,
        in_flight: &'a AtomicUsize,
    ) -> Self {
        let weight = size + OVERHEAD;
        in_flight.fetch_add(weight, Relaxed);
        Self { work, ticket: Some(ticket), class, age: Duration::ZERO, weight, in_flight, _room: room }
    }
}

/// Says that another `period` has ended, of which a new request saw only a part. Returns those that are now overdue.
pub fn age<Ticket: Unpin, T>(
    all: &mut FuturesUnordered<Parked<'_, Ticket, T>>,
    period: Duration,
    engine: &Engine,
) -> Vec<(Ticket, Error)> {
    let mut overdue = Vec::new();
    for parked in all.iter_mut() {
        if parked.age >= engine.timeout_of(parked.class) {
            overdue.extend(parked.ticket.take().map(|ticket| (ticket, engine.timed_out(parked.class))));
        }
        parked.age += period;
    }
    if !overdue.is_empty() {
        *all = std::mem::take(all)
            .into_iter()
            .filter(|parked| parked.class != StatementClass::Read || parked.ticket.is_some())
            .collect();
    }
    overdue
}

/// Gives up the reads, for a client that is gone.
pub fn drop_reads<Ticket: Unpin, T>(all: &mut FuturesUnordered<Parked<'_, Ticket, T>>) {
    *all = std::mem::take(all).into_iter().filter(|parked| parked.class != StatementClass::Read).collect();
}

impl<Ticket: Unpin, T> Future for Parked<'_, Ticket, T> {
    /// Nothing, if the request has been answered.
    type Output = Option<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.work.as_mut().poll(cx).map(|output| self.ticket.is_some().then_some(output))
    }
}

impl<Ticket, T> Drop for Parked<'_, Ticket, T> {
    fn drop(&mut self) {
        self.in_flight.fetch_sub(self.weight, Relaxed);
    }
}
