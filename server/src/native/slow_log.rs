//! The slow-query log. It has the text of reads and writes, and of their bound values only the partition key.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use metrics::{Counter, counter, describe_counter};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_cql::Session;
use terrace_protocol::{Frame, Header};
use terrace_storage::diagnostics::Profile;
use tokio::time::Instant;

use super::Service;
use super::statement::{self, StatementRequest};

/// The log's rate limit. When everything is slow, logging must not add to the load.
const LINES_A_SECOND: usize = 10;
const MAX_KEPT: usize = 100;

pub struct SlowLog {
    threshold_nanos: AtomicU64,
    count: Counter,
    /// When the present second began, and its lines so far.
    window: Mutex<(Instant, usize)>,
    /// The latest that were logged, the oldest first.
    latest: Mutex<VecDeque<SlowQuery>>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct SlowQuery {
    /// When it ended, in milliseconds since 1970.
    pub at: i64,
    pub millis: u64,
    pub client: SocketAddr,
    /// How many statements it has. The text and the partition are those of the first.
    pub statements: usize,
    pub query: String,
    pub partition: Option<String>,
    pub profile: String,
}

/// A statement's frame, session and profile, for as long as it runs. If the statement was slow it is logged when this is
/// dropped, which covers timeouts too.
pub struct SlowQueryGuard<'a> {
    service: &'a Service,
    pub session: Session,
    pub profile: Profile,
    received: Instant,
    header: Header,
    body: Arc<[u8]>,
}

impl Default for SlowLog {
    /// It logs nothing.
    fn default() -> Self {
        describe_counter!("terrace_slow_queries_total", "Reads and writes that took over slow_query_threshold.");
        let (count, window) = (counter!("terrace_slow_queries_total"), Mutex::new((Instant::now(), 0)));
        Self { threshold_nanos: u64::MAX.into(), count, window, latest: Mutex::default() }
    }
}

impl SlowLog {
    pub fn set_threshold(&self, threshold: Option<Duration>) {
        self.threshold_nanos.store(threshold.map_or(u64::MAX, |threshold| threshold.as_nanos() as u64), Relaxed);
    }

    /// Whether a statement that took this long is logged.
    #[inline]
    pub fn is_slow(&self, elapsed: Duration) -> bool {
        elapsed.as_nanos() as u64 > self.threshold_nanos.load(Relaxed)
    }

    pub fn latest(&self) -> Vec<SlowQuery> {
        self.latest.lock().iter().cloned().collect()
    }

    fn is_within_rate(&self) -> bool {
        let mut window = self.window.lock();
        *window = if window.0.elapsed().as_secs() == 0 { (window.0, window.1 + 1) } else { (Instant::now(), 1) };
        window.1 <= LINES_A_SECOND
    }

    #[cold]
    fn note(&self, guard: &SlowQueryGuard<'_>, elapsed: Duration) {
        let engine = &guard.service.engine;
        let Some((query, statements)) = statement::describe(guard.frame(), |it| engine.text_of_query(it)) else {
            return;
        };
        self.count.increment(1);
        if !self.is_within_rate() {
            return;
        }
        let (at, millis) = (jiff::Timestamp::now().as_millisecond(), elapsed.as_millis() as u64);
        let (client, profile) = (guard.session.client_address, guard.profile.to_string());
        let partition = statement::partition_of(engine, &guard.session, guard.frame());
        tracing::warn!(millis, %client, statements, query, partition, profile, "slow query");
        let mut latest = self.latest.lock();
        latest.push_back(SlowQuery { at, millis, client, statements, query, partition, profile });
        if latest.len() > MAX_KEPT {
            latest.pop_front();
        }
    }
}

impl<'a> SlowQueryGuard<'a> {
    #[inline]
    pub fn new(service: &'a Service, session: Session, request: &StatementRequest) -> Self {
        let StatementRequest { received, header, .. } = *request;
        Self { service, session, profile: request.profile.clone(), received, header, body: request.body.clone() }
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
