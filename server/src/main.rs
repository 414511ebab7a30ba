//! The `terrace` binary: a database server that speaks Cassandra's protocol and CQL.
//!
//! - `settings`: what the file, the environment and the command line ask for.
//! - `serve`: start-up and the clean stop.
//! - `native`: the CQL port. It joins `terrace_protocol` to the engine of `terrace_cql`.
//! - `admin`: the HTTP port, and `terrace admin`, its client.
//! - `access`: passwords, TLS and the admin token, for both ports.
//! - `telemetry`: the log and the metrics.

mod access;
mod admin;
mod native;
mod serve;
mod settings;
mod telemetry;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use settings::Settings;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A database server that speaks Cassandra's protocol and CQL. With no command, it serves.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: ServeArguments,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server until SIGTERM or Ctrl-C
    Serve(ServeArguments),
    /// Inspect or instruct a running server
    Admin(admin::Arguments),
}

#[derive(Args)]
struct ServeArguments {
    /// A TOML or YAML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A setting, such as cache.ram_size=1GiB. Beats TERRACE_SECTION__KEY variables, which beat the file
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let result = match arguments.command.unwrap_or(Command::Serve(arguments.serve)) {
        Command::Serve(arguments) => Settings::load(arguments.config.as_deref(), &arguments.set).and_then(serve::run),
        Command::Admin(arguments) => admin::run(&arguments),
    };
    if let Err(error) = result {
        eprintln!("terrace: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
