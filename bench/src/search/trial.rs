//! One server under a benchmark of searches: loads it, times its queries, and collects the figures.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use terrace_conformance::client::Prepared;

use crate::cassandra::Launcher;
use crate::client::{self, Answer, RequestBuffer, RequestSource};
use crate::compare::{Node, ServerKind};
use crate::options;
use crate::process::{Cores, on_cores};
use crate::report::{self, number};
use crate::setup::Setup;

const IN_FLIGHT: u16 = 16;
/// A server is idle once it has used under a tenth of a core for this long.
const QUIET: Duration = Duration::from_secs(1);
const MAX_BACKGROUND_WORK: Duration = Duration::from_secs(3600);
const MAX_WARM_ROUNDS: usize = 10;
const MAX_TIMEOUTS: usize = 20 * IN_FLIGHT as usize;

/// A run was given up. Holds the last error's code.
#[derive(Debug)]
pub struct TooManyTimeouts(String);

impl std::fmt::Display for TooManyTimeouts {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{MAX_TIMEOUTS} requests have failed, the last with {}", self.0)
    }
}

impl std::error::Error for TooManyTimeouts {}

#[derive(Args)]
pub struct Servers {
    #[command(flatten)]
    setup: Setup,
    /// The servers to measure
    #[arg(long, value_delimiter = ',', default_value = "cassandra,terrace")]
    servers: Vec<ServerKind>,
    /// The length of a run of queries. Runs are repeated until their rate stops rising
    #[arg(long, default_value_t = 4, value_parser = options::seconds())]
    seconds: u32,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    launcher: Launcher,
}

impl Servers {
    /// Runs `measure` on a new server of each kind for each number of rows, and prints a column for each run.
    pub fn measure(&self, sizes: &[u32], measure: impl Fn(&mut Trial, u32) -> Result<()>) -> Result<()> {
        let (mut names, mut columns) = (vec!["Figure".to_owned()], Vec::new());
        let mut runs = sizes.iter().flat_map(|&rows| self.servers.iter().map(move |&server| (rows, server)));
        let outcome = runs.try_for_each(|(rows, server)| {
            let name = server.to_possible_value().map(|it| it.get_name().to_owned()).unwrap_or_default();
            let name = names.push_mut(format!("{name}, {} rows", number(rows.into())));
            let node = Node::start(&self.setup, &self.launcher, self.cores, server, false)?;
            client::create_keyspace(node.address(), 1)?;
            let mut trial = Trial {
                node,
                writes_in_flight: IN_FLIGHT,
                run_time: Duration::from_secs(self.seconds.into()),
                figures: Vec::new(),
            };
            let outcome = on_cores(&[self.cores.client], || measure(&mut trial, rows));
            columns.push(trial.figures);
            outcome.with_context(|| name.clone())
        });
        report::heading(&names.iter().map(String::as_str).collect::<Vec<_>>());
        for (at, (name, _)) in columns.iter().max_by_key(|it| it.len()).into_iter().flatten().enumerate() {
            let cells = columns.iter().map(|figures| figures.get(at).map(|it| it.1.clone()).unwrap_or_default());
            print!("{}", report::row_text(std::iter::once(name.clone()).chain(cells)));
        }
        outcome
    }
}

pub struct Trial {
    pub node: Node,
    pub writes_in_flight: u16,
    run_time: Duration,
    figures: Vec<(String, String)>,
}

/// The rate of a run of queries, and the server's CPU for each.
pub struct Rate {
    pub per_second: f64,
    pub cpu: Duration,
}

impl Trial {
    pub fn run(&self, statements: &[&str]) -> Result<()> {
        client::connect(self.node.address())?.run_all(statements)
    }

    pub fn record(&mut self, name: &str, value: String) {
        eprintln!("{name}: {value}");
        self.figures.push((name.to_owned(), value));
    }

    /// Runs a write once for each number, and returns how long that took. One that times out is sent again.
    pub fn write(
        &self,
        statement: &str,
        numbers: impl Iterator<Item = u32>,
        bind: impl Fn(&mut RequestBuffer, u32),
    ) -> Result<Duration> {
        let start = Instant::now();
        self.send(statement, self.writes_in_flight, numbers, bind, |_, _| Ok(())).map(|()| start.elapsed())
    }

