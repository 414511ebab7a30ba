//! The task of one connection.
//!
//! Each pass of its loop reads what the socket has, handles every complete request, collects the parked requests that
//! have finished, and sends all the responses with one write. No task is spawned for a request.
//!
//! The connection applies back-pressure by not reading: a client that sends too much, or reads too little, fills its
//! own TCP window. A pause at a limit ends in time for the deadlines of the requests behind it. From then on, requests
//! that are over the limit get Overloaded, and the others are served. A client that stalls is left alone, until it
//! holds memory that others need.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use terrace_cql::{Reservation, Session};
use terrace_protocol::Decoder;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Service;
use super::backlog::{Backlog, RECEIVE_WINDOW};
use super::handler::{Flow, Handler};
use super::large_request::{LargeRequestWait, SMALL_REQUEST};
use super::login::LoginExchange;
use super::poll_budget::PollBudget;
use super::timer::ConnectionTimer;
use crate::access::TlsSession;

/// How long a client that broke the protocol has to read its error. Closing a socket with unread input resets it,
/// which can destroy what was sent last.
const LINGER: Duration = Duration::from_secs(1);

/// With more connections than this, none keeps an empty buffer while it waits.
const FEW_CONNECTIONS: usize = 256;

/// Serves a client until it leaves or breaks the protocol, or `stop` is dropped.
pub async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    socket: S,
    service: &Service,
    (session, tls): (Session, Option<TlsSession>),
    stop: oneshot::Receiver<()>,
) -> io::Result<()> {
    let client = session.client_address;
    let mut connection = Connection {
        socket,
        service,
        decoder: Decoder::new(service.limits().max_frame_size),
        large_request: LargeRequestWait::default(),
        large_request_sent: None,
        backlog: Backlog::new(service.shortest_timeout()),
        timer: ConnectionTimer::new(service),
        handler: Handler::new(service, session, tls.as_ref()),
        stop,
        state: State::Open,
        received: Instant::now(),
    };
    if let Some(authenticator) = &service.access.authenticator {
        let Connection { socket, decoder, handler, stop, state, received, .. } = &mut connection;
        let mut throws_on_overload = false;
        let (encoder, info) = handler.parts_for_login();
        let exchange = LoginExchange {
            socket,
            decoder,
            encoder,
            info,
            identities: tls.map(|tls| tls.identities).unwrap_or_default(),
            service,
            throws_on_overload: &mut throws_on_overload,
        };
        let login = tokio::select! {
            login = Box::pin(exchange.admit(authenticator, client)) => login?,
            _ = stop => return Ok(()),
        };
        match login {
            Some(login) => handler.admit(login),
            None => *state = State::Refused,
        }
        (*received, handler.throws_on_overload) = (Instant::now(), throws_on_overload);
    }
    connection.decoder = connection.decoder.holding_back_over(SMALL_REQUEST);
    let result = poll_fn(|cx| connection.poll(cx)).await;
    drop((connection.decoder, connection.large_request));
    connection.handler.abandon().await;
    result?;

    let mut socket = connection.socket;
    socket.shutdown().await?;
    if connection.state == State::Refused {
        // However this ends, the socket is closed next.
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
    }
    Ok(())
}

/// In any state but `Open`, no more requests are taken, and the connection ends once the rest are answered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// The client has sent its last byte, or the server is stopping.
    Ending,
    /// The client has been told why it cannot go on.
    Refused,
}

