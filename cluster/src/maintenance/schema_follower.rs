//! The tasks that a node runs for its engine.

use std::sync::Arc;
use std::time::Duration;

use terrace_cql::Replicated;
use tokio::time::{Instant, sleep, timeout};

use crate::{Cluster, Error};

const STEWARD_POLL: Duration = Duration::from_millis(500);
/// How often the steward tries again to build the indexes that it failed at.
const BUILD_RETRY: Duration = Duration::from_secs(10);

impl Cluster {
    /// Has the engine take up each change to the schema, and the building of indexes when that falls to this node.
    pub(crate) async fn follow_schema(self: Arc<Self>) {
        let (mut entries, mut last) = (self.meta.watch(), None::<(u64, bool, Instant)>);
        while let Ok(engine) = self.engine() {
            let (index, is_steward) = (entries.borrow_and_update().map_or(0, |id| id.index), self.is_steward());
            let is_due = |at: Instant| is_steward && at.elapsed() >= BUILD_RETRY;
            if last.is_none_or(|last| (last.0, last.1) != (index, is_steward) || is_due(last.2)) {
                if let Err(error @ terrace_cql::Error::Server(_)) = engine.follow_store().await {
                    return self.end_with(Error::Failed(format!("cannot take up the schema: {error}")));
                }
                if self.followed.send_replace(index) != index {
                    self.peers().ping_all_now();
                }
                last = Some((index, is_steward, Instant::now()));
            }
            drop(engine);
            let _ = timeout(STEWARD_POLL, entries.changed()).await;
        }
    }

    /// Finishes the logged batches whose coordinators have had time to give up.
    pub(crate) async fn finish_batches(self: Arc<Self>) {
        let age = 2 * self.options.request_timeout;
        loop {
            sleep(age).await;
            for replica in self.replicas.load_full().values().filter(|replica| replica.term().is_some()) {
                if let Err(error) = self.replay_batches(replica, age).await {
                    tracing::warn!(%error, "a logged batch is not finished yet");
                }
            }
        }
    }
}
