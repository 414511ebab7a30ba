//! The hit ratio just after `kill -9`, against what it was before and what an empty cache gives.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use super::steady::SteadyLoad;
use crate::metrics::{Reads, Window};
use crate::options;
use crate::report::{self, percent};
use crate::setup::{self, Setup};

const DATA_TIMES_THE_TIER: u64 = 2;
const FIRST: Duration = Duration::from_secs(1);

/// The load to crash under.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Rows to load. The SSD tier holds half of them, and the RAM tier a sixteenth
    #[arg(long, default_value_t = 1_000_000, value_parser = options::count())]
    rows: u32,
    /// The percentage of reads
    #[arg(long, default_value_t = 95, value_parser = options::percent().range(1..))]
    reads: u8,
    /// How long to measure, before the crash and after each start
    #[arg(long, default_value_t = 10, value_parser = options::seconds())]
    seconds: u32,
}

/// Prints the hit ratio before the crash, after it, and after a start without the tier's files.
pub fn run(arguments: &Arguments) -> Result<()> {
    let mut steady = SteadyLoad::start(&arguments.setup, arguments.rows, DATA_TIMES_THE_TIER, arguments.reads)?;
    steady.fill(1.25)?;
    let time = Duration::from_secs(arguments.seconds.into());

    let [_, before] = measure(&steady, time)?;
    steady.server.kill()?;
    steady.server.restart()?;
    let warm = measure(&steady, time)?;
    setup::restart_cold(&mut steady.server, &[])?;
    let cold = measure(&steady, time)?;

    report::heading(&["When", "Reads", "RAM hits", "SSD hits", "Hit ratio", "Of the ratio before"]);
    let row = |when: String, reads: Reads| {
        let ([ram, ssd, _], ratio) = (reads.shares(), reads.hit_ratio());
        report::row(&[&when, &reads.count(), &ram, &ssd, &percent(ratio), &percent(ratio / before.hit_ratio())]);
    };
    row(format!("Last {} s before kill -9", arguments.seconds), before);
    for (start, [first, all]) in [("after kill -9", warm), ("with an empty cache", cold)] {
        row(format!("First second {start}"), first);
        row(format!("First {} s {start}", arguments.seconds), all);
    }
    Ok(())
}

/// Runs the load for `time`, and returns the reads of its first second and of all of it.
fn measure(steady: &SteadyLoad, time: Duration) -> Result<[Reads; 2]> {
    let admin = steady.server.admin();
    let start = admin.metrics()?;
    let run_for = |time| {
        steady.table.run_for("measuring", time, steady.mix())?;
        Window::since(&start, admin)?.reads()
    };
    Ok([run_for(FIRST)?, run_for(time - FIRST)?])
}
