//! The clients. Each node has some, which send random statements and check the answers against the model.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_cql::Consistency::{self, All, One, Quorum};
use terrace_cql::types::packed;
use terrace_cql::{Error, Options, Outcome, ReadGroup, Session, Value};
use terrace_storage::store::ShortfallKind;
use tokio::time::{sleep, timeout};

use crate::archive::{self, Archive};
use crate::model::{End, Model, violation};
use crate::node::Running;
use crate::world::{World, moment};
use crate::{Sabotage, counters};

const CLIENTS: usize = 3;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(12);
/// `plain` has a view and an index, `scratch` is truncated, and batches write two rows of `pairs` that are this far apart.
const TABLES: [&str; 3] = ["plain", "scratch", "pairs"];
const KEYS: i64 = 48;
const COUNTERS: i64 = 4;

const SCHEMA: [&str; 7] = [
    "CREATE TABLE IF NOT EXISTS ks.plain (k bigint PRIMARY KEY, v bigint, filler text)",
    "CREATE TABLE IF NOT EXISTS ks.scratch (k bigint PRIMARY KEY, v bigint, filler text)",
    "CREATE TABLE IF NOT EXISTS ks.pairs (k bigint PRIMARY KEY, v bigint, filler text)",
    "CREATE TABLE IF NOT EXISTS ks.counters (k bigint PRIMARY KEY, v counter)",
    "CREATE TABLE IF NOT EXISTS ks.sequences (k bigint PRIMARY KEY, v bigint)",
    "CREATE INDEX IF NOT EXISTS ON ks.plain (v) USING 'sai'",
    "CREATE MATERIALIZED VIEW IF NOT EXISTS ks.by_v AS SELECT k, v FROM ks.plain WHERE k IS NOT NULL AND v IS NOT NULL \
     PRIMARY KEY (v, k)",
];

/// The cells of all rows, as numbers.
pub type Rows = Vec<Option<i64>>;

pub struct Workload {
    pub sabotage: Option<Sabotage>,
    pub model: Mutex<Model>,
    pub archive: Mutex<Archive>,
    pub is_running: AtomicBool,
    pub is_archived: AtomicBool,
    /// Whether clients keep to `QUORUM` and to rows.
    pub is_plain: AtomicBool,
    /// The machine, the start and the error of each request that has failed.
    pub failures: Mutex<Vec<(usize, Duration, String)>>,
    /// The longest pause of a client, in milliseconds.
    pub pause: AtomicUsize,
}

pub fn replication(factor: usize) -> String {
    format!("WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': {factor}}}")
}

pub fn session() -> Session {
    let address = ([127, 0, 0, 1], 1).into();
    Session::new(address, address)
}

fn numbers(cells: &[u8]) -> Rows {
    let number = |cell: &[u8]| cell.iter().fold(0, |number, &byte| number << 8 | i64::from(byte));
    packed::components(cells).map(|cell| cell.map(number)).collect()
}

pub async fn query(node: &Running, consistency: Consistency, statement: &str) -> Result<Rows, Error> {
    let options = Options { consistency, ..Options::default() };
    let response = timeout(CLIENT_TIMEOUT, node.engine.query(&session(), statement, &options)).await;
    Ok(match response.map_err(|_| Error::Server("the client has given up".into()))??.outcome {
        Outcome::Rows(rows) => numbers(&rows.cells),
        _ => Vec::new(),
    })
}

fn end_of<T>(outcome: &Result<T, Error>) -> End {
    match outcome {
        Ok(_) => End::Done(moment()),
        Err(Error::Shortfall(shortfall)) if shortfall.lack == ShortfallKind::Unavailable => End::Refused,
        Err(Error::Overloaded(_)) => End::Refused,
        Err(_) => End::InDoubt,
    }
}

impl Workload {
    pub fn new(sabotage: Option<Sabotage>) -> Arc<Self> {
        let (model, archive, is_running, is_archived, is_plain, failures) = Default::default();
        Arc::new(Self { sabotage, model, archive, is_running, is_archived, is_plain, failures, pause: 200.into() })
    }

