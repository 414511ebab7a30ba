//! The steps of `scale` for one server and one size.

use std::iter::{once, repeat_with};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::{ByteSize, MB, MIB};

use super::Arguments;
use super::node::Node;
use crate::load::{Operation, Pace, Shape, Table};
use crate::metrics::Window;
use crate::{files, idle};

const BATCH_ROWS: u32 = 50;
const BATCHES_IN_FLIGHT: u16 = 32;
const READS_IN_FLIGHT: u16 = 8;
/// The rows that are written again before the kill.
const REWRITTEN_ROWS: u32 = 100_000;

/// Named values, in the order in which they were measured.
pub type Figures = Vec<(&'static str, f64)>;

/// One run.
pub struct Trial<'a> {
    arguments: &'a Arguments,
    rows: u32,
    compacts: bool,
    /// Waits that ended with the server still busy.
    unsettled: u32,
    /// What has been measured so far.
    pub figures: Figures,
}

impl<'a> Trial<'a> {
    /// A run with `rows` rows under `cap`, which ends with a full compaction if it `compacts`.
    pub fn new(arguments: &'a Arguments, rows: u32, cap: ByteSize, compacts: bool) -> Self {
        Self { arguments, rows, compacts, unsettled: 0, figures: vec![("Memory cap, MiB", mebibytes(cap.as_u64()))] }
    }

    /// Runs every step. `row_size` is the bytes a row after a full compaction, which this run either measures or uses.
    pub fn run(&mut self, mut node: Node, row_size: &mut Option<f64>) -> Result<()> {
        self.steps(&mut node, row_size).with_context(|| {
            let log = node.log();
            let last_lines = &log.lines().collect::<Vec<_>>()[log.lines().count().saturating_sub(20)..];
            format!("the server's log ends:\n{}\nthe run failed", last_lines.join("\n"))
        })
    }

    fn steps(&mut self, node: &mut Node, row_size: &mut Option<f64>) -> Result<()> {
        let table = Table {
            address: node.address(),
            shape: Shape::SMALL,
            in_flight: READS_IN_FLIGHT,
            tolerates_timeouts: true,
        };
        table.create()?;
        let settled = self.load_and_settle(node, table)?;

        node.stop()?;
        self.start(node, table, ["Start after a clean stop, s", "... its device reads"])?;
        self.settle(node)?;
        self.record("Idle RSS after that start, MiB", mebibytes(node.process().resident()?));
        self.read_cold(node, table)?;

        table.load(self.rows.min(REWRITTEN_ROWS))?;
        node.kill()?;
        self.start(node, table, ["Start after kill -9, s", "... its device reads, after the kill"])?;

        if self.compacts {
            node.compact(self.step_time())?;
            self.settle(node)?;
            *row_size = Some(node.device.used()? as f64 / f64::from(self.rows));
        }
        if let Some(row_size) = *row_size {
            self.record("Fully compacted, bytes a row", row_size);
            self.record("Space amplification: settled ÷ fully compacted", settled / (row_size * f64::from(self.rows)));
        }
        self.record("Waits that ended with the server busy", self.unsettled.into());
        Ok(())
    }

    /// Returns the settled size.
    fn load_and_settle(&mut self, node: &Node, table: Table) -> Result<f64> {
        let before = node.device.synced_bytes()?;
        let ((), peak) = node.device.peak_during(|| {
            self.load(node, table)?;
            let start = Instant::now();
            node.flush()?;
            self.settle(node)?;
            self.record("Flush and settle, s", start.elapsed().as_secs_f64());
            Ok(())
        })?;
        let (written, sstables) = ((node.device.synced_bytes()? - before) as f64, node.sstables()?);
        let (settled, row_bytes) = (node.device.used()? as f64, f64::from(self.rows) * table.shape.keyed_len() as f64);
        self.record("Write amplification: SSTable bytes ÷ flushed", 1.0 + sstables.compacted / sstables.flushed);
        self.record("Device bytes written ÷ row bytes", written / row_bytes);
        self.record("Settled size, MB", settled / MB as f64);
        self.record("Peak disk ÷ settled", peak as f64 / settled);
        self.record("SSTables", sstables.count);
        self.record("Peak RSS, MiB", mebibytes(node.process().peak_resident()?));
        self.record("Idle RSS after the load, MiB", mebibytes(node.process().resident()?));
        Ok(settled)
    }

