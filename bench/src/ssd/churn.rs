//! What each way of freeing segments writes to the device, under a load that keeps replacing the tier's entries.

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;

use super::steady::{ADMITTED, SteadyLoad};
use crate::metrics::Window;
use crate::options;
use crate::report::{self, percent};
use crate::setup::{self, Setup};

const DATA_TIMES_THE_TIER: u64 = 4;

/// The load that churns.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows to load. The SSD tier holds a quarter of them
    #[arg(long, default_value_t = 300_000, value_parser = options::count())]
    rows: u32,
    /// The percentage of reads
    #[arg(long, default_value_t = 90, value_parser = options::percent().range(1..))]
    reads: u8,
    /// Operations to measure with each kind of collection
    #[arg(long, default_value_t = 500_000, value_parser = options::count())]
    operations: u32,
}

/// Prints a row for each kind of collection.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut steady = SteadyLoad::start(&arguments.setup, arguments.rows, DATA_TIMES_THE_TIER, arguments.reads)?;
    report::heading(&[
        "Collection",
        "Admitted",
        "Copied",
        "Written",
        "Written a byte admitted",
        "Skipped",
        "Hit ratio",
    ]);
    let silent = measure(&mut steady, "silent", arguments.operations)?;
    let copy_all = measure(&mut steady, "copy_all", arguments.operations)?;
    println!("\nSilent eviction copied {} fewer bytes.", percent(1.0 - silent / copy_all));
    Ok(())
}

/// Returns the bytes that were copied.
fn measure(steady: &mut SteadyLoad, collection: &str, operations: u32) -> Result<f64> {
    setup::restart_cold(&mut steady.server, &[&format!("cache.collection={collection}")])?;
    steady.fill(2.0)?;
    let load = steady.mix().take(operations as usize);
    let window = Window::during(steady.server.admin(), || steady.table.run(collection, load))?;

    let admitted = window.growth(ADMITTED)?;
    let copied = window.growth("terrace_ssd_cache_copied_bytes_total")?;
    let written = window.growth("terrace_ssd_cache_written_bytes_total")?;
    let size = |bytes: f64| ByteSize(bytes as u64);
    report::row(&[
        &format!("`{collection}`"),
        &size(admitted),
        &size(copied),
        &size(written),
        &format!("{:.3}", written / admitted),
        &window.growth("terrace_ssd_cache_skipped_total")?,
        &percent(window.reads()?.hit_ratio()),
    ]);
    Ok(copied)
}
