//! Benchmarks for Terrace and any other CQL server.

mod cassandra;
mod client;
mod disk;
mod figures;
mod files;
mod generator;
mod load;
mod options;
mod paper;
mod process;
mod report;
mod setup;
mod ssd;
mod ycsb;

use std::process::ExitCode;

use clap::Parser;

/// Benchmarks for Terrace and any other CQL server.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run pipelined workloads against a running server, and check every answer
    Load(generator::Arguments),
    /// Measure the bytes that a row takes on disk after a full compaction, in Terrace and in Cassandra
    Disk(disk::Arguments),
    /// Load and run the workloads of an unmodified YCSB 0.17.0 release, and fail on any failed operation
    Ycsb(ycsb::Arguments),
    /// Run the SSD row cache paper's experiment against a running server: load, fragment, warm, measure
    Paper(paper::Arguments),
    /// Measure the SSD tier's memory for each entry, device reads for each hit, and time to restart
    SsdIndex(ssd::index::Arguments),
    /// Compare the hit ratio after kill -9 with that before it, and with an empty cache's
    SsdRestart(ssd::restart::Arguments),
    /// Kill the server again and again under writes, deletes, TTLs and truncations, and check every read
    SsdCrashes(ssd::crashes::Arguments),
    /// Compare what silent eviction and copying everything write to the SSD
    SsdChurn(ssd::churn::Arguments),
    /// Compare predicted hit ratios with real runs at other sizes, and measure what a scan does to the hit ratio
    SsdForecast(ssd::forecast::Arguments),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Load(arguments) => generator::run(&arguments),
        Command::Disk(arguments) => disk::run(&arguments),
        Command::Ycsb(arguments) => ycsb::run(&arguments),
        Command::Paper(arguments) => paper::run(&arguments),
        Command::SsdIndex(arguments) => ssd::index::run(&arguments),
        Command::SsdRestart(arguments) => ssd::restart::run(&arguments),
        Command::SsdCrashes(arguments) => ssd::crashes::run(&arguments),
        Command::SsdChurn(arguments) => ssd::churn::run(&arguments),
        Command::SsdForecast(arguments) => ssd::forecast::run(&arguments),
    };
    if let Err(error) = &result {
        eprintln!("terrace-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
