//! The settings of a node.

use std::net::SocketAddr;
use std::time::Duration;

use terrace_storage::store::NodeInfo;
use uuid::Uuid;

use crate::hints::HintOptions;
use crate::layout::Tier;

/// The settings of a node.
#[derive(Clone)]
pub struct Options {
    /// Where this node listens for the others.
    pub listen: SocketAddr,
    /// Where drivers are told to reach this node, if not where it listens for them.
    pub client_address: Option<SocketAddr>,
    /// Nodes to join through, as `host:port`. The first creates the cluster; with none, this node does.
    pub seeds: Vec<String>,
    /// The secret that all nodes of the cluster share.
    pub secret: String,
    /// Whether connections between nodes are encrypted.
    pub tls: bool,
    /// This node's tier.
    pub tier: Tier,
    /// This node's weight on its tier's ring, in bytes, if not the size of its data disk.
    pub capacity: Option<u64>,
    /// The settings of read hints.
    pub hints: HintOptions,
    /// Into how many slices the token ring is cut at first, if this node creates the cluster.
    pub slices: u16,
    /// The dead node that this one replaces when it joins.
    pub replace: Option<Uuid>,
    /// How much of the commit log is kept for nodes that are down or behind.
    pub log_size: u64,
    /// How long a request waits for a leader and a majority.
    pub request_timeout: Duration,
    /// The largest write, in bytes.
    pub max_mutation_size: usize,
    /// This node's cluster name, datacenter and rack.
    pub node: NodeInfo,
}

/// The settings of a node that have defaults. Start from those, since later releases add fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Tuning {
    /// Where other nodes are told to reach this one, as `host:port`, if not at [`Options::listen`].
    pub announce: Option<String>,
    /// A keyspace's slices are split once they have more bytes of SSTables than this, on average.
    pub slice_size: u64,
    /// The most bytes a second that this node sends, and that it receives, of slices that move.
    pub transfer_rate: Option<u64>,
    /// A group goes to sleep after it has been idle for this long.
    pub sleep_after: Duration,
    /// The replicas of each slice are compared once in this time.
    pub scrub_period: Option<Duration>,
    /// The highest feature level that this node agrees to.
    pub feature_level: u8,
    /// How much of the commit log is kept from the start on for backups, which have yet to archive it.
    pub archive_log_size: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            announce: None,
            slice_size: 32 << 30,
            transfer_rate: None,
            sleep_after: Duration::from_secs(60),
            scrub_period: None,
            feature_level: crate::feature_level::LATEST,
            archive_log_size: 0,
        }
    }
}
