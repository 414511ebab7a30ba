//! `terrace-bench overwrite`: whether overwrites go on when live data takes most of a small disk.
//!
//! One small file system holds the SSTables, the commit log and the SSD tier of a server with default settings. A first
//! 50,000 rows of 200 bytes are compacted to learn a row's size on disk. More are loaded until, compacted, they
//! would take the given share of the file system. Rows are then overwritten at random, in unlogged batches of 50 with
//! 16 in flight.
//!
//! A batch that is refused or times out is counted, and its rows are sent again after a pause. If no write succeeds
//! for a minute, writes count as stopped, and the command fails. At the end every row is read: it must have the values
//! of its last acknowledged write or of a later one. `traffic` has the writes and that check.

mod traffic;

use std::iter::repeat_with;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::{ByteSize, MB};
use clap::Args;
use terrace_conformance::harness::{Admin, Server};
use traffic::{Outcome, SHAPE, VersionedTable};

use crate::device::Device;
use crate::metrics::Window;
use crate::options;
use crate::report::{self, number, percent};
use crate::setup::Setup;

const SAMPLE_ROWS: u32 = 50_000;

/// The disk and the writes.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The size of the device that holds all of the server's files
    #[arg(long, default_value = "365MB", value_name = "SIZE")]
    disk: ByteSize,
    /// The percentage of the file system that live data takes, once compacted
    #[arg(long, default_value_t = 70, value_parser = options::percent().range(1..=99))]
    live: u8,
    /// How many times to overwrite as many rows as there are
    #[arg(long, default_value_t = 10, value_parser = options::count())]
    times: u32,
    /// The most time for the load, and for the overwrites
    #[arg(long, default_value_t = 600, value_parser = options::seconds())]
    seconds: u32,
}

/// Prints a row for the load and one for the overwrites, and checks every row.
pub fn run(arguments: &Arguments) -> Result<()> {
    let device = Device::create(&arguments.setup.scratch, arguments.disk.as_u64())?;
    let (capacity, data_dir) = (device.capacity()? as f64, device.data_dir());
    let settings = [format!("data_dir={}", data_dir.display()), format!("cache.ssd_dir={}/cache", data_dir.display())];
    let server = arguments.setup.start(&settings.each_ref().map(String::as_str))?;
    let (mut table, time) = (VersionedTable::create(server.address())?, Duration::from_secs(arguments.seconds.into()));

    let live = capacity * f64::from(arguments.live) / 100.0;
    let sample = SAMPLE_ROWS.min((live / SHAPE.keyed_len() as f64) as u32);
    let rows = ((live / row_size(&server, &mut table, sample, time)?) as u32).max(sample);
    println!(
        "{} rows take {} MB of {} MB.",
        number(rows.into()),
        number(live / MB as f64),
        number(capacity / MB as f64)
    );
    report::heading(&[
        "Phase",
        "Rows written ÷ live",
        "Rows/s",
        "p99 of a batch, ms",
        "Longest without a write, s",
        "Refused",
        "Timeouts",
        "Peak use",
        "SSTable bytes ÷ flushed",
        "Device bytes ÷ row bytes",
    ]);
    let meter = Meter { device: &device, admin: server.admin(), rows, capacity };
    let mut outcome = meter.phase("Load", || table.write(sample..rows, time))?;
    if outcome.is_complete {
        let overwrites = repeat_with(|| fastrand::u32(..rows)).take(rows as usize * arguments.times as usize);
        outcome = meter.phase("Overwrite", || table.write(overwrites, time))?;
    } else {
        outcome.failure.get_or_insert_with(|| "--seconds passed during the load".into());
    }
    println!("\nAll {} rows that were acknowledged have the right values.", number(table.check()? as f64));
    outcome.failure.map_or(Ok(()), |failure| Err(anyhow::Error::msg(failure)))
}

/// Writes and compacts the first `rows` rows, and returns the bytes that each takes in an SSTable.
fn row_size(server: &Server, table: &mut VersionedTable, rows: u32, time: Duration) -> Result<f64> {
    let outcome = table.write(0..rows, time)?;
    ensure!(outcome.is_complete, "cannot load the first rows: {}", outcome.failure.unwrap_or("out of time".into()));
    server.admin().flush()?;
    server.admin().compact()?;
    Ok(server.metric(r#"terrace_table_sstable_bytes{keyspace="bench"}"#)? / f64::from(rows))
}

/// Where a phase's figures come from.
struct Meter<'a> {
    device: &'a Device,
    admin: Admin,
    rows: u32,
    capacity: f64,
}

impl Meter<'_> {
    /// Runs a phase, and prints its row.
    fn phase(&self, name: &str, write: impl FnOnce() -> Result<Outcome>) -> Result<Outcome> {
        let (metrics, before) = (self.admin.metrics()?, self.device.synced_bytes()?);
        let (outcome, peak) = self.device.peak_during(write)?;
        let (window, written) = (Window::since(&metrics, self.admin)?, self.device.synced_bytes()? - before);
        let flushed = window.growth("terrace_flush_written_bytes_total")?;
        let compacted = window.growth("terrace_compaction_written_bytes_total")?;
        let ratio = |part: f64, whole: f64| if whole > 0.0 { number(part / whole) } else { String::new() };
        let rows = outcome.rows as f64;
        report::row(&[
            &name,
            &ratio(rows, self.rows.into()),
            &ratio(rows, outcome.elapsed.as_secs_f64()),
            &number(outcome.latency.summary().1.p99 / 1e3),
            &number(outcome.longest_gap.as_secs_f64()),
            &outcome.refusals,
            &outcome.timeouts,
            &percent(peak as f64 / self.capacity),
            &ratio(flushed + compacted, flushed),
            &ratio(written as f64, rows * SHAPE.keyed_len() as f64),
        ]);
        Ok(outcome)
    }
}
