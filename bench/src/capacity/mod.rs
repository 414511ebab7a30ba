//! `terrace-bench capacity`: more data and more clients than fit in the server's memory.
//!
//! Every answer is checked. `partition` tests one very wide partition, and `connections` thousands of clients.

mod connections;
mod partition;

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Args;
use terrace_conformance::harness::{Server, terrace_at};
use terrace_conformance::limits;

use crate::load::{Operation, Shape, Table};
use crate::process::Process;
use crate::report::{self, mebibytes, number};
use crate::setup::{self, Setup};

const SHAPE: Shape = Shape::YCSB;
/// One row in this many is read back by its key, besides all of them by a scan.
const SAMPLE: usize = 50;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// A command that runs the server under a memory cap and passes SIGTERM on. Its words are split at spaces
    #[arg(long, value_name = "COMMAND")]
    wrapper: Option<String>,
    /// The values to load. A tenth as much is loaded into another server first, to compare the times
    #[arg(long, default_value = "5GiB", value_name = "SIZE")]
    data: ByteSize,
    /// The values in the wide partition
    #[arg(long, default_value = "2GiB", value_name = "SIZE")]
    partition: ByteSize,
    /// The connections that are open at once
    #[arg(long, default_value_t = 2_000, value_parser = clap::value_parser!(u32).range(10..=9_000))]
    connections: u32,
}

/// A server that is stopped with SIGTERM when dropped, since killing a wrapper would leave it running.
struct TestNode<'a> {
    server: Server,
    arguments: &'a Arguments,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let rows_in = |size: ByteSize| {
        let rows = u32::try_from(size.as_u64() / SHAPE.row_len() as u64).ok().filter(|&rows| rows >= 1000);
        rows.context("--data and --partition must be from 1MB to 4TB")
    };
    let (rows, partition_rows) = (rows_in(arguments.data)?, rows_in(arguments.partition)?);
    report::heading(&["Step", "Seconds", "Peak resident since the server's start"]);
    TestNode::start(arguments)?.load(rows / 10)?;

    let mut node = TestNode::start(arguments)?;
    let table = node.load(rows)?;
    node.step("Read every row back by a paged scan", || table.scan(rows))?;
    let sample = (0..rows).step_by(SAMPLE).map(Operation::Read);
    node.step(&format!("Read every {SAMPLE}th row by its key"), || table.run("reading", sample).map(drop))?;
    connections::run(&node, rows)?;
    let mut slowest = (Duration::ZERO, String::new());
    limits::try_each(table.address, |name, time| slowest = slowest.clone().max((time, name.to_lowercase())))?;
    node.row(&format!("Refuse input past each limit: the slowest, {}", slowest.1), slowest.0)?;
    node.restart()?;
    table.run("reading", [0, rows - 1].map(Operation::Read).into_iter())?;
    drop(node);

    partition::run(&TestNode::start(arguments)?, partition_rows)
}

impl<'a> TestNode<'a> {
    fn start(arguments: &'a Arguments) -> Result<Self> {
        let mut command = terrace_at(&arguments.setup.binary)?;
        if let Some((program, words)) =
            arguments.wrapper.iter().flat_map(|it| it.split_whitespace()).collect::<Vec<_>>().split_first()
        {
            let binary = command.get_program().to_owned();
            command = Command::new(program);
            command.args(words).arg(binary);
        }
        Ok(Self { server: arguments.setup.launch(command, &[])?, arguments })
    }

    fn load(&self, rows: u32) -> Result<Table> {
        let table = Table { address: self.server.address(), shape: SHAPE, in_flight: 64, tolerates_timeouts: false };
        table.create()?;
        self.step(&format!("Load {}", size_of_rows(rows)), || table.load(rows))?;
        Ok(table)
    }

    fn restart(&mut self) -> Result<()> {
        setup::stop(&mut self.server)?;
        let start = Instant::now();
        self.server.restart()?;
        self.row("Start again after a clean stop", start.elapsed())
    }

    /// Times `work`, and prints its row.
    fn step(&self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let start = Instant::now();
        work().with_context(|| format!("{name}; the server's log:\n{}", self.server.log()))?;
        self.row(name, start.elapsed())
    }

    fn row(&self, name: &str, time: Duration) -> Result<()> {
        report::row(&[&name, &number(time.as_secs_f64()), &mebibytes(self.process()?.peak_resident()?)]);
        Ok(())
    }

    /// The process that runs the binary in the server's folder. A wrapper may be its parent.
    fn process(&self) -> Result<Process> {
        let wanted =
            [("exe", self.arguments.setup.binary.canonicalize()?), ("cwd", self.server.folder().canonicalize()?)];
        let is_ours = |entry: &fs::DirEntry| {
            wanted.iter().all(|(link, path)| entry.path().join(link).read_link().is_ok_and(|found| found == *path))
        };
        let id =
            fs::read_dir("/proc")?.flatten().filter(is_ours).find_map(|entry| entry.file_name().to_str()?.parse().ok());
        id.map(Process::with_id).context("the server has ended")
    }
}

impl Drop for TestNode<'_> {
    fn drop(&mut self) {
        // This fails only if the server has exited or ignores SIGTERM. Dropping `server` then kills it.
        let _ = self.server.stop();
    }
}

fn size_of_rows(rows: u32) -> String {
    format!("{} rows, {}", number(rows.into()), mebibytes(u64::from(rows) * SHAPE.row_len() as u64))
}
