//! Kills the server again and again under load, and checks that no read is ever stale.
//!
//! `traffic` chooses the requests, `table` writes them and reads their answers, and `model` says which answers are
//! right. The memtables and both tiers are tiny, so that a kill is likely to fall in a flush or a collection.

mod model;
mod table;
mod traffic;

use std::io;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use terrace_conformance::harness::{Metrics, Server};

use crate::metrics::SSD_HITS;
use crate::options;
use crate::report;
use crate::setup::{ENTRIES, Setup};
use table::TableKind;
use traffic::{Plan, Traffic};

const SETTINGS: [&str; 3] = ["memtable.size=1MiB", "cache.ram_size=1MiB", "cache.ssd_size=4MiB"];
/// Each restart changes these settings, so that every kind of admission and collection meets a crash.
const ADMISSIONS: [&str; 3] = ["general", "recent", "mixed"];
const COLLECTIONS: [&str; 2] = ["silent", "copy_all"];
/// One run in this many has a truncation.
const TRUNCATE_EVERY: u32 = 6;
/// The metrics are read at most this long before the kill.
const KILL_WINDOW: Duration = Duration::from_millis(20);
/// The load stops by itself this long after the kill was due.
const LOAD_DEADLINE: Duration = Duration::from_secs(30);

/// How often to crash.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// How many times to kill the server
    #[arg(long, default_value_t = 200, value_parser = options::count())]
    crashes: u32,
    /// The longest that the load runs before a kill, in milliseconds
    #[arg(long, default_value_t = 1_000, value_parser = options::count().range(..=60_000))]
    max_millis: u32,
}

/// Prints what was checked, and fails if any read was stale.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut server = arguments.setup.start(&SETTINGS)?;
    TableKind::ALL.into_iter().try_for_each(|kind| kind.create(server.address()))?;
    let mut traffic = Traffic::new();
    let (mut warm_restarts, mut tiers_lost, mut ssd_hits, mut ssd_hits_at_start) = (0, 0, 0.0, 0.0);
    for crash in 1..=arguments.crashes {
        let uptime = Duration::from_millis(arguments.max_millis.into()).mul_f64(fastrand::f64());
        let last = run_and_kill(&mut server, &mut traffic, uptime, crash % TRUNCATE_EVERY == 0)
            .with_context(|| format!("before crash {crash}, with this log:\n{}", server.log()))?;
        ssd_hits += last.sum(SSD_HITS)?;
        let had_entries = last.sum(ENTRIES)? > 0.0;

        server.set(&format!("cache.admission={}", ADMISSIONS[crash as usize % ADMISSIONS.len()]));
        server.set(&format!("cache.collection={}", COLLECTIONS[fastrand::usize(..COLLECTIONS.len())]));
        server.restart()?;
        let is_warm = server.metric(ENTRIES)? > 0.0;
        warm_restarts += u32::from(is_warm);
        tiers_lost += u32::from(had_entries && !is_warm);
        let (connection, session) = traffic.connect(server.address(), Plan::sweep())?;
        session.run(connection).with_context(|| format!("after crash {crash}, with this log:\n{}", server.log()))?;
        ssd_hits_at_start += server.metric(SSD_HITS)?;
        if crash % 10 == 0 {
            eprintln!("{crash} crashes: {} reads, {} stale", traffic.counts.reads, traffic.counts.stale_reads);
        }
    }
    ssd_hits += server.metric(SSD_HITS)?;

    let counts = &traffic.counts;
    report::heading(&["What", "Count"]);
    report::row(&[&"Crashes", &arguments.crashes]);
    report::row(&[&"Warm restarts", &warm_restarts]);
    report::row(&[&"Cold restarts of a tier that had entries", &tiers_lost]);
    report::row(&[&"Writes acknowledged", &counts.writes_acknowledged]);
    report::row(&[&"Writes left in doubt", &(counts.writes_sent - counts.writes_acknowledged)]);
    report::row(&[&"Truncations", &counts.truncations]);
    report::row(&[&"Reads checked", &counts.reads]);
    report::row(&[&"SSD hits among them", &ssd_hits]);
    report::row(&[&"SSD hits in the first pass after a restart", &ssd_hits_at_start]);
    report::row(&[&"Stale reads", &counts.stale_reads]);
    ensure!(counts.stale_reads == 0, "{} reads were stale or wrong", counts.stale_reads);
    Ok(())
}

/// Runs random traffic, and kills the server under it after about `uptime`. Returns the metrics from just before the
/// kill.
fn run_and_kill(server: &mut Server, traffic: &mut Traffic, uptime: Duration, truncates: bool) -> Result<Metrics> {
    // Half of the truncations race with the kill.
    let truncate_after =
        if fastrand::bool() { uptime.saturating_sub(KILL_WINDOW) } else { uptime.mul_f64(fastrand::f64()) };
    let kind = TableKind::ALL[fastrand::usize(..TableKind::ALL.len())];
    let start = Instant::now();
    let truncation = truncates.then_some((kind, start + truncate_after));
    let plan = Plan::Random { until: start + uptime + LOAD_DEADLINE, truncation };
    let (connection, session) = traffic.connect(server.address(), plan)?;

    thread::scope(|scope| {
        let load = scope.spawn(|| session.run(connection));
        sleep(uptime.saturating_sub(start.elapsed()));
        let metrics = server.admin().metrics();
        sleep(KILL_WINDOW.mul_f64(fastrand::f64()));
        let was_running = !load.is_finished();
        server.kill()?;
        match load.join().map_err(|_| anyhow!("the load panicked"))? {
            Err(error) if was_running && error.is::<io::Error>() => metrics,
            Err(error) => Err(error),
            Ok(()) => Err(anyhow!("the load ended before the kill")),
        }
    })
}
