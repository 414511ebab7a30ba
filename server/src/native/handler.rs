//! Handles the requests of one connection.
//!
//! A statement takes the cheapest path. A prepared read of cached data is written straight into the output buffer. A
//! prepared write that reads nothing joins a group, which is started when the requests at hand have been taken, and so does
//! a cached read that a cluster has to confirm. Any other statement, and each group, is polled once, here, and is often
//! done. Only one that must wait is parked.
//!
//! When no more requests may be parked, the next statement is held. No further request is taken until it has been
//! started or refused.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use terrace_cql::access::Login;
use terrace_cql::{
    Error, Options, Outcome, ReadGroup, Reservation, Response, Reuse, Rows, Session, StatementClass, StatementRef,
    Traced, WriteGroups,
};
use terrace_protocol::request::{Request, Startup};
use terrace_protocol::response::{Extras, Ready, Supported, Void};
use terrace_protocol::{Compression, Decoder, Encoder, Frame, FrameError, Version};
use terrace_storage::diagnostics::Profile;
use tokio::time::Instant;

use super::Service;
use super::clients::{ClientGuard, Running};
use super::events::Subscriptions;
use super::grouped_requests::GroupedRequests;
use super::pending_requests::{ParkedRequests, Requesters};
use super::reply::{self, KnownColumns};
use super::reservations::Reservations;
use super::slow_log::SlowQueryGuard;
use super::statement::{self, ErrorDetails, StatementRequest};
use crate::access::TlsSession;
use crate::telemetry::RequestKind;

/// The first is the one served. Scripts pin the others, and cqlsh insists on finding what they pin.
const CQL_VERSIONS: [&str; 9] = ["3.4.7", "3.4.6", "3.4.5", "3.4.4", "3.4.2", "3.4.0", "3.3.1", "3.2.1", "3.0.0"];
pub const SUPPORTED: Supported<'_> = Supported { cql_versions: &CQL_VERSIONS };

/// No request is taken while this much output waits for the socket.
const OUTPUT_PAUSE: usize = 64 << 10;
/// No read of a group is answered from RAM while this much does.
const GROUP_OUTPUT: usize = 4 * OUTPUT_PAUSE;

/// The most of a connection's running statements that are listed.
const MAX_LISTED: usize = 32;

/// What the connection must do next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Like `Continue`, after a read from the cache, which takes far less time than any other request.
    Cached,
    /// Decode what follows as STARTUP chose.
    Start(Version, Option<Compression>),
    Close,
}

/// What is needed to answer a request, once its frame is gone.
#[derive(Clone, Copy)]
struct RequestInfo {
    stream: i16,
    kind: RequestKind,
    received: Instant,
}

/// Whether a client asks for Overloaded errors in place of back-pressure. Cassandra takes no other value than this.
pub fn throws_on_overload(startup: &Startup<'_>) -> bool {
    startup.option("THROW_ON_OVERLOAD") == Some("1")
}

/// A connection's session, its unfinished requests and its unsent responses.
pub struct Handler<'a> {
    service: &'a Service,
    session: Session,
    started: bool,
    encoder: Encoder,
    /// How many of the next requests have been prefetched.
    prefetched: usize,
    /// Cached reads that have been answered, and not yet counted.
    cached_reads: u64,
    /// The server's time, while one cached read follows another from the same input.
    cached_reads_time: Option<terrace_storage::Timestamp>,
    /// The writes that have been taken, and not yet started.
    groups: WriteGroups<GroupedRequests>,
    /// Likewise, the reads.
    reads: (ReadGroup, GroupedRequests),
    pub parked: ParkedRequests<'a>,
    /// The statement that waits until another request may be parked.
    held: Option<(StatementRequest, StatementClass)>,
    pub throws_on_overload: bool,
    pub reservations: Reservations<'a>,
    subscriptions: Subscriptions,
    client: ClientGuard<'a>,
}

impl<'a> Handler<'a> {
    pub fn new(service: &'a Service, session: Session, tls: Option<&TlsSession>) -> Self {
        Self {
            client: service.clients.add(session.client_address, tls),
            service,
            session,
            started: false,
            encoder: Encoder::default(),
            parked: ParkedRequests::new(service),
            groups: WriteGroups::default(),
            reads: Default::default(),
            held: None,
            throws_on_overload: false,
            prefetched: 0,
            cached_reads: 0,
            cached_reads_time: None,
            reservations: Reservations::new(service),
            subscriptions: Subscriptions::default(),
        }
    }

