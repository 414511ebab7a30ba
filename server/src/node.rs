//! The parts of a running node, which the admin port and the system tables inspect and act on.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_backup::Backups;
use terrace_cluster::Cluster;
use terrace_cql::Engine;
use terrace_storage::{CacheSizes, Database, TableId};
use tokio::sync::watch;

use crate::access::AuditFile;
use crate::diagnostics::Monitor;
use crate::native::Service;
use crate::settings::LiveSettings;
use crate::telemetry::LogLevel;

/// The stage of a started node's life cycle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    Draining,
    /// The node serves no CQL, and has nothing left to flush.
    Drained,
}

/// A node that has started.
pub struct Node {
    pub database: Database,
    pub cluster: Option<Arc<Cluster>>,
    pub engine: Arc<Engine>,
    pub backups: Arc<Backups>,
    pub service: Arc<Service>,
    pub settings: LiveSettings,
    pub cache_sizes: Mutex<CacheSizes>,
    pub log_level: LogLevel,
    pub audit_file: Arc<AuditFile>,
    pub monitor: Monitor,
    pub phase: watch::Receiver<Phase>,
    pub address: SocketAddr,
    pub data_dir: PathBuf,
}

impl Node {
    pub fn all_tables(&self) -> Vec<TableId> {
        self.engine.table_ids(None, None).unwrap_or_default()
    }

    /// Where drivers are told to reach it.
    pub fn public_address(&self) -> SocketAddr {
        self.cluster.as_ref().map_or(self.address, |cluster| cluster.cql_address())
    }
}
