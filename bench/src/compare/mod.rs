//! Terrace against Apache Cassandra, in turn, with the server on one core and the client on another.
//!
//! A `trial` warms and measures one `node`. The trials take `turns`, and add to the `results`. The `summary` and its
//! `chart`s are made from those alone.

mod chart;
mod node;
mod results;
mod summary;
mod trial;
mod turns;

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
pub use node::Node;
pub use results::ServerKind;
use results::{Part, Results};
use turns::Turns;

use crate::cassandra::Launcher;
use crate::load::Workload;
use crate::process::{self, Cores};
use crate::setup::Setup;
use crate::{options, ycsb};

const OUT: &str = "target/compare";

/// What to compare, and for how long.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The folder for results, report and charts. Results that are there stay, unless they are measured again
    #[arg(long, default_value = OUT, value_name = "FOLDER")]
    out: PathBuf,
    /// The servers to measure
    #[arg(long, value_delimiter = ',', default_value = "cassandra,cassandra-tuned,terrace")]
    servers: Vec<ServerKind>,
    /// The parts to run
    #[arg(long, value_delimiter = ',', default_value = "idle,pipelined,synced,latency,ycsb")]
    parts: Vec<Part>,
    /// The generator's workloads, in this order [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    #[arg(default_values_t = Workload::value_variants().to_vec(), hide_default_value = true)]
    workloads: Vec<Workload>,
    /// Those of them whose latency is measured
    #[arg(long, value_delimiter = ',', ignore_case = true, default_value = "c,a", hide_possible_values = true)]
    latency_workloads: Vec<Workload>,
    /// The workloads of the part in which every write is synced
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "a,counters,one-key",
        hide_possible_values = true
    )]
    synced_workloads: Vec<Workload>,
    /// Rows in each table
    #[arg(long, default_value_t = 300_000, value_parser = options::count())]
    rows: u32,
    /// How long Cassandra runs workload A after its load, for its JIT compiler
    #[arg(long, default_value_t = 20, value_parser = options::seconds())]
    jit_seconds: u32,
    /// The length of a round of warming. Each workload gets rounds until its rate stops rising
    #[arg(long, default_value_t = 5, value_parser = options::seconds())]
    warm_seconds: u32,
    /// The most rounds of warming for one workload
    #[arg(long, default_value_t = 20, value_parser = options::count())]
    warm_rounds: u32,
    /// The length of a run. It should be longer than the ten seconds between two syncs
    #[arg(long, default_value_t = 12, value_parser = options::seconds())]
    seconds: u32,
    /// Runs of each workload, of which the medians are shown
    #[arg(long, default_value_t = 3, value_parser = options::count())]
    runs: u32,
    /// The most requests in flight
    #[arg(long, default_value_t = 128, value_parser = options::in_flight())]
    in_flight: u16,
    /// The folder of a YCSB 0.17.0 release. Without it, stock YCSB is left out
    #[arg(long, value_name = "FOLDER")]
    ycsb: Option<PathBuf>,
    /// Stock YCSB's workloads, in this order
    #[arg(long, value_delimiter = ',', ignore_case = true, default_value = "a,b,c,f,d,e", hide_possible_values = true)]
    ycsb_workloads: Vec<ycsb::Workload>,
    /// How long stock YCSB runs each workload for its own JIT compiler, rounded up to whole runs
    #[arg(long, default_value_t = 25, value_parser = options::seconds())]
    ycsb_warm_seconds: u32,
    /// The length of a run of stock YCSB
    #[arg(long, default_value_t = 5, value_parser = options::seconds())]
    ycsb_seconds: u32,
    /// Runs of each of its workloads
    #[arg(long, default_value_t = 3, value_parser = options::count())]
    ycsb_runs: u32,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    launcher: Launcher,
}

impl Arguments {
    /// The servers that are wanted, in the order in which they run.
    fn servers(&self) -> impl Iterator<Item = ServerKind> {
        ServerKind::value_variants().iter().copied().filter(|server| self.servers.contains(server))
    }

    fn has(&self, part: Part) -> bool {
        self.parts.contains(&part) && (part != Part::Ycsb || self.ycsb.is_some())
    }
}

/// Which results to report.
#[derive(Args)]
pub struct ReportArguments {
    /// The folder that compare wrote
    #[arg(default_value = OUT)]
    folder: PathBuf,
}

/// Measures each server and writes the report. If one server fails, the others are still measured.
pub fn run(arguments: &Arguments) -> Result<()> {
    // Terrace starts last, which is too late to learn of a wrong path.
    let has_terrace = arguments.servers.contains(&ServerKind::Terrace);
    if has_terrace {
        arguments.setup.start(&[])?;
    }
    arguments.ycsb.as_deref().map(ycsb::check_release).transpose()?;
    let mut results = Results::resume(&arguments.out, processor()?, arguments.rows, arguments.in_flight)?;
    results.write(&arguments.out)?;

    let mut failures = Vec::new();
    process::on_cores(&[arguments.cores.client], || {
        if has_terrace && arguments.has(Part::Idle) {
            results.starts = (0..arguments.runs).map(|_| trial::idle(arguments)).collect::<Result<_>>()?;
        }
        if [Part::Pipelined, Part::Latency, Part::Ycsb].into_iter().any(|part| arguments.has(part)) {
            Turns::begin(arguments, &mut results, &mut failures, false).periodic();
        }
        if arguments.has(Part::Synced) {
            Turns::begin(arguments, &mut results, &mut failures, true).synced();
        }
        Ok(())
    })?;
    results.write(&arguments.out)?;
    summary::publish(&results, &arguments.out)?;
    ensure!(failures.is_empty(), "some figures are missing, or from an earlier run:\n{}", failures.join("\n"));
    Ok(())
}

/// Makes the report again from saved results.
pub fn report(arguments: &ReportArguments) -> Result<()> {
    summary::publish(&Results::read(&arguments.folder)?, &arguments.folder)
}

fn processor() -> Result<String> {
    let info = fs::read_to_string("/proc/cpuinfo")?;
    let name = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    Ok(name.map_or(std::env::consts::ARCH, |(_, name)| name).to_owned())
}