    /// Takes over after the login, which has handled STARTUP.
    pub fn admit(&mut self, login: Arc<Login>) {
        self.client.update(|info| (info.stage, info.user) = ("ready".into(), Some(login.role().into())));
        (self.started, self.session.login) = (true, Some(login));
    }

    pub fn encoder(&mut self) -> &mut Encoder {
        &mut self.encoder
    }

    /// The parts that a login uses.
    pub fn parts_for_login(&mut self) -> (&mut Encoder, &ClientGuard<'a>) {
        (&mut self.encoder, &self.client)
    }

    /// Tells whoever has asked which statements are waiting. Call it before the task sleeps.
    #[inline]
    pub fn publish(&self, cx: &Context<'_>) {
        let describe = |(frame, received, sent): (Frame<'_>, Instant, Instant)| {
            let (text, _) = statement::describe(frame, |statement| self.service.engine.public_text(statement))?;
            let (client, stream) = (self.session.client_address, frame.header.stream);
            Some(Running { client, stream, queued: received - sent, running: received.elapsed(), text })
        };
        self.client
            .publish(self.parked.len(), cx, || self.parked.frames().take(MAX_LISTED).filter_map(describe).collect());
    }

    /// Whether every request has been answered, and every answer sent.
    pub fn is_idle(&self) -> bool {
        self.parked.is_empty() && self.held.is_none() && self.encoder.queued() == 0
    }

    /// Whether there is anything that could time out, or holds memory that others may need.
    #[inline]
    pub fn needs_timer(&self) -> bool {
        !(self.parked.is_empty() && self.reservations.is_empty())
    }

    /// Answers the parked requests whose time is up.
    pub fn expire(&mut self) {
        for (request, class) in self.parked.expire() {
            self.answer_all(request, Err(self.service.engine.timed_out(class)));
        }
    }

