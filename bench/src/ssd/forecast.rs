//! The server's predictions for other sizes of the SSD tier, against real runs at those sizes; and what a scan does to
//! the hit ratio.
//!
//! Every run starts with an empty cache and replays the same reads, so its hit ratio since the start is comparable.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use serde_json::Value;
use terrace_conformance::harness::Server;

use super::steady::ROW_BYTES;
use crate::load::{Distribution, Mix, Operation, Shape, Table};
use crate::metrics::Window;
use crate::options;
use crate::report::{self, percent, points};
use crate::setup::{self, Setup};

const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The data is this many times the tier's size, so that the largest scale still does not hold every row.
const DATA_TIMES_THE_TIER: u64 = 6;
/// A scan's effect is measured over 1 / `AFTER_SCAN` of the reads. Over more, it would fade.
const AFTER_SCAN: usize = 20;

/// The reads to predict.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// A trace: an xz file of one big-endian 32-bit key for each read. May be repeated
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    /// The most reads to take from the start of a trace
    #[arg(long, default_value_t = 500_000, value_parser = options::count())]
    trace_reads: u32,
    /// Rows in the zipfian case
    #[arg(long, default_value_t = 250_000, value_parser = options::count())]
    rows: u32,
    /// Reads in the zipfian case; 0 leaves it out
    #[arg(long, default_value_t = 600_000, value_parser = clap::value_parser!(u32).range(..=1_000_000_000))]
    zipfian_reads: u32,
    /// Requests in flight. With more, the server sees them further out of order
    #[arg(long, default_value_t = 8, value_parser = options::in_flight())]
    in_flight: u16,
}

/// A sequence of reads.
struct Case {
    name: String,
    rows: u32,
    reads: Vec<u32>,
}

/// Prints a table for each trace, and one for zipfian load.
pub fn run(arguments: &Arguments) -> Result<()> {
    let read = |path: &PathBuf| {
        Case::from_trace(path, arguments.trace_reads as usize)
            .with_context(|| format!("cannot read {}", path.display()))
    };
    let mut cases = arguments.traces.iter().map(read).collect::<Result<Vec<_>>>()?;
    if arguments.zipfian_reads > 0 {
        let mut mix = Mix::new(arguments.rows, Distribution::Zipfian, 100);
        let reads = (0..arguments.zipfian_reads).map(|_| mix.row()).collect();
        cases.push(Case { name: "zipfian".into(), rows: arguments.rows, reads });
    }
    ensure!(!cases.is_empty(), "there is nothing to run: give a --trace, or some --zipfian-reads");
    cases.iter().try_for_each(|case| case.compare(arguments))
}

impl Case {
    /// Reads a trace. Each key becomes a row, numbered in the order of first reads.
    fn from_trace(path: &Path, limit: usize) -> Result<Self> {
        let mut bytes = Vec::new();
        lzma_rs::xz_decompress(&mut BufReader::new(File::open(path)?), &mut bytes)?;
        let (keys, rest) = bytes.as_chunks::<4>();
        ensure!(!keys.is_empty() && rest.is_empty(), "it does not hold 32-bit keys");
        let mut rows = HashMap::new();
        let row_of = |key| {
            let next = rows.len() as u32;
            *rows.entry(key).or_insert(next)
        };
        let reads = keys.iter().take(limit).map(row_of).collect();
        let name = path.file_name().unwrap_or_default().to_string_lossy().into();
        Ok(Self { name, rows: rows.len() as u32, reads })
    }

    fn compare(&self, arguments: &Arguments) -> Result<()> {
        let base = (u64::from(self.rows) * ROW_BYTES / DATA_TIMES_THE_TIER).next_multiple_of(1 << 20);
        let (size_at, ram_size) = (|scale: f64| (base as f64 * scale) as u64, base / 16);
        let setting = |scale| format!("cache.ssd_size={}B", size_at(scale));
        let mut server = arguments.setup.start(&[&setting(1.0), &format!("cache.ram_size={ram_size}B")])?;
        let table = setup::load(&server, Shape::PAPER, self.rows, arguments.in_flight)?;
        server.admin().compact()?;

        setup::restart_cold(&mut server, &[])?;
        let start = server.admin().metrics()?;
        let (unscanned, rest) = self.replay_past_middle(&server, table, false)?;
        self.replay(table, rest)?;
        let at_base = Window::since(&start, server.admin())?;
        let status: Value = serde_json::from_str(&server.admin().request("GET", "/status")?)?;
        let sampled = status["cache"]["sampled_share"].as_f64().context("the status has no sampled share")?;

        let (name, reads, rows, ram) = (&self.name, self.reads.len(), self.rows, ByteSize(ram_size));
        println!("\n{name}: {reads} reads, {rows} rows, a RAM tier of {ram}; {} of keys sampled.", percent(sampled));
        report::heading(&["Scale", "SSD tier", "Predicted", "Measured", "Error, points", "Skipped"]);
        for scale in SCALES {
            let window = if scale == 1.0 {
                &at_base
            } else {
                setup::restart_cold(&mut server, &[&setting(scale)])?;
                &Window::during(server.admin(), || self.replay(table, &self.reads))?
            };
            let (predicted, measured) = (prediction(&status, scale)?, window.reads()?.hit_ratio());
            let (size, skipped) = (ByteSize(size_at(scale)), window.growth("terrace_ssd_cache_skipped_total")?);
            let error = points(predicted - measured);
            report::row(&[&scale, &size, &percent(predicted), &percent(measured), &error, &skipped]);
        }

        setup::restart_cold(&mut server, &[&setting(1.0)])?;
        let (scanned, _) = self.replay_past_middle(&server, table, true)?;
        let (with, without, moved) = (percent(scanned), percent(unscanned), points(scanned - unscanned));
        println!("\nHit ratio just after a full scan: {with}, against {without} without it ({moved} points).");
        Ok(())
    }

    /// Replays half of the reads, `scans` the table or not, and replays a few more. Returns the hit ratio from the
    /// middle on, and the reads that are left.
    fn replay_past_middle(&self, server: &Server, table: Table, scans: bool) -> Result<(f64, &[u32])> {
        let (first, second) = self.reads.split_at(self.reads.len() / 2);
        let (next, rest) = second.split_at(self.reads.len().div_ceil(AFTER_SCAN));
        self.replay(table, first)?;
        let window = Window::during(server.admin(), || {
            if scans {
                table.scan(self.rows)?;
            }
            self.replay(table, next)
        })?;
        Ok((window.reads()?.hit_ratio(), rest))
    }

    fn replay(&self, table: Table, reads: &[u32]) -> Result<()> {
        table.run(&self.name, reads.iter().copied().map(Operation::Read)).map(drop)
    }
}

/// The hit ratio since the start that the status predicts for the SSD tier at `scale` times its size.
fn prediction(status: &Value, scale: f64) -> Result<f64> {
    let mut predictions = status["cache"]["predictions"].as_array().into_iter().flatten();
    let prediction = predictions.find(|prediction| prediction["tier"] == "ssd" && prediction["scale"] == scale);
    prediction.and_then(|found| found["total_hit_ratio"].as_f64()).context("the status lacks a prediction")
}
