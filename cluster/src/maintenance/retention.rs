//! Lets go of the old end of the commit log.
//!
//! A follower that needs purged entries is sent a whole slice instead. So while any node is down or behind, the log is
//! kept up to `cluster.log_size`. Otherwise little is, since every start reads it all.

use terrace_storage::LogPosition;

use crate::layout::Layout;
use crate::{Cluster, Result};

/// What is kept for followers that are merely slower.
const USUAL_BYTES: u64 = 64 << 20;

impl Cluster {
    pub(super) async fn trim_log(&self, layout: &Layout) -> Result<()> {
        let horizon = self.horizon(layout);
        let replicas = self.replicas.load_full();
        for replica in replicas.values() {
            let (log, purged) = (&replica.log, replica.log.hard_state().purged);
            let end = log.purgeable(horizon).min(replica.transport.needed_from());
            if log.first_needed_segment() >= horizon {
                continue;
            } else if end > purged.map_or(0, |purged| purged.index + 1) {
                replica.purge_up_to(end - 1).await;
            } else if log.hard_state().last == purged {
                // Only its standing is that old.
                log.persist_hard_state().await?;
            }
        }
        self.store.database.keep_notes_from(
            replicas.values().map(|replica| replica.log.first_needed_segment()).fold(horizon, Ord::min),
        );
        Ok(())
    }

    /// The first segment that is worth keeping.
    fn horizon(&self, layout: &Layout) -> LogPosition {
        let is_well = self.peers().all().values().all(|peer| peer.is_serving() && !peer.report.lock().is_behind)
            && layout.moving_groups() == 0;
        let budget = match self.store.database.check_room() {
            Err(_) => 0,
            Ok(()) if is_well => USUAL_BYTES.min(self.options.log_size),
            Ok(()) => self.options.log_size,
        };
        let (mut kept, mut horizon) = (0, LogPosition::default());
        for segment in self.store.database.log_segments().into_iter().rev() {
            (kept, horizon) = (kept + segment.bytes, segment.first);
            if kept >= budget {
                break;
            }
        }
        horizon
    }
}
