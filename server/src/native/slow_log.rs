//! The slow-query log. It has the text of reads and writes, and never a bound value.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{Counter, counter, describe_counter};
use terrace_cql::{Engine, StatementRef};
use terrace_protocol::request::{BatchStatement, Request};
use terrace_protocol::{Frame, Header};
use tokio::time::Instant;

use super::Service;
use super::statement::StatementRequest;

const MAX_CHARACTERS: usize = 1_000;
/// The log's rate limit. When everything is slow, logging must not add to the load.
const LINES_A_SECOND: usize = 10;

pub struct SlowLog {
    threshold: Duration,
    count: Counter,
    /// When the present second began, and its lines so far.
    window: Mutex<(Instant, usize)>,
}

/// A statement's frame, for as long as it runs. If the statement was slow it is logged when this is dropped, which
/// covers timeouts too.
pub struct SlowQueryGuard<'a> {
    service: &'a Service,
    client: SocketAddr,
    received: Instant,
    header: Header,
    body: Arc<[u8]>,
}

impl SlowLog {
    pub fn new(threshold: Option<Duration>) -> Self {
        describe_counter!("terrace_slow_queries_total", "Reads and writes that took over slow_query_threshold.");
        let (threshold, count) = (threshold.unwrap_or(Duration::MAX), counter!("terrace_slow_queries_total"));
        Self { threshold, count, window: Mutex::new((Instant::now(), 0)) }
    }

    /// Whether a statement that took this long is logged.
    #[inline]
    pub fn is_slow(&self, elapsed: Duration) -> bool {
        elapsed > self.threshold
    }

    fn is_within_rate(&self) -> bool {
        let Ok(mut window) = self.window.lock() else { return false };
        *window = if window.0.elapsed().as_secs() == 0 { (window.0, window.1 + 1) } else { (Instant::now(), 1) };
        window.1 <= LINES_A_SECOND
    }

    #[cold]
    fn note(&self, guard: &SlowQueryGuard<'_>, elapsed: Duration) {
        let Some((text, statements)) = describe(&guard.service.engine, guard.frame()) else { return };
        self.count.increment(1);
        if self.is_within_rate() {
            let (query, millis) = (text.chars().take(MAX_CHARACTERS).collect::<String>(), elapsed.as_millis() as u64);
            tracing::warn!(millis, client = %guard.client, statements, query, "slow query");
        }
    }
}

impl<'a> SlowQueryGuard<'a> {
    #[inline]
    pub fn new(service: &'a Service, client: SocketAddr, request: &StatementRequest) -> Self {
        Self { service, client, received: request.received, header: request.header, body: request.body.clone() }
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame { header: self.header, body: &self.body }
    }
}

impl Drop for SlowQueryGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let (log, elapsed) = (&self.service.slow_log, self.received.elapsed());
        if log.is_slow(elapsed) {
            log.note(self, elapsed);
        }
    }
}

/// The text of a request's first statement, and how many it has.
fn describe(engine: &Engine, frame: Frame<'_>) -> Option<(String, usize)> {
    let (first, count) = match frame.request().ok()? {
        Request::Query { text, .. } => (StatementRef::Text(text), 1),
        Request::Execute { id, .. } => (StatementRef::Prepared(id), 1),
        Request::Batch(batch) => match batch.entries.first()?.statement {
            BatchStatement::Text(text) => (StatementRef::Text(text), batch.entries.len()),
            BatchStatement::Prepared(id) => (StatementRef::Prepared(id), batch.entries.len()),
        },
        _ => return None,
    };
    Some((engine.text_of_query(first)?, count))
}
