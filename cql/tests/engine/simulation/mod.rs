//! Random CQL, flushes, compactions, I/O errors, full disks and crashes, compared with a model. A seed fixes the whole
//! run.
//!
//! A write that failed may have been made, and a power cut may take writes that were not synced. What is read after a
//! restart need not show which, so every model that is still possible is kept, and each read must agree with one.
//!
//! `TERRACE_SEEDS=100..2000` chooses other seeds, and `TERRACE_SWEEPS` those of the sweep over every call.

mod late;
mod model;
mod server;
mod statements;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use model::{COUNTERS, Effect, Model, Row, TABLES, Table};
use server::{Server, TestClock};
use statements::{Generator, ROWS, Statement, VALUES};
use terrace_cql::Error;
use terrace_storage::{Admission, Collection, MemoryFs, Options, SyncMode};

fn seeds(variable: &str, default: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var(variable).unwrap_or(default.into());
    let (first, last) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..last.parse().unwrap()
}

#[test]
fn statements_and_faults_agree_with_the_model() {
    // In seed 86, a compaction is asked for just after space has been freed on a full disk.
    let kept = std::env::var_os("TERRACE_SEEDS").is_none().then_some(86);
    for seed in seeds("TERRACE_SEEDS", "0..16").chain(kept) {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        for _ in 0..400 {
            match simulation.rng.u8(..200) {
                0..4 => simulation.fault(),
                4..10 => simulation.free_space(),
                10 => simulation.restart(),
                _ => simulation.step(),
            }
        }
        simulation.restart();
    }
}

/// The same short run again and again. Each of its calls in turn fails once, fails with all after it, or finds the
/// disk full. Unless seeds are chosen, only a sample of the calls does.
#[test]
fn a_fault_at_every_call_leaves_what_the_model_allows() {
    let stride = if std::env::var_os("TERRACE_SWEEPS").is_some() { 1 } else { 7 };
    for seed in seeds("TERRACE_SWEEPS", "0..1") {
        let run = |fault: &dyn Fn(&mut Simulation)| {
            let mut simulation = Simulation::new(seed);
            simulation.fs.fail("", 0, 0);
            fault(&mut simulation);
            (0..24).for_each(|_| simulation.step());
            simulation.maintain(|database| database.flush(&database.tables()));
            simulation.maintain(|database| database.compact(&database.tables()));
            let calls = simulation.fs.calls();
            simulation.restart();
            calls
        };
        for call in (0..run(&|_| ())).step_by(stride) {
            println!("seed {seed}, call {call}");
            run(&|simulation| simulation.set_fault(seed + call, "", call));
        }
    }
}

