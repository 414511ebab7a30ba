//! Runs stock YCSB against a CQL server.
//!
//! YCSB exits with 0 whatever happens to its operations, so success is decided here: `release` starts its Java client,
//! `report` reads the counts that it prints, and `log` looks for its driver's errors. `timed` makes runs of a fixed
//! length for `compare`.

mod log;
mod release;
mod report;
mod timed;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};

pub use release::check as check_release;
use release::{Release, Watcher};
use report::Report;
pub use timed::{Schedule, TimedClient};

const THREADS: u64 = 32;
/// YCSB needs a count of operations even for a timed run, and widens its key space with it. No core gets this many a
/// second from its client.
const UNREACHED_RATE: u64 = 200_000;
/// YCSB reads its counts as Java ints.
const MAX_COUNT: u64 = i32::MAX as u64;

/// What to run, and against what.
#[derive(Args)]
pub struct Arguments {
    /// The folder of the release, which holds lib/ and workloads/
    folder: PathBuf,
    /// The server's CQL address
    #[arg(long, default_value = "127.0.0.1:9042", value_name = "IP:PORT")]
    address: SocketAddr,
    /// The workloads to run, in this order. The default is YCSB's advice: those that insert go last
    #[arg(long, value_delimiter = ',', ignore_case = true, default_value = "a,b,c,f,d,e")]
    #[arg(default_value_if("data_integrity", "true", "a,b,c,d,e"))]
    workloads: Vec<Workload>,
    /// Records to load
    #[arg(long, default_value_t = 100_000, value_parser = count())]
    records: u64,
    /// Operations in each workload
    #[arg(long, default_value_t = 100_000, value_parser = count())]
    operations: u64,
    /// Client threads
    #[arg(long, default_value_t = THREADS, value_parser = count())]
    threads: u64,
    /// The consistency level of reads and writes
    #[arg(long, default_value = "ONE", value_parser = ["ONE", "QUORUM", "ALL", "LOCAL_ONE", "LOCAL_QUORUM"])]
    consistency: String,
    /// Write values that follow from their keys, and verify every read. Leaves out F, which YCSB cannot verify
    #[arg(long)]
    data_integrity: bool,
    /// Use the records of an earlier run. With --data-integrity, every run since their load must have had it too
    #[arg(long)]
    skip_load: bool,
    /// Another YCSB property, such as target=5000
    #[arg(short, long = "property", value_name = "KEY=VALUE")]
    properties: Vec<String>,
    /// Where YCSB's output is kept
    #[arg(long, default_value = "target/ycsb")]
    logs: PathBuf,
}

/// YCSB takes 0 to mean no end.
fn count() -> clap::builder::RangedU64ValueParser {
    clap::value_parser!(u64).range(1..=MAX_COUNT)
}

/// One of YCSB's core workloads.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Workload {
    /// Half reads, half updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Reads only
    C,
    /// 95% reads of recent records, 5% inserts
    D,
    /// 95% short scans, 5% inserts
    E,
    /// Half reads, half read-modify-writes
    F,
}

/// Creates the schema, loads it and runs the workloads, printing each one's figures as it ends.
pub fn run(arguments: &Arguments) -> Result<()> {
    ensure!(
        !(arguments.data_integrity && arguments.workloads.contains(&Workload::F)),
        "workload F fails YCSB's verification on any server, because it checks the key column as if it were a field; \
         run it without --data-integrity"
    );
    let release = Release::open(&arguments.folder, &arguments.logs)?;
    release.execute(arguments.address, &schema()).context("cannot create YCSB's keyspace and table")?;

    let mut properties = vec![
        format!("threadcount={}", arguments.threads),
        format!("cassandra.readconsistencylevel={}", arguments.consistency),
        format!("cassandra.writeconsistencylevel={}", arguments.consistency),
    ];
    properties.extend_from_slice(&arguments.properties);
    let client = Client { release, address: arguments.address, data_integrity: arguments.data_integrity, properties };

    println!("{}", report::HEADING);
    let mut records = arguments.records;
    if !arguments.skip_load {
        print!("{}", client.run(None, records, Length::Operations(records))?.table("load"));
    }
    for &workload in &arguments.workloads {
        let report = client.run(Some(workload), records, Length::Operations(arguments.operations))?;
        print!("{}", report.table(&format!("{workload:?}")));
        // Counting what D and E insert keeps the next one's inserts from overwriting those records.
        records += report.succeeded("INSERT");
    }
    Ok(())
}

/// The keyspace and table of the instructions in YCSB's Cassandra binding.
fn schema() -> [String; 2] {
    let replication = "{'class': 'SimpleStrategy', 'replication_factor': 3}";
    let fields: String = (0..10).map(|number| format!(", field{number} varchar")).collect();
    [
        format!("CREATE KEYSPACE IF NOT EXISTS ycsb WITH replication = {replication}"),
        format!("CREATE TABLE IF NOT EXISTS ycsb.usertable (y_id varchar PRIMARY KEY{fields})"),
    ]
}

/// YCSB's client, set up for one server.
struct Client {
    release: Release,
    address: SocketAddr,
    data_integrity: bool,
    properties: Vec<String>,
}

/// When a run ends.
#[derive(Clone, Copy)]
enum Length {
    Operations(u64),
    Seconds(u32),
}

impl Client {
    /// Runs a workload on a table of `records` records or, without a workload, loads them.
    fn run(&self, workload: Option<Workload>, records: u64, length: Length) -> Result<Report> {
        self.run_watched(workload, records, length, &mut |_, _| Ok(()))
    }

    fn run_watched(
        &self,
        workload: Option<Workload>,
        records: u64,
        length: Length,
        watch: Watcher<'_>,
    ) -> Result<Report> {
        let (name, mode) = workload.map_or(("load".to_owned(), "-load"), |workload| (format!("{workload:?}"), "-t"));
        // The workloads all load the same records.
        let file = format!("workload{:?}", workload.unwrap_or(Workload::A)).to_lowercase();
        // To YCSB, 0 seconds means no limit.
        let (operations, seconds) = match length {
            Length::Operations(operations) => (operations, 0),
            Length::Seconds(seconds) => ((u64::from(seconds) * UNREACHED_RATE).min(MAX_COUNT), seconds),
        };
        let mut properties = vec![
            format!("hosts={}", self.address.ip()),
            format!("port={}", self.address.port()),
            format!("recordcount={records}"),
            format!("operationcount={operations}"),
            format!("maxexecutiontime={seconds}"),
            format!("dataintegrity={}", self.data_integrity),
        ];
        properties.extend_from_slice(&self.properties);

        let report = Report::parse(&self.release.client(&name, mode, &file, &properties, watch)?);
        let expected = if seconds > 0 { report.done().max(1) } else { operations };
        report
            .check(expected, self.data_integrity)
            .with_context(|| format!("{name} failed; see {}", self.release.log_path(&name).display()))?;
        Ok(report)
    }
}
