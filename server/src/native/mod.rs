//! The CQL port.
//!
//! - `listener` accepts connections and gives each a task.
//! - `connection` is that task: it moves bytes, and decides when to stop reading.
//! - `login` runs first on a connection, if logins are on.
//! - `handler` takes each request, and answers it or leaves it in `pending_requests`, alone or among `grouped_requests`.
//! - `statement` turns requests into calls of the engine, and `reply` turns what comes back into responses.
//! - `backlog` estimates when unread requests were sent, so that their deadlines count from then.
//! - `events` are what a client has registered to hear of.
//! - `large_request` and `reservations` bound a client's memory, and `connection_limit` the number of clients.
//! - `timer` keeps the deadlines and the `stall_timeout`, and `poll_budget` shares a thread among connections.
//! - `slow_log` logs the statements that take long, and `clients` lists the connections and what they are running.
//!
//! A connection's state belongs to its task alone. Connections share only the [`Service`].

mod backlog;
mod clients;
mod connection;
mod connection_limit;
mod events;
mod grouped_requests;
mod handler;
mod large_request;
mod listener;
mod login;
mod pending_requests;
mod poll_budget;
mod reply;
mod reservations;
mod slow_log;
mod stall_timeout;
mod statement;
#[cfg(test)]
mod tests;
mod timer;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use arc_swap::ArcSwap;
use terrace_cql::{Budget, Engine};

use crate::access::AccessControl;
use crate::telemetry::RequestMetrics;
pub use clients::ClientInfo;
use clients::Clients;
pub use listener::serve;
use pending_requests::ByKind;
use slow_log::SlowLog;
pub use slow_log::SlowQuery;
use stall_timeout::StallTimeout;

/// What clients may take of the server. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Further connections are refused.
    pub max_connections: usize,
    /// The largest request, once decompressed.
    pub max_frame_size: usize,
    /// With this many parked requests, a connection's next statement waits.
    pub requests_per_connection: usize,
    /// When all parked requests take this much, only connections that have none start another. Large requests have a
    /// second budget of this size, which they hold from their first bytes to their answers.
    pub in_flight_size: usize,
    /// When all clients have left this much in their buffers, those that are behind get Overloaded errors for rows.
    pub unread_size: usize,
    /// A client that has stalled for this long is closed, if it holds memory that others need.
    pub stall_timeout: Duration,
}

/// What every connection shares.
pub struct Service {
    engine: Arc<Engine>,
    access: AccessControl,
    limits: ArcSwap<Limits>,
    pub metrics: Arc<RequestMetrics>,
    /// The bytes that all parked requests take.
    in_flight: ByKind<AtomicUsize>,
    large_requests: Budget,
    /// What the buffers of waiting connections hold outside any budget.
    unread: AtomicUsize,
    stall_timeout: StallTimeout,
    pub slow_log: SlowLog,
    pub clients: Clients,
}

impl Service {
    pub fn new(engine: Arc<Engine>, limits: Limits, metrics: Arc<RequestMetrics>) -> Self {
        let (access, in_flight, unread, slow_log, clients) = Default::default();
        let (large_requests, stall_timeout) =
            (Budget::new(limits.in_flight_size), StallTimeout::new(limits.stall_timeout));
        let limits = ArcSwap::from_pointee(limits);
        Self { engine, access, limits, metrics, in_flight, large_requests, unread, stall_timeout, slow_log, clients }
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        **self.limits.load()
    }

    /// Open connections keep their `max_frame_size`.
    pub fn set_limits(&self, limits: Limits) {
        self.limits.store(limits.into());
        self.large_requests.resize(limits.in_flight_size);
        self.stall_timeout.set_longest(limits.stall_timeout);
    }

    /// The least time that a request of any kind has.
    fn shortest_timeout(&self) -> Duration {
        let limits = self.engine.current_limits();
        limits.read_timeout.min(limits.write_timeout).min(self.engine.guardrails().truncate_timeout)
    }

    /// Sets the checks that new connections must pass.
    pub fn with_access_control(self, access: AccessControl) -> Self {
        Self { access, ..self }
    }
}
