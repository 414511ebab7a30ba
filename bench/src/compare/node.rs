//! One interface to a running Terrace or Cassandra.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use terrace_conformance::harness::Server;

use super::results::ServerKind;
use crate::cassandra::{Cassandra, Launcher, Settings};
use crate::files;
use crate::process::{self, Cores, Process};
use crate::setup::{self, Setup};

/// The limits on batches are those that Cassandra is given.
const TERRACE_SETTINGS: [&str; 5] = [
    "memtable.size=128MiB",
    "cache.ram_size=512MiB",
    "commitlog.dir=commitlog",
    "limits.batch_warn_size=64KiB",
    "limits.batch_fail_size=640KiB",
];

const COMPACTION_TIME: Duration = Duration::from_secs(3600);

/// A running server.
pub enum Node {
    /// Terrace.
    Terrace(Box<Server>),
    /// Apache Cassandra.
    Cassandra(Box<Cassandra>),
}

impl Node {
    /// Starts a server with no data on the server's core. Unless `synced`, it syncs its log every ten seconds.
    pub fn start(setup: &Setup, launcher: &Launcher, cores: Cores, server: ServerKind, synced: bool) -> Result<Self> {
        process::on_cores(&[cores.server], || {
            if server == ServerKind::Terrace {
                let sync = if synced { "commitlog.sync=group" } else { "commitlog.sync=periodic" };
                return Ok(Self::Terrace(setup.start(&[&TERRACE_SETTINGS[..], &[sync]].concat())?.into()));
            }
            let settings = Settings { tuned: server == ServerKind::CassandraTuned, synced, row_cache: 512 };
            launcher.start(&setup.scratch, settings).map(|node| Self::Cassandra(node.into()))
        })
    }

    /// The server's CQL address.
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::Terrace(server) => server.address(),
            Self::Cassandra(node) => node.address(),
        }
    }

    /// The server's process.
    pub fn process(&self) -> Process {
        Process::with_id(match self {
            Self::Terrace(server) => server.pid(),
            Self::Cassandra(node) => node.pid(),
        })
    }

    /// Flushes the benchmark's tables, and merges the SSTables of each.
    pub fn compact(&self) -> Result<()> {
        match self {
            Self::Terrace(server) => {
                server.admin().flush().and_then(|()| setup::compact(server.admin(), COMPACTION_TIME))
            }
            Self::Cassandra(node) => node.compact(None),
        }
    }

    /// Like [`Self::disk_bytes`], without snapshots and metadata.
    pub fn table_bytes(&self) -> Result<u64> {
        match self {
            Self::Terrace(server) => Ok(server.metric("terrace_table_sstable_bytes")? as u64),
            Self::Cassandra(_) => self.disk_bytes(),
        }
    }

    /// The bytes of the benchmark's tables on disk, without the commit log and caches.
    pub fn disk_bytes(&self) -> Result<u64> {
        match self {
            Self::Terrace(server) => files::size(&server.folder().join("data")),
            Self::Cassandra(node) => Ok(node.files("")?.iter().map(|(_, len)| len).sum()),
        }
    }
}
