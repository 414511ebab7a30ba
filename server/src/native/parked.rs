//! A request that is waiting for something, and counts against the server's budget for as long as it exists.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

/// What a request is taken to hold besides its body.
const OVERHEAD: usize = 4 << 10;

/// The rest of a request's work.
pub struct Parked<'a, T> {
    work: BoxFuture<'a, T>,
    weight: usize,
    in_flight: &'a AtomicUsize,
}

impl<'a, T> Parked<'a, T> {
    /// Adds the weight of a request with a body of `size` bytes to `in_flight`, until this is dropped.
    pub fn new(work: BoxFuture<'a, T>, size: usize, in_flight: &'a AtomicUsize) -> Self {
        let weight = size + OVERHEAD;
        in_flight.fetch_add(weight, Relaxed);
        Self { work, weight, in_flight }
    }
}

impl<T> Future for Parked<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.work.as_mut().poll(cx)
    }
}

impl<T> Drop for Parked<'_, T> {
    fn drop(&mut self) {
        self.in_flight.fetch_sub(self.weight, Relaxed);
    }
}
