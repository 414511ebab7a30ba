//! `terrace-bench tables`: the costs that must not grow with the number of tables.
//!
//! For each count, a new server has its data directory on a loop device, and its commit log and SSD tier elsewhere. The
//! tables are created one by one. Then:
//!
//! - 300 tables get a row each, and are flushed by one request. The bytes are those that the server passes to `write`
//!   meanwhile, and those that reach the device, with the file system's journal and whole pages.
//! - A flush of one row, an `ALTER TABLE` and the schema queries with which a driver refreshes one table are each run
//!   on eleven tables, and the medians shown. A clean stop is run once. CPU is counted by the server's cgroup.
//! - One more table takes rows of 1 KB at a fixed rate, with latency counted from when each batch was due. It does so
//!   twice: with the other tables flushed, and with one unflushed row in each. The commit log has wrapped if it holds
//!   less at the end than was written to it, for which the quiet tables must have been flushed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytesize::{ByteSize, MB};
use clap::Args;
use terrace_conformance::harness::{Server, terrace_at};

use crate::cgroup::Cgroup;
use crate::device::Device;
use crate::load::{Operation, Pace, Shape, Table};
use crate::measurement::median;
use crate::metrics::Window;
use crate::process::Process;
use crate::report::{self, number};
use crate::setup::{self, Setup};
use crate::{client, idle, options};

const FLUSHED_TABLES: u32 = 300;
const REPEATS: u32 = 11;
const BATCH_ROWS: u32 = 10;
const BATCHES_IN_FLIGHT: u16 = 64;
const SETTLE_TIME: Duration = Duration::from_secs(120);
/// The schema tables that a driver reads to refresh a table, each with the column that has the table's name.
const SCHEMA_TABLES: [(&str, &str); 5] = [
    ("tables", "table_name"),
    ("columns", "table_name"),
    ("indexes", "table_name"),
    ("triggers", "table_name"),
    ("views", "view_name"),
];

/// The tables, and the writes to the busy one.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The numbers of tables, each in a new server
    #[arg(long, value_delimiter = ',', default_value = "200,2000", value_parser = options::count().range(11..=20_000))]
    tables: Vec<u32>,
    /// Rows of 1 KB that the busy table takes each second
    #[arg(long, default_value_t = 20_000, value_parser = options::count().range(10..=1_000_000))]
    rate: u32,
    /// How long the busy table takes them, each time
    #[arg(long, default_value_t = 30, value_parser = options::seconds())]
    seconds: u32,
}

/// Named figures, in the order in which they were measured.
type Figures = Vec<(String, String)>;

/// Prints a table with a column for each count. A run that fails leaves the figures that it had measured.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut columns: Vec<Figures> = Vec::new();
    let result = arguments.tables.iter().try_for_each(|&tables| {
        let mut trial = Trial::start(arguments, tables)?;
        let result = trial.run();
        columns.push(trial.figures);
        result.with_context(|| format!("with {tables} tables"))
    });
    let counts: Vec<_> = arguments.tables.iter().take(columns.len()).map(|count| format!("{count} tables")).collect();
    report::heading(&std::iter::once("Figure").chain(counts.iter().map(String::as_str)).collect::<Vec<_>>());
    for (at, (name, _)) in columns.first().into_iter().flatten().enumerate() {
        let cells = columns.iter().map(|figures| figures.get(at).map(|figure| figure.1.clone()).unwrap_or_default());
        print!("{}", report::row_text(std::iter::once(name.clone()).chain(cells)));
    }
    result
}

/// One server's run. The fields are dropped in this order, so the process ends before its device goes.
struct Trial<'a> {
    server: Server,
    accounting: Cgroup,
    device: Device,
    arguments: &'a Arguments,
    tables: u32,
    figures: Figures,
}

impl<'a> Trial<'a> {
    fn start(arguments: &'a Arguments, tables: u32) -> Result<Self> {
        let busy_bytes = u64::from(arguments.rate) * u64::from(arguments.seconds) * Shape::YCSB.keyed_len() as u64;
        let device = Device::create(&arguments.setup.scratch, busy_bytes * 4 + ByteSize::gib(8).as_u64())?;
        let accounting = Cgroup::cpu_accounting()?;
        let command = accounting.wrap(&terrace_at(&arguments.setup.binary)?);
        // The commit log's limit follows the size of the memtables.
        let server = arguments.setup.launch_on(&device, command, &["memtable.size=64MiB"])?;
        Ok(Self { server, accounting, device, arguments, tables, figures: Vec::new() })
    }

    fn run(&mut self) -> Result<()> {
        self.create()?;
        self.flush_many()?;
        self.time_statements()?;

        let stop = cost(&self.accounting, || setup::stop(&mut self.server))?;
        self.record_cost("A clean stop", &[stop]);
        self.server.restart()?;

        self.write_busily("the others flushed", 0)?;
        self.write_busily("a row in each other", self.tables)
    }

    fn create(&mut self) -> Result<()> {
        client::create_keyspace(self.server.address(), 1)?;
        let (mut connection, start) = (client::connect(self.server.address())?, Instant::now());
        let columns = format!("key text PRIMARY KEY, {}", Shape::PAPER.fields(" text"));
        connection.run_all((0..self.tables).map(|table| format!("CREATE TABLE bench.t{table} ({columns})")))?;
        self.record("Create a table, mean ms", number(millis(start.elapsed()) / f64::from(self.tables)));
        self.settle()
    }