    pub fn create_schema(world: &mut World) {
        world.execute(0, Quorum, &format!("CREATE KEYSPACE IF NOT EXISTS ks {}", replication(3)));
        SCHEMA.into_iter().for_each(|statement| drop(world.execute(0, Quorum, statement)));
        (0..COUNTERS)
            .for_each(|k| drop(world.execute(0, Quorum, &format!("INSERT INTO ks.sequences (k, v) VALUES ({k}, 0)"))));
        world.settle();
    }

    pub fn start_clients(self: Arc<Self>, machine: usize, node: &Running) {
        if self.is_archived.load(Relaxed) {
            tokio::spawn(archive::run(self.clone(), node.clone()));
        }
        for _ in 0..CLIENTS {
            tokio::spawn(Client { workload: self.clone(), machine, node: node.clone() }.run());
        }
    }

    /// Checks all that a healed cluster holds, through every node.
    pub fn check_at_rest(world: &mut World) {
        for machine in world.members() {
            let workload = world.workload.clone();
            for (table, level) in TABLES.into_iter().flat_map(|table| [(table, Quorum), (table, One)]) {
                let (started, rows) =
                    (moment(), world.execute(machine, level, &format!("SELECT k, v FROM ks.{table}")));
                workload.check_scan(table, &rows, started, level);
            }
            for k in 0..COUNTERS {
                let total = world.execute(machine, Quorum, &format!("SELECT v FROM ks.counters WHERE k = {k}"));
                let least = workload.model.lock().counters.entry(k).or_default().least;
                workload.check_counter(k, least, &total);
            }
            for (number, exists) in workload.model.lock().tables.clone() {
                let statement = format!(
                    "SELECT count(*) FROM system_schema.tables WHERE keyspace_name = 'ks' AND table_name = 't{number}'"
                );
                world.run_until(|world| match world.execute(machine, One, &statement) == [Some(exists.into())] {
                    true => Ok(()),
                    false => Err(format!("node {machine} is wrong about whether t{number} exists")),
                });
            }
        }
        world.run_until(Self::check_derived_rows);
        if world.workload.is_archived.load(Relaxed) {
            let (workload, end) = (world.workload.clone(), moment());
            world.run_until(|_| {
                (workload.archive.lock().span.1 > end).then_some(()).ok_or("the archive is behind".into())
            });
            let (archive, mut model) = (workload.archive.lock(), workload.model.lock());
            TABLES.into_iter().for_each(|table| model.table(table).check_archive(&archive.versions, archive.span.0));
        }
    }

    /// Batches and views are finished in the background.
    fn check_derived_rows(world: &mut World) -> Result<(), String> {
        let machine = world.members()[0];
        let mut rows = |source: &str| {
            let cells = world.execute(machine, Quorum, &format!("SELECT k, v FROM ks.{source}"));
            cells.chunks(2).map(|row| (row[0].unwrap(), row[1])).collect::<std::collections::BTreeMap<_, _>>()
        };
        let [pairs, plain, view, indexed] = ["pairs", "plain", "by_v", "plain WHERE v > 0"].map(&mut rows);
        if let Some(k) = (0..KEYS / 2).find(|k| pairs.get(k) != pairs.get(&(k + KEYS / 2))) {
            return Err(format!("the batch of {k} is half applied"));
        }
        (view == plain && indexed == plain)
            .then_some(())
            .ok_or(format!("the table has {plain:?}, its view {view:?} and its index {indexed:?}"))
    }

    fn check_scan(&self, table: &'static str, rows: &Rows, started: Duration, level: Consistency) {
        let mut model = self.model.lock();
        for k in 0..KEYS {
            let found: Vec<_> = rows.chunks(2).filter(|row| row[0] == Some(k)).map(|row| row[1]).collect();
            if found.len() > 1 {
                violation(format_args!("a scan of {table} found {k} twice"));
            }
            model.table(table).check_read(k, found.first().copied().flatten(), started, level == One);
        }
    }

    fn check_counter(&self, k: i64, least: i64, rows: &Rows) {
        let (total, most) =
            (rows.first().copied().flatten().unwrap_or(0), self.model.lock().counters.entry(k).or_default().most);
        if !(least..=most).contains(&total) {
            violation(format_args!("counter {k} is {total}, and not from {least} to {most}"));
        }
    }
}

