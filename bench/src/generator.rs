//! The load generator, against any CQL server that is running.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;

use crate::load::{Pace, Table, Target, Workload};
use crate::measurement::Measurement;
use crate::options;
use crate::process::{self, Cores, Process};

/// What to run, and against what.
#[derive(Args)]
pub struct Arguments {
    /// The server's CQL address
    #[arg(long, default_value = "127.0.0.1:9042", value_name = "IP:PORT")]
    address: SocketAddr,
    /// The server's process, for its CPU time and memory
    #[arg(long)]
    pid: Option<u32>,
    /// The workloads to run, in this order
    #[arg(long, value_delimiter = ',', ignore_case = true, default_value = "c,limit,b,a")]
    workloads: Vec<Workload>,
    /// Rows to load in each table, or that an earlier run loaded
    #[arg(long, default_value_t = 300_000, value_parser = options::count())]
    rows: u32,
    /// Use the rows of an earlier run
    #[arg(long)]
    skip_load: bool,
    /// Read each of YCSB's rows once before the workloads, to fill caches
    #[arg(long)]
    read_all: bool,
    /// How long to run each workload before measuring it
    #[arg(long, value_parser = options::seconds())]
    warm_seconds: Option<u32>,
    /// The length of a run
    #[arg(long, default_value_t = 5, value_parser = options::seconds())]
    seconds: u32,
    /// Runs of each workload, of which the medians are shown
    #[arg(long, default_value_t = 1, value_parser = options::count())]
    runs: u32,
    /// The most requests in flight
    #[arg(long, default_value_t = 128, value_parser = options::in_flight())]
    in_flight: u16,
    /// Start this many operations a second, and count latency from when each was due
    #[arg(long, value_parser = options::count())]
    rate: Option<u32>,
    #[command(flatten)]
    cores: Cores,
}

/// Loads the tables, and prints a row for each workload.
pub fn run(arguments: &Arguments) -> Result<()> {
    let &Arguments { address, rows, rate, cores, .. } = arguments;
    let (target, server) = (Target { address, rows, core: cores.server }, arguments.pid.map(Process::with_id));
    let pace = Pace { rate, ..Pace::unlimited(arguments.in_flight, true) };
    process::on_cores(&[cores.client], || {
        if !arguments.skip_load {
            target.load(&arguments.workloads)?;
        }
        if arguments.read_all {
            target.table().run("reading every row", Table::reads_in_token_order(rows))?;
        }
        print!("{}", Measurement::heading("Workload"));
        for &workload in &arguments.workloads {
            let measure = |seconds| Measurement::measure(target, server.as_ref(), workload, pace.lasting(seconds));
            (workload == Workload::Uncached).then(|| target.use_row_cache(false)).transpose()?;
            arguments.warm_seconds.map(measure).transpose()?;
            let runs: Vec<_> = (0..arguments.runs).map(|_| measure(arguments.seconds)).collect::<Result<_>>()?;
            (workload == Workload::Uncached).then(|| target.use_row_cache(true)).transpose()?;
            Measurement::median(&runs).inspect(|measurement| print!("{}", measurement.row(&workload.to_string())));
        }
        Ok(())
    })
}
