//! The paper's experiment under a memory cap, with the data and the commit log each on a slow device or a fast one.
//!
//! The slow device is a loop device whose reads and synced writes the kernel limits while a mix is measured.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use terrace_conformance::harness::terrace_at;

use super::{WARM_READ_PERCENT, fragment};
use crate::cgroup::Cgroup;
use crate::device::Device;
use crate::load::{Distribution, Mix, Shape};
use crate::metrics::Window;
use crate::options;
use crate::process::Process;
use crate::report::{self, number};
use crate::setup::{self, Setup};

const SHAPE: Shape = Shape::PAPER;

/// What to run.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Where the files are. Each layout gets a new server
    #[arg(long, value_delimiter = ',', default_value = "all-slow,fast-log,fast-data,all-fast,ssd-tier,write-back")]
    layouts: Vec<Layout>,
    /// Rows of five 75-byte columns
    #[arg(long, default_value_t = 3_000_000, value_parser = options::count())]
    rows: u32,
    /// The server's memory, page cache included
    #[arg(long, default_value = "200MiB")]
    memory: ByteSize,
    /// The size of the SSD tier, and that of write-back
    #[arg(long, default_value = "128MiB")]
    ssd_size: ByteSize,
    /// The reads a second that the slow device allows, and likewise its synced writes
    #[arg(long, default_value_t = 1_000, value_parser = options::count())]
    iops: u32,
    /// How rows are chosen
    #[arg(long, default_value = "latest")]
    distribution: Distribution,
    /// How long to warm a layout that has the SSD tier. The others take a quarter of that
    #[arg(long, default_value_t = 60, value_parser = options::seconds())]
    warm_seconds: u32,
    /// How long to measure each mix
    #[arg(long, default_value_t = 10, value_parser = options::seconds())]
    seconds: u32,
    /// The percentages of reads to measure
    #[arg(long, value_delimiter = ',', default_value = "95,50,5", value_parser = options::percent())]
    reads: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Layout {
    /// The data and the commit log on the slow device
    AllSlow,
    /// The data on the slow device
    FastLog,
    /// The commit log on the slow device
    FastData,
    /// Nothing on the slow device
    AllFast,
    /// As fast-log, with the SSD tier
    SsdTier,
    /// As fast-log, with flushes to the fast device
    WriteBack,
}

/// Prints a row for each layout and mix.
pub fn run(arguments: &Arguments) -> Result<()> {
    let costs = ["Server CPU an operation, µs", "Slow reads an operation"];
    report::heading(&[&["Layout", "Reads", "Operations/s"], &costs[..], &["RAM hits", "SSD hits", "Misses"]].concat());
    arguments.layouts.iter().try_for_each(|&layout| measure(arguments, layout))
}

fn measure(arguments: &Arguments, layout: Layout) -> Result<()> {
    let &Arguments { rows, distribution, .. } = arguments;
    let size = 8 * u64::from(rows) * SHAPE.keyed_len() as u64 + ByteSize::gib(2).as_u64();
    let (device, memory, block_io) =
        (Device::create(&arguments.setup.scratch, size)?, Cgroup::memory(arguments.memory)?, Cgroup::block_io()?);
    let command = memory.wrap(&block_io.wrap(&terrace_at(&arguments.setup.binary)?));
    let settings = settings(arguments, layout, &device);
    let server = arguments.setup.launch(command, &settings.each_ref().map(String::as_str))?;
    let (admin, process) = (server.admin(), Process::with_id(server.pid()));

    let table = setup::load(&server, SHAPE, rows, 128)?;
    fragment(table, rows, rows / 10)?;
    admin.flush()?;
    process.settle()?;
    let warm_time = Duration::from_secs(arguments.warm_seconds.into()) / if layout == Layout::SsdTier { 1 } else { 4 };
    table.run_for("warming", warm_time, Mix::new(rows, distribution, WARM_READ_PERCENT))?;

    block_io.limit_reads(device.number()?, Some(arguments.iops))?;
    block_io.limit_writes(device.number()?, arguments.iops)?;
    for &reads in &arguments.reads {
        let (metrics, cpu, slow_reads) = (admin.metrics()?, process.cpu()?, device.counters()?.reads);
        let stats = table.run_for(
            "measuring",
            Duration::from_secs(arguments.seconds.into()),
            Mix::new(rows, distribution, reads),
        )?;
        let each = |total: f64| total / stats.done as f64;
        let cpu = number(each((process.cpu()? - cpu).as_secs_f64() * 1e6));
        let slow_reads = format!("{:.3}", each((device.counters()?.reads - slow_reads) as f64));
        let [ram, ssd, misses] = Window::since(&metrics, admin)?.reads()?.shares();
        let name = layout.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
        report::row(&[
            &name,
            &format!("{reads}%"),
            &number(stats.throughput()),
            &cpu,
            &slow_reads,
            &ram,
            &ssd,
            &misses,
        ]);
    }
    Ok(())
}

/// Every write is synced, as by default.
fn settings(arguments: &Arguments, layout: Layout, slow: &Device) -> [String; 4] {
    let dir = |name: &str, is_slow: bool| match is_slow {
        true => slow.data_dir().with_file_name(name).display().to_string(),
        false => name.to_owned(),
    };
    let size_for = |user| if layout == user { arguments.ssd_size.as_u64() } else { 0 };
    [
        format!("data_dir={}", dir("data", !matches!(layout, Layout::FastData | Layout::AllFast))),
        format!("commitlog.dir={}", dir("commitlog", matches!(layout, Layout::AllSlow | Layout::FastData))),
        format!("cache.ssd_size={}B", size_for(Layout::SsdTier)),
        format!("cache.write_back_size={}B", size_for(Layout::WriteBack)),
    ]
}
