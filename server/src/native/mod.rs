//! The CQL port.
//!
//! - `listener` accepts connections and gives each a task.
//! - `connection` is that task: it moves bytes, and decides when to stop reading.
//! - `login` has the connection first, if logins are on.
//! - `handler` takes each request, and answers it or leaves it `parked`.
//! - `statement` turns requests into calls of the engine, and `reply` turns what comes back into responses.
//! - `backlog` estimates when the requests were sent that wait unread, so that their deadlines count from then.
//! - `events` are what a client has registered to hear of.
//! - `intake`, `holdings` and `watch` bound the memory and time that clients take, and `refusal` their number.
//! - `slow` logs the statements that take long.

mod backlog;
mod connection;
mod events;
mod handler;
mod holdings;
mod intake;
mod listener;
mod login;
mod parked;
mod refusal;
mod reply;
mod slow;
mod statement;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use terrace_cql::{Budget, Engine};

use crate::access::AccessControl;
use crate::telemetry::RequestMetrics;
pub use listener::serve;
use parked::ByKind;
use slow::SlowLog;
use watch::StallTimeout;

/// What clients may take of the server. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Further connections are refused.
    pub max_connections: usize,
    /// The largest request, once decompressed.
    pub max_frame_size: usize,
    /// With this many parked requests, a connection's next statement waits.
    pub requests_per_connection: usize,
    /// When all parked requests weigh this much, only connections that have none start another. Large requests
    /// also wait until they fit in as much again, from their first bytes to their answers.
    pub in_flight_size: usize,
    /// When all clients have left this much in their buffers, those that are behind get Overloaded errors for rows.
    pub unread_size: usize,
    /// A client that has stalled for this long is closed, if it holds memory that others need.
    pub stall_timeout: Duration,
}

/// What every connection shares.
pub struct Service {
    engine: Arc<Engine>,
    door: AccessControl,
    limits: Limits,
    metrics: Arc<RequestMetrics>,
    /// The weight of all parked requests.
    in_flight: ByKind<AtomicUsize>,
    large_requests: Budget,
    /// What the buffers of waiting connections hold outside any budget.
    unread: AtomicUsize,
    stall_timeout: StallTimeout,
    slow_log: SlowLog,
}

impl Service {
    pub fn new(engine: Arc<Engine>, limits: Limits, metrics: Arc<RequestMetrics>) -> Self {
        let (door, in_flight, unread) = Default::default();
        let large_requests = Budget::new(limits.in_flight_size);
        let (stall_timeout, slow_log) = (StallTimeout::new(limits.stall_timeout), SlowLog::new(None));
        Self { engine, door, limits, metrics, in_flight, large_requests, unread, stall_timeout, slow_log }
    }

    /// The least time that a request of any kind has.
    fn shortest_timeout(&self) -> Duration {
        let limits = self.engine.limits();
        limits.read_timeout.min(limits.write_timeout).min(self.engine.guardrails().truncate_timeout)
    }

    /// Makes new connections get past `door`.
    pub fn behind(self, door: AccessControl) -> Self {
        Self { door, ..self }
    }

    /// Logs the statements that take longer.
    pub fn logging_slower_than(self, threshold: Option<Duration>) -> Self {
        Self { slow_log: SlowLog::new(threshold), ..self }
    }
}
