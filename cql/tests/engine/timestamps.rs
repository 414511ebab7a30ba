//! A client whose clock agrees with the server's never sees its later write lose to its earlier one.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

use terrace_cql::{Engine, NodeInfo, Options, Session};
use terrace_storage::{Clock, Database, Env, Timestamp};

use crate::node::{Ints, ints, rows};

/// A clock that advances by a microsecond with each reading, and by waiting.
#[derive(Default)]
struct TestClock {
    now: AtomicI64,
    waits: AtomicUsize,
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        1_700_000_000_000_000 + self.now.fetch_add(1, Relaxed)
    }

    fn wait_until(&self, time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        let left = time - self.now();
        self.now.fetch_add(left.max(0), Relaxed);
        self.waits.fetch_add(usize::from(left > 0), Relaxed);
        Box::pin(async {})
    }
}

/// How a driver stamps its requests.
#[derive(Clone, Copy, Debug)]
enum Driver {
    /// With whole milliseconds and a counter, as Node's does.
    Milliseconds,
    /// With microseconds, by a clock that is this far ahead.
    Microseconds(Timestamp),
    /// Not at all.
    Unstamped,
}

struct Server {
    engine: Arc<Engine>,
    session: Session,
    clock: Arc<TestClock>,
}

struct Client<'a> {
    server: &'a Server,
    driver: Driver,
    last: Timestamp,
}

impl Server {
    async fn with(table: &str) -> Self {
        let (clock, address) = (Arc::new(TestClock::default()), "127.0.0.1:9042".parse().unwrap());
        let options = terrace_storage::Options::new("data");
        let options = terrace_storage::Options { background: false, ssd_cache_size: 0, ..options };
        let database = Database::open(options, Env { clock: clock.clone(), ..Env::in_memory() }).unwrap();
        let engine = Engine::open(Arc::new(database), NodeInfo::default()).await.unwrap();
        let server =
            Self { engine, session: Session { keyspace: Some("ks".into()), ..Session::new(address, address) }, clock };
        let mut client = server.client(Driver::Unstamped);
        client.run("CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}").await;
        client.run(table).await;
        server
    }

    fn client(&self, driver: Driver) -> Client<'_> {
        Client { server: self, driver, last: 0 }
    }

    async fn select(&self, text: &str) -> Vec<Ints> {
        ints(&rows(self.engine.query(&self.session, text, &Options::default()).await.unwrap().outcome))
    }
}

impl Client<'_> {
    async fn run(&mut self, text: &str) {
        let now = self.server.clock.now();
        let time = match self.driver {
            Driver::Milliseconds => Some(now / 1000 * 1000),
            Driver::Microseconds(ahead) => Some(now + ahead),
            Driver::Unstamped => None,
        };
        let timestamp = time.map(|time| time.max(self.last + 1));
        self.last = timestamp.unwrap_or(self.last);
        let options = Options { timestamp, ..Options::default() };
        self.server
            .engine
            .query(&self.server.session, text, &options)
            .await
            .unwrap_or_else(|it| panic!("{text}: {it}"));
    }
}

#[tokio::test]
async fn a_lock_that_is_released_within_the_millisecond_is_gone() {
    let server = Server::with("CREATE TABLE t (k int PRIMARY KEY, v text)").await;
    let mut client = server.client(Driver::Milliseconds);
    for k in 0..500 {
        client.run(&format!("INSERT INTO t (k, v) VALUES ({k}, 'x') IF NOT EXISTS")).await;
        client.run(&format!("DELETE FROM t WHERE k = {k}")).await;
    }
    assert_eq!(server.select("SELECT k FROM t").await, Vec::<Ints>::new());
}

