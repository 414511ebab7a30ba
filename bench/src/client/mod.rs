//! A pipelined client of protocol v4, cheap enough to share its cores with the server.
//!
//! One thread and one socket keep a fixed number of prepared requests in flight. Requests are encoded straight into
//! the send buffer and answers are read where they arrive, so a request costs no allocation and, when many are in
//! flight, a fraction of a system call.

mod answer;
mod request;

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Connection, Prepared, Response};

pub use answer::{Answer, Rows};
pub use request::Request;

const VERSION: u8 = 4;
const HEADER_LEN: usize = 9;
/// No answer to a benchmark's request is larger.
const RECEIVE_BUFFER: usize = 4 << 20;
const PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// A source of requests, and the judge of their answers.
pub trait Load {
    /// What is remembered of a request until its answer comes.
    type Sent;

    /// Writes one request, or none. The run ends when there is none and all have been answered.
    fn next(&mut self, request: &mut Request, now: Instant) -> Option<Self::Sent>;

    /// Takes an answer. An error ends the run.
    fn answer(&mut self, sent: Self::Sent, answer: Answer<'_>, waited: Duration) -> Result<()>;
}

/// Opens a connection for statements that are run one at a time.
pub fn connect(address: SocketAddr) -> Result<Connection> {
    Connection::start(address, VERSION)
}

/// Creates the keyspace `bench` and a table in it, if they are not there.
pub fn create_table(address: SocketAddr, name: &str, columns: &str) -> Result<()> {
    let mut connection = connect(address)?;
    connection.run(
        "CREATE KEYSPACE IF NOT EXISTS bench WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
    )?;
    connection.run(&format!("CREATE TABLE IF NOT EXISTS bench.{name} ({columns})")).map(drop)
}

/// Prepares a statement, which must be accepted.
pub fn prepare(connection: &mut Connection, statement: &str) -> Result<Prepared> {
    match connection.prepare(statement)? {
        Response::Prepared(prepared) => Ok(prepared),
        other => bail!("cannot prepare {statement}: {other:?}"),
    }
}

/// Runs `load` to its end, showing progress under `label`. A lost connection is an [`io::Error`].
pub fn drive<L: Load>(connection: Connection, label: &str, in_flight: u16, load: &mut L) -> Result<()> {
    let mut socket = connection.into_socket();
    let mut streams: Vec<Option<(L::Sent, Instant)>> = (0..in_flight).map(|_| None).collect();
    let mut free: Vec<u16> = (0..in_flight).collect();
    let mut requests = Request::default();
    let (mut received, mut filled) = (vec![0; RECEIVE_BUFFER], 0);
    let (mut answers, mut shown) = (0_u64, Instant::now());
    loop {
        let now = Instant::now();
        while let Some(&stream) = free.last()
            && let Some(sent) = requests.frame(stream, |request| load.next(request, now))
        {
            streams[usize::from(stream)] = Some((sent, now));
            free.pop();
        }
        if free.len() == streams.len() {
            return Ok(());
        }
        socket.write_all(requests.bytes())?;
        requests.clear();

        filled += match socket.read(&mut received[filled..]).context("no answer from the server")? {
            0 => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection").into()),
            len => len,
        };
        let (now, mut rest) = (Instant::now(), &received[..filled]);
        while let Some((stream, answer)) = Answer::split_off(&mut rest)? {
            let slot = streams.get_mut(usize::from(stream)).and_then(Option::take);
            let (sent, at) = slot.context("an answer came on a stream with no request")?;
            load.answer(sent, answer, now - at)?;
            free.push(stream);
            answers += 1;
        }
        let unread = filled - rest.len()..filled;
        filled = unread.len();
        received.copy_within(unread, 0);

        if now - shown >= PROGRESS_EVERY {
            eprintln!("{label}: {answers} requests answered");
            shown = now;
        }
    }
}
