//! Purges old Raft entries, so that the oldest segments of the commit log can go.
//!
//! A follower that needs purged entries fetches a whole slice instead. So while any node is down or behind, the log is
//! kept up to `cluster.log_size`. Otherwise little is kept, since every start reads it all. What the archive of
//! backups has yet to get is kept too, up to a limit of its own.

use std::sync::Arc;

use futures_util::future::try_join_all;

use crate::Result;
use crate::archive::ArchivedLog;
use crate::layout::Layout;
use crate::message::DiskHealth;
use crate::net::{Peer, Peers};
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

/// What a healthy cluster keeps, for followers that are merely slower.
const HEALTHY_BYTES: u64 = 64 << 20;

pub struct LogRetention {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub archived: Arc<ArchivedLog>,
    pub max_bytes: u64,
}

impl LogRetention {
    pub(super) async fn trim(&self, layout: &Layout) -> Result<()> {
        let is_well = |peer: &Arc<Peer>| {
            peer.is_serving() && matches!(&*peer.report(), it if !it.is_behind && it.disk == DiskHealth::Ok)
        };
        let is_healthy = self.peers.all().values().all(is_well) && layout.moving_groups() == 0;
        let budget = if is_healthy { HEALTHY_BYTES.min(self.max_bytes) } else { self.max_bytes };
        let budgets = [budget, self.archived.max_bytes()];
        let horizons = self.store.blocking.run(move |database| Ok(budgets.map(|it| database.log_horizon(it))));
        let [horizon, archive_horizon] = horizons.await?;
        let (replicas, mut rewrites) = (self.replicas.all_owned(), Vec::new());
        for replica in replicas.values() {
            let (log, is_old) = (&replica.log, replica.log.first_needed_segment() < horizon);
            if !is_old && !replica.raft.is_awake() {
                continue;
            }
            let unarchived = self.archived.needed_from(log).max(log.first_from(archive_horizon));
            let end = log.purgeable(horizon).min(replica.needed_from()).min(unarchived);
            let (purged, last) = log.with_hard_state(|it| (it.purged, it.last));
            if is_old && end > purged.map_or(0, |purged| purged.index + 1) {
                replica.raft.purge_up_to(end - 1).await;
            } else if is_old && last == purged {
                // Only the replica's hard state is that old.
                rewrites.push(log.persist_hard_state());
            }
        }
        try_join_all(rewrites).await?;
        let needed = replicas.values().map(|replica| replica.log.first_needed_segment());
        self.store.database.keep_external_records_from(needed.fold(horizon, Ord::min));
        Ok(())
    }
}
