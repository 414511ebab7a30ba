//! The SSD row cache paper's experiment, against any CQL server: load, fragment, warm, measure.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use terrace_conformance::harness::Admin;

use super::{WARM_READ_PERCENT, fragment};
use crate::load::{Distribution, Mix, Shape, Table};
use crate::metrics::Window;
use crate::{options, report};

/// Reads a second that no device reaches.
const UNTHROTTLED: u32 = 10_000_000;

/// What to run, and against what.
#[derive(Args)]
pub struct Arguments {
    /// The server's CQL address
    #[arg(long, default_value = "127.0.0.1:9042", value_name = "IP:PORT")]
    address: SocketAddr,
    /// Terrace's admin address, for flushes and hit ratios. With it, a timeout is a failure
    #[arg(long, value_name = "IP:PORT")]
    admin: Option<SocketAddr>,
    /// The phases to run. They keep this order
    #[arg(long, value_delimiter = ',', default_value = "load,fragment,warm,measure")]
    phases: Vec<Phase>,
    /// Rows to load, or that an earlier run loaded
    #[arg(long, default_value_t = 6_000_000, value_parser = options::count())]
    rows: u32,
    /// Operations in the fragment phase [default: a tenth of the rows]
    #[arg(long, value_parser = options::count())]
    fragment_operations: Option<u32>,
    /// Begin the warm phase by reading every row once
    #[arg(long)]
    read_all: bool,
    /// How long to warm with each distribution
    #[arg(long, default_value_t = 30, value_parser = options::seconds())]
    warm_seconds: u32,
    /// How long to measure each mix
    #[arg(long, default_value_t = 20, value_parser = options::seconds())]
    seconds: u32,
    /// The percentages of reads to measure
    #[arg(long, value_delimiter = ',', default_value = "95,50,5", value_parser = options::percent())]
    reads: Vec<u8>,
    /// The distributions to warm and measure
    #[arg(long, value_delimiter = ',', default_value = "latest,zipfian")]
    distributions: Vec<Distribution>,
    /// Requests in flight
    #[arg(long, default_value_t = 128, value_parser = options::in_flight())]
    in_flight: u16,
    /// The table's caching option, as a CQL map
    #[arg(long, value_name = "MAP")]
    caching: Option<String>,
    /// The blkio.throttle.read_iops_device file of the server's cgroup, which names the data device
    #[arg(long, requires = "iops", value_name = "FILE")]
    throttle_file: Option<PathBuf>,
    /// Reads a second that the device allows while measuring. The other phases are not throttled
    #[arg(long, requires = "throttle_file", value_parser = options::count())]
    iops: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Phase {
    Load,
    Fragment,
    Warm,
    Measure,
}

/// Runs the phases, and prints a row for each mix that is measured.
pub fn run(arguments: &Arguments) -> Result<()> {
    let &Arguments { address, rows, in_flight, .. } = arguments;
    let admin = arguments.admin.map(Admin);
    let table = Table { address, shape: Shape::PAPER, in_flight, tolerates_timeouts: admin.is_none() };
    let has = |phase| arguments.phases.contains(&phase);

    arguments.throttle(None)?;
    table.create()?;
    if let Some(caching) = &arguments.caching {
        table.set_caching(caching)?;
    }
    if has(Phase::Load) {
        table.load(rows)?;
    }
    if has(Phase::Fragment) {
        fragment(table, rows, arguments.fragment_operations.unwrap_or(rows / 10))?;
    }
    if let Some(admin) = admin.filter(|_| has(Phase::Load) || has(Phase::Fragment)) {
        admin.flush()?;
    }
    if has(Phase::Warm) && arguments.read_all {
        let stats = table.run("reading every row", Table::reads_in_token_order(rows))?;
        eprintln!("read {} rows in {:.1?}, with {} timeouts", stats.done, stats.elapsed, stats.timeouts);
    }

    if has(Phase::Measure) {
        let timing = ["Distribution", "Reads", "Operations/s", "Mean read, ms", "p99 read, ms", "Timeouts"];
        report::heading(&[&timing[..], &["RAM hits", "SSD hits", "Misses"]].concat());
    }
    // Each distribution has its own hot rows, which a throttled device would take too long to bring in.
    for &distribution in &arguments.distributions {
        if has(Phase::Warm) {
            arguments.throttle(None)?;
            let time = Duration::from_secs(arguments.warm_seconds.into());
            table.run_for(&format!("warming {distribution}"), time, Mix::new(rows, distribution, WARM_READ_PERCENT))?;
        }
        if has(Phase::Measure) {
            arguments.throttle(arguments.iops)?;
            arguments.reads.iter().try_for_each(|&reads| measure(arguments, table, distribution, reads))?;
        }
    }
    Ok(())
}

fn measure(arguments: &Arguments, table: Table, distribution: Distribution, read_percent: u8) -> Result<()> {
    let admin = arguments.admin.map(Admin);
    let before = admin.map(Admin::metrics).transpose()?;
    let (label, time) =
        (format!("{distribution}, {read_percent}% reads"), Duration::from_secs(arguments.seconds.into()));
    let stats = table.run_for(&label, time, Mix::new(arguments.rows, distribution, read_percent))?;
    let [ram, ssd, misses] = match before.zip(admin) {
        Some((before, admin)) => Window::since(&before, admin)?.reads()?.shares(),
        None => Default::default(),
    };
    let (mean, p99) =
        stats.read_latency().map(|(mean, p99)| (format!("{mean:.2}"), format!("{p99:.2}"))).unwrap_or_default();
    let (reads, throughput) = (format!("{read_percent}%"), stats.throughput().round());
    report::row(&[&distribution, &reads, &throughput, &mean, &p99, &stats.timeouts, &ram, &ssd, &misses]);
    Ok(())
}

impl Arguments {
    /// Sets the rate of the device that the throttle file names. Removing the limit would remove the name too.
    fn throttle(&self, iops: Option<u32>) -> Result<()> {
        let Some(file) = &self.throttle_file else { return Ok(()) };
        let limit = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
        let device = match limit.split_whitespace().collect::<Vec<_>>()[..] {
            [device, _] if device.contains(':') => device,
            _ => bail!("{} must hold one line of the form MAJOR:MINOR RATE", file.display()),
        };
        let limit = format!("{device} {}\n", iops.unwrap_or(UNTHROTTLED));
        fs::write(file, limit).with_context(|| format!("cannot write {}", file.display()))
    }
}
