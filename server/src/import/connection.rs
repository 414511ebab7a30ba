//! A blocking client of protocol v4, which every Cassandra since 2.2 speaks.
//!
//! The import moves values without decoding them and talks only to the hosts that it was given, so it needs little
//! of what a driver does.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use bytes::{BufMut, Bytes};
use terrace_protocol::Opcode;

use super::endpoint::{Endpoint, Socket};
use super::page::{Body, Page, Value, text};
use super::request::{Consistency, Paging, Request, frame, long_string, parameters};

const STARTUP: u8 = 0x01;
const QUERY: u8 = 0x07;
const PREPARE: u8 = 0x09;
const EXECUTE: u8 = 0x0A;
const AUTH_RESPONSE: u8 = 0x0F;
const WARNINGS: u8 = 0x08;
const MAX_RESPONSE: u32 = 256 << 20;
/// The most requests in flight. Their answers fit in the buffers of a socket, so sending them all cannot block for good.
const MAX_IN_FLIGHT: usize = 256;
/// The delay before each retry, in milliseconds.
const RETRY_DELAYS_MS: [u64; 7] = [100, 300, 1_000, 2_000, 4_000, 8_000, 15_000];

/// An ERROR from the server.
#[derive(Debug)]
struct ServerError {
    code: i32,
    message: String,
}

/// A connection that reconnects after a failure.
pub struct Connection<'a> {
    endpoint: &'a Endpoint,
    session: Option<Session>,
}

struct Session {
    socket: BufReader<Box<dyn Socket>>,
    prepared: HashMap<String, Bytes>,
}

impl<'a> Connection<'a> {
    /// Connects when it is first used.
    pub fn new(endpoint: &'a Endpoint) -> Self {
        Self { endpoint, session: None }
    }

    /// Connects at once, so that a wrong address or password fails without retries.
    pub fn open(endpoint: &'a Endpoint) -> Result<Self> {
        Ok(Self { endpoint, session: Some(Session::open(endpoint)?) })
    }

    /// Calls `work` until it succeeds, fails for good, or has failed for half a minute. `work` must be idempotent.
    pub fn with_retries<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        for pause in RETRY_DELAYS_MS {
            match work(self) {
                Err(error) if is_transient(&error) => thread::sleep(Duration::from_millis(pause)),
                outcome => return outcome,
            }
        }
        work(self)
    }

    /// Runs a statement that is not prepared, and fetches all of its rows.
    pub fn query(&mut self, text: &str) -> Result<Vec<Vec<Value>>> {
        let mut body = long_string(text);
        parameters(&mut body, Consistency::One, &[], None);
        let query = |session: &mut Session| Ok(session.call(QUERY, &body)?.1.page()?.rows);
        self.with_retries(|connection| connection.with_session(query))
    }

    /// Like [`Connection::query`], with the reason if the server refuses the statement.
    pub fn attempt(&mut self, text: &str) -> Result<Result<Vec<Vec<Value>>, String>> {
        refusal(self.query(text))
    }

    /// The rows of a query of so many columns of text.
    pub fn texts<const N: usize>(&mut self, query: &str) -> Result<Vec<[String; N]>> {
        self.query(query)?.iter().map(|row| Ok(<&[_; N]>::try_from(&row[..])?.each_ref().map(text))).collect()
    }

    /// Whether the server prepares a statement.
    pub fn accepts(&mut self, text: &str) -> Result<bool> {
        let prepare = |session: &mut Session| session.call(PREPARE, &long_string(text));
        Ok(refusal(self.with_retries(|connection| connection.with_session(prepare)))?.is_ok())
    }

    /// The role that it logs in as.
    pub fn role(&self) -> Option<&str> {
        self.endpoint.login.as_ref().map(|(role, _)| role.as_str())
    }

    /// Fetches one page.
    pub fn fetch(&mut self, request: &Request<'_>, paging: Paging<'_>) -> Result<Page> {
        let consistency = self.endpoint.consistency;
        self.with_session(|session| {
            let body = session.execute_body(request, consistency, Some(paging))?;
            session.call(EXECUTE, &body)?.1.page()
        })
    }

    /// Runs requests, many at a time and in no order. Their results are in order.
    pub fn run_all(&mut self, requests: &[Request<'_>]) -> Result<Vec<Page>> {
        let (consistency, mut pages) = (self.endpoint.consistency, Vec::with_capacity(requests.len()));
        for window in requests.chunks(MAX_IN_FLIGHT) {
            self.with_session(|session| {
                let (mut frames, first) = (Vec::new(), pages.len());
                for (stream, request) in (0..).zip(window) {
                    frame(&mut frames, stream, EXECUTE, &session.execute_body(request, consistency, None)?);
                }
                session.send(&frames)?;
                pages.resize_with(first + window.len(), Page::default);
                window.iter().try_for_each(|_| {
                    let (stream, _, body) = session.receive()?;
                    *pages.get_mut(first + usize::from(stream)).context("an answer is to no request")? = body.page()?;
                    Ok(())
                })
            })?;
        }
        Ok(pages)
    }

    /// Runs `work`, connecting first if need be. A failure drops the session, since answers may still be on their way.
    fn with_session<T>(&mut self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let mut session = self.session.take().map_or_else(|| Session::open(self.endpoint), Ok)?;
        let outcome = work(&mut session).context(self.endpoint.flag)?;
        self.session = Some(session);
        Ok(outcome)
    }
}

