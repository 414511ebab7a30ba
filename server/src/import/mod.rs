//! `terrace import`: moves keyspaces from Cassandra to a running Terrace.
//!
//! - `files` loads Cassandra's SSTables, and `over_cql` copies the rows of a live cluster. `check` only reads its schema.
//! - `schema` creates the `selection` of keyspaces and tables from the `definitions` that Cassandra gives. `roles` does the
//!   same for roles and permissions.
//! - A `connection` to an `endpoint`, perhaps over TLS, sends a `request` and gets a `page` back.

mod check;
mod connection;
mod definitions;
mod endpoint;
mod files;
mod over_cql;
mod page;
mod quoting;
mod request;
mod roles;
mod schema;
mod selection;
mod state_file;

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use crate::text_table::printable;
use endpoint::{Destination, Source};
use selection::Selection;

/// What to import, from where and to where.
#[derive(Args)]
pub struct Arguments {
    /// The keyspaces or tables to import [default: all but the system's, and the roles]
    #[arg(value_name = "KEYSPACE[.TABLE]")]
    names: Vec<String>,
    /// Import the roles and their permissions although names are given
    #[arg(long, requires = "from")]
    roles: bool,
    /// Only say what will not work in Terrace, or will behave otherwise
    #[arg(long, requires = "from", conflicts_with_all = ["sstables", "verify_only", "delete"])]
    check: bool,
    /// Only create the schema and the roles
    #[arg(long, requires = "from", conflicts_with_all = ["sstables", "verify_only", "delete", "check"])]
    schema_only: bool,
    /// How many ranges of tokens are imported at once
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Where progress is kept, so that the same command resumes. It is removed at the end
    #[arg(long, value_name = "FILE", default_value = "terrace-import.json")]
    state: PathBuf,
    #[command(flatten)]
    files: files::Arguments,
    #[command(flatten)]
    over_cql: over_cql::Arguments,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    destination: Destination,
}

/// Fails unless all that was asked for has been imported.
pub fn run(arguments: &Arguments) -> Result<()> {
    let (source, selection) =
        (arguments.source.endpoint(arguments.over_cql.consistency)?, Selection::new(&arguments.names));
    if let Some(source) = source.as_ref().filter(|_| arguments.check) {
        return check::run(source, &selection);
    }
    let destination = arguments.destination.endpoint()?;
    ensure!(
        !source.as_ref().is_some_and(|source| source.overlaps(&destination)),
        "--from and --to are the same node; --to is Terrace, by default at 127.0.0.1:9042"
    );
    match &source {
        Some(source) if arguments.files.sstables.is_empty() => {
            over_cql::run(arguments, &selection, source, &destination)
        }
        source => files::run(arguments, &selection, source.as_ref(), &destination),
    }
}

impl Arguments {
    fn carries_roles(&self) -> bool {
        self.roles || self.names.is_empty()
    }
}

/// Prints a list, unless it is empty.
fn print_list(heading: &str, lines: &[String]) -> Result<()> {
    let mut out = stdout().lock();
    if !lines.is_empty() {
        writeln!(out, "\n{heading}:")?;
    }
    Ok(lines.iter().try_for_each(|line| writeln!(out, "- {}", printable(line)))?)
}