    fn flush_many(&mut self) -> Result<()> {
        let (tables, process) = (self.tables.min(FLUSHED_TABLES), Process::with_id(self.server.pid()));
        self.insert_rows(0..tables)?;
        let before = [process.written_bytes()?, self.device.synced_bytes()?];
        let flush = cost(&self.accounting, || self.server.admin().flush())?;
        let after = [process.written_bytes()?, self.device.synced_bytes()?];
        let [by_server, to_device] = [0, 1].map(|at| number((after[at] - before[at]) as f64 / MB as f64));
        self.record_cost(&format!("Flush a row of {FLUSHED_TABLES} tables, or of all"), &[flush]);
        self.record("... MB that the server wrote", by_server);
        self.record("... MB that reached the device", to_device);
        self.settle()
    }

    fn time_statements(&mut self) -> Result<()> {
        let mut connection = client::connect(self.server.address())?;
        let (mut flushes, mut alters, mut refreshes) = (Vec::new(), Vec::new(), Vec::new());
        for table in (0..REPEATS).map(|repeat| repeat * self.tables / REPEATS) {
            self.insert_rows(table..table + 1)?;
            let path = format!("/flush?keyspace=bench&table=t{table}");
            flushes.push(cost(&self.accounting, || self.server.admin().request("POST", &path))?);
            let alter = format!("ALTER TABLE bench.t{table} ADD extra int");
            alters.push(cost(&self.accounting, || connection.run(&alter))?);
            let queries = SCHEMA_TABLES.map(|(source, name)| {
                format!("SELECT * FROM system_schema.{source} WHERE keyspace_name = 'bench' AND {name} = 't{table}'")
            });
            refreshes.push(cost(&self.accounting, || connection.run_all(&queries))?);
        }
        self.record_cost("Flush one table", &flushes);
        self.record_cost("ALTER one table", &alters);
        self.record_cost("A driver's refresh of one table", &refreshes);
        self.settle()
    }

    /// Writes to a new, busy table while the first `quiet` tables hold an unflushed row each.
    fn write_busily(&mut self, name: &str, quiet: u32) -> Result<()> {
        let (address, admin) = (self.server.address(), self.server.admin());
        let table = Table { address, shape: Shape::YCSB, in_flight: BATCHES_IN_FLIGHT, tolerates_timeouts: true };
        client::connect(address)?.run(&format!("DROP TABLE IF EXISTS bench.{}", table.shape.name))?;
        table.create()?;
        self.settle()?;
        self.insert_rows(0..quiet)?;

        let before = admin.metrics()?;
        let pace =
            Pace { rate: Some(self.arguments.rate / BATCH_ROWS), ..table.pace().lasting(self.arguments.seconds) };
        let batches = (0..).map(|batch| Operation::Insert(batch * BATCH_ROWS, BATCH_ROWS));
        let stats = table.run_at(pace, "writing", batches).with_context(|| format!("the busy table, with {name}"))?;
        let logged = Window::since(&before, admin)?.growth("terrace_commitlog_written_bytes_total")?;
        let log = [logged, self.server.metric("terrace_commitlog_bytes")?].map(|bytes| number(bytes / MB as f64));
        let latency = [stats.latency().max, stats.latency().p99].map(|micros| number(micros / 1e3));
        self.record(&format!("The busy table, with {name}: longest / p99, ms"), latency.join(" / "));
        self.record("... timeouts", stats.timeouts.to_string());
        self.record("... MB written to the log / still in it", log.join(" / "));
        Ok(())
    }

    fn insert_rows(&self, tables: std::ops::Range<u32>) -> Result<()> {
        let insert = |table| format!("INSERT INTO bench.t{table} (key, field0) VALUES ('key', 'value')");
        client::connect(self.server.address())?.run_all(tables.map(insert))
    }

    /// Flushes every table, and waits for the compactions that follow.
    fn settle(&self) -> Result<()> {
        self.server.admin().flush()?;
        // The metrics are left alone: with many tables, serving them takes the CPU of a busy server.
        idle::wait(&Process::with_id(self.server.pid()), None, &self.device, SETTLE_TIME).map(drop)
    }

    fn record_cost(&mut self, name: &str, costs: &[[Duration; 2]]) {
        let medians =
            [0, 1].map(|at| median(costs.iter().map(|cost| millis(cost[at]))).map(number).unwrap_or_default());
        self.record(&format!("{name}: time / CPU, ms"), medians.join(" / "));
    }

    fn record(&mut self, name: &str, value: String) {
        eprintln!("{name}: {value}");
        self.figures.push((name.to_owned(), value));
    }
}

/// The time that `work` takes, and the server's CPU time in it.
fn cost<T>(accounting: &Cgroup, work: impl FnOnce() -> Result<T>) -> Result<[Duration; 2]> {
    let (cpu, start) = (accounting.cpu()?, Instant::now());
    work()?;
    let time = start.elapsed();
    // The kernel adds a thread's time to its group when the thread sleeps, which may be just after it has answered.
    std::thread::sleep(Duration::from_millis(2));
    Ok([time, accounting.cpu()? - cpu])
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
