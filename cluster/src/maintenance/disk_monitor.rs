//! Watches this node's disks, and tells the other nodes when one is full or stalled, so that they lead in its place.
//!
//! The log's disk is judged by the writes and syncs that Raft waits for, and the data disk by a probe.

use std::sync::Arc;
use std::time::Duration;

use terrace_storage::{Database, Error};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::lifecycle::Lifecycle;
use crate::message::DiskHealth;
use crate::net::Peers;
use crate::node_store::NodeStore;

const TICK: Duration = Duration::from_millis(200);
const PROBE_PERIOD: Duration = Duration::from_secs(1);
/// A disk is stalled if one write or sync of the log takes this long, or a probe, which may wait behind many reads.
const LOG_LIMIT: Duration = Duration::from_secs(1);
const PROBE_LIMIT: Duration = Duration::from_secs(2);
/// A disk stays stalled for this long, so that leaders do not go to and fro.
const RECOVERY: Duration = Duration::from_secs(10);

pub struct DiskMonitor {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub lifecycle: Arc<Lifecycle>,
}

impl DiskMonitor {
    pub async fn run(self) {
        let start_probe = || (Instant::now(), self.store.blocking.spawn(probe));
        let (mut running, mut found, mut stalled_at) = (Some(start_probe()), DiskHealth::Ok, None::<Instant>);
        let (mut probed_at, mut state) = (Instant::now(), DiskHealth::Ok);
        loop {
            sleep(TICK).await;
            if let Some((started, ended)) = running.take_if(|(_, probe)| probe.is_finished()) {
                (probed_at, found) = (started, ended.await.unwrap_or(DiskHealth::Stalled));
            } else if running.is_none() && probed_at.elapsed() >= PROBE_PERIOD {
                running = Some(start_probe());
            }
            let is_slow = running.as_ref().is_some_and(|(started, _)| started.elapsed() >= PROBE_LIMIT)
                || found == DiskHealth::Stalled
                || found == DiskHealth::Ok && self.store.log_writer.delay() >= LOG_LIMIT;
            stalled_at = if is_slow { Some(Instant::now()) } else { stalled_at.filter(|at| at.elapsed() < RECOVERY) };
            let new = if stalled_at.is_some() && found != DiskHealth::Full { DiskHealth::Stalled } else { found };
            if std::mem::replace(&mut state, new) != new {
                match new {
                    DiskHealth::Ok => info!("the disks are well again"),
                    DiskHealth::Full => warn!("a disk is full; other nodes lead where they can"),
                    DiskHealth::Stalled => {
                        warn!("a disk hangs, fails or is very slow; other nodes lead where they can")
                    }
                }
                self.peers.set_own_health(|health| health.disk = new);
                self.lifecycle.wake_maintenance();
            }
        }
    }
}

/// A disk that fails is as good as one that does not answer.
fn probe(database: &Database) -> DiskHealth {
    match database.check_free_space().and_then(|()| database.probe_disk()) {
        Ok(()) => DiskHealth::Ok,
        Err(Error::Full(_)) => DiskHealth::Full,
        Err(_) => DiskHealth::Stalled,
    }
}
