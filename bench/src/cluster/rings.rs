//! Zipfian reads on three HDD nodes and two SSD nodes, as one ring and as two, and on five SSD nodes.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::slow_disk::SlowDisk;
use super::{OUT, chart, load_and_compact, mean};
use crate::load::{Distribution, Mix, Table, routed};
use crate::options;
use crate::report::{self, number};
use crate::setup::Setup;

const HDDS: usize = 3;
const SSDS: usize = 2;
const WARM_SECONDS: u32 = 10;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of 1 KB
    #[arg(long, default_value_t = 200_000, value_parser = options::count())]
    rows: u32,
    /// Reads a second that an HDD node's disk allows
    #[arg(long, default_value_t = 500, value_parser = options::count())]
    iops: u32,
    /// How long to measure each cluster
    #[arg(long, default_value_t = 15, value_parser = options::seconds())]
    seconds: u32,
    /// The folder for the chart
    #[arg(long, default_value = OUT, value_name = "FOLDER")]
    out: PathBuf,
}

/// Measures each cluster in turn.
pub fn run(arguments: &Arguments) -> Result<()> {
    let tier = |share: f64| format!("cache.ssd_size={:.0}KiB", f64::from(arguments.rows) * share);
    let (ample, half) = (tier(2.0), tier(0.5 / SSDS as f64 * 1.2 / 0.75));
    let (hdd, ssd) = (&["cache.ssd_size=0"][..], &[&ample[..]][..]);
    let clusters = [
        ("One ring", Some(hdd), ssd),
        ("Two rings, room for half the rows", Some(hdd), &["cluster.tier=ssd", &half, "cache.spare_recent=1s"]),
        ("Two rings, room for all", Some(hdd), &["cluster.tier=ssd", &ample]),
        ("Five SSD nodes", None, ssd),
    ];
    let rates = clusters.into_iter().map(|(name, hdd, ssd)| Ok((name, measure(arguments, hdd, ssd)?)));
    let rates = rates.collect::<Result<Vec<_>>>()?;
    report::heading(&["Cluster", "Reads/s", "Times one ring's", "Times the SSD nodes'"]);
    for (name, rate) in &rates {
        report::row(&[name, &number(*rate), &number(rate / rates[0].1), &number(rate / rates[3].1)]);
    }
    let note = format!(
        "Zipfian reads of {} rows. An HDD node's disk allows {} reads a second.",
        number(arguments.rows.into()),
        arguments.iops
    );
    chart::save(&arguments.out, "rings.svg", &chart::bars("Reads a second on five nodes", &note, &rates))
}

/// Returns one cluster's reads a second. If `hdd` is `None`, SSD nodes take the place of the HDD nodes.
fn measure(arguments: &Arguments, hdd: Option<&[&str]>, ssd: &[&str]) -> Result<f64> {
    let nodes = [&[hdd.unwrap_or(ssd); HDDS][..], &[ssd; SSDS]].concat();
    let shared = ["cache.ram_size=4MiB", "hints.to=none", "threads=1"];
    let cluster = arguments.setup.cluster(&shared, &nodes)?;
    let table = load_and_compact(&cluster, arguments.rows)?;
    let run = |pace, operations: &mut dyn Iterator<Item = _>| routed::run(table.address, table.shape, pace, operations);
    let mix = || Mix::new(arguments.rows, Distribution::Zipfian, 100);
    run(table.pace(), &mut Table::reads_in_token_order(arguments.rows))?;
    run(table.pace().lasting(WARM_SECONDS), &mut mix())?;

    let disks = cluster.nodes.iter().map(SlowDisk::of).collect::<Result<Vec<_>>>()?;
    disks.iter().take(hdd.map_or(0, |_| HDDS)).try_for_each(|disk| disk.limit(arguments.iops))?;
    let seconds = run(table.pace().lasting(arguments.seconds + 2), &mut mix())?;
    eprintln!("each second: {seconds:?}");
    Ok(mean(&seconds[2..]))
}
