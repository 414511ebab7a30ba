//! The maintenance loop that never waits for a disk. It runs each tick, when the layout changes and when it is woken.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{FailureDetector, LeaderBalancer, NodeEvents, OwnEntry};
use crate::layout::Layout;
use crate::lifecycle::Lifecycle;
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;
use crate::replica_set::ReplicaSet;
use crate::{Error, Result, feature_level};

const TICK: Duration = Duration::from_millis(200);
/// The least time between two steps, since each looks at every replica.
const MIN_PAUSE: Duration = Duration::from_millis(2);

pub struct Supervisor {
    pub store: Arc<NodeStore>,
    pub metadata_log: Arc<RaftLog>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub failure_detector: Arc<FailureDetector>,
    pub node_events: NodeEvents,
    pub leaders: LeaderBalancer,
    pub own_entry: OwnEntry,
}

impl Supervisor {
    /// Runs until the node cannot go on, and then ends it.
    pub async fn run(mut self) {
        let mut layouts = self.metadata_log.watch_applied();
        loop {
            let layout = self.store.layout_owned();
            if let Err(error) = self.check(&layout) {
                return self.lifecycle.end_with(error);
            }
            self.failure_detector.update_peers(&layout);
            self.node_events.publish(&layout);
            self.leaders.step(&layout);
            self.own_entry.step(&layout);
            drop(layout);
            tokio::select! {
                biased;
                _ = layouts.changed() => sleep(MIN_PAUSE).await,
                () = self.lifecycle.maintenance_woken() => sleep(MIN_PAUSE).await,
                () = sleep(TICK) => {}
            }
        }
    }

    fn check(&self, layout: &Layout) -> Result<()> {
        if let Some(failure) = self.store.log_writer.failure() {
            Err(failure.into())
        } else if let Some(failure) = self.replicas.all().values().find_map(|replica| replica.failure()) {
            Err(Error::Failed(failure))
        } else if let Some(mismatch) = feature_level::mismatch(self.own_entry.feature_level, layout.feature_level) {
            Err(Error::Refused(mismatch))
        } else if layout.has_removed(self.own_entry.id) {
            Err(Error::Removed)
        } else {
            Ok(())
        }
    }
}
