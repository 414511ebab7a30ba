//! `terrace-bench compaction-latency`: what a full compaction does to reads on a slow disk.
//!
//! A table with automatic compaction and the row cache off is loaded in several runs, each of its own rows and from
//! the whole token range. The server is then started again under a memory cap that counts the page cache. Unthrottled
//! reads warm its index and filters, the data is dropped from the page cache, and the device is throttled.
//!
//! Random rows are read at a fixed rate, with latency counted from when each was due: first alone, and then during
//! `admin compact`, until that ends or the time is up. The compaction's rates come from the device's counters, less
//! the bytes that as many reads took alone.
//!
//! The kernel's throttle grants reads in slices of 100 ms. A read that is within its slice's quota does not wait at
//! all, so the latency alone is that of the real disk, and one beyond the quota waits for the next slice.

use std::iter::repeat_with;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytesize::{ByteSize, MB};
use clap::Args;
use terrace_conformance::harness::{Server, terrace_at};

use crate::cgroup::Cgroup;
use crate::device::Device;
use crate::load::{Operation, Pace, RunStats, Shape, Table};
use crate::process::Process;
use crate::report::{self, number};
use crate::setup::{self, Setup};
use crate::{client, files, idle, options};

const BATCH_ROWS: u32 = 50;
const BATCHES_IN_FLIGHT: u16 = 32;
/// Enough that a read is sent when it is due, even while many others wait.
const READS_IN_FLIGHT: u16 = 512;
/// The index is warmed with a read of one row in this many.
const WARM_STEP: usize = 50;
const SETTLE_TIME: Duration = Duration::from_secs(120);
const OPTIONS: &str =
    "caching = {'enabled': 'false'} AND compaction = {'class': 'SizeTieredCompactionStrategy', 'enabled': 'false'}";

/// The table, the device and the reads.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The bytes of rows to load
    #[arg(long, default_value = "1GB", value_name = "SIZE")]
    size: ByteSize,
    /// The flushes among which the rows are divided
    #[arg(long, default_value_t = 8, value_parser = options::count().range(2..=24))]
    runs: u32,
    /// The server's memory after the load, the page cache included
    #[arg(long, default_value = "256MiB", value_name = "SIZE")]
    memory: ByteSize,
    /// Reads a second that the device allows
    #[arg(long, default_value_t = 200, value_parser = options::count())]
    iops: u32,
    /// Rows to read each second
    #[arg(long, default_value_t = 80, value_parser = options::count())]
    rate: u32,
    /// How long to read alone, and at most during the compaction
    #[arg(long, default_value_t = 60, value_parser = options::seconds())]
    seconds: u32,
}

/// The reads in a stretch of time, and what the device did in it.
struct Phase {
    stats: RunStats,
    device_reads: f64,
    read_bytes: f64,
    written_bytes: f64,
}

