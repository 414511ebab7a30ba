//! A pipelined client of protocol v4, cheap enough to share its cores with the server.
//!
//! One thread and one socket keep a fixed number of prepared requests in flight. Requests are encoded straight into
//! the send buffer and answers are read where they arrive, so a request costs no allocation and, when many are in
//! flight, a fraction of a system call.

mod answer;
mod request;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use terrace_conformance::client::{Connection, Level, Prepared, Response};

pub use answer::{Answer, Rows};
pub use request::RequestBuffer;

/// The protocol's version.
pub const VERSION: u8 = 4;
/// The length of a frame's header.
pub const HEADER_LEN: usize = 9;
/// No answer to a benchmark's request is larger.
const RECEIVE_BUFFER: usize = 4 << 20;
const PROGRESS_EVERY: Duration = Duration::from_secs(5);
/// New requests are sent each time that 1 / `SENDS_PER_WINDOW` of those in flight are answered, so that the server has
/// work while the other answers are read.
const SENDS_PER_WINDOW: u16 = 2;
/// How long before a request is due the client stops sleeping and spins.
const SPIN_TIME: Duration = Duration::from_millis(1);

/// A source of requests that also checks their answers.
pub trait RequestSource {
    /// What is remembered of a request until its answer comes.
    type Sent;

    /// Writes one request, or none. The run ends when there is none and all have been answered.
    fn next(&mut self, request: &mut RequestBuffer, now: Instant) -> Option<Self::Sent>;

    /// When the next request is due, if a fixed rate delays it. The run does not end while one is due.
    fn due(&self) -> Option<Instant> {
        None
    }

    /// The consistency level of every request.
    fn level(&self) -> Level {
        Level::One
    }

    /// Checks an answer. An error ends the run.
    fn answer(&mut self, sent: Self::Sent, answer: Answer<'_>, now: Instant) -> Result<()>;
}

/// Opens a connection for statements that are run one at a time.
pub fn connect(address: SocketAddr) -> Result<Connection> {
    Connection::start(address, VERSION)
}

/// Creates the keyspace `bench`, if it is not there.
pub fn create_keyspace(address: SocketAddr, copies: u8) -> Result<()> {
    let replication = format!("{{'class': 'SimpleStrategy', 'replication_factor': {copies}}}");
    connect(address)?.run(&format!("CREATE KEYSPACE IF NOT EXISTS bench WITH replication = {replication}")).map(drop)
}

/// Creates the keyspace `bench` and a table in it, if they do not exist.
pub fn create_table(address: SocketAddr, name: &str, columns: &str) -> Result<()> {
    create_keyspace(address, 1)?;
    connect(address)?.run(&format!("CREATE TABLE IF NOT EXISTS bench.{name} ({columns})")).map(drop)
}

/// Prepares a statement, which must be accepted.
pub fn prepare(connection: &mut Connection, statement: &str) -> Result<Prepared> {
    match connection.prepare(statement)? {
        Response::Prepared(prepared) => Ok(prepared),
        other => bail!("cannot prepare {statement}: {other:?}"),
    }
}

/// Runs `load` to its end, showing progress under `label`. A lost connection is an [`io::Error`].
pub fn drive<L: RequestSource>(connection: Connection, label: &str, in_flight: u16, load: &mut L) -> Result<()> {
    let mut socket = connection.into_socket();
    let mut streams: Vec<Option<L::Sent>> = (0..in_flight).map(|_| None).collect();
    let mut free: Vec<u16> = (0..in_flight).collect();
    let mut requests = RequestBuffer::at(load.level());
    let (mut received, mut unread) = (vec![0; RECEIVE_BUFFER], 0..0);
    let (mut answers, mut shown) = (0_u64, Instant::now());
    let answers_per_send = in_flight.div_ceil(SENDS_PER_WINDOW);
    loop {
        let now = Instant::now();
        while let Some(&stream) = free.last()
            && let Some(sent) = requests.frame(stream, |request| load.next(request, now))
        {
            streams[usize::from(stream)] = Some(sent);
            free.pop();
        }
        let due = load.due().filter(|_| !free.is_empty());
        if free.len() == streams.len() && due.is_none() {
            return Ok(());
        }
        socket.write_all(requests.bytes())?;
        requests.clear();

        if !Answer::is_complete(&received[unread.clone()])? {
            if let Some(due) = due
                && !is_readable_before(&socket, due)?
            {
                continue;
            }
            if unread.start > 0 {
                received.copy_within(unread.clone(), 0);
                unread = 0..unread.len();
            }
            unread.end += match socket.read(&mut received[unread.end..]).context("no answer from the server")? {
                0 => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection").into()),
                len => len,
            };
        }
        let (now, mut rest) = (Instant::now(), &received[unread.clone()]);
        for _ in 0..answers_per_send {
            let Some((stream, answer)) = Answer::split_off(&mut rest)? else { break };
            let sent = streams.get_mut(usize::from(stream)).and_then(Option::take);
            load.answer(sent.context("an answer came on a stream with no request")?, answer, now)?;
            free.push(stream);
            answers += 1;
        }
        unread.start = unread.end - rest.len();

        if now - shown >= PROGRESS_EVERY {
            eprintln!("{label}: {answers} requests answered");
            shown = now;
        }
    }
}

/// Waits for bytes until `due`. It spins at the end, since a sleep ends tens of microseconds late.
fn is_readable_before(socket: &TcpStream, due: Instant) -> Result<bool> {
    loop {
        let left = due.saturating_duration_since(Instant::now());
        let sleep = Timespec::try_from(left.saturating_sub(SPIN_TIME))?;
        match poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&sleep)) {
            Ok(0) if left.is_zero() => return Ok(false),
            Ok(0) | Err(Errno::INTR) => {}
            ready => return Ok(ready? > 0),
        }
    }
}