    /// Runs a query for 0, 1, 2 and so on, and gives `check` the first column of each answer.
    pub fn query(
        &self,
        statement: &str,
        bind: impl Fn(&mut RequestBuffer, u32),
        mut check: impl FnMut(u32, &[u32]) -> Result<()>,
    ) -> Result<Rate> {
        let (process, mut last, mut next) = (self.node.process(), 0.0, 0);
        for round in 1.. {
            let (start, cpu, first) = (Instant::now(), process.cpu()?, next);
            let numbers = std::iter::from_fn(|| (start.elapsed() < self.run_time).then(|| (next, next += 1).0));
            self.send(statement, IN_FLIGHT, numbers, &bind, &mut check)?;
            let count = next - first;
            let rate = Rate {
                per_second: f64::from(count) / start.elapsed().as_secs_f64(),
                cpu: (process.cpu()? - cpu) / count,
            };
            if rate.per_second < 1.05 * last || round == MAX_WARM_ROUNDS {
                return Ok(rate);
            }
            last = rate.per_second;
        }
        unreachable!("the last round returns")
    }

    /// Flushes and compacts, waits until the server is idle, and returns how long it worked.
    pub fn compact(&self) -> Result<Duration> {
        let start = Instant::now();
        self.node.compact()?;
        Ok(start.elapsed() + self.settle()?)
    }

    /// Waits until the server is idle, and returns how long it worked.
    pub fn settle(&self) -> Result<Duration> {
        let (start, process) = (Instant::now(), self.node.process());
        loop {
            let (worked, cpu) = (start.elapsed(), process.cpu()?);
            std::thread::sleep(QUIET);
            if process.cpu()? - cpu < QUIET / 10 {
                return Ok(worked);
            }
            ensure!(worked < MAX_BACKGROUND_WORK, "the server does not become idle");
        }
    }

    fn send(
        &self,
        statement: &str,
        in_flight: u16,
        numbers: impl Iterator<Item = u32>,
        bind: impl Fn(&mut RequestBuffer, u32),
        check: impl FnMut(u32, &[u32]) -> Result<()>,
    ) -> Result<()> {
        let mut connection = client::connect(self.node.address())?;
        let prepared = client::prepare(&mut connection, statement)?;
        let mut requests =
            Requests { prepared, numbers: numbers.fuse(), bind, check, again: VecDeque::new(), timeouts: 0 };
        client::drive(connection, statement, in_flight, &mut requests)
    }
}

struct Requests<N, B, C> {
    prepared: Prepared,
    numbers: N,
    bind: B,
    check: C,
    again: VecDeque<u32>,
    timeouts: usize,
}

impl<N, B, C> RequestSource for Requests<N, B, C>
where
    N: Iterator<Item = u32>,
    B: Fn(&mut RequestBuffer, u32),
    C: FnMut(u32, &[u32]) -> Result<()>,
{
    type Sent = u32;

    fn next(&mut self, request: &mut RequestBuffer, _: Instant) -> Option<u32> {
        let number = self.again.pop_front().or_else(|| self.numbers.next())?;
        (self.bind)(request.execute(&self.prepared), number);
        Some(number)
    }

    fn answer(&mut self, number: u32, answer: Answer<'_>, _: Instant) -> Result<()> {
        match answer {
            Answer::Done => Ok(()),
            Answer::Rows(mut rows) => {
                let key = |_| rows.values.int().and_then(|_length| rows.values.int()).map(i32::cast_unsigned);
                (self.check)(number, &(0..rows.count).map(key).collect::<Result<Vec<_>>>()?)
            }
            Answer::TimedOut(code) => {
                self.timeouts += 1;
                if self.timeouts >= MAX_TIMEOUTS {
                    return Err(TooManyTimeouts(code.to_string()).into());
                }
                self.again.push_back(number);
                Ok(())
            }
        }
    }
}