/// Prints a row for the reads alone, and one for those during the compaction.
pub fn run(arguments: &Arguments) -> Result<()> {
    let rows = Shape::SMALL.rows_in(arguments.size).context("--size must be from 200KB to 400GB")?;
    let device = Device::create(&arguments.setup.scratch, arguments.size.as_u64() * 3 + ByteSize::gib(1).as_u64())?;
    // There is no cap to speak of during the load, so that a run fits in a memtable.
    let (memory, block_io) = (Cgroup::memory(ByteSize::tib(1))?, Cgroup::block_io()?);
    let command = memory.wrap(&block_io.wrap(&terrace_at(&arguments.setup.binary)?));
    let mut server = arguments.setup.launch_on(&device, command, &["sstable.index_cache_size=64MiB"])?;
    let table = Table {
        address: server.address(),
        shape: Shape::SMALL,
        in_flight: BATCHES_IN_FLIGHT,
        tolerates_timeouts: true,
    };
    load(&server, table, rows, arguments.runs)?;

    setup::stop(&mut server)?;
    device.remount()?;
    files::drop_page_cache(server.folder())?;
    memory.limit_memory(arguments.memory)?;
    server.restart()?;
    table.run("warming the index", (0..rows).step_by(WARM_STEP).map(Operation::Read))?;
    idle::wait(&Process::with_id(server.pid()), Some(server.admin()), &device, SETTLE_TIME)?;
    let sstables = server.metric(r#"terrace_table_sstables{keyspace="bench"}"#)?;
    let size = device.used()? as f64 / MB as f64;
    block_io.limit_reads(device.number()?, Some(arguments.iops))?;

    let pace =
        Pace { rate: Some(arguments.rate), in_flight: READS_IN_FLIGHT, ..table.pace().lasting(arguments.seconds) };
    let reads = || repeat_with(|| Operation::Read(fastrand::u32(..rows)));
    files::drop_page_cache(&device.data_dir())?;
    let alone = Phase::measure(&device, || table.run_at(pace, "reading alone", reads()))?;

    files::drop_page_cache(&device.data_dir())?;
    let admin = server.admin();
    // If the time is up first, this thread ends with the server.
    let compaction = thread::spawn(move || setup::compact(admin, pace.time * 10 + SETTLE_TIME));
    let until_compacted = reads().take_while(|_| !compaction.is_finished());
    let during = Phase::measure(&device, || table.run_at(pace, "reading during the compaction", until_compacted))?;
    let outcome = if compaction.is_finished() {
        compaction.join().map_err(|_| anyhow!("asking for the compaction panicked"))??;
        "finished"
    } else {
        "was still running"
    };
    block_io.limit_reads(device.number()?, None)?;

    report::heading(&["Reads", "Count", "p50, ms", "p99, ms", "Longest, ms", "Timeouts", "Device reads/s"]);
    alone.print("Alone");
    during.print("During the compaction");
    let seconds = during.stats.elapsed.as_secs_f64();
    let for_reads = alone.read_bytes * during.stats.done as f64 / alone.stats.done as f64;
    let [read, written] = [(during.read_bytes - for_reads).max(0.0), during.written_bytes]
        .map(|bytes| number(bytes / MB as f64 / seconds));
    println!(
        "\nThe p99 was {} times that alone. The compaction of {sstables} SSTables, {} MB, read {read} MB/s, wrote \
         {written} MB/s, and {outcome} after {seconds:.1} s.",
        number(during.stats.latency().p99 / alone.stats.latency().p99),
        number(size),
    );
    Ok(())
}

fn load(server: &Server, table: Table, rows: u32, runs: u32) -> Result<()> {
    table.create()?;
    client::connect(table.address)?.run(&format!("ALTER TABLE bench.{} WITH {OPTIONS}", table.shape.name))?;
    let run_rows = rows.div_ceil(runs);
    for start in (0..rows).step_by(run_rows as usize) {
        let end = rows.min(start + run_rows);
        let batches =
            (start..end).step_by(BATCH_ROWS as usize).map(|at| Operation::Insert(at, BATCH_ROWS.min(end - at)));
        table.run("loading", batches)?;
        server.admin().flush()?;
    }
    Ok(())
}

impl Phase {
    fn measure(device: &Device, reads: impl FnOnce() -> Result<RunStats>) -> Result<Self> {
        let (written, before) = (device.synced_bytes()?, device.counters()?);
        let (stats, after) = (reads()?, device.counters()?);
        Ok(Self {
            stats,
            device_reads: (after.reads - before.reads) as f64,
            read_bytes: (after.read_bytes - before.read_bytes) as f64,
            written_bytes: (device.synced_bytes()? - written) as f64,
        })
    }

    fn print(&self, name: &str) {
        let (stats, latency) = (&self.stats, self.stats.latency());
        let [p50, p99, max] = [latency.p50, latency.p99, latency.max].map(|micros| number(micros / 1e3));
        let device_rate = number(self.device_reads / stats.elapsed.as_secs_f64());
        report::row(&[&name, &stats.done, &p50, &p99, &max, &stats.timeouts, &device_rate]);
    }
}
