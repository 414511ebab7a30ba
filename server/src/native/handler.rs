//! The requests of one connection.
//!
//! A statement takes the cheapest of three paths. A prepared read of cached data is written straight into the output
//! buffer. Any other is polled once, here, and is often done. Only one that must wait is parked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use terrace_cql::access::Login;
use terrace_cql::{Error, Outcome, Response, Reuse, Rows, Session, StatementClass, StatementRef};
use terrace_protocol::request::Request;
use terrace_protocol::response::{Ready, Supported};
use terrace_protocol::{Compression, Consistency, Decoder, Encoder, Frame, FrameError, Version};

use super::events::Subscriptions;
use super::holdings::Holdings;
use super::parked::{self, Parked};
use super::reply::{self, KnownColumns};
use super::slow::Running;
use super::{Service, statement};
use crate::telemetry::RequestKind;

/// The first is the one served. Scripts pin the others, and cqlsh insists on finding what they pin.
const CQL_VERSIONS: [&str; 9] = ["3.4.7", "3.4.6", "3.4.5", "3.4.4", "3.4.2", "3.4.0", "3.3.1", "3.2.1", "3.0.0"];
pub const SUPPORTED: Supported<'_> = Supported { cql_versions: &CQL_VERSIONS };

/// No request is taken while this much output waits for the socket.
const OUTPUT_PAUSE: usize = 64 << 10;

/// What the connection must do next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Decode what follows as STARTUP chose.
    Start(Version, Option<Compression>),
    Close,
}

/// What is needed to answer a request, once its frame is gone.
#[derive(Clone, Copy)]
struct Ticket {
    stream: i16,
    kind: RequestKind,
    received: Instant,
}

/// A statement that has run.
struct Finished {
    ticket: Ticket,
    consistency: Consistency,
    known: KnownColumns,
    result: terrace_cql::Result<Response>,
}

/// A connection's session, its unfinished requests and its unsent responses.
pub struct Handler<'a> {
    service: &'a Service,
    session: Session,
    started: bool,
    encoder: Encoder,
    /// How many of the next requests the engine has been told of.
    foreseen: usize,
    /// Cached reads that have been answered, and not yet counted.
    hits: u64,
    parked: FuturesUnordered<Parked<'a, (Ticket, Consistency), Finished>>,
    pub holdings: Holdings<'a>,
    subscriptions: Subscriptions,
}

impl<'a> Handler<'a> {
    pub fn new(service: &'a Service, session: Session) -> Self {
        let (encoder, parked) = Default::default();
        Self {
            service,
            session,
            started: false,
            encoder,
            parked,
            foreseen: 0,
            hits: 0,
            holdings: Holdings::new(service),
            subscriptions: Subscriptions::default(),
        }
    }

    /// Takes over from the login, which has had the STARTUP.
    pub fn admit(&mut self, login: Arc<Login>) {
        (self.started, self.session.login) = (true, Some(login));
    }

    pub fn encoder(&mut self) -> &mut Encoder {
        &mut self.encoder
    }

    /// Whether every request has been answered, and every answer sent.
    pub fn is_idle(&self) -> bool {
        self.parked.is_empty() && self.encoder.queued() == 0
    }

    /// Whether there is anything that could time out, or be in the way of others.
    #[inline]
    pub fn needs_watching(&self) -> bool {
        !(self.parked.is_empty() && self.holdings.is_empty())
    }

    /// Says that another `period` has ended, and answers the parked requests that are overdue.
    pub fn age(&mut self, period: Duration) {
        for ((ticket, consistency), error) in parked::age(&mut self.parked, period, &self.service.engine) {
            self.send_error(ticket, &error, consistency);
            self.count(ticket);
        }
    }

    /// Whether another request may be taken. When it may not, this connection has a write or a parked request of its
    /// own to wait for, so nobody else has to wake it.
    pub fn has_room(&self) -> bool {
        let limits = &self.service.limits;
        self.encoder.queued() < OUTPUT_PAUSE
            && (self.parked.is_empty()
                || self.parked.len() < limits.requests_per_connection
                    && self.service.in_flight.load(Relaxed) < limits.in_flight_size)
    }

    /// To be called before each request is taken.
    #[inline]
    pub fn look_ahead(&mut self, decoder: &Decoder) {
        if self.foreseen == 0 {
            self.foreseen = statement::foresee(&self.service.engine, decoder);
        }
        self.foreseen = self.foreseen.saturating_sub(1);
    }

