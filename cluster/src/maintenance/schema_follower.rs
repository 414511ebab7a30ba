//! Has the engine reload the schema after each entry of the metadata group, and when this node becomes or ceases to be
//! the index builder. The index builder is the leader of that group.

use std::sync::Arc;
use std::time::Duration;

use terrace_storage::store::{self};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::Error;
use crate::engine_handle::EngineHandle;
use crate::ids::GroupId;
use crate::lifecycle::Lifecycle;
use crate::net::Peers;
use crate::raft_log::RaftLog;
use crate::replica_set::ReplicaSet;

const LEADER_POLL: Duration = Duration::from_millis(500);
/// How often the index builder tries again to build the indexes that it failed at.
const BUILD_RETRY: Duration = Duration::from_secs(10);
const WAIT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct SchemaFollower {
    pub metadata_log: Arc<RaftLog>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
    /// The last entry of the metadata group that the engine has loaded.
    pub loaded: watch::Sender<u64>,
}

impl SchemaFollower {
    /// Runs until the engine is dropped.
    pub async fn run(self: Arc<Self>) {
        let (mut entries, mut last) = (self.metadata_log.watch_applied(), None::<(u64, bool, Instant)>);
        while let Ok(engine) = self.engine.get() {
            let index = entries.borrow_and_update().map_or(0, |id| id.index);
            let is_builder = self.replicas.leads(GroupId::META);
            let is_due = |at: Instant| is_builder && at.elapsed() >= BUILD_RETRY;
            if last.is_none_or(|last| (last.0, last.1) != (index, is_builder) || is_due(last.2)) {
                if let Err(error @ store::Error::Server(_)) = engine.reload_schema().await {
                    return self.lifecycle.end_with(Error::Failed(format!("cannot take up the schema: {error}")));
                }
                if self.loaded.send_replace(index) != index {
                    self.peers.ping_all_now();
                }
                last = Some((index, is_builder, Instant::now()));
            }
            drop(engine);
            let _ = timeout(LEADER_POLL, entries.changed()).await;
        }
    }

    /// Waits briefly until the engine has loaded this entry of the metadata group.
    pub async fn wait_for(&self, index: u64) {
        let _ = timeout(WAIT_TIMEOUT, self.loaded.subscribe().wait_for(|&loaded| loaded >= index)).await;
    }
}
