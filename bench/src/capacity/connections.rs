//! Many connections at once: first busy ones, then ones that misbehave while another client goes on reading.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rustix::process::{Resource, getrlimit, setrlimit};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Connection, Parameters, Response};

use super::{SHAPE, TestNode};
use crate::client::{self, VERSION};
use crate::load::Key;
use crate::report::number;

const ROUNDS: u32 = 5;
/// The rows in the page that each busy connection asks for at once.
const PAGE_ROWS: usize = 300;
/// How long the connections misbehave.
const STALL_TIME: Duration = Duration::from_secs(10);

pub(super) fn run(node: &TestNode<'_>, rows: u32) -> Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit)?;
    let (address, count) = (node.server.address(), node.arguments.connections);
    let mut connections = (0..count).map(|_| client::connect(address)).collect::<Result<Vec<_>>>()?;
    let count_text = number(count.into());

    node.step(&format!("{count_text} connections each read {ROUNDS} rows, all at once"), || {
        (0..ROUNDS).try_for_each(|round| {
            let row = |index: usize| ((index as u64 * 7919 + u64::from(round)) % u64::from(rows)) as u32;
            connections
                .iter_mut()
                .enumerate()
                .try_for_each(|(index, connection)| connection.send(&read(row(index))))?;
            connections.iter_mut().enumerate().try_for_each(|(index, connection)| expect_row(connection, row(index)))
        })
    })?;
    node.step(&format!("They each ask for a page of {PAGE_ROWS} rows, all at once"), || {
        connections.iter_mut().try_for_each(|connection| connection.send(&scan(PAGE_ROWS)))?;
        // Each connection is read by its own thread: one that waited would look like a client that never reads.
        std::thread::scope(|scope| {
            let readers: Vec<_> =
                connections.iter_mut().map(|connection| scope.spawn(|| expect_page(connection))).collect();
            readers.into_iter().try_for_each(|reader| reader.join().expect("a reader does not panic"))
        })
    })?;

    let mut sockets: Vec<TcpStream> = connections.into_iter().map(Connection::into_socket).collect();
    let (huge_request, huge_reads) =
        (request::frame(VERSION, 1, opcode::QUERY, &vec![0; 15 << 20]), scan(15_000).repeat(4));
    for (index, socket) in sockets.iter_mut().enumerate() {
        // Write only as much as the socket takes without blocking.
        socket.set_nonblocking(true)?;
        ensure!(
            socket.write(if index % 10 == 0 { &huge_reads } else { &huge_request[..256 << 10] })? > 0,
            "a socket is full"
        );
    }
    let (mut other, start, mut slowest) = (client::connect(address)?, Instant::now(), Duration::ZERO);
    for row in (0..rows).cycle().take_while(|_| start.elapsed() < STALL_TIME) {
        let sent = Instant::now();
        other.send(&read(row))?;
        expect_row(&mut other, row)?;
        slowest = slowest.max(sent.elapsed());
    }
    let name =
        "Nine in ten stall in a frame of 15 MiB, and the rest never read their pages: another client's slowest read";
    node.row(name, slowest)
}

fn query(statement: &str, parameters: &Parameters) -> Vec<u8> {
    request::frame(VERSION, 1, opcode::QUERY, &request::query(VERSION, statement, parameters))
}

fn read(row: u32) -> Vec<u8> {
    let key = String::from_utf8_lossy(Key::of(row).bytes()).into_owned();
    query(&format!("SELECT field0 FROM bench.{} WHERE key = '{key}'", SHAPE.name), &Parameters::default())
}

fn scan(rows: usize) -> Vec<u8> {
    query(
        &format!("SELECT * FROM bench.{}", SHAPE.name),
        &Parameters { page_size: Some(rows as i32), ..Parameters::default() },
    )
}

fn expect_row(connection: &mut Connection, row: u32) -> Result<()> {
    let value = SHAPE.value(Key::of(row).id, 0, <[u8]>::to_vec);
    match connection.receive()?.response {
        Response::Rows(page) if page.rows == [[Some(value)]] => Ok(()),
        other => bail!("reading row {row} gave {other:?}"),
    }
}

fn expect_page(connection: &mut Connection) -> Result<()> {
    match connection.receive()?.response {
        Response::Rows(page) => ensure!(page.rows.len() == PAGE_ROWS, "a page has {} rows", page.rows.len()),
        other => bail!("a page failed: {other:?}"),
    }
    Ok(())
}
