//! Copies rows over CQL on both sides, for a source whose files cannot be had.
//!
//! - The `plan` has a `table_spec` with each table's fields and statements.
//! - Each table is cut into token ranges. The `workers` `copy` every range, and then `verify` it. The `journal` records their
//!   progress. Where Terrace has rows already, the `removals` take away what Cassandra no longer has.
//! - A `scan` reads a range as `row`s.

mod copy;
mod journal;
mod plan;
mod removals;
mod row;
mod scan;
mod table_spec;
mod verify;
mod workers;

use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use clap::Args;

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::request::Consistency;
use super::schema::Survey;
use super::selection::Selection;
use super::{print_list, roles};
use crate::text_table::TextTable;
use journal::{Journal, Stage};
use plan::Plan;
pub use plan::limits_of;
use workers::Workers;

#[derive(Args)]
#[command(next_help_heading = "Over CQL")]
#[group(id = "over_cql", conflicts_with = "sstables")]
pub struct Arguments {
    /// How many replicas of Cassandra each read asks
    #[arg(long, value_enum, ignore_case = true, default_value_t = Consistency::LocalQuorum)]
    pub consistency: Consistency,
    /// Remove the rows that only Terrace has
    #[arg(long, conflicts_with = "verify_only")]
    delete: bool,
    /// Do not compare the two sides afterwards
    #[arg(long)]
    no_verify: bool,
    /// Only compare the two sides, and write nothing
    #[arg(long, conflicts_with = "no_verify")]
    verify_only: bool,
}

/// Fails unless every table has been copied and, if that was asked, found equal.
pub fn run(
    arguments: &super::Arguments,
    selection: &Selection,
    source: &Endpoint,
    destination: &Endpoint,
) -> Result<()> {
    let Arguments { delete, no_verify, verify_only, .. } = arguments.over_cql;
    let (mut from, mut to) = (Connection::open(source)?, Connection::open(destination)?);
    let (survey, mut plan) = (Survey::take(&mut from, selection)?, Plan::default());
    for keyspace in &survey.keyspaces {
        if !verify_only {
            plan.left_out
                .extend(survey.create(&mut from, keyspace, &mut |_, statement| Ok(to.attempt(statement)?.err()))?);
        }
        if !arguments.schema_only {
            plan.add_tables(&mut from, &mut to, &survey, keyspace)?;
        }
    }
    if arguments.carries_roles() && !verify_only {
        plan.left_out.extend(roles::copy(&mut from, &mut to)?);
    }
    drop((from, to));
    if arguments.schema_only {
        return print_list("Not carried over", &plan.left_out);
    }

    let (first, state) =
        if verify_only { (Stage::Check, None) } else { (Stage::Copy, Some(arguments.state.as_path())) };
    let journal = Journal::open(state, &survey.cluster, &plan.tables, first)?;
    let (tables, jobs) = (&plan.tables[..], arguments.jobs.into());
    let workers = Workers { source, destination, tables, journal: &journal, jobs, deletes: delete };
    let mut faults = workers.run_stage(Stage::Copy)?;
    if !no_verify {
        faults.extend(workers.run_stage(Stage::Check)?);
    }

    let mut output = TextTable::new(&["table", "rows", "outcome"], &[1]);
    for (index, table) in tables.iter().enumerate() {
        let fault = faults.iter().find(|(table, _)| *table == index).map(|(_, fault)| fault.as_str());
        let success = if no_verify { "copied" } else { "equal on both sides" };
        output.row([&table.name, &journal.rows(index), &fault.unwrap_or(success)]);
    }
    write!(stdout(), "{output}")?;
    print_list("Not carried over", &[&plan.left_out[..], &plan.lost_tables].concat())?;

    ensure!(faults.is_empty(), "the import is not complete; the same command goes on with what is missing or differs");
    journal.remove()?;
    ensure!(plan.lost_tables.is_empty(), "the import is not complete: some tables cannot be carried over");
    Ok(())
}