/// Others write `other` in the same row, and rows beside it, with clocks that are behind, right and ahead.
#[tokio::test]
async fn a_later_write_wins_whoever_stamps_either_and_whatever_others_write() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let server = Server::with("CREATE TABLE t (k int, c int, v int, other int, PRIMARY KEY (k, c))").await;
        let mut client = server.client(Driver::Unstamped);
        let stamping = [Driver::Milliseconds, Driver::Microseconds(0)][seed as usize % 2];
        let skews = [-5_000, 0, 900, 4_000, 49_990, 3_000_000].map(Driver::Microseconds);
        let others = skews.into_iter().chain([Driver::Milliseconds, Driver::Unstamped]);
        let mut others: Vec<_> = others.map(|driver| server.client(driver)).collect();
        let mut stored = None::<i32>;
        // Values fall, since the greater one wins a tie.
        for v in (0..400).rev() {
            for _ in 0..random.u8(..3) {
                let (k, c, condition) = (random.u8(..2), random.u8(..2), ["", "IF EXISTS"][random.usize(..2)]);
                let other = random.choice(&mut others).unwrap();
                other.run(&format!("UPDATE t SET other = 1 WHERE k = {k} AND c = {c} {condition}")).await;
            }
            server.clock.now.fetch_add(random.i64(0..3) * random.i64(0..300), Relaxed);
            let (row, old) = ("WHERE k = 0 AND c = 0", stored.map_or("null".into(), |it| it.to_string()));
            let statement;
            (statement, stored) = match random.u8(..6) {
                0 => (format!("UPDATE t SET v = {v} {row}"), Some(v)),
                1 => (format!("INSERT INTO t (k, c, v) VALUES (0, 0, {v})"), Some(v)),
                2 => (format!("UPDATE t SET v = {v} {row} IF v = {old}"), Some(v)),
                3 => {
                    (format!("BEGIN BATCH UPDATE t SET v = {v} {row}; DELETE FROM t WHERE k = 2 APPLY BATCH"), Some(v))
                }
                4 => (format!("DELETE v FROM t {row}"), None),
                _ => (format!("DELETE v FROM t {row} IF v = {old}"), None),
            };
            client.driver = if random.bool() { stamping } else { Driver::Unstamped };
            client.run(&statement).await;
            let found = server.select(&format!("SELECT v FROM t {row}")).await.pop().and_then(|row| row[0]);
            assert_eq!(found, stored, "seed {seed}: {statement}, by {:?}", client.driver);
        }
    }
}

#[tokio::test]
async fn a_conditional_batch_deletes_a_row_that_was_just_written_and_that_it_did_not_read() {
    let server = Server::with("CREATE TABLE t (k int, c int, v int, PRIMARY KEY (k, c))").await;
    let mut client = server.client(Driver::Microseconds(0));
    for k in 0..100 {
        client.run(&format!("INSERT INTO t (k, c) VALUES ({k}, 5)")).await;
        let insert = format!("INSERT INTO t (k, c) VALUES ({k}, 0) IF NOT EXISTS");
        client.run(&format!("BEGIN BATCH DELETE FROM t WHERE k = {k}; {insert} APPLY BATCH")).await;
        assert_eq!(server.select(&format!("SELECT c FROM t WHERE k = {k}")).await, [[Some(0)]]);
    }
}

#[tokio::test]
async fn a_counter_that_the_server_stamped_can_be_deleted_at_once() {
    let server = Server::with("CREATE TABLE t (k int PRIMARY KEY, n counter)").await;
    let (mut client, mut other) = (server.client(Driver::Milliseconds), server.client(Driver::Microseconds(0)));
    for k in 0..200 {
        other.run(&format!("UPDATE t SET n = n + 1 WHERE k = {k}")).await;
        client.run(&format!("UPDATE t SET n = n + 1 WHERE k = {k}")).await;
        client.run(&format!("DELETE FROM t WHERE k = {k}")).await;
    }
    assert_eq!(server.select("SELECT k FROM t").await, Vec::<Ints>::new());
}

#[tokio::test]
async fn a_column_that_is_dropped_and_added_again_takes_the_next_write() {
    let server = Server::with("CREATE TABLE t (k int PRIMARY KEY, v int)").await;
    for driver in [Driver::Milliseconds, Driver::Microseconds(0), Driver::Unstamped] {
        let mut client = server.client(driver);
        for v in 0..20 {
            client.run("ALTER TABLE t DROP v").await;
            client.run("ALTER TABLE t ADD v int").await;
            assert!(server.select("SELECT v FROM t").await.iter().all(|row| row[0].is_none()), "{driver:?}");
            client.run(&format!("UPDATE t SET v = {v} WHERE k = 0")).await;
            assert_eq!(server.select("SELECT v FROM t").await, [[Some(v)]], "{driver:?}");
        }
    }
}

#[tokio::test]
async fn clients_that_all_stamp_or_that_all_do_not_never_wait() {
    for driver in [Driver::Milliseconds, Driver::Microseconds(0), Driver::Unstamped] {
        let server = Server::with("CREATE TABLE t (k int PRIMARY KEY, v int)").await;
        let (mut client, waits) = (server.client(driver), server.clock.waits.load(Relaxed));
        for v in 0..2000 {
            client.run(&format!("UPDATE t SET v = {v} WHERE k = {}", v % 3)).await;
        }
        assert_eq!(server.clock.waits.load(Relaxed), waits, "{driver:?}");
    }
}
