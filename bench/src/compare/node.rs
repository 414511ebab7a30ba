//! One interface to a running Terrace or Cassandra.

use std::net::SocketAddr;

use anyhow::Result;
use terrace_conformance::harness::Server;

use super::Arguments;
use super::results::ServerKind;
use crate::cassandra::{Cassandra, Settings};
use crate::files;
use crate::process::{self, Process};

/// The limits on batches are those that Cassandra is given.
const TERRACE_SETTINGS: [&str; 5] = [
    "memtable.size=128MiB",
    "cache.ram_size=512MiB",
    "commitlog.dir=commitlog",
    "limits.batch_warn_size=64KiB",
    "limits.batch_fail_size=640KiB",
];

/// A running server.
pub enum Node {
    /// Terrace.
    Terrace(Box<Server>),
    /// Apache Cassandra.
    Cassandra(Box<Cassandra>),
}

impl Node {
    /// Starts a server with no data on the server's core. Unless `synced`, it syncs its log every ten seconds.
    pub fn start(arguments: &Arguments, server: ServerKind, synced: bool) -> Result<Self> {
        process::on_cores(&[arguments.cores.server], || {
            if server == ServerKind::Terrace {
                let sync = if synced { "commitlog.sync=group" } else { "commitlog.sync=periodic" };
                return Ok(Self::Terrace(arguments.setup.start(&[&TERRACE_SETTINGS[..], &[sync]].concat())?.into()));
            }
            let settings = Settings { tuned: server == ServerKind::CassandraTuned, synced, row_cache: 512 };
            arguments.launcher.start(&arguments.setup.scratch, settings).map(|node| Self::Cassandra(node.into()))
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
            Self::Terrace(server) => server.admin().flush().and_then(|()| server.admin().compact()),
            Self::Cassandra(node) => node.compact(None),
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
