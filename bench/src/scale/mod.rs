//! `terrace-bench scale`: how the costs of a node grow with data that is far larger than its memory.
//!
//! For each size, a new server runs under a memory cap that counts the page cache. Its data directory is on a loop
//! device, whose own counters give the reads and writes. Its commit log, synced every ten seconds, and its SSD tier are
//! elsewhere. A row has 200 bytes: a key and three text columns.
//!
//! 1. The rows are loaded in random token order, in unlogged batches of 50 with 32 in flight, and flushed. The server
//!    then *settles*: it is left until it has been idle for 3 s. Write amplification and peak disk cover all of that.
//! 2. The server is stopped, its files are dropped from the page cache, and it is started on the throttled device. The
//!    time is until it has answered a read. It settles again, unthrottled.
//! 3. Random absent keys are read, and then random rows, each with the data dropped from the page cache first.
//! 4. Some rows are written again, so that there is a log to replay. The server is killed, and started as in step 2.
//! 5. The table is compacted fully. A size above `--compact-up-to` takes the bytes a row of a smaller size instead.
//!
//! Cassandra goes through the same steps, under each of its caps in turn until it gets to the end. `node` runs either
//! server, and `trial` has the steps.

mod node;
mod trial;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use clap::Args;
use node::Node;
use trial::{Figures, Trial};

use crate::device::Device;
use crate::load::Shape;
use crate::options;
use crate::report::{self, number};
use crate::setup::Setup;

/// The sizes, and the limits on the servers.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The bytes of rows to load, each size into a new server
    #[arg(long, value_delimiter = ',', default_value = "2GB", value_name = "SIZE")]
    size: Vec<ByteSize>,
    /// Terrace's memory, the page cache included
    #[arg(long, default_value = "512MiB", value_name = "SIZE")]
    memory: ByteSize,
    /// Reads a second that the device allows during starts and cold reads
    #[arg(long, default_value_t = 1_000, value_parser = options::count())]
    iops: u32,
    /// Cold reads of each kind
    #[arg(long, default_value_t = 5_000, value_parser = options::count())]
    reads: u32,
    /// The largest size to compact fully. Larger sizes use the bytes a row of the last that was
    #[arg(long, default_value = "2GB", value_name = "SIZE")]
    compact_up_to: ByteSize,
    /// The most that a load, a wait until the server is idle, or Terrace's full compaction may take
    #[arg(long, default_value_t = 3_600, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    step_seconds: u32,
    /// Measure Cassandra too
    #[arg(long)]
    cassandra: bool,
    /// The caps to try for Cassandra, until it completes a run. Half of a cap is its heap
    #[arg(long, value_delimiter = ',', default_value = "512MiB,768MiB,1GiB,1536MiB,2GiB,3GiB", value_name = "SIZE")]
    cassandra_memory: Vec<ByteSize>,
    /// The folder of Cassandra's jars, which Maven fills if it is missing [default: ~/.cache/cassandra-VERSION]
    #[arg(long, value_name = "FOLDER")]
    jars: Option<PathBuf>,
}

/// A heading, and the figures under it.
type Column = (String, Figures);

/// Prints a table with a column for each size and server. After a failure, it has the figures measured until then.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut columns = Vec::new();
    let result = measure(arguments, &mut columns);
    if let Some((_, first)) = columns.first() {
        let headings = columns.iter().map(|(heading, _)| heading.as_str());
        report::heading(&std::iter::once("Figure").chain(headings).collect::<Vec<_>>());
        for &(name, _) in first {
            let cells = columns.iter().map(|(_, figures)| find(figures, name).map(show).unwrap_or_default());
            print!("{}", report::row_text(std::iter::once(name.to_owned()).chain(cells)));
        }
    }
    result
}

fn measure(arguments: &Arguments, columns: &mut Vec<Column>) -> Result<()> {
    let mut sizes = arguments.size.clone();
    sizes.sort();
    let scratch = &arguments.setup.scratch;
    let (mut terrace_row_size, mut cassandra_row_size) = (None, None);
    let mut caps = &arguments.cassandra_memory[..];
    for size in sizes {
        let rows = Shape::SMALL.rows_in(size).context("--size must be from 200KB to 400GB")?;
        // Cassandra's rows are not compressed much, and a full compaction needs room for a second copy.
        let device = || Device::create(scratch, size.as_u64() * 3 + ByteSize::gib(1).as_u64());
        let trial = |cap| Trial::new(arguments, rows, cap, size <= arguments.compact_up_to);
        let label = size.display().si();

        let mut terrace = trial(arguments.memory);
        let result = terrace.run(Node::terrace(&arguments.setup, device()?, arguments.memory)?, &mut terrace_row_size);
        columns.push((format!("Terrace, {label}"), terrace.figures.clone()));
        result?;

        if !arguments.cassandra {
            continue;
        }
        loop {
            let [cap, larger @ ..] = caps else { bail!("Cassandra completed {label} under none of its caps") };
            let mut cassandra = trial(*cap);
            let node = Node::cassandra(arguments.jars.clone(), scratch, device()?, *cap);
            if let Err(error) = node.and_then(|node| cassandra.run(node, &mut cassandra_row_size)) {
                eprintln!("Cassandra failed at {label} under {cap}: {error:#}");
                caps = larger;
                continue;
            }
            let ratios = ratios(&terrace.figures, &cassandra.figures);
            columns
                .extend([(format!("Cassandra, {label}"), cassandra.figures), ("Terrace ÷ Cassandra".into(), ratios)]);
            break;
        }
    }
    Ok(())
}

fn ratios(figures: &Figures, others: &Figures) -> Figures {
    let ratio = |&(name, value)| Some((name, value / find(others, name).filter(|&other| other > 0.0)?));
    figures.iter().filter_map(ratio).collect()
}

fn find(figures: &Figures, name: &str) -> Option<f64> {
    figures.iter().find(|figure| figure.0 == name).map(|figure| figure.1)
}

/// Small counts have no decimals, and small fractions have three.
fn show(value: f64) -> String {
    match value {
        ..100.0 if value.fract() == 0.0 => value.to_string(),
        ..1.0 => format!("{value:.3}"),
        _ => number(value),
    }
}
