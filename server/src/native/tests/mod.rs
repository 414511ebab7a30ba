//! What a connection does when storage is slow or panics, or its client does not keep up. No real socket can arrange
//! these; the rest is tested from outside, in `conformance`.
//!
//! The runtime's clock is paused, and moves only when no task can: a sleep waits for exactly that.

mod deadlines;
mod groups;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use terrace_cql::{Consistency, NodeInfo, Options, Session, SizeEstimate, Store};
use terrace_storage::store::{ReadOptions, StoreFuture, WriteOptions};
use terrace_storage::{
    Command, Database, KeyRef, Metadata, Mutation, Partition, Piece, Read, Scan, ScanPage, Span, TableId, Timestamp,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::{Mutex, RwLock, oneshot};
use tokio::time::Instant;

use super::*;

const LIMITS: Limits = Limits {
    max_connections: 1,
    max_frame_size: 1 << 20,
    requests_per_connection: 1000,
    in_flight_size: 1 << 30,
    unread_size: 1 << 30,
    stall_timeout: Duration::from_secs(2),
};
const TIMEOUT: Duration = Duration::from_secs(10);
const WRITE: &str = "INSERT INTO k.t (k) VALUES (1)";
const SCAN: &str = "SELECT * FROM k.t";
const QUERY: u8 = 0x07;
const NONE: [u32; 0] = [];
const SERVER_ERROR: u32 = 0x0000;
const OVERLOADED: u32 = 0x1001;
const WRITE_TIMEOUT: u32 = 0x1100;
const READ_TIMEOUT: u32 = 0x1200;

/// A database whose writes and scans are counted as they start, and then wait while `gate` is held.
struct GatedStore {
    database: Database,
    gate: RwLock<()>,
    /// Commands wait while this is held.
    commands: RwLock<()>,
    /// How long each write then takes, on a disk that makes one at a time.
    write_millis: AtomicU64,
    disk: Mutex<()>,
    fails: AtomicBool,
    started: AtomicUsize,
    finished: AtomicUsize,
    panics: AtomicBool,
}

impl GatedStore {
    fn gated<'a, T>(&'a self, start: impl FnOnce() -> StoreFuture<'a, T> + Send + 'a) -> StoreFuture<'a, T> {
        Box::pin(async move {
            self.started.fetch_add(1, Relaxed);
            drop(self.gate.read().await);
            assert!(!self.panics.load(Relaxed));
            if self.fails.load(Relaxed) {
                return Err(terrace_cql::Error::WriteFailure("the test has broken the disk".into()));
            } else if let millis @ 1.. = self.write_millis.load(Relaxed) {
                let _disk = self.disk.lock().await;
                tokio::time::sleep(Duration::from_millis(millis)).await;
            }
            self.finished.fetch_add(1, Relaxed);
            start().await
        })
    }
}

impl Store for GatedStore {
    fn now(&self) -> Timestamp {
        Store::now(&self.database)
    }

    fn metadata(&self) -> Metadata {
        self.database.metadata()
    }

    fn command(&self, command: Command) -> StoreFuture<'_, ()> {
        Box::pin(async {
            drop(self.commands.read().await);
            Store::command(&self.database, command).await
        })
    }

    fn write(&self, mutation: Mutation, how: WriteOptions, guard: Option<Box<dyn Send>>) -> StoreFuture<'_, ()> {
        self.gated(move || Store::write(&self.database, mutation, how, guard))
    }

    fn peek(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        Store::peek(&self.database, table, key, span, level, visit);
    }

    fn read(&self, read: Read, how: ReadOptions) -> StoreFuture<'_, Piece> {
        Store::read(&self.database, read, how)
    }

    fn scan(&self, scan: Scan, how: ReadOptions) -> StoreFuture<'_, ScanPage> {
        self.gated(move || Store::scan(&self.database, scan, how))
    }

    fn estimate(&self, table: TableId) -> SizeEstimate {
        self.database.estimate(table)
    }
}

/// One connection, to a server whose table `k.t` holds a row of 30 kB, which is too small to need a reservation.
struct Client {
    socket: DuplexStream,
    store: Arc<GatedStore>,
    service: Arc<Service>,
    stop: Option<oneshot::Sender<()>>,
}

impl Client {
    async fn connect(limits: Limits) -> Self {
        Self::connect_through(limits, 16 << 10, &[]).await
    }