    /// Answers a request, or parks it.
    pub fn handle(&mut self, frame: Frame<'_>, received: Instant) -> Flow {
        let stream = frame.header.stream;
        let ticket = |kind| Ticket { stream, kind, received };
        let other = ticket(RequestKind::Other);
        self.encoder.set_version(frame.header.version);
        if let Err(lost) = self.service.engine.refresh(&mut self.session) {
            // A driver would keep a useless connection for ever, even once its role is back.
            self.send_error(other, &lost, Consistency::One);
            self.count(other);
            return Flow::Close;
        }
        let request = match frame.request() {
            Ok(request) => request,
            Err(malformed) => return self.reject(other, &malformed.to_string()),
        };
        match (&request, self.started) {
            (Request::Options, _) => {
                self.encoder.send(stream, &SUPPORTED);
                self.count(other);
            }
            (Request::Startup(startup), false) => {
                self.started = true;
                self.encoder.send(stream, &Ready);
                self.encoder.start(frame.header.version, startup.compression);
                self.count(other);
                return Flow::Start(frame.header.version, startup.compression);
            }
            (_, false) => return self.reject(other, "Send STARTUP before any request but OPTIONS"),
            (Request::Startup(_), true) => return self.reject(other, "The connection has had its STARTUP already"),
            (Request::AuthResponse(_), true) => return self.reject(other, "The server has not asked for a login"),
            (Request::Register(events), true) => {
                events.iter().for_each(|&kind| self.subscriptions.add(kind, &self.service.engine));
                self.encoder.send(stream, &Ready);
                self.count(other);
            }
            (&Request::Prepare { text, keyspace }, true) => self.prepare(ticket(RequestKind::Prepare), text, keyspace),
            (Request::Execute { id, result_metadata_id, parameters }, true) => {
                let known = KnownColumns::new(parameters.skip_metadata, *result_metadata_id);
                let engine = &self.service.engine;
                if !frame.header.tracing()
                    && statement::run_cached(engine, &self.session, id, parameters, known, stream, &mut self.encoder)
                {
                    self.hits += 1;
                } else {
                    self.run(
                        ticket(RequestKind::Execute),
                        frame,
                        Some(StatementRef::Prepared(id)),
                        parameters.consistency,
                        known,
                    );
                }
            }
            (Request::Query { text, parameters }, true) => {
                let known = KnownColumns::new(parameters.skip_metadata, None);
                self.run(
                    ticket(RequestKind::Query),
                    frame,
                    Some(StatementRef::Text(text)),
                    parameters.consistency,
                    known,
                );
            }
            (Request::Batch(batch), true) => {
                let known = KnownColumns::new(false, None);
                self.run(ticket(RequestKind::Batch), frame, None, batch.parameters.consistency, known);
            }
        }
        Flow::Continue
    }

    /// Counts the cached reads since the last call, all at once: the clock would be a twentieth of each.
    #[inline]
    pub fn count_hits(&mut self, received: Instant) {
        if self.hits > 0 {
            let hits = std::mem::take(&mut self.hits);
            self.service.metrics.record_many(RequestKind::ExecuteCached, received.elapsed(), hits);
        }
    }

    /// Tells the client why a frame could not be delivered.
    pub fn refuse(&mut self, error: &FrameError, received: Instant) -> Flow {
        self.encoder.refuse(error);
        self.service.metrics.record_error(error.kind().code());
        self.service.metrics.record(RequestKind::Other, received.elapsed());
        if error.is_fatal() { Flow::Close } else { Flow::Continue }
    }

    /// Answers the parked requests that have finished. True if there were any.
    pub fn collect_finished(&mut self, cx: &mut Context<'_>) -> bool {
        let before = self.parked.len();
        while !self.parked.is_empty()
            && let Poll::Ready(Some(finished)) = self.parked.poll_next_unpin(cx)
        {
            finished.into_iter().for_each(|finished| self.answer(finished));
        }
        self.parked.len() < before
    }

