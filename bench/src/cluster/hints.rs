//! Measures what read hints cost the node that serves the reads. Two clusters, with hints and without, are measured
//! alternately in short runs.
//!
//! All reads are hits in RAM, which is where the cost shows most. The serving node has a core to itself.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use terrace_conformance::harness::Cluster;

use super::{OUT, chart, load_and_compact};
use crate::load::{Distribution, Mix, Table};
use crate::measurement::median;
use crate::options;
use crate::process::{self, Cores, Process};
use crate::report::{self, number, percent};
use crate::setup::Setup;

const READS_PER_RUN: usize = 50_000;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of 1 KB
    #[arg(long, default_value_t = 100_000, value_parser = options::count())]
    rows: u32,
    /// Turns of each cluster, for each number of requests in flight
    #[arg(long, default_value_t = 200, value_parser = options::count())]
    turns: u32,
    /// Those numbers
    #[arg(long, value_delimiter = ',', default_value = "128", value_parser = options::in_flight())]
    in_flight: Vec<u16>,
    /// The folder for the chart
    #[arg(long, default_value = OUT, value_name = "FOLDER")]
    out: PathBuf,
    #[command(flatten)]
    cores: Cores,
}

/// Prints the medians, and the interquartile range of the differences between paired runs.
pub fn run(arguments: &Arguments) -> Result<()> {
    process::on_cores(&[arguments.cores.client], || {
        let clusters = [start(arguments, "hints.to=none")?, start(arguments, "hints.to=all")?];
        let mut bars = Vec::new();
        report::heading(&["In flight", "CPU a read without hints, µs", "With them", "Cost", "Its middle half"]);
        for &in_flight in &arguments.in_flight {
            let pair = |_| {
                Ok([
                    cpu_per_read(arguments, &clusters[0], in_flight)?,
                    cpu_per_read(arguments, &clusters[1], in_flight)?,
                ])
            };
            let turns = (0..arguments.turns).map(pair).collect::<Result<Vec<_>>>()?;
            let [off, on] = [0, 1].map(|which| median(turns.iter().map(|pair| pair[which])).unwrap_or_default());
            let mut costs: Vec<_> = turns.iter().map(|[off, on]| on / off - 1.0).collect();
            costs.sort_by(f64::total_cmp);
            let [low, cost, high] = [1, 2, 3].map(|quarter| percent(costs[costs.len() * quarter / 4]));
            report::row(&[&in_flight, &number(off), &number(on), &cost, &format!("{low} to {high}")]);
            bars.extend(
                [("off", off), ("on", on)].map(|(hints, cpu)| (format!("{in_flight} in flight, hints {hints}"), cpu)),
            );
        }
        let svg = chart::bars(
            "The serving node's CPU for a read, in microseconds",
            "Zipfian reads, all of them hits in RAM.",
            &bars,
        );
        chart::save(&arguments.out, "hints.svg", &svg)
    })
}

/// Starts and loads a cluster. The two nodes that share the client's core receive hints but apply none.
fn start(arguments: &Arguments, hints: &str) -> Result<(Cluster, Table)> {
    let settings = ["cache.ssd_size=0", "threads=1", "hints.share=0%", hints];
    let mut cluster = process::on_cores(&[arguments.cores.server], || arguments.setup.cluster(&settings, &[&[]]))?;
    (0..2).try_for_each(|_| cluster.add(&[]))?;
    let table = load_and_compact(&cluster, arguments.rows)?;
    table.run("reading every row", Table::reads_in_token_order(arguments.rows))?;
    Ok((cluster, table))
}

/// Makes one short run, and returns the serving node's CPU time for each read, in microseconds.
fn cpu_per_read(arguments: &Arguments, (cluster, table): &(Cluster, Table), in_flight: u16) -> Result<f64> {
    let process = Process::with_id(cluster.nodes.first().context("there is no node")?.pid());
    let before = process.exact_cpu()?;
    Table { in_flight, ..*table }
        .run("reading", Mix::new(arguments.rows, Distribution::Zipfian, 100).take(READS_PER_RUN))?;
    Ok(process.exact_cpu()?.saturating_sub(before).as_secs_f64() * 1e6 / READS_PER_RUN as f64)
}
