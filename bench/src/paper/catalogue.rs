//! Throughput on the paper's narrow rows, when they name their columns through the catalogue and when they do not.
//!
//! A table that has used up its column sets stores a bitmap in each further row. So one server's table is first given
//! rows with that many sets, of other columns. The row cache is off, since its rows never use the catalogue.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use terrace_conformance::harness::Server;

use crate::load::{Distribution, Mix, Shape, Table};
use crate::measurement::{median, spread};
use crate::process::{self, Cores, Process};
use crate::report::{self, number};
use crate::setup::Setup;
use crate::{client, options};

const SHAPE: Shape = Shape::NARROW;
const SETTINGS: [&str; 3] = ["commitlog.sync=periodic", "cache.ram_size=0", "cache.ssd_size=0"];
/// A table gets two to this power of sets.
const SPARE_COLUMNS: u32 = 12;

/// What to run.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of ten 10-byte columns
    #[arg(long, default_value_t = 1_000_000, value_parser = options::count())]
    rows: u32,
    /// The percentages of reads to measure
    #[arg(long, value_delimiter = ',', default_value = "95,50,5", value_parser = options::percent())]
    reads: Vec<u8>,
    /// The length of a run
    #[arg(long, default_value_t = 3, value_parser = options::seconds())]
    seconds: u32,
    /// Runs of each mix on each server, which take turns
    #[arg(long, default_value_t = 3, value_parser = options::count())]
    runs: u32,
    #[command(flatten)]
    cores: Cores,
}

/// Prints a row for each mix.
pub fn run(arguments: &Arguments) -> Result<()> {
    let servers = [start(arguments, true)?, start(arguments, false)?];
    report::heading(&["Reads", "Operations/s with the catalogue", "With bitmaps"]);
    for &reads in &arguments.reads {
        let mut rates = [Vec::new(), Vec::new()];
        for turn in (0..2 * arguments.runs as usize).map(|run| run % 2) {
            let ((server, table), time) = (&servers[turn], Duration::from_secs(arguments.seconds.into()));
            let run = || table.run_for("measuring", time, Mix::new(arguments.rows, Distribution::Zipfian, reads));
            rates[turn].push(process::on_cores(&[arguments.cores.client], run)?.throughput());
            Process::with_id(server.pid()).settle()?;
        }
        let [with, without] = rates.map(|rates| {
            let (median, spread) = (median(rates.iter().copied()), spread(rates.iter().copied()));
            format!("{} ±{:.0}%", number(median.unwrap_or(0.0)), 100.0 * spread.unwrap_or(0.0))
        });
        report::row(&[&format!("{reads}%"), &with, &without]);
    }
    Ok(())
}

fn start(arguments: &Arguments, uses_catalogue: bool) -> Result<(Server, Table)> {
    let server = process::on_cores(&[arguments.cores.server], || arguments.setup.start(&SETTINGS))?;
    let table = Table { address: server.address(), shape: SHAPE, in_flight: 128, tolerates_timeouts: false };
    table.create()?;
    let mut connection = client::connect(table.address)?;
    let spares: Vec<_> = (0..=SPARE_COLUMNS).map(|column| format!("spare{column} int")).collect();
    connection.run(&format!("ALTER TABLE bench.{} ADD ({})", SHAPE.name, spares.join(", ")))?;
    for set in (1..=1 << SPARE_COLUMNS).filter(|_| !uses_catalogue) {
        let columns = (0..=SPARE_COLUMNS).filter(|column| set >> column & 1 == 1).map(|it| format!("spare{it} = 0"));
        let columns = columns.collect::<Vec<_>>().join(", ");
        connection.run(&format!("UPDATE bench.{} SET {columns} WHERE key = 'spare{set}'", SHAPE.name))?;
    }
    server.admin().flush()?;
    let sets = || server.admin().metrics()?.sum("terrace_catalogue_entries");
    let before = sets()?;
    table.load(arguments.rows)?;
    server.admin().flush().and_then(|()| server.admin().compact())?;
    ensure!((sets()? > before) == uses_catalogue, "a table's limit on column sets is not the one that is assumed");
    Ok((server, table))
}