    /// Queues the events that have happened. A client that has missed one is closed, so that it reloads the schema.
    pub fn forward_events(&mut self, cx: &mut Context<'_>) -> Flow {
        while self.encoder.queued() < OUTPUT_PAUSE
            && let Poll::Ready(change) = self.subscriptions.poll_next(cx)
        {
            let Some(change) = change.filter(|_| self.service.engine.refresh(&mut self.session).is_ok()) else {
                self.subscriptions = Subscriptions::default();
                return Flow::Close;
            };
            change.send(&mut self.encoder);
        }
        Flow::Continue
    }

    /// Runs the parked writes to their ends, for a client that is gone.
    pub async fn abandon(&mut self) {
        self.encoder = Encoder::default();
        self.holdings.clear();
        parked::drop_reads(&mut self.parked);
        while self.parked.next().await.is_some() {}
    }

    fn prepare(&mut self, ticket: Ticket, text: &str, keyspace: Option<&str>) {
        match statement::prepare(&self.service.engine, &self.session, text, keyspace) {
            Ok(prepared) => reply::prepared(&mut self.encoder, ticket.stream, &prepared),
            Err(error) => self.send_error(ticket, &error, Consistency::One),
        }
        self.count(ticket);
    }

    fn run(
        &mut self,
        ticket: Ticket,
        frame: Frame<'_>,
        single: Option<StatementRef<'_>>,
        consistency: Consistency,
        known: KnownColumns,
    ) {
        let (engine, session) = (&*self.service.engine, self.session.clone());
        // The statement may outlive the read buffer, so it takes a copy of the body.
        let running = Running {
            service: self.service,
            client: session.client_address,
            received: ticket.received,
            header: frame.header,
            body: frame.body.to_vec(),
        };
        let mut statement = async move {
            let result = statement::run(engine, &session, running.frame()).await;
            Finished { ticket, consistency, known, result }
        }
        .boxed();
        // No waker is needed yet: `collect_finished` polls a parked statement again before the task sleeps.
        match statement.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(finished) => self.answer(finished),
            Poll::Pending => {
                let class = single.map_or(StatementClass::Write, |statement| engine.class_of(statement));
                let (room, in_flight) = (std::mem::take(&mut self.holdings.request), &self.service.in_flight);
                self.parked.push(Parked::new(
                    statement,
                    (ticket, consistency),
                    class,
                    frame.body.len(),
                    room,
                    in_flight,
                ));
            }
        }
    }

    fn answer(&mut self, Finished { ticket, consistency, known, result }: Finished) {
        match result.and_then(|response| self.check_backlog(response)) {
            Ok(response) => {
                if let Outcome::SetKeyspace(keyspace) = &response.outcome {
                    self.session.keyspace = Some(keyspace.clone());
                }
                reply::response(&mut self.encoder, ticket.stream, &response, known);
                if let Outcome::Rows(Rows { room: Some(room), .. }) = response.outcome {
                    self.holdings.keep(room, self.encoder.queued());
                }
            }
            Err(error) => self.send_error(ticket, &error, consistency),
        }
        self.count(ticket);
    }

    /// Parked reads finish whether or not the client reads, so beyond a limit their rows are dropped. The result of
    /// a conditional write is always kept: it cannot be asked for again.
    fn check_backlog(&self, response: Response) -> terrace_cql::Result<Response> {
        let is_read = matches!(&response.outcome, Outcome::Rows(rows) if rows.columns.reuse != Reuse::Never);
        let queued = self.encoder.queued();
        if is_read && queued > OUTPUT_PAUSE && self.holdings.is_over_limit(queued) {
            let advice = "read them faster, or ask for less at once";
            return Err(Error::Overloaded(format!(
                "the responses that clients have not read exceed limits.unread_size; {advice}"
            )));
        }
        Ok(response)
    }

    fn reject(&mut self, ticket: Ticket, reason: &str) -> Flow {
        self.send_error(ticket, &Error::Protocol(reason.into()), Consistency::One);
        self.count(ticket);
        Flow::Continue
    }

    fn send_error(&mut self, ticket: Ticket, error: &Error, consistency: Consistency) {
        if let Error::Server(message) | Error::ReadFailure(message) = error {
            tracing::error!(client = %self.session.client_address, "a request failed: {message:?}");
        }
        self.service.metrics.record_error(error.code() as i32);
        reply::error(&mut self.encoder, ticket.stream, error, consistency);
    }

    fn count(&self, ticket: Ticket) {
        self.service.metrics.record(ticket.kind, ticket.received.elapsed());
    }
}
