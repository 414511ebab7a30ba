//! Measures the throughput of a steady load while its reads move to other replicas, with read hints and without.
//!
//! Each node's cache has room for all rows that are read. Other rows are written, since a write brings its row to every
//! replica's memory.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::{Args, ValueEnum};
use terrace_conformance::harness::{Cluster, wait_for};

use super::chart::{self, Panel};
use super::slow_disk::SlowDisk;
use super::{OUT, load_and_compact, mean};
use crate::load::{Distribution, Mix, Operation, Pace, routed};
use crate::options;
use crate::report::{self, number, percent};
use crate::setup::Setup;

const WRITE_PERCENT: u8 = 5;
const WARM_SECONDS: u32 = 5;
const LONGEST_SECONDS: u32 = 4_000;
const SECONDS_BEFORE: usize = 5;
/// The seconds after the change that are compared with those before.
const WINDOW: usize = 5;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// What moves the reads
    #[arg(long, value_delimiter = ',', default_value = "crash,handover,join")]
    events: Vec<Event>,
    /// Rows of 1 KB that are read. A tenth as many others are written
    #[arg(long, default_value_t = 60_000, value_parser = options::count())]
    rows: u32,
    /// Reads a second that each node's disk allows
    #[arg(long, default_value_t = 500, value_parser = options::count())]
    iops: u32,
    /// Operations a second that the client tries for
    #[arg(long, default_value_t = 20_000, value_parser = options::count())]
    rate: u32,
    /// How long to go on once the cluster has made its change
    #[arg(long, default_value_t = 20, value_parser = options::seconds())]
    seconds: u32,
    /// The folder for the chart
    #[arg(long, default_value = OUT, value_name = "FOLDER")]
    out: PathBuf,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Event {
    /// A node is killed
    Crash,
    /// A node is stopped, and gives away its leaderships first
    Handover,
    /// A fourth node is added
    Join,
}

/// Measures each event twice.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut panels = Vec::new();
    report::heading(&[
        "Event",
        "Hints",
        "Operations/s before",
        "Change done after, s",
        "The next 5 s, of before",
        "The worst second",
    ]);
    for &event in &arguments.events {
        let title = ["A node crashes", "A node hands over and stops", "A node joins"][event as usize];
        let mut lines = Vec::new();
        for (label, hints) in [("on", "hints.to=all"), ("off", "hints.to=none")] {
            let (seconds, took) = measure(arguments, event, hints)?;
            let (before, after) = seconds.split_at(SECONDS_BEFORE);
            let (before, resumed) = (mean(before), after.get(took.ceil() as usize..).unwrap_or_default());
            let next = resumed.get(..WINDOW).map_or("not in time".into(), |next| percent(mean(next) / before));
            let worst = percent(after.iter().min().map_or(0.0, |&worst| worst as f64) / before);
            report::row(&[&title, &label, &number(before), &number(took), &next, &worst]);
            lines.push(seconds);
        }
        panels.push(Panel { title, lines });
    }
    let note = format!(
        "Each second, from {SECONDS_BEFORE} s before. The client tries for {}; a disk allows {} reads.",
        number(arguments.rate.into()),
        arguments.iops
    );
    let svg = chart::lines(
        "Operations a second while reads move to other replicas",
        &note,
        ["Hints on", "Hints off"],
        &panels,
    );
    chart::save(&arguments.out, "failover.svg", &svg)
}

/// The operations in each second, and the seconds from the event until the cluster had made its change.
fn measure(arguments: &Arguments, event: Event, hints: &str) -> Result<(Vec<u64>, f64)> {
    let (rows, written) = (arguments.rows, arguments.rows.div_ceil(10));
    let settings = ["cache.ssd_size=0", "memtable.size=16MiB", "threads=1", "hints.warm_up=100s", hints];
    let mut cluster = arguments.setup.cluster(&settings, &[&[][..]; 3])?;
    let table = load_and_compact(&cluster, rows + written)?;
    let is_over = AtomicBool::new(false);
    let run = |seconds| {
        let mut reads = Mix::new(rows, Distribution::Zipfian, 100);
        let next = move || match fastrand::u8(..100) {
            ..WRITE_PERCENT => Operation::UpdateOne(rows + fastrand::u32(..written)),
            _ => Operation::Read(reads.row()),
        };
        let pace = Pace { rate: Some(arguments.rate), in_flight: 512, ..table.pace().lasting(seconds) };
        routed::run(
            table.address,
            table.shape,
            pace,
            std::iter::repeat_with(next).take_while(|_| !is_over.load(Relaxed)),
        )
    };
    let pace = Pace { rate: Some(arguments.rate), ..table.pace() };
    routed::run(table.address, table.shape, pace, (0..rows).map(Operation::Read))?;
    run(WARM_SECONDS)?;

    let mut disks = cluster.nodes.iter().map(SlowDisk::of).collect::<Result<Vec<_>>>()?;
    disks.iter().try_for_each(|disk| disk.limit(arguments.iops))?;
    scope(|scope| {
        let client = scope.spawn(|| run(LONGEST_SECONDS));
        sleep(Duration::from_millis(1000 * SECONDS_BEFORE as u64 + 100));
        let start = Instant::now();
        let took = cause(event, &mut cluster, &mut disks, arguments.iops).map(|()| start.elapsed().as_secs_f64());
        sleep(Duration::from_secs(arguments.seconds.into()));
        is_over.store(true, Relaxed);
        let seconds = client.join().map_err(|_| anyhow!("the client panicked"))??;
        eprintln!("each second: {seconds:?}");
        Ok((seconds, took?))
    })
}

/// Causes the event. Returns once every slice has a leader again, and its replicas are where they belong.
fn cause(event: Event, cluster: &mut Cluster, disks: &mut Vec<SlowDisk>, iops: u32) -> Result<()> {
    let leaders = |cluster: &Cluster| cluster.sum(r#"terrace_cluster_replicas{role="leader"}"#);
    let groups = leaders(cluster)?;
    match event {
        Event::Crash => cluster.nodes.remove(2).kill()?,
        Event::Handover => drop(cluster.nodes.remove(2).stop()?),
        Event::Join => {
            cluster.add(&[])?;
            disks.push(SlowDisk::of(&cluster.nodes[3])?);
            disks[3].limit(iops)?;
            return cluster.settle();
        }
    }
    wait_for("elections", || Ok((leaders(cluster)? == groups).then_some(())))
}
