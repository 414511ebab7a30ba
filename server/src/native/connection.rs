//! The task of one connection.
//!
//! Each turn reads what the socket has, handles every complete request, collects the parked requests that have
//! finished, and sends all the responses with one write. No task is spawned for a request.
//!
//! Back-pressure is not reading: a client that sends too much, or reads too little, fills its own TCP window.
//! A request that has started always runs to its end, whatever the client does, because it may hold a latch that
//! other clients wait for, or be half way through a change of schema.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use terrace_cql::Session;
use terrace_protocol::Decoder;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;

use super::Service;
use super::handler::{Flow, Handler};
use super::login::Lobby;

/// How long a client that broke the protocol has to read its error. Closing a socket with unread input resets it,
/// which can destroy what was sent last.
const LINGER: Duration = Duration::from_secs(1);

/// Serves a client until it leaves or breaks the protocol, or `stop` is dropped.
pub async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    socket: S,
    service: &Service,
    session: Session,
    stop: oneshot::Receiver<()>,
) -> io::Result<()> {
    let client = session.client_address.ip();
    let mut connection = Connection {
        socket,
        decoder: Decoder::new(service.limits.max_frame_size),
        handler: Handler::new(service, session),
        stop,
        state: State::Open,
        received: Instant::now(),
    };
    if let Some(logins) = &service.door.logins {
        let Connection { socket, decoder, handler, stop, state, received, .. } = &mut connection;
        let lobby = Lobby { socket, decoder, encoder: handler.encoder(), service };
        let login = tokio::select! {
            login = Box::pin(lobby.admit(logins, client)) => login?,
            _ = stop => return Ok(()),
        };
        match login {
            Some(login) => handler.admit(login),
            None => *state = State::Refused,
        }
        *received = Instant::now();
    }
    let result = poll_fn(|cx| connection.poll(cx)).await;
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
    decoder: Decoder,
    handler: Handler<'a>,
    stop: oneshot::Receiver<()>,
    state: State,
    /// When the socket was last read. Every request that the decoder holds was completed by that read.
    received: Instant,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    /// Takes turns until nothing moves. Tokio makes a busy socket pending now and then, which lets other tasks run.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state == State::Open && Pin::new(&mut self.stop).poll(cx).is_ready() {
            self.state = State::Ending;
        }
        loop {
            let mut moved = false;
            if self.handle_requests() && self.read(cx)? {
                moved = true;
                self.handle_requests();
            }
            moved |= self.handler.collect_finished(cx);
            if self.handler.forward_events(cx) == Flow::Close {
                self.state = State::Ending;
            }
            moved |= self.write(cx)?;

            if self.state != State::Open && self.handler.is_idle() {
                return Poll::Ready(Ok(()));
            }
            if !moved {
                return Poll::Pending;
            }
        }
    }

    /// Handles requests while there is room for them. True if it stopped for want of input.
    fn handle_requests(&mut self) -> bool {
        while self.state == State::Open && self.handler.has_room() {
            self.handler.look_ahead(&self.decoder);
            let flow = match self.decoder.next_frame() {
                Ok(Some(frame)) => self.handler.handle(frame, self.received),
                Ok(None) => return true,
                Err(error) => self.handler.refuse(&error, self.received),
            };
            match flow {
                Flow::Continue => {}
                Flow::Start(version, compression) => self.decoder.start(version, compression),
                Flow::Close => self.state = State::Refused,
            }
        }
        false
    }

    /// True if the socket had bytes, or has ended.
    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        match pin!(self.socket.read_buf(self.decoder.input())).poll(cx)? {
            Poll::Pending => return Ok(false),
            Poll::Ready(0) => self.state = State::Ending,
            Poll::Ready(_) => self.received = Instant::now(),
        }
        Ok(true)
    }

    /// True if the socket took bytes.
    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let encoder = self.handler.encoder();
        if encoder.queued() == 0 {
            // TLS may still hold bytes that it has taken. If they have to wait, the socket wakes this task.
            let _ = Pin::new(&mut self.socket).poll_flush(cx)?;
            return Ok(false);
        }
        match Pin::new(&mut self.socket).poll_write(cx, encoder.output())? {
            Poll::Pending => return Ok(false),
            Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
            Poll::Ready(written) => encoder.advance(written),
        }
        Ok(true)
    }
}