    fn load(&mut self, node: &Node, table: Table) -> Result<()> {
        let (rows, batches) = (self.rows, self.rows.div_ceil(BATCH_ROWS));
        let (tenth_from, mut tenth_start) = ((batches - batches.div_ceil(10)) * BATCH_ROWS, Instant::now());
        let inserts = (0..rows).step_by(BATCH_ROWS as usize).map(|first| {
            if first == tenth_from {
                tenth_start = Instant::now();
            }
            Operation::Insert(first, BATCH_ROWS.min(rows - first))
        });
        let pace = Pace { in_flight: BATCHES_IN_FLIGHT, by_second: true, time: self.step_time(), ..table.pace() };
        let cpu = node.process().cpu()?;
        let stats = table.run_at(pace, &format!("loading {batches} batches"), inserts)?;
        ensure!(stats.done == u64::from(batches), "--step-seconds passed after {} of {batches} batches", stats.done);

        self.record("Load, rows/s", f64::from(rows) / stats.elapsed.as_secs_f64());
        self.record("... in the last tenth", f64::from(rows - tenth_from) / tenth_start.elapsed().as_secs_f64());
        if let Some(fewest) = stats.seconds.iter().map(|second| second.0).min() {
            self.record("... in the worst second", fewest as f64 * f64::from(BATCH_ROWS));
        }
        self.record("p99 of a batch, ms", stats.latency().p99 / 1e3);
        self.record("Longest batch, ms", stats.latency().max / 1e3);
        self.record("Timeouts in the load", stats.timeouts as f64);
        self.record("Server CPU a row, µs", (node.process().cpu()? - cpu).as_secs_f64() * 1e6 / f64::from(rows));
        Ok(())
    }

    /// Starts the stopped server, and records the time and the device's reads under these names.
    fn start(&mut self, node: &mut Node, table: Table, [time, reads]: [&'static str; 2]) -> Result<()> {
        node.drop_page_cache()?;
        node.limit_reads(Some(self.arguments.iops))?;
        let (before, start) = (node.device.counters()?.reads, Instant::now());
        node.restart()?;
        ensure!(table.run("reading", once(Operation::Read(0)))?.done == 1, "the first read timed out");
        self.record(time, start.elapsed().as_secs_f64());
        self.record(reads, (node.device.counters()?.reads - before) as f64);
        node.limit_reads(None)
    }

    fn read_cold(&mut self, node: &Node, table: Table) -> Result<()> {
        let (rows, count) = (self.rows, self.arguments.reads as usize);
        node.limit_reads(Some(self.arguments.iops))?;
        let absent = repeat_with(|| Operation::ReadAbsent(fastrand::u32(rows..))).take(count);
        self.record("Device reads for an absent key", reads_for_each(node, table, absent)?);

        let before = node.admin().map(|admin| admin.metrics().map(|metrics| (admin, metrics))).transpose()?;
        let present = repeat_with(|| Operation::Read(fastrand::u32(..rows))).take(count);
        self.record("Device reads for a present key", reads_for_each(node, table, present)?);
        if let Some((admin, before)) = before {
            let reads = Window::since(&before, admin)?.reads()?;
            self.record("... of which the row cache answered, %", 100.0 * (reads.ram + reads.ssd) / count as f64);
        }
        node.limit_reads(None)
    }

    fn settle(&mut self, node: &Node) -> Result<()> {
        self.unsettled += u32::from(!idle::wait(&node.process(), node.admin(), &node.device, self.step_time())?);
        Ok(())
    }

    fn step_time(&self) -> Duration {
        Duration::from_secs(self.arguments.step_seconds.into())
    }

    fn record(&mut self, name: &'static str, value: f64) {
        eprintln!("{name}: {value:.3}");
        self.figures.push((name, value));
    }
}

/// The device's reads for each of `reads`, starting with no data in the page cache.
fn reads_for_each(node: &Node, table: Table, reads: impl Iterator<Item = Operation>) -> Result<f64> {
    files::drop_page_cache(&node.device.data_dir())?;
    let before = node.device.counters()?.reads;
    let stats = table.run("reading", reads)?;
    Ok((node.device.counters()?.reads - before) as f64 / (stats.done + stats.timeouts) as f64)
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}
