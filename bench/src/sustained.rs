//! Writes for minutes on end: the latency of each second, and what flushes and compactions cost.

use std::iter::repeat_with;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::Args;
use fastrand::Rng;
use terrace_conformance::harness::Admin;

use crate::load::{Operation, Pace, RunStats, Shape, Table};
use crate::measurement::median;
use crate::metrics::Window;
use crate::options;
use crate::process::{self, Cores, Process};
use crate::report::{self, mebibytes, number};
use crate::setup::Setup;

const SSTABLE_BYTES: &str = "terrace_sstable_bytes";
const IN_FLIGHT: u16 = 128;
/// The rows that are read back: those written first, which compaction has moved most often.
const SAMPLE: u64 = 10_000;

/// The writes.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// How long to write
    #[arg(long, default_value_t = 300, value_parser = options::seconds().range(2..=3_600))]
    seconds: u32,
    /// Rows of 1 KB to insert each second. Latency counts from when each was due
    #[arg(long, default_value_t = 20_000, value_parser = options::count())]
    rate: u32,
    /// Write as fast as the server answers instead
    #[arg(long, conflicts_with = "rate")]
    unlimited: bool,
    /// The keys, among which each insert chooses evenly
    #[arg(long, default_value_t = 2_000_000, value_parser = options::count())]
    rows: u32,
    #[command(flatten)]
    cores: Cores,
}

/// Prints a row for each second, and then a summary.
pub fn run(arguments: &Arguments) -> Result<()> {
    let settings = ["commitlog.sync=periodic", "memtable.size=128MiB", "cache.ram_size=512MiB"];
    let server = process::on_cores(&[arguments.cores.server], || arguments.setup.start(&settings))?;
    let table = Table { address: server.address(), shape: Shape::YCSB, in_flight: IN_FLIGHT, tolerates_timeouts: true };
    table.create()?;
    let (admin, seed) = (server.admin(), fastrand::u64(..));
    let rows = || {
        let mut random = Rng::with_seed(seed);
        repeat_with(move || random.u32(..arguments.rows))
    };

    let before = admin.metrics()?;
    let rate = (!arguments.unlimited).then_some(arguments.rate);
    let pace = Pace { rate, by_second: true, ..table.pace().lasting(arguments.seconds) };
    let (stats, samples) = process::on_cores(&[arguments.cores.client], || {
        let (running, ended) = mpsc::channel();
        let watcher = thread::spawn(move || watch(admin, &ended));
        let stats = table.run_at(pace, "writing", rows().map(|row| Operation::Insert(row, 1)))?;
        drop(running);
        Ok((stats, watcher.join().map_err(|_| anyhow!("reading the metrics panicked"))??))
    })?;
    print_seconds(&stats, &samples);

    let peak_memory = Process::with_id(server.pid()).peak_resident()?;
    admin.flush()?;
    let (window, at_end) = (Window::since(&before, admin)?, server.metric(SSTABLE_BYTES)?);
    admin.compact()?;
    let live = server.metric(SSTABLE_BYTES)?;
    table.run("checking", rows().take(SAMPLE.min(stats.done / 2) as usize).map(Operation::Read))?;

    let [log, flushed, compacted] =
        ["commitlog", "flush", "compaction"].map(|by| window.growth(&format!("terrace_{by}_written_bytes_total")));
    let (log, flushed, compacted) = (log?, flushed?, compacted?);
    let (values, latency) = (stats.done as f64 * table.shape.row_len() as f64, stats.latency());
    let p99s = || stats.seconds.iter().map(|(_, latency)| latency.p99);
    let largest = samples.iter().map(|sample| sample.bytes).fold(at_end, f64::max);
    report::heading(&["Figure", "Value"]);
    for (name, value) in [
        ("Writes a second", number(stats.throughput())),
        ("p50 / p99 / p99.9, µs", [latency.p50, latency.p99, latency.p999].map(number).join(" / ")),
        ("p99 of the median second, µs", median(p99s()).map(number).unwrap_or_default()),
        ("p99 of the worst second, µs", number(p99s().fold(0.0, f64::max))),
        ("Timeouts", stats.timeouts.to_string()),
        ("Times that writes waited for a flush", window.growth("terrace_write_stalls_total")?.to_string()),
        ("Write amplification: SSTable bytes written for each one flushed", number((flushed + compacted) / flushed)),
        ("All bytes written, the log's too, for each byte of values", number((log + flushed + compacted) / values)),
        ("Space amplification: SSTables at the end over their size once merged", number(at_end / live)),
        ("The same for their largest size in the run", number(largest / live)),
        ("Size once merged", mebibytes(live as u64)),
        ("Peak memory", mebibytes(peak_memory)),
    ] {
        report::row(&[&name, &value]);
    }
    Ok(())
}

/// The live SSTables at the end of a second.
struct Sample {
    files: f64,
    bytes: f64,
}

/// Samples each second until the other end of the channel is dropped.
fn watch(admin: Admin, ended: &Receiver<()>) -> Result<Vec<Sample>> {
    let (mut next, mut samples) = (Instant::now(), Vec::new());
    loop {
        next += Duration::from_secs(1);
        if ended.recv_timeout(next.saturating_duration_since(Instant::now())) != Err(RecvTimeoutError::Timeout) {
            return Ok(samples);
        }
        let metrics = admin.metrics()?;
        samples.push(Sample { files: metrics.sum("terrace_sstables")?, bytes: metrics.sum(SSTABLE_BYTES)? });
    }
}

fn print_seconds(stats: &RunStats, samples: &[Sample]) {
    report::heading(&["Second", "Writes", "p50, µs", "p99, µs", "Longest, µs", "SSTables", "Their size"]);
    for (second, (writes, latency)) in stats.seconds.iter().enumerate() {
        let [p50, p99, max] = [latency.p50, latency.p99, latency.max].map(number);
        let (files, size) =
            samples.get(second).map(|it| (it.files.to_string(), mebibytes(it.bytes as u64))).unwrap_or_default();
        report::row(&[&(second + 1), writes, &p50, &p99, &max, &files, &size]);
    }
}