struct Client {
    workload: Arc<Workload>,
    machine: usize,
    node: Running,
}

impl Client {
    async fn run(self) {
        loop {
            sleep(Duration::from_millis(fastrand::usize(1..self.workload.pause.load(Relaxed)) as u64)).await;
            let (is_plain, k) = (self.workload.is_plain.load(Relaxed), fastrand::i64(0..KEYS));
            let (table, is_strong) = (TABLES[fastrand::usize(..2)], is_plain || fastrand::bool());
            match fastrand::u16(..1000) {
                _ if !self.workload.is_running.load(Relaxed) => {}
                0..350 => self.write(table, k, if is_plain || fastrand::u8(..4) > 0 { Quorum } else { All }).await,
                350..700 => self.read(fastrand::choice(TABLES).unwrap(), k, if is_strong { Quorum } else { One }).await,
                700..730 => self.scan(table, if is_strong { Quorum } else { One }).await,
                730..820 => self.write_pair(k / 2).await,
                820..900 => self.count(k % COUNTERS).await,
                900..980 => self.raise(k % COUNTERS).await,
                _ if is_plain => {}
                980..985 => self.load(&[k, (k + 7) % KEYS, (k + 20) % KEYS]).await,
                985..993 => self.change_schema().await,
                _ => self.truncate().await,
            }
        }
    }

    async fn query(&self, level: Consistency, statement: String) -> Result<Rows, Error> {
        let level = match self.workload.sabotage {
            Some(Sabotage::WeakReads) if statement.starts_with("SELECT") => One,
            Some(Sabotage::WeakWrites) if level == All => Quorum,
            _ => level,
        };
        let (started, outcome) = (moment(), query(&self.node, level, &statement).await);
        counters::add(if outcome.is_ok() { "requests_answered" } else { "requests_failed" }, 1);
        outcome.inspect_err(|error| {
            self.workload.failures.lock().push((self.machine, started, format!("{statement:.60}: {error}")))
        })
    }

    fn begin_write(&self, table: &'static str, keys: &[i64], is_deletion: bool) -> (i64, Vec<String>) {
        let mut model = self.workload.model.lock();
        let version = model.next_version();
        let statement = |&k: &i64| {
            model.table(table).begin_write(k, version, is_deletion);
            let filler: String = (0..fastrand::usize(..600)).map(|_| fastrand::alphanumeric()).collect();
            match is_deletion {
                true => format!("DELETE FROM ks.{table} USING TIMESTAMP {version} WHERE k = {k}"),
                false => format!(
                    "INSERT INTO ks.{table} (k, v, filler) VALUES ({k}, {version}, '{filler}') USING TIMESTAMP {version}"
                ),
            }
        };
        (version, keys.iter().map(statement).collect())
    }

    async fn write(&self, table: &'static str, k: i64, level: Consistency) {
        let (version, mut statements) = self.begin_write(table, &[k], fastrand::u8(..8) == 0);
        let end = end_of(&self.query(level, statements.remove(0)).await);
        self.workload.model.lock().table(table).end_write(k, version, end, level == All);
    }

    async fn load(&self, keys: &[i64]) {
        let (version, statements) = self.begin_write("scratch", keys, fastrand::u8(..8) == 0);
        self.workload.model.lock().table("scratch").loads.insert(version);
        let is_done = archive::load(&self.node, SCHEMA[1], &statements).await.is_ok();
        counters::add("loads", is_done.into());
        let end = if is_done { End::Done(moment()) } else { End::InDoubt };
        keys.iter().for_each(|&k| self.workload.model.lock().table("scratch").end_write(k, version, end, false));
    }

    async fn write_pair(&self, k: i64) {
        let keys = [k, k + KEYS / 2];
        let (version, statements) = self.begin_write("pairs", &keys, false);
        let kind = if self.workload.sabotage == Some(Sabotage::UnloggedBatches) { "UNLOGGED" } else { "" };
        let end =
            end_of(&self.query(Quorum, format!("BEGIN {kind} BATCH {} APPLY BATCH", statements.join("; "))).await);
        keys.into_iter().for_each(|k| self.workload.model.lock().table("pairs").end_write(k, version, end, false));
    }

