//! The CPU that three nodes take for a write and for a read at `QUORUM`, against that of a standalone node.
//!
//! All sync before they reply. The client sends each request to its row's leader.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;
use terrace_conformance::client::Level;

use super::{cpu_of, load_and_compact};
use crate::load::{Distribution, Mix, Operation, Pace, Shape, routed};
use crate::measurement::median;
use crate::options;
use crate::process::Process;
use crate::report::{self, number};
use crate::setup::{self, Setup};

const SETTINGS: [&str; 3] = ["memtable.size=128MiB", "cache.ram_size=512MiB", "threads=1"];
const RUNS: usize = 3;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of 1 KB, all of which are cached
    #[arg(long, default_value_t = 100_000, value_parser = options::count())]
    rows: u32,
    /// Requests in flight, to all nodes together. Each gets a turn
    #[arg(long, value_delimiter = ',', default_value = "1,16,128", value_parser = options::in_flight())]
    in_flight: Vec<u16>,
    /// The length of each of the three runs
    #[arg(long, default_value_t = 2, value_parser = options::seconds())]
    seconds: u32,
}

/// Measures both in turns, and prints the results.
pub fn run(arguments: &Arguments) -> Result<()> {
    let (alone, cluster) = (arguments.setup.start(&SETTINGS)?, arguments.setup.cluster(&SETTINGS, &[&[][..]; 3])?);
    setup::load(&alone, Shape::YCSB, arguments.rows, 128)?;
    load_and_compact(&cluster, arguments.rows)?;
    let sides = [std::slice::from_ref(&alone), &cluster.nodes]
        .map(|nodes| (nodes[0].address(), Vec::from_iter(nodes.iter().map(|node| Process::with_id(node.pid())))));
    for (address, _) in &sides {
        routed::run(*address, Shape::YCSB, Pace::unlimited(128, false), (0..arguments.rows).map(Operation::Read))?;
    }

    report::heading(&[
        "Request",
        "In flight",
        "One node, a second",
        "CPU, µs",
        "Three nodes, a second",
        "CPU, µs",
        "Times the CPU",
    ]);
    for (name, operation) in [("Read", Operation::Read as fn(u32) -> Operation), ("Write", Operation::UpdateOne)] {
        for &in_flight in &arguments.in_flight {
            let turn =
                |_| sides.iter().map(|side| measure(arguments, side, operation, in_flight)).collect::<Result<Vec<_>>>();
            let runs = (0..RUNS).map(turn).collect::<Result<Vec<_>>>()?;
            let of = |side: usize, figure: usize| median(runs.iter().map(|run| run[side][figure])).unwrap_or_default();
            let figures = [of(0, 0), of(0, 1), of(1, 0), of(1, 1), of(1, 1) / of(0, 1)].map(number);
            print!("{}", report::row_text([name.into(), in_flight.to_string()].into_iter().chain(figures)));
        }
    }
    Ok(())
}

/// Operations a second, and the microseconds of all nodes' CPU for each.
fn measure(
    arguments: &Arguments,
    (address, processes): &(SocketAddr, Vec<Process>),
    operation: fn(u32) -> Operation,
    in_flight: u16,
) -> Result<[f64; 2]> {
    let pace = Pace { level: Level::Quorum, ..Pace::unlimited(in_flight, false).lasting(arguments.seconds) };
    let (mut rows, before) = (Mix::new(arguments.rows, Distribution::Zipfian, 100), cpu_of(processes)?);
    let seconds = routed::run(*address, Shape::YCSB, pace, std::iter::repeat_with(|| operation(rows.row())))?;
    let (cpu, done) = (cpu_of(processes)? - before, seconds.iter().sum::<u64>() as f64);
    Ok([done / seconds.len() as f64, cpu.as_secs_f64() * 1e6 / done])
}