    /// Whether the client has to read before another request is taken.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.encoder.queued() >= OUTPUT_PAUSE
    }

    #[inline]
    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// Starts the held statement if the limits allow. If not, refuses it unless it `may_wait` and capacity is likely to
    /// come.
    pub fn release_held(&mut self, may_wait: bool) {
        let Some((request, class)) = self.held.take() else { return };
        if self.parked.has_capacity_for(class) {
            self.start(request, Reservation::default(), |_| class);
        } else if may_wait && !self.parked.has_stalled(class) {
            self.held = Some((request, class));
        } else {
            let message = "the requests that are waiting take up limits.requests_per_connection or \
                           limits.in_flight_size, so this one was not run; send fewer at once, and try again";
            self.service.metrics.shed_requests.increment(1);
            self.send_error(request.header.stream, &Error::Overloaded(message.into()), &ErrorDetails::default());
            self.service.metrics.record(request.kind, request.received.elapsed());
        }
    }

    /// Prefetches the rows of the next requests, unless that has been done. Call it before each request is taken.
    #[inline]
    pub fn prefetch(&mut self, decoder: &Decoder) {
        if self.prefetched == 0 {
            self.prefetched = statement::prefetch(&self.service.engine, decoder);
        }
        self.prefetched = self.prefetched.saturating_sub(1);
    }

    /// Answers a request, parks it or holds it. Its deadline counts from when it was `sent`.
    pub fn handle(&mut self, frame: Frame<'_>, received: Instant, sent: Instant) -> Flow {
        let stream = frame.header.stream;
        let info = |kind| RequestInfo { stream, kind, received };
        let other = info(RequestKind::Other);
        let submitted = |kind, known, keyspace| StatementRequest {
            header: frame.header,
            body: frame.body.into(),
            kind,
            known,
            received,
            sent,
            keyspace,
            profile: Profile::default(),
        };
        let mut time = self.cached_reads_time.take();
        self.client.count_request();
        self.encoder.set_version(frame.header.version);
        if let Err(lost) = self.service.engine.refresh(&mut self.session) {
            // A driver would keep a useless connection for ever, even once its role is back.
            self.send_error(stream, &lost, &ErrorDetails::default());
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
                (self.started, self.throws_on_overload) = (true, throws_on_overload(startup));
                self.client.note_startup(startup, frame.header.version, "ready");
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
            (&Request::Prepare { text, keyspace }, true) => {
                self.prepare(info(RequestKind::Prepare), text, keyspace, frame.header.tracing())
            }
            (Request::Execute { id, result_metadata_id, parameters }, true) => {
                let known = KnownColumns::new(parameters.skip_metadata, *result_metadata_id);
                let quick = |options: &Options<'_>| {
                    let (engine, session) = (&self.service.engine, &self.session);
                    if statement::run_cached(
                        (engine, &mut time),
                        session,
                        id,
                        options,
                        known,
                        stream,
                        &mut self.encoder,
                    ) {
                        (self.cached_reads, self.cached_reads_time) = (self.cached_reads + 1, time);
                        return Some(Flow::Cached);
                    }
                    self.may_gather().then_some(())?;
                    if statement::join_read_group(engine, &mut self.reads.0, id, options) {
                        self.reads.1.push(frame, (RequestKind::ExecuteCached, known), (received, sent), Vec::new());
                        self.gathered(frame);
                        return Some(Flow::Cached);
                    }
                    let (group, warnings) =
                        statement::execute_in_group(engine, &mut self.groups, session, id, options)?;
                    group.push(frame, (RequestKind::Execute, known), (received, sent), warnings);
                    Some(self.gathered(frame))
                };
                if !frame.header.tracing()
                    && let Some(flow) = statement::with_options(parameters, quick)
                {
                    return flow;
                }
                let request = submitted(RequestKind::Execute, known, self.session.keyspace.clone());
                self.submit(request, Some(StatementRef::Prepared(id)));
            }
            (Request::Query { text, parameters }, true) => {
                let known = KnownColumns::new(parameters.skip_metadata, None);
                let request = submitted(RequestKind::Query, known, self.session.keyspace.clone());
                self.submit(request, Some(StatementRef::Text(text)));
            }
            (Request::Batch(batch), true) => {
                let known = KnownColumns::new(false, None);
                if !frame.header.tracing()
                    && self.may_gather()
                    && let Some((group, warnings)) =
                        statement::batch_in_group(&self.service.engine, &mut self.groups, &self.session, batch)
                {
                    group.push(frame, (RequestKind::Batch, known), (received, sent), warnings);
                    return self.gathered(frame);
                }
                self.submit(submitted(RequestKind::Batch, known, self.session.keyspace.clone()), None);
            }
        }
        Flow::Continue
    }

    /// Whether a request may join a group. A large request is parked by itself, with its reservation.
    #[inline]
    fn may_gather(&self) -> bool {
        self.parked.is_within_limits() && self.reservations.request.bytes() == 0
    }

    /// Counts a request that has joined a group.
    #[inline]
    fn gathered(&mut self, frame: Frame<'_>) -> Flow {
        self.parked.note_gathered(frame.body.len());
        if self.groups.is_full() || self.reads.0.is_full() {
            self.start_groups();
        }
        Flow::Continue
    }

    /// Starts the requests that have been gathered. Call it before the task does anything but take requests.
    #[inline]
    pub fn start_groups(&mut self) {
        if !self.has_gathered() {
            return;
        }
        self.parked.forget_gathered();
        for (group, members) in self.groups.take() {
            let (engine, profile) = (&*self.service.engine, members.profile.clone());
            let work = async move { profile.scope(pin!(statement::commit(engine, group))).await }.boxed();
            self.poll_or_park(Requesters::Writes(members), work, Reservation::default(), |_| StatementClass::Write);
        }
        if !self.reads.0.is_empty() {
            let (group, members) = std::mem::take(&mut self.reads);
            let work = statement::confirm(&self.service.engine, group).boxed();
            self.poll_or_park(Requesters::Reads(members), work, Reservation::default(), |_| StatementClass::Read);
        }
    }

    #[inline]
    fn has_gathered(&self) -> bool {
        !(self.groups.is_empty() && self.reads.0.is_empty())
    }

    /// Counts the cached reads since the last call, all at once: reading the clock would add a twentieth to each.
    #[inline]
    pub fn record_cached_reads(&mut self, received: Instant) {
        self.cached_reads_time = None;
        if self.cached_reads > 0 {
            let cached_reads = std::mem::take(&mut self.cached_reads);
            self.service.metrics.record_many(RequestKind::ExecuteCached, received.elapsed(), cached_reads);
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
        let mut has_any = false;
        while let Some((request, result)) = self.parked.next_finished(cx) {
            self.answer_all(request, result);
            has_any = true;
        }
        has_any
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

    /// Lets the parked writes go on, for a client that is gone.
    pub async fn abandon(&mut self) {
        (self.encoder, self.held) = Default::default();
        self.reservations.clear();
        self.parked.abandon().await;
    }

    fn prepare(&mut self, info: RequestInfo, text: &str, keyspace: Option<&str>, is_traced: bool) {
        let (engine, session) = (&self.service.engine, &self.session);
        let result = statement::prepare(engine, session, text, keyspace);
        let trace = || engine.trace(session, Traced::Prepare(text), info.received.elapsed(), result.as_ref().err());
        let trace_id = is_traced.then(trace);
        match result {
            Ok(prepared) => reply::prepared(&mut self.encoder, info.stream, &prepared, trace_id),
            Err(error) => {
                engine.audit_failure(session, Some(StatementRef::Text(text)), &error);
                self.send_error(info.stream, &error, &ErrorDetails { trace_id, ..ErrorDetails::default() });
            }
        }
        self.count(info);
    }

    /// Starts a statement, or holds it. `single` is `None` for a batch.
    #[inline]
    fn submit(&mut self, request: StatementRequest, single: Option<StatementRef<'_>>) {
        // Statements that change something start in the order in which they came.
        if self.has_gathered()
            && (!self.parked.has_capacity()
                || statement::class_of(&self.service.engine, single) != StatementClass::Read)
        {
            self.start_groups();
        }
        // A large request with a reservation goes on, whatever is parked: others may be waiting for that memory.
        if self.parked.has_capacity() || self.reservations.request.bytes() > 0 {
            let reservation = std::mem::take(&mut self.reservations.request);
            self.start(request, reservation, |service| statement::class_of(&service.engine, single));
        } else {
            self.held = Some((request, statement::class_of(&self.service.engine, single)));
        }
    }

    /// A large request keeps its `reservation` until it is answered.
    fn start(
        &mut self,
        request: StatementRequest,
        reservation: Reservation,
        class: impl FnOnce(&Service) -> StatementClass,
    ) {
        let (engine, guard) =
            (&*self.service.engine, SlowQueryGuard::new(self.service, self.session.clone(), &request));
        let work =
            async move { guard.profile.scope(pin!(statement::run(engine, &guard.session, guard.frame()))).await };
        let work = work.boxed();
        self.poll_or_park(Requesters::One(request), work, reservation, class);
    }

    /// Polls some work once. Its `class` is needed only if it has to be parked.
    #[inline]
    fn poll_or_park(
        &mut self,
        request: Requesters,
        mut work: BoxFuture<'a, terrace_cql::Result<Response>>,
        reservation: Reservation,
        class: impl FnOnce(&Service) -> StatementClass,
    ) {
        // No waker is needed yet: `collect_finished` polls a parked statement again before the task sleeps.
        match work.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => self.answer_all(request, result),
            Poll::Pending => {
                self.parked.push(request, class(self.service), work, reservation);
            }
        }
    }

    #[inline]
    fn answer_all(&mut self, request: Requesters, result: terrace_cql::Result<Response>) {
        match request {
            Requesters::One(request) => self.answer(&request, result),
            Requesters::Writes(group) => self.answer_writes(&group, result.map(drop)),
            Requesters::Reads(group) => self.answer_reads(&group, result.is_ok()),
        }
    }

    /// A read that cannot be answered from RAM after all is run in full. So is one whose response would wait for long.
    fn answer_reads(&mut self, group: &GroupedRequests, is_confirmed: bool) {
        let (Some(first), engine, mut count) = (group.members().first(), &self.service.engine, 0) else { return };
        let is_quick = is_confirmed && !self.service.slow_log.is_slow(first.received.elapsed());
        for (member, frame) in group.frames() {
            let has_room = self.encoder.queued() < GROUP_OUTPUT;
            if is_quick
                && has_room
                && statement::run_confirmed(engine, &self.session, frame, member.known, &mut self.encoder)
            {
                count += 1;
            } else {
                let request =
                    StatementRequest { kind: RequestKind::Execute, ..member.alone(frame, &Profile::default()) };
                self.start(request, Reservation::default(), |_| StatementClass::Read);
            }
        }
        self.service.metrics.record_many(first.kind, first.received.elapsed(), count);
    }

    fn answer_writes(&mut self, group: &GroupedRequests, result: terrace_cql::Result<()>) {
        // The members get new timestamps, as they may: none of them has been acknowledged.
        if let (Err(Error::Invalid(_)), [_, _, ..]) = (&result, group.members()) {
            return group.separate().for_each(|it| self.start(it, Reservation::default(), |_| StatementClass::Write));
        }
        let now = Instant::now();
        if group.members().first().is_some_and(|first| self.service.slow_log.is_slow(now - first.received)) {
            group
                .separate()
                .for_each(|request| drop(SlowQueryGuard::new(self.service, self.session.clone(), &request)));
        }
        if let Err(error) = result {
            return group.separate().for_each(|request| self.answer(&request, Err(error.clone())));
        }
        for member in group.members() {
            self.encoder.send_with(
                member.header.stream,
                &Extras { warnings: &member.warnings, ..Extras::default() },
                &Void,
            );
        }
        for alike in group.members().chunk_by(|a, b| (a.kind, a.received) == (b.kind, b.received)) {
            self.service.metrics.record_many(alike[0].kind, now - alike[0].received, alike.len() as u64);
        }
    }

    fn answer(&mut self, request: &StatementRequest, result: terrace_cql::Result<Response>) {
        let stream = request.header.stream;
        match result.and_then(|response| self.check_unread_limit(response)) {
            Ok(response) => {
                if let Outcome::SetKeyspace(keyspace) = &response.outcome {
                    self.session.keyspace = Some(keyspace.clone());
                    self.client.update(|info| info.keyspace = Some(keyspace.to_string()));
                }
                reply::response(&mut self.encoder, stream, &response, request.known);
                if let Outcome::Rows(Rows { room: Some(reservation), .. }) = response.outcome {
                    self.reservations.keep(reservation, self.encoder.queued());
                }
            }
            Err(error) => {
                self.send_error(stream, &error, &request.failure(&self.service.engine, &self.session, &error))
            }
        }
        self.service.metrics.record(request.kind, request.received.elapsed());
    }

    /// Parked reads finish whether or not the client reads, so beyond a limit their rows are dropped. The result of
    /// a conditional write is always kept: it cannot be asked for again.
    fn check_unread_limit(&self, response: Response) -> terrace_cql::Result<Response> {
        let is_read = matches!(&response.outcome, Outcome::Rows(rows) if rows.columns.reuse != Reuse::Never);
        let queued = self.encoder.queued();
        if is_read && queued > OUTPUT_PAUSE && self.reservations.is_over_limit(queued) {
            let advice = "read them faster, or ask for less at once";
            return Err(Error::Overloaded(format!(
                "the responses that clients have not read exceed limits.unread_size; {advice}"
            )));
        }
        Ok(response)
    }

    fn reject(&mut self, info: RequestInfo, reason: &str) -> Flow {
        self.send_error(info.stream, &Error::Protocol(reason.into()), &ErrorDetails::default());
        self.count(info);
        Flow::Continue
    }

    fn send_error(&mut self, stream: i16, error: &Error, failure: &ErrorDetails) {
        if let Error::Server(message) | Error::ReadFailure(message) = error
            && !terrace_cql::is_too_many_tombstones(error)
        {
            tracing::error!(client = %self.session.client_address, "a request failed: {message:?}");
        }
        self.client.update(|info| info.errors += 1);
        let (engine, node) = (&self.service.engine, self.session.local_address.ip());
        self.service.metrics.record_error(reply::error(&mut self.encoder, stream, error, failure, engine, node));
    }

    fn count(&self, info: RequestInfo) {
        self.service.metrics.record(info.kind, info.received.elapsed());
    }
}