    async fn read(&self, table: &'static str, k: i64, level: Consistency) {
        let started = moment();
        let grouped = if fastrand::bool() { self.read_in_group(table, k, level).await } else { None };
        let statement = format!("SELECT v FROM ks.{table} WHERE k = {k}");
        if let Ok(rows) = if let Some(rows) = grouped { Ok(rows) } else { self.query(level, statement).await } {
            self.workload.model.lock().table(table).check_read(
                k,
                rows.first().copied().flatten(),
                started,
                level == One,
            );
        }
    }

    /// Takes the shortcut that a server's connection does.
    async fn read_in_group(&self, table: &'static str, k: i64, consistency: Consistency) -> Option<Rows> {
        let (engine, session, key) = (&self.node.engine, session(), k.to_be_bytes());
        let id = engine.prepare(&session, &format!("SELECT v FROM ks.{table} WHERE k = ?"), None).ok()?.id;
        let (options, mut group) =
            (Options { consistency, values: &[Value::Bytes(&key)], ..Options::default() }, ReadGroup::default());
        (engine.join_read_group(&mut group, &id, &options) && engine.confirm(group).await).then_some(())?;
        let mut cells = Vec::new();
        engine.execute_cached(&session, &id, &Options { consistency: One, ..options }, &mut cells, |_, _| ())?;
        counters::add("reads_in_groups", 1);
        Some(numbers(&cells))
    }

    async fn scan(&self, table: &'static str, level: Consistency) {
        let (started, filter) = (moment(), if table == "plain" && fastrand::bool() { "WHERE v > 0" } else { "" });
        if let Ok(rows) = self.query(level, format!("SELECT k, v FROM ks.{table} {filter}")).await {
            self.workload.check_scan(table, &rows, started, level);
        }
    }

    async fn count(&self, k: i64) {
        self.workload.model.lock().counters.entry(k).or_default().most += 1;
        let end = end_of(&self.query(Quorum, format!("UPDATE ks.counters SET v = v + 1 WHERE k = {k}")).await);
        let least = {
            let mut model = self.workload.model.lock();
            let counter = model.counters.entry(k).or_default();
            counter.least += i64::from(matches!(end, End::Done(_)));
            counter.most -= i64::from(end == End::Refused);
            counter.least
        };
        if let Ok(total) = self.query(Quorum, format!("SELECT v FROM ks.counters WHERE k = {k}")).await {
            self.workload.check_counter(k, least, &total);
        }
    }

    async fn raise(&self, k: i64) {
        let from = {
            let mut model = self.workload.model.lock();
            let sequence = model.sequences.entry(k).or_default();
            sequence.most = sequence.most.max(sequence.least + 1);
            sequence.least
        };
        let statement = format!("UPDATE ks.sequences SET v = {} WHERE k = {k} IF v = {from}", from + 1);
        let Ok(rows) = self.query(Quorum, statement).await else { return };
        let mut model = self.workload.model.lock();
        let sequence = model.sequences.entry(k).or_default();
        let reached = match rows[..] {
            [Some(1)] if sequence.won.insert(from) => from + 1,
            [Some(0), Some(found)] if from < found && found <= sequence.most => found,
            _ => violation(format_args!("raising sequence {k} from {from} gave {rows:?}")),
        };
        sequence.least = sequence.least.max(reached);
    }

    async fn change_schema(&self) {
        let number = self.workload.model.lock().next_version();
        if self.query(Quorum, format!("CREATE TABLE ks.t{number} (k int PRIMARY KEY)")).await.is_err() {
            return;
        }
        let _ = self.query(Quorum, format!("INSERT INTO ks.t{number} (k) VALUES ({number})")).await;
        let keeps = fastrand::bool();
        if keeps || self.query(Quorum, format!("DROP TABLE ks.t{number}")).await.is_ok() {
            self.workload.model.lock().tables.insert(number, keeps);
        }
    }

    async fn truncate(&self) {
        let number = self.workload.model.lock().table("scratch").begin_truncation();
        if self.query(Quorum, "TRUNCATE ks.scratch".into()).await.is_ok() {
            self.workload.model.lock().table("scratch").end_truncation(number);
            counters::add("truncations", 1);
        }
    }
}
