//! A trial: one server is started, loaded, warmed and measured.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Arguments;
use super::node::Node;
use super::results::{Entry, Part, ServerKind, Start};
use crate::client;
use crate::load::{Pace, Table, Target, Workload};
use crate::measurement::Measurement;
use crate::report::number;
use crate::ycsb::{Schedule, TimedClient};

/// How long a server is left alone before its idle memory is read.
const IDLE: Duration = Duration::from_secs(1);
/// A round of warming counts as a rise if it is this much faster than all before it.
const RISE: f64 = 1.03;
/// Warming ends after this many rounds in a row without a rise.
const LEVEL_ROUNDS: u32 = 2;

/// Starts Terrace with no data, and measures how soon it serves and its resident memory when idle.
pub fn idle(arguments: &Arguments) -> Result<Start> {
    let start = Instant::now();
    let node = Node::start(&arguments.setup, &arguments.launcher, arguments.cores, ServerKind::Terrace, false)?;
    client::connect(node.address())?.run("SELECT release_version FROM system.local")?;
    let seconds = start.elapsed().as_secs_f64();
    sleep(IDLE);
    Ok(Start { seconds, memory: node.process().resident()? })
}

/// A server that is loaded.
pub struct Trial<'a> {
    arguments: &'a Arguments,
    pub server: ServerKind,
    node: Node,
    target: Target,
    /// Whether the table of YCSB's rows uses the row cache.
    pub uses_row_cache: bool,
    /// The runs of the workload at hand.
    pub runs: Vec<Measurement>,
}

impl<'a> Trial<'a> {
    /// Starts the server, loads YCSB's rows, gives the JIT compiler work, compacts, and reads every row. Returns the
    /// bytes on disk too.
    pub fn begin(arguments: &'a Arguments, server: ServerKind, synced: bool) -> Result<(Self, u64)> {
        eprintln!("{}: starting and loading", server.name());
        let node = Node::start(&arguments.setup, &arguments.launcher, arguments.cores, server, synced)?;
        let target = Target { address: node.address(), rows: arguments.rows, core: arguments.cores.server };
        let uses_row_cache = server == ServerKind::Terrace;
        let trial = Self { arguments, server, node, target, uses_row_cache, runs: Vec::new() };
        target.load(&[Workload::A])?;
        if server != ServerKind::Terrace {
            trial.measure(Workload::A, arguments.jit_seconds, None)?;
        }
        trial.node.compact()?;
        trial.read_all()?;
        let disk_bytes = trial.node.disk_bytes()?;
        Ok((trial, disk_bytes))
    }

    /// Gets ready for a workload, and warms it. Cassandra tries it with its row cache too where that may help, and keeps
    /// the faster way.
    pub fn prepare(&mut self, workload: Workload) -> Result<()> {
        if !workload.uses_rows() {
            self.target.load(&[workload])?;
            return self.warm(workload).map(drop);
        }
        let is_terrace = self.server == ServerKind::Terrace;
        self.use_row_cache(is_terrace && workload != Workload::Uncached)?;
        let rate = self.warm(workload)?;
        if !is_terrace && matches!(workload, Workload::C | Workload::B | Workload::D) {
            self.use_row_cache(true)?;
            let helps = self.warm(workload)? > rate;
            self.use_row_cache(helps)?;
        }
        Ok(())
    }

    fn use_row_cache(&mut self, is_used: bool) -> Result<()> {
        if std::mem::replace(&mut self.uses_row_cache, is_used) == is_used {
            return Ok(());
        }
        self.target.use_row_cache(is_used)?;
        if is_used { self.read_all() } else { Ok(()) }
    }

    fn read_all(&self) -> Result<()> {
        self.target.table().run("reading every row", Table::reads_in_token_order(self.arguments.rows))?;
        self.node.process().settle()
    }

    /// Runs rounds of a workload until its rate stops rising, and returns the best. The server rests after each until it
    /// is idle: on one busy core, a JIT compiler gets no time.
    fn warm(&self, workload: Workload) -> Result<f64> {
        let (mut best, mut level, mut rates) = (0.0, 0, Vec::new());
        while level < LEVEL_ROUNDS && rates.len() < self.arguments.warm_rounds as usize {
            let rate = self.measure(workload, self.arguments.warm_seconds, None)?.throughput;
            (level, best) = (if rate > RISE * best { 0 } else { level + 1 }, rate.max(best));
            rates.push(number(rate));
        }
        let cache = if self.uses_row_cache && workload.uses_rows() { " with the row cache" } else { "" };
        eprintln!("{}: warming {workload}{cache}: {}", self.server.name(), rates.join(" / "));
        Ok(best)
    }

    /// Runs a workload once, and waits until the server is idle.
    pub fn measure(&self, workload: Workload, seconds: u32, rate: Option<u32>) -> Result<Measurement> {
        let pace = Pace { rate, ..Pace::unlimited(self.arguments.in_flight, true).lasting(seconds) };
        Measurement::measure(self.target, Some(&self.node.process()), workload, pace)
            .with_context(|| format!("workload {workload}"))
    }

    /// Runs stock YCSB from its folder on a table of its own, and gives each result to `save`.
    pub fn stock_ycsb(&self, folder: &Path, mut save: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        let (arguments, server) = (self.arguments, self.server);
        eprintln!("{}: stock YCSB's load", server.name());
        let logs = arguments.out.join(format!("ycsb-{server:?}").to_lowercase());
        let (seconds, process) = (arguments.ycsb_seconds, self.node.process());
        let warm_up_runs = arguments.ycsb_warm_seconds.div_ceil(seconds);
        let schedule = Schedule { seconds, warm_up_runs, runs: arguments.ycsb_runs };
        let mut ycsb = TimedClient::load(folder, &logs, self.node.address(), arguments.rows, schedule)?;
        for &workload in &arguments.ycsb_workloads {
            process.settle()?;
            let (outcome, workload) = (ycsb.run(workload, &process)?, format!("{workload:?}").to_lowercase());
            let entry = |part, seconds, runs| {
                let uses_row_cache = server == ServerKind::Terrace;
                Entry { part, workload: workload.clone(), server, uses_row_cache, seconds, runs }
            };
            save(entry(Part::YcsbWarmUp, warm_up_runs * seconds, vec![outcome.warm_up]))?;
            save(entry(Part::Ycsb, seconds, outcome.runs))?;
        }
        process.settle()
    }
}
