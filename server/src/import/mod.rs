//! `terrace import`: copies keyspaces from a live Cassandra to a running Terrace, over CQL on both sides.
//!
//! - `schema` creates the keyspaces, and gives a `table_spec` with each table's fields and statements.
//! - Each table is cut into token ranges. The `workers` `copy` every range, and then `verify` it. The `journal` records
//!   their progress.
//! - A `scan` reads a range as `row`s.
//! - A `connection` to an `endpoint`, perhaps over `tls`, sends a `request` and gets a `page` back.

mod connection;
mod copy;
mod endpoint;
mod journal;
mod page;
mod request;
mod row;
mod scan;
mod schema;
mod table_spec;
mod tls;
mod verify;
mod workers;

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use crate::text_table::TextTable;
use connection::Connection;
use endpoint::{Destination, Source};
use journal::{Journal, Stage};
use request::Consistency;
use workers::Workers;

/// What to copy, from where and to where.
#[derive(Args)]
pub struct Arguments {
    /// The keyspaces to copy [default: all but the system's]
    #[arg(value_name = "KEYSPACE")]
    keyspaces: Vec<String>,
    /// How many replicas of Cassandra each read asks
    #[arg(long, value_enum, ignore_case = true, default_value_t = Consistency::LocalQuorum)]
    consistency: Consistency,
    /// How many ranges of tokens are copied at once
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Where progress is kept, so that the same command resumes. It is removed at the end
    #[arg(long, value_name = "FILE", default_value = "terrace-import.json")]
    state: PathBuf,
    /// Do not compare the two sides afterwards
    #[arg(long)]
    no_verify: bool,
    /// Only compare the two sides, and write nothing
    #[arg(long, conflicts_with = "no_verify")]
    verify_only: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    destination: Destination,
}

/// Fails unless every table has been copied and, if that was asked, found equal.
pub fn run(arguments: &Arguments) -> Result<()> {
    let source = arguments.source.endpoint(arguments.consistency)?;
    let destination = arguments.destination.endpoint()?;
    ensure!(
        !source.overlaps(&destination),
        "--from and --to are the same node; --to is Terrace, by default at 127.0.0.1:9042"
    );
    let (mut from, mut to) = (Connection::open(&source)?, Connection::open(&destination)?);
    let mut plan = schema::copy(&mut from, &mut to, &arguments.keyspaces, !arguments.verify_only)?;
    drop((from, to));

    let (first, state) = match arguments.verify_only {
        true => (Stage::Check, None),
        false => (Stage::Copy, Some(arguments.state.as_path())),
    };
    let journal = Journal::open(state, &plan.cluster, &plan.tables, first)?;
    let jobs = arguments.jobs.into();
    let workers = Workers { source: &source, destination: &destination, tables: &plan.tables, journal: &journal, jobs };
    let mut faults = workers.run_stage(Stage::Copy)?;
    if !arguments.no_verify {
        faults.extend(workers.run_stage(Stage::Check)?);
    }

    let mut output = TextTable::new(&["table", "rows", "outcome"], &[1]);
    for (index, table) in plan.tables.iter().enumerate() {
        let fault = faults.iter().find(|(table, _)| *table == index).map(|(_, fault)| fault.as_str());
        let success = if arguments.no_verify { "copied" } else { "equal on both sides" };
        output.row([&table.name, &journal.rows(index), &fault.unwrap_or(success)]);
    }
    let mut out = stdout().lock();
    write!(out, "{output}")?;
    plan.left_out.extend(plan.lost_tables.iter().cloned());
    if !plan.left_out.is_empty() {
        writeln!(out, "\nNot carried over:")?;
        plan.left_out.iter().try_for_each(|line| writeln!(out, "- {}", crate::text_table::printable(line)))?;
    }

    ensure!(faults.is_empty(), "the import is not complete; the same command goes on with what is missing or differs");
    journal.remove()?;
    ensure!(plan.lost_tables.is_empty(), "the import is not complete: some tables cannot be carried over");
    Ok(())
}
