//! What a full tier costs: memory for each entry, device reads for each hit, and time to restart.

use std::iter::repeat_with;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use terrace_conformance::harness::{Server, wait_for};

use crate::load::{Operation, Shape, Table};
use crate::metrics::Window;
use crate::options;
use crate::report;
use crate::setup::{self, ENTRIES, Setup};

/// Twice what a tiny row takes on the SSD, so that nothing is evicted.
const SPACE_PER_ENTRY: u64 = 160;
const MIN_SPACE: u64 = 64 << 20;
const IN_FLIGHT: u16 = 128;
/// Reads between two checks of whether the tier has enough entries.
const TOP_UP_STEP: usize = 100_000;

/// How large a tier to measure.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Entries to put in the tier
    #[arg(long, default_value_t = 10_000_000, value_parser = options::count())]
    entries: u32,
    /// Random reads to make
    #[arg(long, default_value_t = 200_000, value_parser = options::count())]
    reads: u32,
}

/// Fills the tier, and prints a row for it as it is then, after a crash, and after a clean stop.
pub fn run(arguments: &Arguments) -> Result<()> {
    // A few rows share a fingerprint, and so an entry.
    let rows = arguments.entries + arguments.entries / 1_000;
    let size = format!("cache.ssd_size={}B", MIN_SPACE.max(u64::from(rows) * SPACE_PER_ENTRY));
    let mut server = arguments.setup.start(&[&size, "cache.ram_size=1MiB", "cache.admission=recent"])?;
    let table = setup::load(&server, Shape::TINY, rows, IN_FLIGHT)?;
    top_up(&server, table, rows, arguments.entries.into())?;

    let measure = |server: &Server, when: &str, start_time: String| {
        let (entries, index_bytes) = (server.metric(ENTRIES)?, server.metric("terrace_ssd_cache_index_bytes")?);
        let reads = repeat_with(|| Operation::Read(fastrand::u32(..rows))).take(arguments.reads as usize);
        let window = Window::during(server.admin(), || table.run("reading", reads))?;
        let hits = window.reads()?.ssd;
        let per_hit = format!("{:.4}", window.growth("terrace_ssd_cache_reads_total")? / hits);
        report::row(&[&when, &entries, &format!("{:.2}", index_bytes / entries), &hits, &per_hit, &start_time]);
        anyhow::Ok(())
    };
    report::heading(&["When", "Entries", "Index bytes an entry", "SSD hits", "Device reads a hit", "Time to start"]);
    measure(&server, "Once filled", String::new())?;

    server.kill()?;
    let time = timed_restart(&mut server)?;
    measure(&server, "After kill -9", time)?;

    setup::stop(&mut server)?;
    let time = timed_restart(&mut server)?;
    measure(&server, "After a clean stop", time)
}

/// Waits for the flushed rows to reach the tier. If too many were skipped, reads rows until it has `wanted` entries.
pub(super) fn top_up(server: &Server, table: Table, rows: u32, wanted: f64) -> Result<()> {
    let mut admitted = server.metric(ENTRIES)?;
    wait_for("the tier to take the flushed rows", || {
        sleep(Duration::from_secs(2));
        let earlier = std::mem::replace(&mut admitted, server.metric(ENTRIES)?);
        Ok((admitted == earlier).then_some(()))
    })?;
    eprintln!("flushes put {admitted} entries in the tier");
    if admitted >= wanted {
        return Ok(());
    }
    let mut reads = Table::reads_in_token_order(rows);
    while admitted < wanted {
        let stats = table.run("topping up", reads.by_ref().take(TOP_UP_STEP))?;
        ensure!(stats.done > 0, "the tier has only {admitted} entries after every row was read");
        admitted = server.metric(ENTRIES)?;
        eprintln!("topping up: {admitted} entries");
    }
    Ok(())
}

fn timed_restart(server: &mut Server) -> Result<String> {
    let start = Instant::now();
    server.restart()?;
    Ok(format!("{:.2} s", start.elapsed().as_secs_f64()))
}