    /// Connects through a socket that holds `buffer` bytes each way, with further `options` for STARTUP.
    async fn connect_through(limits: Limits, buffer: usize, options: &[(&str, &str)]) -> Self {
        let (gate, commands, write_millis, disk, fails, started, finished, panics) = Default::default();
        let store = Arc::new(GatedStore {
            database: Database::in_memory().unwrap(),
            gate,
            commands,
            write_millis,
            disk,
            fails,
            started,
            finished,
            panics,
        });
        let engine = Engine::open(store.clone(), NodeInfo::default()).await.unwrap();
        let session = session();
        for statement in [
            "CREATE KEYSPACE k WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
            "CREATE TABLE k.t (k int PRIMARY KEY, v text)",
            &format!("INSERT INTO k.t (k, v) VALUES (0, '{}')", "v".repeat(30_000)),
        ] {
            engine.query(&session, statement, &Options::default()).await.unwrap();
        }
        store.started.store(0, Relaxed);
        store.finished.store(0, Relaxed);

        let service = Arc::new(Service::new(engine, limits, Arc::default()));
        let ((socket, served), (stop, stopped)) = (tokio::io::duplex(buffer), oneshot::channel());
        let shared = service.clone();
        // Like TLS, this holds the last bytes until it is flushed.
        let served = tokio::io::BufWriter::with_capacity(64, served);
        tokio::spawn(async move { connection::serve(served, &shared, (session, None), stopped).await });
        let mut client = Self { socket, store, service, stop: Some(stop) };
        let mut startup = vec![0, options.len() as u8 + 1];
        for text in options.iter().chain(&[("CQL_VERSION", "3.0.0")]).flat_map(|&(key, value)| [key, value]) {
            startup.extend([&[0, text.len() as u8], text.as_bytes()].concat());
        }
        client.send(0x01, &startup).await;
        assert_eq!(client.errors(1).await, NONE);
        client
    }

    async fn send(&mut self, opcode: u8, body: &[u8]) {
        self.socket.write_all(&frame(1, opcode, body)).await.unwrap();
    }

    /// Sends a statement `times` times, and returns once the server has done all that it can.
    async fn query(&mut self, text: &str, times: usize) {
        for _ in 0..times {
            self.send(QUERY, &query(text, Consistency::One)).await;
        }
        settle().await;
    }

    /// Reads `count` responses, and returns the codes of those that are errors.
    async fn errors(&mut self, count: usize) -> Vec<u32> {
        let mut codes = Vec::new();
        for _ in 0..count {
            codes.extend(receive(&mut self.socket).await.code());
        }
        codes
    }
}

struct Answer {
    stream: i16,
    opcode: u8,
    body: Vec<u8>,
}

impl Answer {
    /// The code of the error, if it is one.
    fn code(&self) -> Option<u32> {
        self.body.first_chunk().filter(|_| self.opcode == 0).map(|code| u32::from_be_bytes(*code))
    }
}

async fn receive(socket: &mut (impl AsyncRead + Unpin)) -> Answer {
    let mut header = [0; 5];
    socket.read_exact(&mut header).await.unwrap();
    let mut body = vec![0; socket.read_u32().await.unwrap() as usize];
    socket.read_exact(&mut body).await.unwrap();
    Answer { stream: i16::from_be_bytes([header[2], header[3]]), opcode: header[4], body }
}

/// For each stream from 0 to `count`, the code of its error, and when it was answered.
async fn answers(socket: &mut (impl AsyncRead + Unpin), count: usize) -> Vec<(Option<u32>, Duration)> {
    let (start, mut answers) = (Instant::now(), vec![None; count]);
    for _ in 0..count {
        let answer = tokio::time::timeout(10 * TIMEOUT, receive(socket)).await.expect("a request got no answer");
        assert!(answers[answer.stream as usize].replace((answer.code(), start.elapsed())).is_none());
    }
    answers.into_iter().flatten().collect()
}

fn frame(stream: i16, opcode: u8, body: &[u8]) -> Vec<u8> {
    [&[4, 0][..], &stream.to_be_bytes(), &[opcode], &(body.len() as u32).to_be_bytes(), body].concat()
}

/// The body of a QUERY.
fn query(text: &str, level: Consistency) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes(), &[0, level as u8, 0]].concat()
}

fn session() -> Session {
    let address = "127.0.0.1:9042".parse().unwrap();
    Session::new(address, address)
}

fn in_flight(service: &Service) -> usize {
    service.in_flight.iter().map(|weight| weight.load(Relaxed)).sum()
}

async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

