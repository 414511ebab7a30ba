//! The `terrace` binary: a database server that speaks Cassandra's protocol and CQL.
//!
//! - `settings`: what the file, the environment and the command line ask for.
//! - `serve`: start-up and the clean stop. `host` claims ports and open files; `allocator` and `scheduling` tune memory
//!   and threads.
//! - `native`: the CQL port. It joins `terrace_protocol` to the engine of `terrace_cql`.
//! - `admin`: the HTTP port, and `terrace admin`, its client.
//! - `node`: the parts of a running server. `diagnostics`: what they tell an operator. `reconfigure`: changes their settings.
//! - `access`: passwords, TLS, the admin token and the audit log, for both ports.
//! - `telemetry`: the log and the metrics.
//! - `offline`: the check, the salvage and the restore of a stopped server's files.
//! - `import`: the copy of a live Cassandra.
//! - `local_cluster`: a cluster on this machine.
//! - `text_table` and `progress`: what the commands show in a terminal.

mod access;
mod admin;
mod allocator;
mod diagnostics;
mod host;
mod import;
mod local_cluster;
mod native;
mod node;
mod offline;
mod progress;
mod reconfigure;
mod scheduling;
mod serve;
mod settings;
mod telemetry;
mod text_table;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use settings::{LiveSettings, Settings};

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
    /// Print the settings that the server would have, each with a comment, as TOML
    Config(ServeArguments),
    /// Copy keyspaces from a live Cassandra to a running server
    Import(Box<import::Arguments>),
    /// Run a cluster on this machine, until Ctrl-C
    Local(local_cluster::Arguments),
    /// Make a database of a snapshot, in empty directories
    Restore {
        /// The snapshot's folder
        snapshot: PathBuf,
        #[command(flatten)]
        server: ServeArguments,
    },
    /// Check every file of a stopped server, and change nothing
    Verify(ServeArguments),
    /// Replace the damaged files of a stopped server by what can be read of them, and keep the originals
    Salvage(ServeArguments),
    /// Print a shell's script for completing these commands
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ServeArguments {
    /// A TOML or YAML file of settings, or a cassandra.yaml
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
        Command::Serve(ServeArguments { config, set }) => {
            LiveSettings::load(config, set).and_then(|(settings, live)| serve::run(settings, live))
        }
        Command::Verify(arguments) => arguments.settings().and_then(|settings| offline::verify(&settings)),
        Command::Salvage(arguments) => arguments.settings().and_then(|settings| offline::salvage(&settings)),
        Command::Admin(arguments) => admin::run(&arguments),
        Command::Config(arguments) => arguments.settings().and_then(|it| print(it.effective.to_string().as_bytes())),
        Command::Import(arguments) => import::run(&arguments),
        Command::Local(arguments) => local_cluster::run(&arguments),
        Command::Restore { snapshot, server } => server.settings().and_then(|it| offline::restore(&snapshot, &it)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "terrace", &mut script);
            print(&script)
        }
    };
    if let Err(error) = result {
        eprintln!("terrace: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Writes to standard output. A closed pipe, as after `head`, is not a failure.
fn print(text: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}
