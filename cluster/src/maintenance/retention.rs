//! Purges old Raft entries, so that the oldest segments of the commit log can go.
//!
//! A follower that needs purged entries is sent a whole slice instead. So while any node is down or behind, the log is
//! kept up to `cluster.log_size`. Otherwise little is kept, since every start reads it all.

use std::sync::Arc;

use terrace_storage::{Database, LogPosition};

use crate::Result;
use crate::layout::Layout;
use crate::net::Peers;
use crate::replica_set::ReplicaSet;

/// What a healthy cluster keeps, for followers that are merely slower.
const HEALTHY_BYTES: u64 = 64 << 20;

pub struct LogRetention {
    pub database: Database,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub max_bytes: u64,
}

impl LogRetention {
    pub(super) async fn trim(&self, layout: &Layout) -> Result<()> {
        let horizon = self.horizon(layout);
        let replicas = self.replicas.all_owned();
        for replica in replicas.values() {
            let (log, purged) = (&replica.log, replica.log.hard_state().purged);
            let end = log.purgeable(horizon).min(replica.snapshot_sender.needed_from());
            if log.first_needed_segment() >= horizon {
                continue;
            } else if end > purged.map_or(0, |purged| purged.index + 1) {
                replica.raft.purge_up_to(end - 1).await;
            } else if log.hard_state().last == purged {
                // Only the replica's hard state is that old.
                log.persist_hard_state().await?;
            }
        }
        let needed = replicas.values().map(|replica| replica.log.first_needed_segment());
        self.database.keep_external_records_from(needed.fold(horizon, Ord::min));
        Ok(())
    }

    /// The first segment that is worth keeping.
    fn horizon(&self, layout: &Layout) -> LogPosition {
        let is_healthy = self.peers.all().values().all(|peer| peer.is_serving() && !peer.report.lock().is_behind)
            && layout.moving_groups() == 0;
        let budget = match self.database.check_free_space() {
            Err(_) => 0,
            Ok(()) if is_healthy => HEALTHY_BYTES.min(self.max_bytes),
            Ok(()) => self.max_bytes,
        };
        let (mut kept, mut horizon) = (0, LogPosition::default());
        for segment in self.database.log_segments().into_iter().rev() {
            (kept, horizon) = (kept + segment.bytes, segment.first);
            if kept >= budget {
                break;
            }
        }
        horizon
    }
}
