//! `terrace admin`: a client of the admin port.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};

use super::status::Status;
use crate::settings::ADMIN_ADDRESS;

/// Which server to ask, and for what.
#[derive(Args)]
pub struct Arguments {
    /// The server's admin_listen
    #[arg(long, global = true, value_name = "HOST:PORT", default_value_t = ADMIN_ADDRESS.to_string())]
    addr: String,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the sizes of the log, the caches and each table
    Status,
    /// Write memtables to SSTables, and return when that is done
    Flush(Scope),
    /// Merge each table's SSTables, and return when that is done
    Compact(Scope),
}

#[derive(Args)]
struct Scope {
    /// Only this keyspace
    keyspace: Option<String>,
    /// Only this table of it
    table: Option<String>,
}

/// Sends the request and prints the answer.
pub fn run(arguments: &Arguments) -> Result<()> {
    let address = &arguments.addr;
    let post = |action, scope: &Scope| {
        let mut request = minreq::post(format!("http://{address}/{action}"));
        for (name, value) in [("keyspace", &scope.keyspace), ("table", &scope.table)] {
            if let Some(value) = value {
                request = request.with_param(name, value);
            }
        }
        request
    };
    let request = match &arguments.action {
        Action::Status => minreq::get(format!("http://{address}/status")).with_timeout(30),
        Action::Flush(scope) => post("flush", scope),
        Action::Compact(scope) => post("compact", scope),
    };

    let unreachable = || format!("no answer from {address}; is Terrace running, and is that its admin_listen?");
    let response = request.send().with_context(unreachable)?;
    let mut text = response.as_str().with_context(unreachable)?.to_owned();
    ensure!(response.status_code == 200, "{} (HTTP {})", text.trim_end(), response.status_code);
    if let Action::Status = arguments.action {
        text = serde_json::from_str::<Status>(&text).with_context(unreachable)?.to_string();
    }
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
