//! Runs operations on a cluster as a token-aware driver does: each goes to the first replica of its row that is up.
//!
//! All nodes share one limit on requests in flight, so a slow one holds up the load as it would an application. What a
//! lost connection had in flight is sent again.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use terrace_conformance::client::Reader;

use super::rows::{RowScript, Step};
use super::{Key, Operation, Pace, Script, Shape};
use crate::client::{self, Answer, RequestBuffer};

/// How often the router looks for new nodes.
const REFRESH: Duration = Duration::from_millis(500);
const POLL: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000 };
const READ_SIZE: usize = 256 << 10;

struct NodeConnection {
    socket: TcpStream,
    requests: RequestBuffer,
    received: Vec<u8>,
    len: usize,
}

struct Router {
    shape: Shape,
    pace: Pace,
    script: RowScript<std::iter::Empty<Operation>>,
    ring: BTreeMap<i64, SocketAddr>,
    connections: BTreeMap<SocketAddr, NodeConnection>,
    streams: Vec<Option<(Step, SocketAddr)>>,
    free: Vec<u16>,
    retries: Vec<Operation>,
    done: u64,
}

/// Runs reads and single updates until they end or the time is up, and gives the number that ended in each second. At a
/// fixed rate, it does not make up for lost time.
pub fn run(
    first: SocketAddr,
    shape: Shape,
    pace: Pace,
    mut operations: impl Iterator<Item = Operation>,
) -> Result<Vec<u64>> {
    let mut router = Router {
        shape,
        pace,
        script: RowScript::prepare(&mut client::connect(first)?, shape, std::iter::empty())?,
        ring: read_ring(first)?,
        connections: BTreeMap::new(),
        streams: vec![None; pace.in_flight.into()],
        free: (0..pace.in_flight).collect(),
        retries: Vec::new(),
        done: 0,
    };
    router.refresh();
    let (start, mut seconds, mut allowed) = (Instant::now(), Vec::new(), 0.0);
    let (mut refreshed, mut last) = (start, start);
    while last - start < pace.time {
        let now = Instant::now();
        allowed = pace.rate.map_or(f64::MAX, |rate| allowed + (now - last).as_secs_f64() * f64::from(rate));
        (allowed, last) = (allowed.min(pace.in_flight.into()), now);
        while (seconds.len() as u64) < (now - start).as_secs() {
            seconds.push(std::mem::take(&mut router.done));
        }
        if now - refreshed > REFRESH {
            router.refresh();
            refreshed = now;
        }
        while !router.free.is_empty() && allowed >= 1.0 {
            match router.retries.pop().or_else(|| operations.next()) {
                Some(operation) => router.send(operation)?,
                None if router.free.len() == router.streams.len() => return Ok(seconds),
                None => break,
            }
            allowed -= 1.0;
        }
        router.exchange()?;
    }
    Ok(seconds)
}

impl Router {
    fn refresh(&mut self) {
        if let Some(ring) = self.connections.keys().find_map(|&node| read_ring(node).ok()) {
            self.ring = ring;
        }
        let connect = |node| {
            let mut connection = client::connect(node)?;
            RowScript::prepare(&mut connection, self.shape, ())?;
            let requests = RequestBuffer::at(self.pace.level);
            anyhow::Ok(NodeConnection {
                socket: connection.into_socket(),
                requests,
                received: vec![0; READ_SIZE],
                len: 0,
            })
        };
        let missing: std::collections::BTreeSet<_> =
            self.ring.values().filter(|it| !self.connections.contains_key(it)).collect();
        let new: Vec<_> = missing.into_iter().filter_map(|&node| Some((node, connect(node).ok()?))).collect();
        self.connections.extend(new);
    }

    fn send(&mut self, operation: Operation) -> Result<()> {
        let (Operation::Read(row) | Operation::UpdateOne(row)) = operation else {
            bail!("an operation has several rows")
        };
        let mut nodes = self.ring.range(Key::of(row).token()..).chain(&self.ring).map(|(_, &node)| node);
        let node = nodes.find(|node| self.connections.contains_key(node)).context("no node is up")?;
        let (connection, stream) = self.connections.get_mut(&node).zip(self.free.pop()).context("no stream is free")?;
        let step = self.script.step(operation);
        connection.requests.frame(stream, |request| {
            self.script.write(step, request);
            Some(())
        });
        self.streams[usize::from(stream)] = Some((step, node));
        Ok(())
    }

    /// Sends the buffered requests, and handles the answers that arrive within [`POLL`].
    fn exchange(&mut self) -> Result<()> {
        for connection in self.connections.values_mut() {
            // A failure shows when the socket is read.
            let _ = connection.socket.write_all(connection.requests.bytes());
            connection.requests.clear();
        }
        let mut sockets: Vec<_> =
            self.connections.values().map(|connection| PollFd::new(&connection.socket, PollFlags::IN)).collect();
        poll(&mut sockets, Some(&POLL))?;
        let ready = self.connections.keys().zip(sockets).filter(|(_, socket)| !socket.revents().is_empty());
        Vec::from_iter(ready.map(|(&node, _)| node)).into_iter().try_for_each(|node| self.receive(node))
    }

    fn receive(&mut self, node: SocketAddr) -> Result<()> {
        let connection = self.connections.get_mut(&node).context("a link is gone")?;
        let Ok(read @ 1..) = connection.socket.read(&mut connection.received[connection.len..]) else {
            self.connections.remove(&node);
            for (stream, sent) in (0..).zip(&mut self.streams) {
                if let Some((step, _)) = sent.take_if(|sent| sent.1 == node) {
                    self.retries.push(step.operation);
                    self.free.push(stream);
                }
            }
            return Ok(());
        };
        let (end, mut rest) = (connection.len + read, &connection.received[..connection.len + read]);
        while let Some((stream, answer)) = Answer::split_off(&mut rest)? {
            let sent = self.streams.get_mut(usize::from(stream)).and_then(Option::take);
            let (step, _) = sent.context("an answer came on a stream with no request")?;
            self.free.push(stream);
            if let Answer::TimedOut(_) = answer {
                ensure!(self.pace.tolerates_timeouts, "a request timed out");
            } else {
                self.script.check(step, answer)?;
                self.done += 1;
            }
        }
        connection.len = rest.len();
        connection.received.copy_within(end - connection.len..end, 0);
        Ok(())
    }
}

/// The owner of each token, according to a node's system tables.
fn read_ring(node: SocketAddr) -> Result<BTreeMap<i64, SocketAddr>> {
    let (mut connection, mut ring) = (client::connect(node)?, BTreeMap::new());
    for source in ["rpc_address, tokens FROM system.local", "rpc_address, tokens FROM system.peers"] {
        for row in connection.run(&format!("SELECT {source}"))?.rows {
            let [Some(ip), Some(tokens)] = &row[..] else { continue };
            let (ip, mut tokens) = (IpAddr::from(Reader(ip).array::<4>()?), Reader(tokens));
            for _ in 0..tokens.int()? {
                ring.insert(str::from_utf8(tokens.bytes()?.unwrap_or_default())?.parse()?, (ip, node.port()).into());
            }
        }
    }
    Ok(ring)
}
