//! The `terrace` binary: a database server that speaks Cassandra's protocol and CQL.
//!
//! - `settings`: what the file, the environment and the command line ask for.
//! - `serve`: start-up and the clean stop.
//! - `native`: the CQL port. It joins `terrace_protocol` to the engine of `terrace_cql`.
//! - `admin`: the HTTP port, and `terrace admin`, its client.
//! - `access`: passwords, TLS and the admin token, for both ports.
//! - `telemetry`: the log and the metrics.
//! - `verify`: the check and the salvage of a stopped server's files.

mod access;
mod admin;
mod native;
mod serve;
mod settings;
mod telemetry;
mod verify;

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
    /// Check every file of a stopped server, and change nothing
    Verify(ServeArguments),
    /// Replace the damaged files of a stopped server by what can be read of them, and keep the originals
    Salvage(ServeArguments),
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

impl ServeArguments {
    fn settings(&self) -> anyhow::Result<Settings> {
        Settings::load(self.config.as_deref(), &self.set)
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let result = match arguments.command.unwrap_or(Command::Serve(arguments.serve)) {
        Command::Serve(arguments) => arguments.settings().and_then(serve::run),
        Command::Verify(arguments) => arguments.settings().and_then(|settings| verify::verify(&settings)),
        Command::Salvage(arguments) => arguments.settings().and_then(|settings| verify::salvage(&settings)),
        Command::Admin(arguments) => admin::run(&arguments),
    };
    if let Err(error) = result {
        eprintln!("terrace: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
