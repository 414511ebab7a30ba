//! A connection from its first byte until it has logged in.
//!
//! Until then the client is not trusted, so it is limited to small frames, one request at a time, and a deadline. No
//! request reaches the engine from here. The exchange is that of Cassandra's `PasswordAuthenticator`: STARTUP is
//! answered with AUTHENTICATE, and an AUTH_RESPONSE with a token of SASL PLAIN with AUTH_SUCCESS or an error. A client
//! whose certificate stands for a role gets READY at once.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use terrace_cql::access::Login;
use terrace_protocol::request::Request;
use terrace_protocol::response::{AuthSuccess, Authenticate, Error, ErrorKind, Ready};
use terrace_protocol::{Decoder, Encoder, FrameError};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Service;
use super::clients::ClientGuard;
use super::handler::{SUPPORTED, throws_on_overload};
use crate::access::Authenticator;

/// Some drivers go on only if they know this name.
const AUTHENTICATOR: &str = "org.apache.cassandra.auth.PasswordAuthenticator";
/// Some drivers describe all their settings in STARTUP.
const MAX_FRAME_SIZE: usize = 64 << 10;

/// The parts of a connection that a login uses.
pub struct LoginExchange<'a, S> {
    pub socket: &'a mut S,
    pub decoder: &'a mut Decoder,
    pub encoder: &'a mut Encoder,
    pub service: &'a Service,
    pub info: &'a ClientGuard<'a>,
    /// The names in the client's certificate.
    pub identities: Vec<String>,
    /// Set if STARTUP has `THROW_ON_OVERLOAD`.
    pub throws_on_overload: &'a mut bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> LoginExchange<'_, S> {
    /// Answers the client until it has logged in, which leaves the last answer queued. `None` if it is to be closed.
    pub async fn admit(mut self, authenticator: &Authenticator, client: SocketAddr) -> io::Result<Option<Arc<Login>>> {
        let _pending = self.service.access.pending.enter(client.ip(), self.service.limits().max_connections)?;
        self.decoder.set_max_frame_size(MAX_FRAME_SIZE);
        let login = tokio::time::timeout(authenticator.timeout, self.exchange(authenticator, client)).await;
        self.decoder.set_max_frame_size(self.service.limits().max_frame_size);
        login.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "no login within auth.login_timeout"))?
    }

    async fn exchange(&mut self, authenticator: &Authenticator, client: SocketAddr) -> io::Result<Option<Arc<Login>>> {
        let mut started = false;
        loop {
            self.flush().await?;
            let frame = match self.decoder.next_frame() {
                Ok(Some(frame)) => frame,
                Ok(None) => match self.socket.read_buf(self.decoder.input()).await? {
                    0 => return Ok(None),
                    _ => continue,
                },
                Err(error) => return self.refuse(error).await.map(|()| None),
            };
            let (stream, version) = (frame.header.stream, frame.header.version);
            self.encoder.set_version(version);
            let (kind, message) = match (frame.request(), started) {
                (Ok(Request::Options), _) => {
                    self.encoder.send(stream, &SUPPORTED);
                    continue;
                }
                (Ok(Request::Startup(startup)), false) => {
                    let compression = startup.compression;
                    *self.throws_on_overload = throws_on_overload(&startup);
                    self.info.note_startup(&startup, version, "authenticating");
                    let login = authenticator.check_certificate(client, &self.identities).await;
                    match login {
                        Some(_) => self.encoder.send(stream, &Ready),
                        None => self.encoder.send(stream, &Authenticate(AUTHENTICATOR)),
                    }
                    self.encoder.start(version, compression);
                    self.decoder.start(version, compression);
                    if login.is_some() {
                        return Ok(login);
                    }
                    started = true;
                    continue;
                }
                (Ok(Request::AuthResponse(token)), true) => match token.and_then(credentials) {
                    None => (ErrorKind::BadCredentials, "A login needs a role and a password, as SASL PLAIN".into()),
                    Some((role, password)) => match authenticator.check(client, role, password).await {
                        None => (ErrorKind::BadCredentials, "The role or the password is incorrect".into()),
                        login => {
                            self.encoder.send(stream, &AuthSuccess(None));
                            return Ok(login);
                        }
                    },
                },
                (Ok(_), false) => (ErrorKind::Protocol, "Send STARTUP before any request but OPTIONS".into()),
                (Ok(_), true) => (ErrorKind::Protocol, "Log in with AUTH_RESPONSE before any other request".into()),
                (Err(malformed), _) => (ErrorKind::Protocol, malformed.to_string()),
            };
            self.service.metrics.record_error(kind.code());
            self.encoder.send(stream, &Error { kind, message: &message });
        }
    }

    async fn refuse(&mut self, mut error: FrameError) -> io::Result<()> {
        if let FrameError::TooLarge { stream, .. } = error {
            error = FrameError::Broken { stream, reason: "A request before the login can have 64 KiB" };
        }
        self.service.metrics.record_error(error.kind().code());
        self.encoder.refuse(&error);
        self.flush().await
    }

    async fn flush(&mut self) -> io::Result<()> {
        let output = self.encoder.output();
        let length = output.len();
        self.socket.write_all(output).await?;
        self.encoder.advance(length);
        self.socket.flush().await
    }
}

/// The role and the password in `identity NUL role NUL password`. As in Cassandra, the identity is ignored.
fn credentials(token: &[u8]) -> Option<(&str, &[u8])> {
    let mut fields = token.split(|&byte| byte == 0).skip(1);
    let (role, password) = (str::from_utf8(fields.next()?).ok()?, fields.next()?);
    (!role.is_empty() && !password.is_empty() && fields.next().is_none()).then_some((role, password))
}