struct Simulation {
    rng: Rng,
    options: Options,
    fs: MemoryFs,
    clock: Arc<TestClock>,
    server: Option<Server>,
    /// The models that are possible now. They all have the same schema.
    models: Vec<Model>,
    /// The models that a power cut may go back to, as writes are not synced one by one.
    unsynced: Vec<Model>,
    may_be_full: bool,
    partitions: i64,
    position: i64,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut one_of = |sizes: &[usize]| sizes[rng.usize(..sizes.len())];
        let options = Options {
            sync: [SyncMode::Group, SyncMode::Periodic(Duration::MAX)][one_of(&[0, 0, 1])],
            memtable_size: one_of(&[2 << 10, 16 << 10, 1 << 20]),
            block_size: one_of(&[32, 300, 8 << 10]),
            log_segment_size: one_of(&[1 << 10, 16 << 10]),
            index_cache_size: one_of(&[0, 1 << 20]),
            ram_cache_size: one_of(&[0, 64 << 10, 8 << 20]),
            ssd_cache_size: one_of(&[0, 32 << 10, 1 << 20]) as u64,
            admission: Admission::PRESETS[one_of(&[0, 1, 2, 3])],
            collection: [Collection::Silent, Collection::CopyAll, Collection::Watermarks(Default::default())]
                [one_of(&[0, 1, 2])],
            write_back_size: one_of(&[0, 0, 16 << 10]) as u64,
            background: false,
            ..Options::new("data")
        };
        let partitions = one_of(&[1, 3, 10]) as i64;
        // Each seed has its own time, after that of the one before, since list positions never fall in a process.
        // From seed 5 on, it is past 2038.
        let clock = Arc::new(TestClock((i64::from(i32::MAX) - 10_000 + (seed % 1_000_000) as i64 * 2_000).into()));
        let fs = MemoryFs::default();
        let server = Server::start(&options, &fs, &clock).unwrap();
        let keyspace = "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";
        server.run(keyspace, &Default::default()).unwrap();
        server.database.close().unwrap();
        drop(server);
        let (server, models) = (Server::start(&options, &fs, &clock).ok(), vec![Model::default()]);
        Self {
            rng,
            options,
            fs,
            clock,
            server,
            models,
            unsynced: Vec::new(),
            may_be_full: false,
            partitions,
            position: 0,
        }
    }

    fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    fn step(&mut self) {
        let tables = self.server().database.tables();
        let some: Vec<_> = tables.iter().copied().filter(|_| self.rng.u8(..3) == 0).collect();
        match self.rng.u8(..100) {
            0..48 => self.write(),
            48..72 => {
                self.read();
                self.read_view();
            }
            72..78 => self.server().let_tasks_run(),
            78..85 => self.maintain(|database| database.step().map(drop)),
            85..91 => self.maintain(|database| database.flush(&some)),
            91..94 => self.maintain(|database| database.compact(&some)),
            _ => _ = self.clock.0.fetch_add(self.rng.i64(1..12), Relaxed),
        }
    }

    fn fault(&mut self) {
        let (kind, under, after) = (self.rng.u64(..3), ["", "data/cache"][self.rng.usize(..2)], self.rng.u64(..60));
        self.set_fault(kind, under, after);
    }

    fn set_fault(&mut self, kind: u64, under: &str, after: u64) {
        self.may_be_full |= kind % 3 == 2;
        match kind % 3 {
            0 => self.fs.fail(under, after, 1),
            1 => self.fs.fail(under, after, u64::MAX),
            _ => self.fs.fill(after),
        }
    }

    fn free_space(&mut self) {
        self.fs.limit("", usize::MAX);
        self.may_be_full = false;
    }

    fn write(&mut self) {
        let (now, model, partitions) = (self.clock.time(), &self.models[0], self.partitions);
        let mut generator = Generator { rng: &mut self.rng, model, partitions, now, position: &mut self.position };
        let statement = generator.statement();
        // A table must lose its views before it can be dropped, or a column of it.
        if let [Effect::Drop { table } | Effect::DropColumn { table, .. }] = statement.1[..] {
            let before = self.models.clone();
            for view in ["by_a", "by_c"] {
                self.run(Statement(format!("DROP MATERIALIZED VIEW IF EXISTS {view}{table}"), Vec::new()));
            }
            // A restart may have gone back to another schema.
            if self.models != before {
                return;
            }
        }
        self.run(statement);
    }

    fn run(&mut self, Statement(text, effects): Statement) {
        let now = self.clock.time();
        let mut after = self.models.clone();
        after.iter_mut().for_each(|model| effects.iter().for_each(|effect| model.apply(effect, now)));
        after.dedup();
        match self.server().run(&text, &Default::default()) {
            Ok(_) if self.options.sync == SyncMode::Group => self.models = after,
            Ok(_) => self.unsynced.extend(std::mem::replace(&mut self.models, after)),
            // A write that is refused for lack of space has no effect, and needs no restart.
            Err(Error::Overloaded(_)) if self.may_be_full => {}
            Err(Error::Invalid(message)) if message.contains("drop that first") || message.contains("has a view") => {}
            Err(Error::ReadFailure(message)) if message.contains("injected failure") => {}
            Err(Error::WriteFailure(message)) if message.contains("injected failure") => {
                self.models.extend(after);
                self.restart();
            }
            Err(error) => panic!("{text}: {error:?}"),
        }
    }

    fn maintain(&mut self, work: impl FnOnce(&terrace_storage::Database) -> terrace_storage::Result<()>) {
        let database = &self.server().database;
        let unflushed = database.status().tables.into_iter().filter(|table| table.memtable_bytes > 0);
        let unflushed: Vec<_> = unflushed.map(|table| table.id).collect();
        match work(database) {
            // A flush makes the whole log durable.
            Ok(())
                if unflushed.iter().any(|&id| database.table_status(id).is_some_and(|it| it.memtable_bytes == 0)) =>
            {
                self.unsynced.clear();
            }
            Ok(()) => {}
            Err(terrace_storage::Error::Full(_)) if self.may_be_full => {}
            Err(error) => assert!(error.to_string().contains("injected failure"), "{error}"),
        }
    }

    fn read(&mut self) {
        let (table, k, value) = (self.rng.usize(..TABLES), self.rng.i64(0..self.partitions), self.rng.i64(0..VALUES));
        let (from, is_reversed) = (self.rng.i64(0..ROWS), self.rng.bool());
        let order = format!("ORDER BY c {}", if is_reversed { "DESC" } else { "ASC" });
        // The restriction, and the column, least value and greatest that it asks for.
        let (restriction, of, wanted) = match self.rng.u8(..if table == COUNTERS { 7 } else { 12 }) {
            0 => (String::new(), None, ("c", 0, ROWS)),
            1..4 => (format!("WHERE k = {k} {order}"), Some(k), ("c", 0, ROWS)),
            4..6 => {
                (format!("WHERE k = {k} AND c >= {from} AND c <= {} {order}", from + 2), Some(k), ("c", from, from + 2))
            }
            6 => (format!("WHERE k = {k} AND c = {from}"), Some(k), ("c", from, from)),
            7..9 => (format!("WHERE a = {value} ALLOW FILTERING"), None, ("a", value, value)),
            9..11 => (format!("WHERE b = {value} ALLOW FILTERING"), None, ("b", value, value)),
            _ => (format!("WHERE b >= {value} ALLOW FILTERING"), None, ("b", value, VALUES)),
        };
        let (text, page_size) =
            (format!("SELECT * FROM t{table} {restriction}"), [None, Some(1), Some(4)][self.rng.usize(..3)]);
        let mut found = match self.server().select(&text, page_size) {
            Ok((rows, _)) => rows,
            Err(Error::Invalid(_)) if self.models[0].0[table].is_none() => return,
            Err(Error::ReadFailure(message)) if message.contains("injected failure") => return,
            Err(error) => panic!("{text}: {error:?}"),
        };
        match of {
            None => found.sort_by_key(key),
            Some(_) if is_reversed => found.reverse(),
            Some(_) => {}
        }
        let now = self.clock.time();
        self.keep_models(&text, &found, |model| {
            let is_wanted =
                |row: &Row| row.get(wanted.0).is_some_and(|value| (wanted.1..=wanted.2).contains(&value[0]));
            model.0[table].as_ref().unwrap().rows(of, now).into_iter().filter(is_wanted).collect::<Vec<_>>()
        });
    }

    /// A view that is built equals a query of its table. One that is not has only rows of that.
    fn read_view(&mut self) {
        let (table, by_a) = (self.rng.usize(..COUNTERS), self.rng.bool());
        let name = format!("{}{table}", if by_a { "by_a" } else { "by_c" });
        let built = format!(
            "SELECT status_replicated FROM system.built_views WHERE keyspace_name = 'ks' AND view_name = '{name}'"
        );
        let is_built = !self.server().select(&built, None).unwrap().0.is_empty();
        let mut found = match self.server().select(&format!("SELECT * FROM {name}"), Some(4)) {
            Ok((rows, _)) => rows,
            Err(Error::Invalid(_)) => return,
            Err(Error::ReadFailure(message)) if message.contains("injected failure") => return,
            Err(error) => panic!("{name}: {error:?}"),
        };
        found.sort_by_key(key);
        let now = self.clock.time();
        self.keep_models(&name, &found, |model| {
            let mut rows = model.0[table].as_ref().unwrap().rows(None, now);
            rows.retain(|row| if by_a { row.contains_key("a") } else { row["c"][0] >= 2 });
            rows.iter_mut().for_each(|row| row.retain(|column, _| by_a || !["a", "x"].contains(&column.as_str())));
            rows.retain(|row| is_built || found.contains(row));
            rows
        });
    }

    fn keep_models<T: PartialEq + std::fmt::Debug>(&mut self, what: &str, found: &T, expected: impl Fn(&Model) -> T) {
        let newest = expected(self.models.last().unwrap());
        self.models.retain(|model| expected(model) == *found);
        assert!(!self.models.is_empty(), "{what}\n   found {found:?}\nexpected {newest:?}");
    }

    /// Stops cleanly, is killed or loses power; perhaps crashes during recovery; and starts, perhaps on a full disk.
    fn restart(&mut self) {
        if self.rng.u8(..6) == 0 && self.server().database.close().is_ok() {
            self.unsynced.clear();
        }
        self.server = None;
        loop {
            self.fs.fail("", 0, 0);
            self.free_space();
            if self.rng.u8(..3) > 0 {
                let odds = [0.0, 0.5, 0.95][self.rng.usize(..3)];
                self.fs = self.fs.power_cut(|| self.rng.f32() < odds);
                self.models.splice(..0, self.unsynced.drain(..));
            }
            if self.rng.u8(..3) > 0 {
                break;
            }
            self.fs.fail("", self.rng.u64(..110), u64::MAX);
            drop(Server::start(&self.options, &self.fs, &self.clock));
        }
        if self.rng.u8(..5) == 0 {
            let after = self.rng.u64(..110);
            self.set_fault(2, "", after);
        }
        // A start makes durable all that it shows.
        self.server = Some(Server::start(&self.options, &self.fs, &self.clock).unwrap());
        self.unsynced.clear();
        self.check_everything();
    }

    fn check_everything(&mut self) {
        let found: [_; TABLES] =
            std::array::from_fn(|table| match self.server().select(&format!("SELECT * FROM t{table}"), None) {
                Ok((mut rows, has_x)) => {
                    rows.sort_by_key(key);
                    Some((rows, has_x || table == COUNTERS))
                }
                Err(Error::Invalid(_)) => None,
                Err(error) => panic!("{error:?}"),
            });
        let now = self.clock.time();
        let seen = |table: &Option<Table>| table.as_ref().map(|table| (table.rows(None, now), !table.lacks_x));
        self.models.dedup();
        self.keep_models("after a restart", &found, |model| model.0.each_ref().map(seen));
        // Scans go around the cache, which may be warm, and around the indexes.
        (0..8).for_each(|_| self.read());
        (0..4).for_each(|_| self.read_view());
    }
}

fn key(row: &Row) -> (i64, i64) {
    (row["k"][0], row["c"][0])
}
