//! The maintenance loop. It runs each tick, when the layout changes and when it is woken, under the replica set's lock.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{FailureDetector, LeaderBalancer, LogRetention, NodeEvents, OwnEntry};
use crate::coordinator::Router;
use crate::lifecycle::Lifecycle;
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;
use crate::replica_set::ReplicaSet;
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(200);
const RETENTION_PERIOD: Duration = Duration::from_secs(1);

pub struct Reconciler {
    pub store: Arc<NodeStore>,
    pub metadata_log: Arc<RaftLog>,
    pub replicas: Arc<ReplicaSet>,
    pub router: Arc<Router>,
    pub lifecycle: Arc<Lifecycle>,
    pub failure_detector: Arc<FailureDetector>,
    pub node_events: NodeEvents,
    pub leaders: LeaderBalancer,
    pub own_entry: OwnEntry,
    pub retention: LogRetention,
}

impl Reconciler {
    /// Runs until the node cannot go on, and then ends it.
    pub async fn run(mut self) {
        let Err(error) = self.run_until_failure().await;
        self.lifecycle.end_with(self.store.log_writer.failure().map_or(error, Error::Storage));
    }

    async fn run_until_failure(&mut self) -> Result<Infallible> {
        let (mut layouts, mut trimmed) = (self.metadata_log.watch_applied(), Instant::now());
        loop {
            let (lock, layout) = (self.replicas.lock().await, self.store.layout_owned());
            if let Some(failure) = self.store.log_writer.failure() {
                return Err(failure.into());
            } else if let Some(failure) = self.replicas.all().values().find_map(|replica| replica.failure()) {
                return Err(Error::Failed(failure));
            } else if layout.has_removed(self.own_entry.id) {
                return Err(Error::Removed);
            }
            self.failure_detector.update_peers(&layout);
            self.node_events.publish(&layout);
            self.replicas.remove_unassigned(&layout, || self.router.forget_leaders()).await?;
            self.replicas.start_assigned(&layout).await?;
            self.leaders.step(&layout).await;
            self.own_entry.step(&layout);
            if trimmed.elapsed() >= RETENTION_PERIOD {
                self.retention.trim(&layout).await?;
                trimmed = Instant::now();
            }
            drop(lock);
            tokio::select! {
                _ = layouts.changed() => {}
                () = self.lifecycle.maintenance_woken() => {}
                () = sleep(TICK) => {}
            }
        }
    }
}
