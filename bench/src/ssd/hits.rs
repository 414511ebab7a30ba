//! SSD hits a second, against the reads that fio gets from the same device at the same depth and size.
//!
//! A request spends much of its time outside the device, so keeping a queue depth there takes more requests in flight
//! than that depth.

use std::iter::repeat_with;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;
use terrace_conformance::harness::Server;

use super::index::top_up;
use crate::load::{Operation, Shape, Table};
use crate::measurement::median;
use crate::metrics::Window;
use crate::process::Process;
use crate::report::{self, number, percent};
use crate::setup::{self, Setup};
use crate::{files, options};

/// Over twice what a row takes on the SSD, so that nothing is evicted.
const SPACE_PER_ROW: u64 = 1_000;
const MIN_SPACE: u64 = 64 << 20;
const PAGE: u64 = 4_096;
const SECTOR: u64 = 512;

/// The reads.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows to put in the tier
    #[arg(long, default_value_t = 1_000_000, value_parser = options::count())]
    rows: u32,
    /// The numbers of reads in flight on the device to compare at
    #[arg(long, value_delimiter = ',', default_value = "1,8,32", value_parser = options::in_flight())]
    depths: Vec<u16>,
    /// The length of a run
    #[arg(long, default_value_t = 3, value_parser = options::seconds())]
    seconds: u32,
    /// Runs of each side in turn, of which the medians are shown
    #[arg(long, default_value_t = 3, value_parser = options::count())]
    runs: u32,
}

/// Prints a row for each depth.
pub fn run(arguments: &Arguments) -> Result<()> {
    let &Arguments { rows, seconds, .. } = arguments;
    Command::new("fio").arg("--version").output().context("cannot run fio; install it")?;
    let size = format!("cache.ssd_size={}B", MIN_SPACE.max(u64::from(rows) * SPACE_PER_ROW));
    let mut server = arguments.setup.start(&[&size, "cache.ram_size=1MiB", "cache.admission=recent"])?;
    let table = setup::load(&server, Shape::PAPER, rows, 128)?;
    server.admin().compact()?;
    top_up(&server, table, rows, 0.999 * f64::from(rows))?;
    let folder = files::scratch(&arguments.setup.scratch, "fio-")?;
    let size = (server.metric("terrace_ssd_cache_live_bytes")? as u64).next_multiple_of(1 << 20);

    let hits = ["Hits, with enough requests to keep it", "Of fio", "With only that many requests", "Of fio"];
    report::heading(&[&["Depth", "Bytes a read", "fio's reads a second"], &hits[..]].concat());
    for &depth in &arguments.depths {
        setup::stop(&mut server)?;
        server.set(&format!("sstable.read_threads={depth}"));
        server.restart()?;
        let measure = |_| {
            let at = |in_flight| read(&server, Table { address: server.address(), in_flight, ..table }, arguments);
            let ((kept, read_size), (bare, _)) = (at(depth.saturating_mul(4).clamp(128, 1_024))?, at(depth)?);
            Ok([read_size, fio(folder.path(), size, read_size, depth, seconds)?, kept, bare])
        };
        let runs = (0..arguments.runs).map(measure).collect::<Result<Vec<_>>>()?;
        let [read_size, limit, kept, bare] =
            [0, 1, 2, 3].map(|at| median(runs.iter().map(|run| run[at])).unwrap_or_default());
        let [of_kept, of_bare] = [kept, bare].map(|hits| percent(hits / limit));
        report::row(&[&depth, &number(read_size), &number(limit), &number(kept), &of_kept, &number(bare), &of_bare]);
    }
    Ok(())
}

/// Hits from the device a second, and the mean size of their reads.
fn read(server: &Server, table: Table, arguments: &Arguments) -> Result<(f64, f64)> {
    let process = Process::with_id(server.pid());
    let (before, bytes_before) = (server.admin().metrics()?, process.device_read_bytes()?);
    let uniform = repeat_with(|| Operation::Read(fastrand::u32(..arguments.rows)));
    let stats = table.run_at(table.pace().lasting(arguments.seconds), "reading", uniform)?;
    let window = Window::since(&before, server.admin())?;
    let reads = window.growth("terrace_ssd_cache_reads_total")?;
    let read_size = (process.device_read_bytes()? - bytes_before) as f64 / reads;
    ensure!(reads > 0.0 && read_size >= 1.0, "no read reached a device; give more rows, and a folder on one");
    // A hit in a buffer that is yet to be written takes no read.
    Ok((window.reads()?.ssd.min(reads) / stats.elapsed.as_secs_f64(), read_size))
}

/// Random direct reads a second, of a file of `size` bytes.
fn fio(folder: &Path, size: u64, read_size: f64, depth: u16, seconds: u32) -> Result<f64> {
    let mut fio = Command::new("fio");
    fio.args(["--name=hits", "--rw=randread", "--direct=1", "--ioengine=libaio", "--norandommap", "--time_based"]);
    fio.args([format!("--size={size}"), format!("--iodepth={depth}"), format!("--runtime={seconds}")]);
    fio.args([&format!("--bssplit={}", sizes(read_size)), "--output-format=json"]).current_dir(folder);
    let output = fio.output()?;
    ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).context("cannot read fio's report")?;
    report["jobs"][0]["read"]["iops"].as_f64().context("fio's report has no reads a second")
}

/// The two aligned sizes around a mean, with the percentages that give it.
fn sizes(mean: f64) -> String {
    let (mean, unit) = (mean as u64, if mean < PAGE as f64 { SECTOR } else { PAGE });
    let (smaller, percent) = ((mean - mean % unit).max(unit), mean % unit * 100 / unit);
    match percent {
        0 => format!("{smaller}/100"),
        _ => format!("{smaller}/{}:{}/{percent}", 100 - percent, smaller + unit),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn fio_reads_the_same_mean_size() {
        assert_eq!([4_096.0, 5_120.0, 768.0].map(super::sizes), ["4096/100", "4096/75:8192/25", "512/50:1024/50"]);
    }
}
