//! What a node is asked to be.

use std::net::SocketAddr;
use std::time::Duration;

use terrace_cql::NodeInfo;
use uuid::Uuid;

use crate::{HintOptions, Tier};

/// The settings of a node.
#[derive(Clone)]
pub struct Options {
    /// Where other nodes reach it.
    pub listen: SocketAddr,
    /// Where drivers are told to reach it, if not where it listens for them.
    pub client_address: Option<SocketAddr>,
    /// Nodes to join through, as `host:port`. The first founds the cluster; with none, this node does.
    pub seeds: Vec<String>,
    /// What every node must know.
    pub secret: String,
    /// Whether links are encrypted.
    pub tls: bool,
    /// The ring that it is on.
    pub tier: Tier,
    /// Its weight there, in bytes, if not the size of its data disk.
    pub capacity: Option<u64>,
    /// What it does with read hints.
    pub hints: HintOptions,
    /// Into how many slices a founder cuts the token space.
    pub slices: u16,
    /// The dead node whose place it takes when it joins.
    pub replace: Option<Uuid>,
    /// How much of the log it keeps for nodes that are down or behind.
    pub log_size: u64,
    /// How long a request waits for a leader and a majority.
    pub request_timeout: Duration,
    /// The largest write.
    pub max_mutation_size: usize,
    /// Its cluster, datacenter and rack.
    pub node: NodeInfo,
}