struct Connection<'a, S> {
    socket: S,
    service: &'a Service,
    decoder: Decoder,
    large_request: LargeRequestWait<'a>,
    /// When the large request that is being received was sent, if it had to wait.
    large_request_sent: Option<Instant>,
    backlog: Backlog,
    timer: ConnectionTimer,
    handler: Handler<'a>,
    stop: oneshot::Receiver<()>,
    state: State,
    /// When the socket was last read. Every request that the decoder holds was completed by that read.
    received: Instant,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    /// Loops until there is no progress, or the poll budget is spent. Tokio makes a busy socket pending now and then,
    /// which lets other tasks run.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state == State::Open && Pin::new(&mut self.stop).poll(cx).is_ready() {
            self.state = State::Ending;
        }
        let mut budget = PollBudget::default();
        loop {
            let (wants_input, mut moved) = (self.handle_requests(&mut budget, cx), false);
            if wants_input && self.read(cx)? {
                moved = true;
                self.handle_requests(&mut budget, cx);
            }
            moved |= self.handler.collect_finished(cx);
            if self.handler.forward_events(cx) == Flow::Close {
                self.state = State::Ending;
            }
            if self.handler.is_backed_up() {
                budget.check(self.service, cx);
            }
            moved |= self.write(cx)?;

            if self.state != State::Open && self.handler.is_idle() {
                return Poll::Ready(Ok(()));
            }
            if (!moved || budget.is_spent) && self.may_sleep(wants_input, cx)? {
                return Poll::Pending;
            }
        }
    }

    /// Accounts for the connection's memory, and checks its timer. False if that has left something to do.
    fn may_sleep(&mut self, wants_input: bool, cx: &mut Context<'_>) -> io::Result<bool> {
        let has_many_connections = self.service.metrics.connections() > FEW_CONNECTIONS;
        self.decoder.release(has_many_connections);
        if has_many_connections {
            self.handler.encoder().release();
        }
        let (input, output) = (self.decoder.buffered(), self.handler.encoder().queued());
        self.handler.reservations.count(input, output);
        self.handler.publish(cx);
        if !(self.handler.needs_timer() || self.large_request.is_waiting()) {
            return Ok(true);
        }
        let due = self.handler.parked.due().into_iter().chain(self.backlog.due()).min();
        let stall_timeout = (output > 0 || wants_input && input > 0).then(|| self.service.stall_timeout.current());
        if !self.timer.has_ticked(due, stall_timeout, cx) {
            return Ok(true);
        }

        self.handler.expire();
        if self.timer.has_stalled(stall_timeout)
            && let Some(limit) = self.handler.reservations.contended_limit()
        {
            self.service.stall_timeout.shorten();
            self.service.metrics.stalled_connections.increment(1);
            let reason = format!("the client stalled beyond limits.stall_timeout while others needed {limit}");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, reason));
        }
        Ok(false)
    }

    /// Handles requests while the limits allow. True if it stopped because it needs more input.
    fn handle_requests(&mut self, budget: &mut PollBudget, cx: &mut Context<'_>) -> bool {
        let wants_input = self.take_requests(budget, cx);
        self.handler.record_cached_reads(self.received);
        self.handler.start_groups();
        wants_input
    }

    fn take_requests(&mut self, budget: &mut PollBudget, cx: &mut Context<'_>) -> bool {
        while self.release_held() && self.state == State::Open && !budget.is_spent {
            // A reservation that was granted is always collected, so that it is accounted to this connection.
            if let Some(size) = self.decoder.held_back()
                && !self.admit_large(size, cx)
            {
                break;
            }
            // A request with a reservation goes on even if the output is backed up: others may be waiting for that
            // memory.
            if self.handler.is_backed_up() && self.handler.reservations.request.bytes() == 0 {
                break;
            }
            self.handler.prefetch(&self.decoder);
            let flow = match self.decoder.next_frame() {
                Ok(Some(frame)) => {
                    self.backlog.note_request(frame.header.stream);
                    let sent = self.large_request_sent.or(self.backlog.sent()).unwrap_or(self.received);
                    self.handler.handle(frame, self.received, sent)
                }
                Ok(None) => match self.decoder.held_back() {
                    Some(_) => continue,
                    None => return true,
                },
                Err(error) => self.handler.refuse(&error, self.received),
            };
            (self.handler.reservations.request, self.large_request_sent) = (Reservation::default(), None);
            budget.count(flow == Flow::Cached, self.service, cx);
            match flow {
                Flow::Continue | Flow::Cached => {}
                Flow::Start(version, compression) => self.decoder.start(version, compression),
                Flow::Close => self.state = State::Refused,
            }
        }
        false
    }

    /// Whether a request that is over a limit may wait, and so delay all that are behind it.
    fn may_wait(&self) -> bool {
        !(self.handler.throws_on_overload || self.backlog.is_overdue())
    }

    /// Starts or refuses the statement that the handler holds, if there is one. False if it has to wait.
    #[inline]
    fn release_held(&mut self) -> bool {
        if !self.handler.is_holding() {
            return true;
        }
        self.handler.release_held(self.may_wait());
        self.pause_if(self.handler.is_holding())
    }

    /// Admits or refuses the large request that the decoder holds back. False if it has to wait.
    fn admit_large(&mut self, size: usize, cx: &mut Context<'_>) -> bool {
        if let Some(reservation) = self.large_request.admit(self.service, &mut self.decoder, size, cx) {
            (self.handler.reservations.request, self.large_request_sent) = (reservation, self.backlog.sent());
        } else if !self.may_wait()
            && let Some(error) = self.large_request.turn_away(&mut self.decoder)
        {
            self.service.metrics.shed_requests.increment(1);
            self.handler.refuse(&error, self.received);
        }
        self.pause_if(self.large_request.is_waiting())
    }

    /// Begins or ends a pause. True if the connection goes on.
    fn pause_if(&mut self, is_waiting: bool) -> bool {
        if is_waiting {
            self.backlog.pause(self.received);
        } else {
            self.backlog.resume();
        }
        !is_waiting
    }

    /// True if the socket had bytes, or has ended.
    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let Poll::Ready(count) = self.read_once(cx)? else { return Ok(false) };
        if count == 0 {
            self.state = State::Ending;
        }
        // Read on to the end of a short backlog, which shows that the requests after it are new.
        while self.backlog.exists()
            && self.decoder.buffered() < RECEIVE_WINDOW
            && !self.handler.reservations.is_over_limit(0)
            && let Poll::Ready(1..) = self.read_once(cx)?
        {}
        Ok(true)
    }

    #[inline]
    fn read_once(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let polled = pin!(self.socket.read_buf(self.decoder.input())).poll(cx)?;
        match polled {
            Poll::Pending => self.backlog.note_empty(),
            Poll::Ready(count) => {
                self.received = Instant::now();
                self.timer.note_progress(count);
                self.backlog.note_read(count, self.received);
            }
        }
        polled.map(Ok)
    }

    /// True if the socket took bytes.
    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let encoder = self.handler.encoder();
        if encoder.queued() == 0 {
            // TLS may still hold bytes that it has taken. If they have to wait, the socket wakes this task.
            let _ = Pin::new(&mut self.socket).poll_flush(cx)?;
            return Ok(false);
        }
        let written = match Pin::new(&mut self.socket).poll_write(cx, encoder.output())? {
            Poll::Pending => return Ok(false),
            Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
            Poll::Ready(written) => written,
        };
        encoder.advance(written);
        let queued = encoder.queued();
        self.handler.reservations.advance(written, queued);
        self.timer.note_progress(written);
        Ok(true)
    }
}
