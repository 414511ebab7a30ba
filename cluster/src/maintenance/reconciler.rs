//! The maintenance loop that uses the disks. It runs each second and when the layout changes, under the replica set's lock.

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::{LogRetention, SliceSizes};
use crate::coordinator::Router;
use crate::ids::GroupId;
use crate::lifecycle::Lifecycle;
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;
use crate::replica_set::ReplicaSet;
use crate::transfer::Wanted;
use crate::{Error, Result};

const TICK: Duration = Duration::from_secs(1);
/// The tick while a replica waits to be split off another.
const SHORT_TICK: Duration = Duration::from_millis(200);
const DOWNLOAD_SWEEP_PERIOD: Duration = Duration::from_secs(30);

pub struct Reconciler {
    pub store: Arc<NodeStore>,
    pub metadata_log: Arc<RaftLog>,
    pub replicas: Arc<ReplicaSet>,
    pub router: Arc<Router>,
    pub lifecycle: Arc<Lifecycle>,
    pub retention: LogRetention,
    pub slice_sizes: SliceSizes,
}

impl Reconciler {
    /// Runs until the node cannot go on, and then ends it.
    pub async fn run(mut self) {
        let Err(error) = self.run_until_failure().await;
        self.lifecycle.end_with(self.store.log_writer.failure().map_or(error, Error::Storage));
    }

    async fn run_until_failure(&mut self) -> Result<Infallible> {
        let (mut layouts, mut trimmed, mut swept) = (self.metadata_log.watch_applied(), Instant::now(), Instant::now());
        let (mut last_layout, mut last_replicas, mut is_waiting) = (Weak::new(), Weak::new(), false);
        loop {
            let (lock, layout) = (self.replicas.lock().await, self.store.layout_owned());
            let (this_layout, these_replicas) = (Arc::downgrade(&layout), Arc::downgrade(&self.replicas.all()));
            if is_waiting || !this_layout.ptr_eq(&last_layout) || !these_replicas.ptr_eq(&last_replicas) {
                (last_layout, last_replicas) = (this_layout, these_replicas);
                self.replicas.remove_unassigned(&layout, || self.router.forget_leaders()).await?;
                is_waiting = self.replicas.start_assigned(&layout).await?;
            }
            if trimmed.elapsed() >= TICK {
                self.retention.trim(&layout).await?;
                match self.store.trim().await {
                    Ok(()) | Err(terrace_storage::Error::Full(_)) => {}
                    Err(error) => tracing::warn!(%error, "the rows of a slice that has moved are not removed yet"),
                }
                self.replicas.context.exports.expire();
                self.slice_sizes.step(&layout);
                trimmed = Instant::now();
            }
            if swept.elapsed() >= DOWNLOAD_SWEEP_PERIOD {
                self.sweep_downloads().await?;
                swept = Instant::now();
            }
            drop((lock, layout));
            let _ = timeout(if is_waiting { SHORT_TICK } else { TICK }, layouts.changed()).await;
        }
    }

    /// Removes the files of the downloads that no replica is going to resume.
    async fn sweep_downloads(&self) -> Result<()> {
        for number in self.store.blocking.run(|database| Ok(database.downloads())).await? {
            match self.replicas.get(GroupId::from_number(number & !Wanted::ONE_TABLE)) {
                _ if number & Wanted::ONE_TABLE != 0
                    && self.replicas.all().values().any(|it| it.ingester.is_fetching()) => {}
                Some(replica) if number & Wanted::ONE_TABLE == 0 => {
                    if !replica.rebuilder.is_damaged() {
                        replica.snapshot_receiver.discard_leftovers().await;
                    }
                }
                _ => self.replicas.context.downloader.discard(number).await,
            }
        }
        Ok(())
    }
}
