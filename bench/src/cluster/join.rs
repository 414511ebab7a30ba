//! What it takes to move data to a fourth node: the bytes that it writes, its speed against a plain copy over the same link,
//! and the latency that clients see meanwhile.

use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use bytesize::MB;
use clap::Args;
use terrace_conformance::client::Level;

use super::link::Link;
use super::{await_moves, load_and_compact};
use crate::load::{Distribution, Mix, Pace};
use crate::options;
use crate::process::Process;
use crate::report::{self, number};
use crate::setup::Setup;

const SETTINGS: [&str; 4] = ["memtable.size=128MiB", "cache.ram_size=128MiB", "cache.ssd_size=0", "hints.warm_up=0"];
const LINK_PORT: u16 = 17_000;
const CLIENT_RATE: u32 = 1_000;
const SECONDS_BEFORE: u32 = 5;
const COPIED: u64 = 256 * MB;

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of 1 KB, of which the new node takes three quarters
    #[arg(long, default_value_t = 1_750_000, value_parser = options::count())]
    rows: u32,
    /// The round trip of the new node's link, in milliseconds. Each gets a turn
    #[arg(long, value_delimiter = ',', default_value = "0,80")]
    delays: Vec<u16>,
    /// The link's bandwidth, in MB a second
    #[arg(long, default_value_t = 125, value_parser = options::count())]
    bandwidth: u32,
}

/// Measures each delay, and prints the results.
pub fn run(arguments: &Arguments) -> Result<()> {
    report::heading(&[
        "Round trip, ms",
        "MB moved",
        "Written, times that",
        "MB/s",
        "A plain copy, MB/s",
        "p99 before, ms",
        "p99 meanwhile, ms",
    ]);
    arguments.delays.iter().try_for_each(|&delay| measure(arguments, delay))
}

fn measure(arguments: &Arguments, delay: u16) -> Result<()> {
    let link = Link::new(Duration::from_millis(delay.into()), f64::from(arguments.bandwidth) * MB as f64);
    let mut cluster = arguments.setup.cluster(&SETTINGS, &[])?;
    for _ in 0..3 {
        cluster.add(&[&format!("cluster.announce={}", link.proxy((cluster.next_ip(), LINK_PORT).into())?)])?;
    }
    cluster.settle()?;
    let (table, is_over) = (load_and_compact(&cluster, arguments.rows)?, AtomicBool::new(false));
    let pace = Pace { rate: Some(CLIENT_RATE), level: Level::Quorum, ..table.pace() };
    let client = |seconds| {
        let operations = Mix::new(arguments.rows, Distribution::Zipfian, 95).take_while(|_| !is_over.load(Relaxed));
        table.run_at(pace.lasting(seconds), "reading and writing", operations).map(|stats| stats.latency().p99 / 1e3)
    };
    client(SECONDS_BEFORE)?;
    let before = client(SECONDS_BEFORE)?;

    link.far_ip.get_or_init(|| cluster.next_ip().into());
    let (time, meanwhile) = scope(|scope| {
        let (client, start) = (scope.spawn(|| client(3600)), Instant::now());
        let joined = cluster.add(&[]).and_then(|()| await_moves(&cluster)).map(|()| start.elapsed());
        is_over.store(true, Relaxed);
        anyhow::Ok((joined?, client.join().map_err(|_| anyhow!("the client panicked"))??))
    })?;
    sleep(Duration::from_secs(2));
    let new = &cluster.nodes[3];
    let (moved, written) =
        (new.metric("terrace_sstable_bytes")?, Process::with_id(new.pid()).device_written_bytes()? as f64);
    let copy = plain_copy(arguments, delay, &new.folder().join("copy"))?;
    let figures = [
        delay.into(),
        moved / MB as f64,
        written / moved,
        moved / MB as f64 / time.as_secs_f64(),
        copy,
        before,
        meanwhile,
    ];
    print!("{}", report::row_text(figures.map(number)));
    Ok(())
}

/// The MB a second at which bytes from memory go over such a link into a file that is then synced.
fn plain_copy(arguments: &Arguments, delay: u16, path: &std::path::Path) -> Result<f64> {
    let link = Link::new(Duration::from_millis(delay.into()), f64::from(arguments.bandwidth) * MB as f64);
    link.far_ip.get_or_init(|| Ipv4Addr::LOCALHOST.into());
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (address, start, mut file) = (link.proxy(listener.local_addr()?)?, Instant::now(), File::create(path)?);
    std::thread::spawn(move || {
        io::copy(&mut io::repeat(1).take(COPIED), &mut io::BufWriter::with_capacity(1 << 20, listener.accept()?.0))
    });
    let copied = io::copy(&mut TcpStream::connect(address)?, &mut file)?;
    file.sync_all()?;
    Ok(copied as f64 / MB as f64 / start.elapsed().as_secs_f64())
}
