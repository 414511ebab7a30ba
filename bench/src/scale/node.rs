//! Terrace or Cassandra under a memory cap, with its SSTables on a device of their own.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use terrace_conformance::harness::{Admin, Server, terrace_at};

use crate::cassandra::{Cassandra, Launcher, Placement, Settings};
use crate::cgroup::Cgroup;
use crate::device::Device;
use crate::process::Process;
use crate::setup::{self, Setup};
use crate::{client, files};

/// A running server. The fields are dropped in this order, so the process ends before its device goes.
pub struct Node {
    server: Kind,
    block_io: Cgroup,
    _memory: Cgroup,
    /// The device that has the data directory.
    pub device: Device,
}

enum Kind {
    Terrace(Box<Server>),
    Cassandra(Box<Cassandra>),
}

/// The table's SSTables, and the bytes that were written to make them.
pub struct SsTables {
    /// The number that are live.
    pub count: f64,
    /// Bytes written by flushes.
    pub flushed: f64,
    /// Bytes written by compactions.
    pub compacted: f64,
}

impl Node {
    /// Starts Terrace with its commit log and SSD tier in the scratch folder.
    pub fn terrace(setup: &Setup, device: Device, cap: ByteSize) -> Result<Self> {
        let (memory, block_io) = (Cgroup::memory(cap)?, Cgroup::block_io()?);
        let command = memory.wrap(&block_io.wrap(&terrace_at(&setup.binary)?));
        let server = setup.launch_on(&device, command, &[])?;
        Ok(Self { server: Kind::Terrace(server.into()), block_io, _memory: memory, device })
    }

    /// Starts Cassandra with its default settings, half of `cap` as its heap, and its commit log in `scratch`.
    pub fn cassandra(jars: Option<PathBuf>, scratch: &Path, device: Device, cap: ByteSize) -> Result<Self> {
        let (memory, block_io) = (Cgroup::memory(cap)?, Cgroup::block_io()?);
        let launcher = Launcher::new(jars, ((cap.as_u64() / 2) >> 20).try_into()?);
        let placement = Placement { data_dir: Some(&device.data_dir()), cgroups: &[&memory, &block_io] };
        let server = launcher.start_placed(scratch, Settings::default(), placement)?;
        Ok(Self { server: Kind::Cassandra(server.into()), block_io, _memory: memory, device })
    }

    /// The server's CQL address.
    pub fn address(&self) -> SocketAddr {
        match &self.server {
            Kind::Terrace(server) => server.address(),
            Kind::Cassandra(server) => server.address(),
        }
    }

    /// The admin API, if the server is Terrace.
    pub fn admin(&self) -> Option<Admin> {
        match &self.server {
            Kind::Terrace(server) => Some(server.admin()),
            Kind::Cassandra(_) => None,
        }
    }

    /// The server's process.
    pub fn process(&self) -> Process {
        Process::with_id(match &self.server {
            Kind::Terrace(server) => server.pid(),
            Kind::Cassandra(server) => server.pid(),
        })
    }

    /// What the server has printed since it last started.
    pub fn log(&self) -> String {
        match &self.server {
            Kind::Terrace(server) => server.log(),
            Kind::Cassandra(server) => server.log(),
        }
    }

    /// Limits the device's reads a second, or lifts the limit.
    pub fn limit_reads(&self, iops: Option<u32>) -> Result<()> {
        self.block_io.limit_reads(self.device.number()?, iops)
    }

    /// Flushes the memtables.
    pub fn flush(&self) -> Result<()> {
        match &self.server {
            Kind::Terrace(server) => server.admin().flush(),
            Kind::Cassandra(server) => server.nodetool(&["flush", "bench"]),
        }
    }

    /// Flushes and compacts fully. Terrace gets at most `limit`.
    pub fn compact(&self, limit: Duration) -> Result<()> {
        match &self.server {
            Kind::Terrace(server) => server.admin().flush().and_then(|()| setup::compact(server.admin(), limit)),
            Kind::Cassandra(server) => server.compact(None),
        }
    }

    /// Stops the server cleanly. Cassandra is drained first, since it would otherwise replay its commit log.
    pub fn stop(&mut self) -> Result<()> {
        match &mut self.server {
            Kind::Terrace(server) => setup::stop(server),
            Kind::Cassandra(server) => server.nodetool(&["drain"]).and_then(|()| server.kill()),
        }
    }

    /// Kills the server with SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        match &mut self.server {
            Kind::Terrace(server) => server.kill(),
            Kind::Cassandra(server) => server.kill(),
        }
    }

    /// Drops the data, the commit log and the caches of a stopped server from the page cache.
    pub fn drop_page_cache(&self) -> Result<()> {
        self.device.remount()?;
        files::drop_page_cache(match &self.server {
            Kind::Terrace(server) => server.folder(),
            Kind::Cassandra(server) => server.folder(),
        })
    }

    /// Starts a stopped server on the same data and address.
    pub fn restart(&mut self) -> Result<()> {
        match &mut self.server {
            Kind::Terrace(server) => server.restart(),
            Kind::Cassandra(server) => server.restart(),
        }
    }

    /// The SSTables of the only table. The server must not have restarted.
    pub fn sstables(&self) -> Result<SsTables> {
        let Some(admin) = self.admin() else { return self.cassandra_sstables() };
        let metrics = admin.metrics()?;
        Ok(SsTables {
            count: metrics.sum(r#"terrace_table_sstables{keyspace="bench"}"#)?,
            flushed: metrics.sum("terrace_flush_written_bytes_total")?,
            compacted: metrics.sum("terrace_compaction_written_bytes_total")?,
        })
    }

    /// Cassandra's history counts the data files of compactions. Whatever they did not write was flushed.
    fn cassandra_sstables(&self) -> Result<SsTables> {
        let mut live = files::under(&self.device.data_dir().join("bench"))?;
        live.retain(|(path, _)| path.to_string_lossy().ends_with("-Data.db"));
        let history =
            "SELECT bytes_in, bytes_out FROM system.compaction_history WHERE keyspace_name = 'bench' ALLOW FILTERING";
        let (mut replaced, mut compacted) = (0.0, 0.0);
        for row in client::connect(self.address())?.run(history)?.rows {
            for (total, value) in [&mut replaced, &mut compacted].into_iter().zip(row) {
                let value = value.and_then(|bytes| bytes.try_into().ok()).context("a compaction has no size")?;
                *total += u64::from_be_bytes(value) as f64;
            }
        }
        let live_bytes = live.iter().map(|(_, len)| len).sum::<u64>() as f64;
        Ok(SsTables { count: live.len() as f64, flushed: live_bytes + replaced - compacted, compacted })
    }
}
