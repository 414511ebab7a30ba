//! An import of Cassandra's files against an import of the same rows over CQL.

use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytesize::MB;
use clap::Args;
use terrace_conformance::harness::terrace_at;

use crate::cassandra::{Launcher, Settings};
use crate::load::{Shape, Table};
use crate::options;
use crate::report::{self, number};
use crate::setup::Setup;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    launcher: Launcher,
    /// Rows of 1 KB
    #[arg(long, default_value_t = 2_000_000, value_parser = options::count())]
    rows: u32,
}

/// Runs the experiment, and prints the results.
pub fn run(Arguments { setup, launcher, rows }: &Arguments) -> Result<()> {
    let cassandra = launcher.start(&setup.scratch, Settings::default())?;
    let table = Table { address: cassandra.address(), shape: Shape::YCSB, in_flight: 16, tolerates_timeouts: true };
    table.create()?;
    table.load(*rows)?;
    cassandra.compact(None)?;
    cassandra.nodetool(&["snapshot", "-t", "moving", "bench"])?;

    let import = |arguments: &[&OsStr]| {
        let (server, mut command) = (setup.start(&["cache.ssd_size=0"])?, terrace_at(&setup.binary)?);
        let [from, to] = [cassandra.address(), server.address()].map(|address| address.to_string());
        command.current_dir(server.folder()).args(["import", "bench", "--from", &from, "--to", &to]).args(arguments);
        let (start, status) = (Instant::now(), command.stdout(Stdio::null()).status()?);
        let seconds = start.elapsed().as_secs_f64();
        ensure!(status.success(), "{command:?} has failed");
        Table { address: server.address(), ..table }.scan(*rows).map(|()| seconds)
    };
    let data = cassandra.folder().join("data");
    let from_files = import(&["--snapshot".as_ref(), "moving".as_ref(), "--sstables".as_ref(), data.as_ref()])?;
    let over_cql = import(&["--no-verify".as_ref()])?;

    report::heading(&["MB of rows", "From files, s", "Over CQL, s", "Times faster"]);
    let megabytes = f64::from(*rows) * Shape::YCSB.row_len() as f64 / MB as f64;
    print!("{}", report::row_text([megabytes, from_files, over_cql, over_cql / from_files].map(number)));
    Ok(())
}
