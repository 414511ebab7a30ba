//! `terrace import --sstables`: loads Cassandra's files.
//!
//! It works in `round`s, and with `--follow` in more than one. Each starts with the `discovery` of files that the `state` does
//! not have as loaded. Their `tables` are created, perhaps from a `script`, all files are checked, and only then does the `transfer` of
//! each table merge them and send the result to the `server`. The work is shared out by `parallel`.

mod discovery;
mod parallel;
mod round;
mod script;
mod server;
mod state;
mod tables;
mod transfer;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::selection::Selection;
use super::{print_list, roles};
use crate::text_table::TextTable;
use discovery::Discovery;
use round::{Loaded, Round};
use state::State;
use tables::Tables;

const POLL: Duration = Duration::from_millis(250);

#[derive(Args)]
#[command(next_help_heading = "From files")]
#[group(skip)]
pub struct Arguments {
    /// Folders with SSTables of Cassandra, at any depth. The schema is that of --from, or else the schema.cql beside them
    #[arg(long, value_name = "DIR", num_args = 1..)]
    pub sstables: Vec<PathBuf>,
    /// In a data directory, take only this snapshot and the incremental backups
    #[arg(long, value_name = "TAG", requires = "sstables")]
    snapshot: Option<String>,
    /// Go on loading the files that appear. After Ctrl-C or SIGTERM, load the last ones and end
    #[arg(long, requires = "sstables")]
    follow: bool,
}

/// Fails unless every file has been loaded.
pub fn run(
    arguments: &super::Arguments,
    selection: &Selection,
    source: Option<&Endpoint>,
    destination: &Endpoint,
) -> Result<()> {
    let Arguments { sstables, snapshot, follow } = &arguments.files;
    // A table's files are all open at once. If this fails, opening one says why.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let mut discovery = Discovery::new(sstables, snapshot.as_deref(), selection, *follow)?;
    let (mut tables, state) = (Tables::open(source, destination, selection)?, State::open(&arguments.state)?);
    let round = Round { destination, state: &state, jobs: arguments.jobs.into() };

    let found = discovery.find()?;
    ensure!(*follow || found.values().any(|it| !it.files.is_empty()), "--sstables has no SSTable of a table to import");
    let loaded = round.run(tables.prepare(found, &state)?)?;
    if let Some(source) = source.filter(|_| arguments.carries_roles()) {
        tables.left_out.extend(roles::copy(&mut Connection::open(source)?, &mut Connection::open(destination)?)?);
    }
    let mut output = TextTable::new(&["table", "files", "size", "rows"], &[1, 2, 3]);
    loaded.iter().for_each(|it| output.row([&it.name, &it.files, &ByteSize(it.bytes), &it.rows]));
    write!(stdout(), "{output}")?;
    tables.report()?;

    if *follow {
        follow_backups(&mut discovery, &mut tables, &round)?;
    } else {
        state.remove()?;
    }
    ensure!(!tables.has_lost_some, "the import is not complete: some tables cannot be carried over");
    Ok(())
}

fn follow_backups(discovery: &mut Discovery<'_>, tables: &mut Tables<'_>, round: &Round<'_>) -> Result<()> {
    let (is_stopped, mut has_said_so) = (on_signal()?, false);
    loop {
        let (is_last, started, found) = (is_stopped.load(Relaxed), Instant::now(), discovery.find()?);
        let batches = tables.prepare(found, round.state)?;
        if !batches.is_empty() {
            let files = || batches.iter().flat_map(|batch| &batch.new);
            let size = ByteSize(files().map(|file| file.size).sum());
            writeln!(stdout(), "behind by {} files, {size}", files().count())?;
            let loaded = round.run(batches)?;
            writeln!(
                stdout(),
                "loaded {} rows in {:.1?}{}",
                loaded.iter().map(|it| it.rows).sum::<u64>(),
                started.elapsed(),
                age(&loaded)
            )?;
            tables.report()?;
            has_said_so = false;
            if !is_last || discovery.is_waiting() {
                continue;
            }
        }
        if !discovery.is_waiting() {
            if !std::mem::replace(&mut has_said_so, true) {
                writeln!(stdout(), "up to date with the files")?;
            }
            if is_last {
                return Ok(());
            }
        }
        thread::sleep(POLL);
    }
}

fn age(loaded: &[Loaded]) -> String {
    let newest = loaded.iter().filter_map(|it| it.newest).max();
    let seconds = newest.map(|newest| jiff::Timestamp::now().as_microsecond().saturating_sub(newest) as f64 / 1e6);
    seconds.map(|seconds| format!("; the newest write is {seconds:.1} s old")).unwrap_or_default()
}

/// Is set by the first SIGINT or SIGTERM. The second ends the process.
fn on_signal() -> Result<Arc<AtomicBool>> {
    let (runtime, is_stopped) =
        (tokio::runtime::Builder::new_current_thread().enable_io().build()?, Arc::<AtomicBool>::default());
    let signals = runtime.block_on(async { [SignalKind::interrupt(), SignalKind::terminate()].map(signal) });
    let ([interrupt, terminate], shared) = (signals, is_stopped.clone());
    let (mut interrupt, mut terminate) = (interrupt?, terminate?);
    thread::spawn(move || {
        loop {
            runtime.block_on(async {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            });
            if shared.swap(true, Relaxed) {
                std::process::exit(1);
            }
        }
    });
    Ok(is_stopped)
}

impl Tables<'_> {
    /// Prints what has been left out since the last call.
    fn report(&mut self) -> Result<()> {
        print_list("Not carried over", &std::mem::take(&mut self.left_out))
    }
}
