//! What the replicas of a node share.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::engine_handle::EngineHandle;
use crate::hints::SharedHints;
use crate::net::Peers;

/// The snapshots that a node sends at a time. Each keeps one read of the data disk under way.
const MAX_SNAPSHOT_STREAMS: usize = 2;

pub struct ReplicaContext {
    pub peers: Arc<Peers>,
    pub(super) engine: Arc<EngineHandle>,
    pub(super) hints: Arc<SharedHints>,
    pub(super) snapshot_permits: Arc<Semaphore>,
}

impl ReplicaContext {
    pub fn new(peers: Arc<Peers>, engine: Arc<EngineHandle>, hints: Arc<SharedHints>) -> Self {
        Self { peers, engine, hints, snapshot_permits: Arc::new(Semaphore::new(MAX_SNAPSHOT_STREAMS)) }
    }
}
