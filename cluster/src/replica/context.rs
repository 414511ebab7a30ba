//! What the replicas of a node share.

use tokio::sync::{Notify, Semaphore};

use crate::hints::{HintOptions, WarmingQueue};
use crate::net::Peers;

/// The snapshots that a node sends at a time. Each keeps one read of the data disk under way.
const STREAMS: usize = 2;

pub struct ReplicaContext {
    pub peers: Peers,
    pub hints: HintOptions,
    /// Has the pads sent before their time.
    pub pad_filled: Notify,
    pub backlog: WarmingQueue,
    pub(super) streams: Semaphore,
}

impl ReplicaContext {
    pub fn new(peers: Peers, hints: HintOptions) -> Self {
        Self { peers, hints, pad_filled: Notify::new(), backlog: WarmingQueue::new(), streams: Semaphore::new(STREAMS) }
    }
}
