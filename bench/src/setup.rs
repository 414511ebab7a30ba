//! Starting the Terrace under test.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;
use terrace_conformance::harness::{Cluster, Server, terrace_at};

use crate::load::{Shape, Table};

/// The metric that counts the SSD tier's entries.
pub const ENTRIES: &str = "terrace_ssd_cache_entries";
/// The SSD tier's folder, in the server's working directory.
const CACHE: &str = "cache";

/// The server to start.
#[derive(Args)]
pub struct Setup {
    /// The terrace binary
    pub binary: PathBuf,
    /// A folder on the device to measure. The server's files go in a new folder there, which is removed afterwards
    pub scratch: PathBuf,
    /// A setting for the server, over those that the experiment starts with
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
}

impl Setup {
    /// Starts a server with no data.
    pub fn start(&self, settings: &[&str]) -> Result<Server> {
        self.launch(terrace_at(&self.binary)?, settings)
    }

    /// Starts a cluster with no data. Each item of `nodes` is one node's settings, on top of the `shared` ones.
    pub fn cluster(&self, shared: &[&str], nodes: &[&[&str]]) -> Result<Cluster> {
        let settings: Vec<_> = shared.iter().copied().chain(self.settings.iter().map(String::as_str)).collect();
        fs::create_dir_all(&self.scratch).with_context(|| format!("cannot create {}", self.scratch.display()))?;
        let mut cluster = Cluster::empty(Some(&self.binary), &self.scratch, &settings);
        nodes.iter().try_for_each(|own| cluster.add(own))?;
        cluster.settle().map(|()| cluster)
    }

    /// Starts a server with a command that runs the binary, such as under a profiler.
    pub fn launch(&self, mut command: Command, settings: &[&str]) -> Result<Server> {
        command.args(["--set", &format!("cache.ssd_dir={CACHE}")]);
        for setting in settings.iter().copied().chain(self.settings.iter().map(String::as_str)) {
            command.args(["--set", setting]);
        }
        fs::create_dir_all(&self.scratch).with_context(|| format!("cannot create {}", self.scratch.display()))?;
        Server::start_in(command, &self.scratch).with_context(|| format!("cannot start {}", self.binary.display()))
    }
}

/// Creates a table and loads `rows` rows, which are then all in SSTables.
pub fn load(server: &Server, shape: Shape, rows: u32, in_flight: u16) -> Result<Table> {
    let table = Table { address: server.address(), shape, in_flight, tolerates_timeouts: false };
    table.create()?;
    table.load(rows)?;
    server.admin().flush()?;
    Ok(table)
}

/// Kills the server, and starts it again on the same data with both tiers empty and some settings changed.
pub fn restart_cold(server: &mut Server, settings: &[&str]) -> Result<()> {
    server.kill()?;
    fs::remove_dir_all(server.folder().join(CACHE)).context("cannot remove the SSD tier's folder")?;
    settings.iter().for_each(|setting| server.set(setting));
    server.restart()
}

/// Stops the server, which must end cleanly.
pub fn stop(server: &mut Server) -> Result<()> {
    let status = server.stop()?;
    ensure!(status.success(), "the server stopped with {status}:\n{}", server.log());
    Ok(())
}
