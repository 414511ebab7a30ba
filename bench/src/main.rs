//! Benchmarks for Terrace and any other CQL server.

mod ycsb;

use std::process::ExitCode;

use clap::Parser;

/// Benchmarks for Terrace and any other CQL server.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Load and run the workloads of an unmodified YCSB 0.17.0 release, and fail on any failed operation
    Ycsb(ycsb::Arguments),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Ycsb(arguments) => ycsb::run(&arguments),
    };
    if let Err(error) = &result {
        eprintln!("terrace-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
