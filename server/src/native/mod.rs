//! The CQL port.
//!
//! - `listener` accepts connections and gives each a task.
//! - `connection` is that task: it moves bytes, and decides when to stop reading.
//! - `login` has the connection first, if logins are on.
//! - `handler` takes each request, and answers it or leaves it `parked`.
//! - `statement` turns requests into calls of the engine, and `reply` turns what comes back into responses.

mod connection;
mod handler;
mod listener;
mod login;
mod parked;
mod reply;
mod statement;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use terrace_cql::Engine;

use crate::access::Door;
use crate::telemetry::RequestMetrics;
pub use listener::serve;

/// What clients may take of the server. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Further connections are closed at once.
    pub max_connections: usize,
    /// The largest request, once decompressed.
    pub max_frame_size: usize,
    /// A connection with this many parked requests is not read.
    pub requests_per_connection: usize,
    /// When all parked requests weigh this much, only connections that have none are read.
    pub in_flight_size: usize,
    /// When a client has left this much unread, the rows of its parked reads are dropped for an Overloaded error.
    pub unread_size: usize,
}

/// What every connection shares.
pub struct Service {
    engine: Arc<Engine>,
    door: Door,
    limits: Limits,
    metrics: Arc<RequestMetrics>,
    /// The weight of all parked requests.
    in_flight: AtomicUsize,
}

impl Service {
    pub fn new(engine: Arc<Engine>, limits: Limits, metrics: Arc<RequestMetrics>) -> Self {
        Self { engine, door: Door::default(), limits, metrics, in_flight: AtomicUsize::new(0) }
    }

    /// Makes new connections get past `door`.
    pub fn behind(self, door: Door) -> Self {
        Self { door, ..self }
    }
}