#[tokio::test(start_paused = true)]
async fn a_connection_at_its_limits_waits_and_loses_nothing() {
    let cases = [(Limits { requests_per_connection: 7, ..LIMITS }, 7), (Limits { in_flight_size: 1, ..LIMITS }, 1)];
    for (limits, admitted) in cases {
        let mut client = Client::connect(limits).await;
        let store = client.store.clone();
        let gate = store.gate.write().await;
        client.query(WRITE, 50).await;
        assert_eq!(store.started.load(Relaxed), admitted);
        drop(gate);
        assert_eq!(client.errors(50).await, NONE);
        assert_eq!(in_flight(&client.service), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_parked_request_does_not_hold_up_later_ones() {
    let mut client = Client::connect(LIMITS).await;
    let store = client.store.clone();
    let _gate = store.gate.write().await;
    client.query(WRITE, 1).await;
    client.query("SELECT key FROM system.local", 1).await;
    assert_eq!((client.errors(1).await, store.finished.load(Relaxed)), (vec![], 0));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_read_is_not_served() {
    let mut client = Client::connect(LIMITS).await;
    client.query(SCAN, 50).await;
    assert!(client.store.started.load(Relaxed) < 10);
    assert_eq!(client.errors(50).await, NONE);
}

#[tokio::test(start_paused = true)]
async fn rows_that_pile_up_unread_become_errors() {
    let mut client = Client::connect(Limits { unread_size: 285_000, ..LIMITS }).await;
    let store = client.store.clone();
    let gate = store.gate.write().await;
    client.query(SCAN, 50).await;
    drop(gate);
    settle().await;
    assert_eq!(client.errors(50).await, [OVERLOADED; 40]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_fails_only_its_request() {
    let mut client = Client::connect(LIMITS).await;
    client.store.panics.store(true, Relaxed);
    client.query(WRITE, 1).await;
    client.store.panics.store(false, Relaxed);
    client.query(WRITE, 1).await;
    assert_eq!(client.errors(2).await, [SERVER_ERROR]);
}

#[tokio::test(start_paused = true)]
async fn requests_run_to_their_end_after_the_client_leaves() {
    let mut client = Client::connect(LIMITS).await;
    let store = client.store.clone();
    let gate = store.gate.write().await;
    client.query(WRITE, 3).await;
    client.send(0x05, &[]).await;
    drop(client);
    settle().await;
    drop(gate);
    settle().await;
    assert_eq!(store.finished.load(Relaxed), 3);
}

#[tokio::test(start_paused = true)]
async fn a_stop_answers_the_requests_under_way_and_takes_no_more() {
    let mut client = Client::connect(LIMITS).await;
    let store = client.store.clone();
    let gate = store.gate.write().await;
    client.query(WRITE, 3).await;
    client.stop = None;
    client.query(WRITE, 3).await;
    drop(gate);
    assert_eq!(client.errors(3).await, NONE);
    assert_eq!(client.socket.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn requests_that_wait_too_long_are_answered_once_and_withdrawn() {
    let mut client = Client::connect(LIMITS).await;
    let (store, limits) = (client.store.clone(), *client.service.engine.limits());
    let gate = store.gate.write().await;
    let start = tokio::time::Instant::now();
    // The second waits for the latch that the first holds.
    client.query("UPDATE k.t SET v = 'a' WHERE k = 0 IF EXISTS", 2).await;
    client.query(SCAN, 1).await;
    for (codes, timeout) in [(&[WRITE_TIMEOUT; 2][..], limits.write_timeout), (&[READ_TIMEOUT], limits.read_timeout)] {
        assert_eq!(client.errors(codes.len()).await, codes);
        assert!((timeout..timeout + Duration::from_millis(20)).contains(&start.elapsed()));
    }
    drop(gate);
    settle().await;
    assert_eq!((store.finished.load(Relaxed), in_flight(&client.service)), (0, 0));
    client.query("no statement", 1).await;
    assert_eq!(client.errors(1).await, [0x2000]);
}

#[tokio::test(start_paused = true)]
async fn a_large_request_that_finds_no_memory_in_time_is_refused_and_the_next_is_served() {
    let mut client = Client::connect(LIMITS).await;
    let service = client.service.clone();
    let (_all, large) = (service.large_requests.take(usize::MAX).await, format!("{WRITE}{:60000}", ""));
    client.query(&large, 1).await;
    client.query(WRITE, 1).await;
    assert_eq!((client.errors(2).await, client.store.finished.load(Relaxed)), (vec![OVERLOADED], 1));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stalls_is_closed_only_if_too_much_is_unread() {
    for (unread_size, is_closed) in [(1 << 20, false), (32 << 10, true)] {
        let mut client = Client::connect(Limits { unread_size, ..LIMITS }).await;
        client.query(SCAN, 50).await;
        assert!(client.service.unread.load(Relaxed) > 32 << 10);
        tokio::time::sleep(3 * LIMITS.stall_timeout).await;
        assert_eq!(client.stop.as_ref().unwrap().is_closed(), is_closed);
        assert_eq!(client.service.unread.load(Relaxed) == 0, is_closed);
    }
}
