//! The parts of a running node that the admin port inspects and acts on.

use std::net::SocketAddr;
use std::sync::Arc;

use terrace_backup::Backups;
use terrace_cluster::Cluster;
use terrace_cql::Engine;
use terrace_storage::Database;

use super::auth::AdminAuth;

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
    pub address: SocketAddr,
    pub auth: AdminAuth,
}
