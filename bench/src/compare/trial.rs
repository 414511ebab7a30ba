//! A trial: one server is started, loaded, warmed and measured.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Arguments;
use super::node::Node;
use super::results::{Entry, Part, Results, ServerKind, Start, THROUGHPUT};
use crate::client;
use crate::load::{Pace, Table, Target, Workload};
use crate::measurement::Measurement;
use crate::report::number;
use crate::ycsb::{Schedule, TimedClient};

/// How long a server is left alone before its idle memory is read.
const IDLE: Duration = Duration::from_secs(1);
/// A server has settled when it uses under a tenth of its core for this long.
const QUIET: Duration = Duration::from_millis(300);
const MAX_SETTLING: Duration = Duration::from_secs(20);

/// Starts Terrace with no data, and measures how soon it serves and its resident memory when idle.
pub fn idle(arguments: &Arguments) -> Result<Start> {
    let start = Instant::now();
    let node = Node::start(arguments, ServerKind::Terrace, false)?;
    client::connect(node.address())?.run("SELECT release_version FROM system.local")?;
    let seconds = start.elapsed().as_secs_f64();
    sleep(IDLE);
    Ok(Start { seconds, memory: node.process().resident()? })
}

/// A server that is loaded and warm.
pub struct Trial<'a> {
    arguments: &'a Arguments,
    results: &'a mut Results,
    server: ServerKind,
    node: Node,
    target: Target,
}

impl<'a> Trial<'a> {
    /// Starts the server, loads YCSB's rows, warms the JIT, compacts, and reads every row.
    pub fn begin(arguments: &'a Arguments, results: &'a mut Results, server: ServerKind, synced: bool) -> Result<Self> {
        eprintln!("{}: starting, loading and warming", server.name());
        let node = Node::start(arguments, server, synced)?;
        let target = Target { address: node.address(), rows: arguments.rows, core: arguments.cores.server };
        let trial = Self { arguments, results, server, node, target };
        target.load(&[Workload::A])?;
        if server != ServerKind::Terrace {
            trial.measure(Workload::A, arguments.jit_seconds, None)?;
        }
        trial.node.compact()?;
        target.table().run("reading every row", Table::reads_in_token_order(arguments.rows))?;
        trial.settle()?;
        trial.results.disk.insert(server, trial.node.disk_bytes()?);
        Ok(trial)
    }

    /// Runs the parts in which logs are synced periodically.
    pub fn periodic(&mut self) -> Result<()> {
        let arguments = self.arguments;
        for &workload in &arguments.workloads {
            let pipelined = arguments.has(Part::Pipelined) && (workload != Workload::Limit || self.is_terrace());
            let latency = arguments.has(Part::Latency) && arguments.latency_workloads.contains(&workload);
            if !(pipelined || latency) {
                continue;
            }
            if !workload.uses_rows() {
                self.target.load(&[workload])?;
            }
            self.warm(workload)?;
            if pipelined {
                self.record(Part::Pipelined, workload, None)?;
            }
            if latency {
                self.latency(workload)?;
            }
        }
        if arguments.has(Part::Ycsb) { self.stock_ycsb() } else { Ok(()) }
    }

    /// Runs the part in which every write is synced.
    pub fn synced(&mut self) -> Result<()> {
        self.warm(Workload::A)?;
        self.record(Part::Synced, Workload::A, None)
    }

    fn is_terrace(&self) -> bool {
        self.server == ServerKind::Terrace
    }

    /// Cassandra runs at half of its own top rate, and Terrace at half of the higher of Cassandra's two. On C,
    /// the responder then shows how much of the latency is the machine's.
    fn latency(&mut self, workload: Workload) -> Result<()> {
        let name = workload.to_string();
        let top = if self.is_terrace() {
            self.results.pair(Part::Pipelined, &name, THROUGHPUT).cassandra
        } else {
            self.results.median(Part::Pipelined, &name, self.server).map(|measurement| measurement.throughput)
        };
        let Some(top) = top else {
            eprintln!("leaving out latency on workload {name}: Cassandra's pipelined part must set its rate first");
            return Ok(());
        };
        self.settle()?;
        let rate = Some((top / 2.0).ceil() as u32);
        self.record(Part::Latency, workload, rate)?;
        if self.is_terrace() && workload == Workload::C {
            self.record(Part::Latency, Workload::Limit, rate)?;
        }
        Ok(())
    }

    fn stock_ycsb(&mut self) -> Result<()> {
        let arguments = self.arguments;
        let Some(folder) = &arguments.ycsb else { return Ok(()) };
        eprintln!("{}: stock YCSB's load", self.server.name());
        let logs = arguments.out.join(format!("ycsb-{:?}", self.server).to_lowercase());
        let (seconds, process) = (arguments.ycsb_seconds, self.node.process());
        let warm_up_runs = arguments.ycsb_warm_seconds.div_ceil(seconds);
        let schedule = Schedule { seconds, warm_up_runs, runs: arguments.ycsb_runs };
        let mut ycsb = TimedClient::load(folder, &logs, self.node.address(), arguments.rows, schedule)?;
        for &workload in &arguments.ycsb_workloads {
            self.settle()?;
            let (outcome, server) = (ycsb.run(workload, &process)?, self.server);
            let workload = format!("{workload:?}").to_lowercase();
            let entry = |part, seconds, runs| Entry { part, workload: workload.clone(), server, seconds, runs };
            self.save(entry(Part::YcsbWarmUp, warm_up_runs * seconds, vec![outcome.warm_up]))?;
            self.save(entry(Part::Ycsb, seconds, outcome.runs))?;
        }
        Ok(())
    }

    fn warm(&self, workload: Workload) -> Result<()> {
        self.settle()?;
        self.measure(workload, self.arguments.warm_seconds, None).map(drop)
    }

    fn record(&mut self, part: Part, workload: Workload, rate: Option<u32>) -> Result<()> {
        let seconds = self.arguments.seconds;
        let runs = (0..self.arguments.runs).map(|_| self.measure(workload, seconds, rate)).collect::<Result<_>>()?;
        self.save(Entry { part, workload: workload.to_string(), server: self.server, seconds, runs })
    }

    fn measure(&self, workload: Workload, seconds: u32, rate: Option<u32>) -> Result<Measurement> {
        let pace = Pace { rate, ..Pace::unlimited(self.arguments.in_flight, true).lasting(seconds) };
        Measurement::measure(self.target, Some(&self.node.process()), workload, pace)
            .with_context(|| format!("workload {workload}"))
    }

    fn save(&mut self, entry: Entry) -> Result<()> {
        let runs: Vec<_> = entry.runs.iter().map(|run| number(run.throughput)).collect();
        eprintln!("{}: {:?} {}: {} a second", self.server.name(), entry.part, entry.workload, runs.join(" / "));
        self.results.put(entry);
        self.results.write(&self.arguments.out)
    }

    /// Waits for the background work of an earlier workload to end, so that the next is not charged with it.
    fn settle(&self) -> Result<()> {
        let (start, process) = (Instant::now(), self.node.process());
        while start.elapsed() < MAX_SETTLING {
            let before = process.cpu()?;
            sleep(QUIET);
            if process.cpu()? - before < QUIET / 10 {
                break;
            }
        }
        Ok(())
    }
}
