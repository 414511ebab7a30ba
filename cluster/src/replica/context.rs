//! What the replicas of a node share.

use std::sync::Arc;

use crate::engine_handle::EngineHandle;
use crate::hints::SharedHints;
use crate::lifecycle::Lifecycle;
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::transfer::{Downloader, Exports};

pub struct ReplicaContext {
    pub peers: Arc<Peers>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
    pub hints: Arc<SharedHints>,
    pub exports: Arc<Exports>,
    pub downloader: Arc<Downloader>,
}

impl ReplicaContext {
    pub fn new(store: &Arc<NodeStore>, peers: Arc<Peers>, hints: SharedHints, transfer_rate: Option<u64>) -> Self {
        Self {
            exports: Exports::new(store.clone(), transfer_rate).into(),
            downloader: Downloader::new(store.clone(), peers.clone(), transfer_rate).into(),
            peers,
            lifecycle: Arc::default(),
            engine: Arc::default(),
            hints: hints.into(),
        }
    }
}