impl Session {
    fn open(endpoint: &Endpoint) -> Result<Self> {
        let flag = endpoint.flag;
        let mut session = Self { socket: BufReader::new(endpoint.connect().context(flag)?), prepared: HashMap::new() };
        let greeting = session.call(STARTUP, b"\0\x01\0\x0bCQL_VERSION\0\x053.0.0");
        let (opcode, _) = greeting.with_context(|| {
            format!(
                "{flag}: no CQL session; is that the CQL port, and is {flag}-tls-ca given if and only if it has TLS?"
            )
        })?;
        if opcode == Opcode::Authenticate as u8 {
            let Some((role, password)) = &endpoint.login else {
                bail!("{flag} asks for a login; give {flag}-user and {flag}-password-file");
            };
            let answer = session.call(AUTH_RESPONSE, &long_string(&format!("\0{role}\0{password}")));
            let (opcode, _) = answer.with_context(|| format!("{flag}: cannot log in"))?;
            ensure!(opcode == Opcode::AuthSuccess as u8, "{flag} wants another kind of login than a password");
        }
        Ok(session)
    }

    /// Encodes the body of an EXECUTE, after preparing the statement if need be.
    fn execute_body(
        &mut self,
        request: &Request<'_>,
        level: Consistency,
        paging: Option<Paging<'_>>,
    ) -> Result<Vec<u8>> {
        if !self.prepared.contains_key(request.text) {
            let (_, mut result) = self.call(PREPARE, &long_string(request.text))?;
            self.prepared.insert(request.text.to_owned(), result.int().and_then(|_| result.short_bytes())?);
        }
        let (id, mut body) = (&self.prepared[request.text], Vec::new());
        body.put_u16(id.len() as u16);
        body.put_slice(id);
        parameters(&mut body, level, &request.values, paging);
        Ok(body)
    }

    fn call(&mut self, opcode: u8, body: &[u8]) -> Result<(u8, Body)> {
        let mut request = Vec::new();
        frame(&mut request, 0, opcode, body);
        self.send(&request)?;
        self.receive().map(|(_, opcode, body)| (opcode, body))
    }

    fn send(&mut self, frames: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(frames)?;
        self.socket.get_mut().flush()
    }

    /// The stream, the opcode and the body of the next response, unless it is an error.
    fn receive(&mut self) -> Result<(u16, u8, Body)> {
        let mut header = [0; 9];
        self.socket.read_exact(&mut header)?;
        let [version, flags, high, low, opcode, length @ ..] = header;
        let length = u32::from_be_bytes(length);
        ensure!(version & 0xF8 == 0x80, "the answer is not CQL");
        ensure!(length <= MAX_RESPONSE, "an answer of {length} bytes is too large");
        let mut bytes = vec![0; length as usize];
        self.socket.read_exact(&mut bytes)?;
        let mut body = Body(bytes.into());
        if flags & WARNINGS != 0 {
            body.skip_strings()?;
        }
        if opcode == Opcode::Error as u8 {
            bail!(ServerError {
                code: body.int()?,
                message: String::from_utf8_lossy(&body.short_bytes()?).into_owned()
            });
        }
        Ok((u16::from_be_bytes([high, low]), opcode, body))
    }
}

/// Sets a server's refusal apart from other failures.
pub fn refusal<T>(outcome: Result<T>) -> Result<Result<T, String>> {
    match outcome {
        Err(error) if !is_transient(&error) => error.downcast().map(|refusal: ServerError| Err(refusal.message)),
        outcome => outcome.map(Ok),
    }
}

/// Whether replicas have failed a read, as Cassandra's do that meet too many tombstones.
pub fn is_read_failure(error: &anyhow::Error) -> bool {
    error.downcast_ref::<ServerError>().is_some_and(|refusal| refusal.code == 0x1300)
}

/// Whether a failure is of the network, or of a server that is busy or starting.
pub fn is_transient(error: &anyhow::Error) -> bool {
    match error.downcast_ref::<ServerError>() {
        Some(refusal) => matches!(refusal.code, 0x1000..=0x1002 | 0x1100 | 0x1200 | 0x2500),
        None => error.downcast_ref::<io::Error>().is_some(),
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let advice = if self.code == 0x1000 { " (too few replicas are up; see --consistency)" } else { "" };
        write!(out, "{}{advice}", self.message)
    }
}

impl std::error::Error for ServerError {}
