//! Makes what is follow the layout. Every step looks at the present state and may be repeated, so none is remembered,
//! and a node that takes over from a dead one simply goes on.
//!
//! - `pulse`: which nodes are up. `host`: which replicas this one runs.
//! - `lead`: who leads each group, and `members`: who votes in it.
//! - `retention`: how much of the log is kept. `chores`: what is done for the engine.

mod failure_detector;
mod host;
mod leadership;
mod reconfiguration;
mod retention;
mod schema_follower;

use std::sync::Arc;
use std::time::Duration;

use failure_detector::Announced;
use leadership::Leadership;
use tokio::time::{Instant, sleep};

use crate::{Cluster, Error, Result};

const TICK: Duration = Duration::from_millis(200);
const RETENTION_PERIOD: Duration = Duration::from_secs(1);

impl Cluster {
    pub(crate) async fn keep_up(self: Arc<Self>) {
        let Err(error) = self.look_again_and_again().await;
        self.end_with(self.store.log_writer.failure().map_or(error, Error::Storage));
    }

    async fn look_again_and_again(&self) -> Result<std::convert::Infallible> {
        let (mut layouts, mut trimmed) = (self.meta.watch(), Instant::now());
        let (mut announced, mut leadership) = (Announced::new(), Leadership::default());
        loop {
            let (hosting, layout) = (self.hosting.lock().await, self.store.layout_full());
            if let Some(failure) = self.store.log_writer.failure() {
                return Err(failure.into());
            } else if let Some(failure) = self.replicas.load().values().find_map(|replica| replica.failure()) {
                return Err(Error::Failed(failure));
            } else if layout.has_removed(self.id()) {
                return Err(Error::Removed);
            }
            self.follow_nodes(&layout);
            self.announce(&layout, &mut announced);
            self.host(&layout).await?;
            self.lead(&layout, &mut leadership).await;
            if trimmed.elapsed() >= RETENTION_PERIOD {
                self.trim_log(&layout).await?;
                trimmed = Instant::now();
            }
            drop(hosting);
            tokio::select! {
                _ = layouts.changed() => {}
                () = self.stir.notified() => {}
                () = sleep(TICK) => {}
            }
        }
    }
}
