//! `terrace admin`: a client of the admin port.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};

use super::cache::Thresholds;
use super::credential::Credential;
use super::status::Status;
use crate::settings::ADMIN_ADDRESS;

/// Which server to ask, and for what.
#[derive(Args)]
pub struct Arguments {
    /// The server's admin_listen
    #[arg(long, global = true, value_name = "HOST:PORT", default_value_t = ADMIN_ADDRESS.to_string())]
    addr: String,
    #[command(flatten)]
    credential: Credential,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the sizes of the log, the caches and each table
    Status,
    /// Show the row cache's hits, and what other sizes would give
    Cache,
    /// Change when rows go to the SSD tier, until the next start
    Admission(Thresholds),
    /// Write memtables to SSTables, and return when that is done
    Flush(Scope),
    /// Merge each table's SSTables, and return when that is done
    Compact(Scope),
    /// Move write-back's SSTables from the fast device to data_dir, and return when that is done
    Destage(Scope),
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
        Action::Status | Action::Cache => minreq::get(format!("http://{address}/status")).with_timeout(30),
        Action::Flush(scope) => post("flush", scope),
        Action::Compact(scope) => post("compact", scope),
        Action::Destage(scope) => post("destage", scope),
        Action::Admission(thresholds) => {
            let post = minreq::post(format!("http://{address}/admission"));
            thresholds.parameters().fold(post, |post, (name, value)| post.with_param(name, &value))
        }
    };

    let unreachable = || format!("no answer from {address}; is Terrace running, and is that its admin_listen?");
    let mut response = request.clone().send().with_context(unreachable)?;
    if response.status_code == 401 {
        let authorized = request.with_header("Authorization", arguments.credential.header(address)?);
        response = authorized.with_max_redirects(0).send().with_context(unreachable)?;
    }
    let mut text = response.as_str().with_context(unreachable)?.to_owned();
    ensure!(response.status_code == 200, "{} (HTTP {})", text.trim_end(), response.status_code);
    let status = |json: &str| serde_json::from_str::<Status>(json).with_context(unreachable);
    match arguments.action {
        Action::Status => text = status(&text)?.to_string(),
        Action::Cache => text = status(&text)?.cache.to_string(),
        _ => {}
    }
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
