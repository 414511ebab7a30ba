//! One socket to a server.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::request::{self, opcode};
use super::{Level, Parameters, Prepared, Reader, Response, Rows, segment};

/// A server that is silent for this long has hung.
const TIMEOUT: Duration = Duration::from_secs(120);
const HEADER_LENGTH: usize = 9;
const TRACING: u8 = 0x02;
const WARNINGS: u8 = 0x08;

/// A response with its header's fields.
#[derive(Debug)]
pub struct Frame {
    /// The first byte: the version, with the high bit set.
    pub version: u8,
    /// The stream of the request that it answers, or -1 for an event.
    pub stream: i16,
    /// The warnings that came with it.
    pub warnings: Vec<String>,
    /// The message.
    pub response: Response,
}

/// A connection at one protocol version.
pub struct Connection {
    socket: BufReader<TcpStream>,
    version: u8,
    /// Whether frames travel in segments, as they do in v5 after STARTUP.
    segmented: bool,
    /// Payload of segments that has not been handed out yet.
    unread: Vec<u8>,
}

impl Connection {
    /// Opens a socket and sends nothing.
    pub fn open(address: SocketAddr, version: u8) -> Result<Self> {
        let socket = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { socket: BufReader::new(socket), version, segmented: false, unread: Vec::new() })
    }

    /// Opens a socket and completes STARTUP.
    pub fn start(address: SocketAddr, version: u8) -> Result<Self> {
        let (connection, response) = Self::greet(address, version)?;
        ensure!(response == Response::Ready, "STARTUP was answered with {response:?}");
        Ok(connection)
    }

    /// Opens a socket, sends STARTUP, and returns its answer too.
    pub fn greet(address: SocketAddr, version: u8) -> Result<(Self, Response)> {
        let mut connection = Self::open(address, version)?;
        let response = connection.call(opcode::STARTUP, &request::plain_startup())?;
        connection.segmented = version == 5;
        Ok((connection, response))
    }

    /// Opens a socket and logs in, which must succeed.
    pub fn start_as(address: SocketAddr, version: u8, role: &str, password: &str) -> Result<Self> {
        let (mut connection, _) = Self::greet(address, version)?;
        let response = connection.log_in(role, password)?;
        ensure!(response == Response::AuthSuccess, "the login of {role} was answered with {response:?}");
        Ok(connection)
    }

    /// Answers AUTHENTICATE.
    pub fn log_in(&mut self, role: &str, password: &str) -> Result<Response> {
        self.call(opcode::AUTH_RESPONSE, &request::credentials(role, password))
    }

    /// Runs a statement.
    pub fn query(&mut self, statement: &str, parameters: &Parameters) -> Result<Response> {
        self.call(opcode::QUERY, &request::query(self.version, statement, parameters))
    }

    /// Runs a statement that must succeed, and returns its rows, if it has any.
    pub fn run(&mut self, statement: &str) -> Result<Rows> {
        self.run_at(Level::One, statement)
    }

    /// Like [`run`](Self::run), at a given consistency level.
    pub fn run_at(&mut self, level: Level, statement: &str) -> Result<Rows> {
        match self.query(statement, &Parameters { level, ..Parameters::default() })? {
            Response::Error(code, message) => bail!("{statement}: {code}: {message}"),
            Response::Rows(rows) => Ok(rows),
            _ => Ok(Rows::default()),
        }
    }

    /// Runs statements in order, each of which must succeed.
    pub fn run_all(&mut self, statements: impl IntoIterator<Item: AsRef<str>>) -> Result<()> {
        statements.into_iter().try_for_each(|statement| self.run(statement.as_ref()).map(drop))
    }

    /// Prepares a statement.
    pub fn prepare(&mut self, statement: &str) -> Result<Response> {
        self.call(opcode::PREPARE, &request::prepare(self.version, statement))
    }

    /// Prepares a statement that must be accepted.
    pub fn prepared(&mut self, statement: &str) -> Result<Prepared> {
        match self.prepare(statement)? {
            Response::Prepared(prepared) => Ok(prepared),
            other => bail!("cannot prepare {statement}: {other:?}"),
        }
    }

    /// Runs a prepared statement.
    pub fn execute(&mut self, prepared: &Prepared, parameters: &Parameters) -> Result<Response> {
        self.call(opcode::EXECUTE, &request::execute(self.version, prepared, parameters))
    }

    /// Sends one request and waits for its answer.
    pub fn call(&mut self, opcode: u8, body: &[u8]) -> Result<Response> {
        self.send(&request::frame(self.version, 1, opcode, body))?;
        let frame = self.receive()?;
        ensure!(frame.stream == 1, "the answer came on another stream: {frame:?}");
        Ok(frame.response)
    }

    /// Sends whole frames, in segments if the connection uses them.
    pub fn send(&mut self, frames: &[u8]) -> Result<()> {
        if self.segmented { self.send_raw(&segment::wrap(frames)) } else { self.send_raw(frames) }
    }

    /// Sends bytes as they are.
    pub fn send_raw(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.socket.get_mut().write_all(bytes)?)
    }

    /// Waits for the next frame.
    pub fn receive(&mut self) -> Result<Frame> {
        let ([version, flags, stream_high, stream_low, opcode, ..], body) = self.receive_raw()?;
        let stream = i16::from_be_bytes([stream_high, stream_low]);
        let mut body = Reader(&body);
        if flags & TRACING != 0 {
            body.take(16)?;
        }
        let warnings = if flags & WARNINGS != 0 { body.strings()? } else { Vec::new() };
        Ok(Frame { version, stream, warnings, response: Response::decode(version & 0x7F, opcode, &mut body)? })
    }

    /// Waits for the next frame, and returns its header and its body.
    pub fn receive_raw(&mut self) -> Result<([u8; HEADER_LENGTH], Vec<u8>)> {
        let header: [u8; HEADER_LENGTH] =
            Reader(&self.read(HEADER_LENGTH).context("no answer from the server")?).array()?;
        Ok((header, self.read(Reader(&header[5..]).int()?.try_into()?)?))
    }

    /// Waits until the server closes the connection, and returns what it sent until then.
    pub fn read_until_closed(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.socket.read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error.into()),
            _ => Ok(bytes),
        }
    }

    /// Gives up the socket, on which no answer may be outstanding.
    pub fn into_socket(self) -> TcpStream {
        self.socket.into_inner()
    }

    fn read(&mut self, length: usize) -> Result<Vec<u8>> {
        if !self.segmented {
            let mut bytes = vec![0; length];
            self.socket.read_exact(&mut bytes)?;
            return Ok(bytes);
        }
        while self.unread.len() < length {
            self.unread.extend(segment::read(&mut self.socket)?);
        }
        Ok(self.unread.drain(..length).collect())
    }
}
