//! A backup and a restore against plain copies of the same files by rclone, and the latency that clients see during a backup.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use bytesize::MB;
use clap::Args;
use terrace_conformance::harness::{Server, terrace_at};

use crate::load::{Distribution, Mix, Pace, Shape, Table};
use crate::options;
use crate::report::{self, number};
use crate::setup::{self, Setup};

const SETTINGS: [&str; 3] = ["backup.period=0", "cache.ssd_size=0", "commitlog.sync=periodic"];
const CLIENT_RATE: u32 = 5_000;
const SECONDS_WARMING: u32 = 45;
const SECONDS_BEFORE: u32 = 15;

/// The size of the experiment, and the store. Neither place in the store is emptied afterwards.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows of 1 KB
    #[arg(long, default_value_t = 6_500_000, value_parser = options::count())]
    rows: u32,
    /// The backup.url
    #[arg(long)]
    url: String,
    /// Another place in the same store, as rclone names it
    #[arg(long)]
    remote: PathBuf,
}

/// The seconds until a command has ended and all that it wrote on this machine is synced.
fn timed(command: &mut Command) -> Result<f64> {
    let sync = || Command::new("sync").status();
    sync()?;
    let (start, status) = (Instant::now(), command.stdout(Stdio::null()).status()?);
    ensure!(status.success() && sync()?.success(), "{command:?} has failed");
    Ok(start.elapsed().as_secs_f64())
}

fn plain_copy(from: &Path, to: &Path) -> Result<f64> {
    timed(
        Command::new("rclone")
            .args(["copy", "--ignore-checksum", "--s3-disable-checksum", "--include=/*.sst"])
            .args([from, to]),
    )
}

fn await_compactions(server: &Server) -> Result<()> {
    while server.metric("terrace_compactions_running")? + server.metric("terrace_compactions_pending")? > 0.0 {
        sleep(Duration::from_secs(1));
    }
    Ok(())
}

/// Runs the experiment, and prints the results.
pub fn run(Arguments { setup, rows, url, remote }: &Arguments) -> Result<()> {
    let admin = |server: &Server, arguments: &[&str]| {
        timed(terrace_at(&setup.binary)?.args(["admin", "--addr", &server.admin().0.to_string()]).args(arguments))
    };
    let (mut old, with_url) = (setup.start(&SETTINGS)?, format!("backup.url={url}"));
    let table = setup::load(&old, Shape::YCSB, *rows, 32)?;
    await_compactions(&old)?;
    setup::stop(&mut old)?;
    old.set(&with_url);
    old.restart()?;
    let megabytes = old.metric("terrace_sstable_bytes")? / MB as f64;
    let times_out = [admin(&old, &["backup"])?, plain_copy(&old.folder().join("data"), remote)?];
    drop(old);

    let new = setup.start(&[&SETTINGS[..], &[&with_url]].concat())?;
    let times_in = [admin(&new, &["restore"])?, plain_copy(remote, &new.folder().join("copy"))?];
    std::fs::remove_dir_all(new.folder().join("copy"))?;
    await_compactions(&new)?;

    let (table, is_over) = (Table { address: new.address(), ..table }, AtomicBool::new(false));
    let client = |seconds| {
        let operations = Mix::new(*rows, Distribution::Zipfian, 95).take_while(|_| !is_over.load(Relaxed));
        let pace = Pace { rate: Some(CLIENT_RATE), ..table.pace() }.lasting(seconds);
        table.run_at(pace, "reading and writing", operations).map(|stats| stats.latency().p99 / 1e3)
    };
    client(SECONDS_WARMING)?;
    let before = client(SECONDS_BEFORE)?;
    let meanwhile = scope(|scope| {
        let (client, backup) = (scope.spawn(|| client(3600)), admin(&new, &["backup"]));
        is_over.store(true, Relaxed);
        backup.and(client.join().map_err(|_| anyhow!("the client panicked"))?)
    })?;

    report::heading(&[
        "MB",
        "Backup, MB/s",
        "Plain copy",
        "Restore, MB/s",
        "Plain copy",
        "p99 before, ms",
        "During a backup",
    ]);
    let rates = times_out.into_iter().chain(times_in).map(|seconds| megabytes / seconds);
    print!("{}", report::row_text([megabytes].into_iter().chain(rates).chain([before, meanwhile]).map(number)));
    Ok(())
}
