//! Starting the Terrace under test.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use terrace_conformance::harness::{Admin, Cluster, Server, terrace_at};

use crate::device::Device;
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

    /// Like [`launch`](Self::launch), with the data directory on `device`. The commit log stays in the scratch folder,
    /// and is synced periodically.
    pub fn launch_on(&self, device: &Device, command: Command, settings: &[&str]) -> Result<Server> {
        let data_dir = format!("data_dir={}", device.data_dir().display());
        self.launch(command, &[&[&data_dir, "commitlog.dir=commitlog", "commitlog.sync=periodic"], settings].concat())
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

/// Compacts the keyspace `bench` fully, and waits up to `limit`, which may be longer than [`Admin::compact`] would.
pub fn compact(admin: Admin, limit: Duration) -> Result<()> {
    let mut socket = TcpStream::connect(admin.0)?;
    socket.set_read_timeout(Some(limit))?;
    let request = format!("POST /compact?keyspace=bench HTTP/1.0\r\nHost: {}\r\nContent-Length: 0\r\n\r\n", admin.0);
    socket.write_all(request.as_bytes())?;
    let mut answer = String::new();
    socket.read_to_string(&mut answer).with_context(|| format!("the compaction did not end within {limit:?}"))?;
    ensure!(answer.split(' ').nth(1) == Some("200"), "the compaction failed: {answer}");
    Ok(())
}

/// Stops the server, which must end cleanly.
pub fn stop(server: &mut Server) -> Result<()> {
    let status = server.stop()?;
    ensure!(status.success(), "the server stopped with {status}:\n{}", server.log());
    Ok(())
}
