//! Keeps the files of bulk loads on this node, until its replicas have applied the entries that need them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::LoadFolder;
use terrace_storage::store::{Result, write_error};
use tokio::time::{Instant, sleep};

use crate::coordinator::CatchUp;
use crate::ids::GroupId;
use crate::lifecycle::Lifecycle;
use crate::message::LoadRequest;
use crate::node_store::{Durability, NodeStore};
use crate::replica_set::ReplicaSet;

/// The loader of a load that has not been heard of for this long is taken for dead.
const LIFETIME: Duration = Duration::from_secs(600);
const SWEEP_PERIOD: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(100);

pub struct LoadReceiver {
    pub store: Arc<NodeStore>,
    pub replicas: Arc<ReplicaSet>,
    pub catch_up: Arc<CatchUp>,
    pub lifecycle: Arc<Lifecycle>,
    /// Each load's folder, and when it was last used.
    pub loads: Mutex<BTreeMap<u64, (Arc<LoadFolder>, Instant)>>,
}

impl LoadReceiver {
    /// Returns the numbers of the missing files, if that was asked.
    pub async fn handle(self: &Arc<Self>, load: u64, request: LoadRequest) -> Result<Vec<u64>> {
        let (folder, blocking) = (self.folder(load, true), &self.store.blocking);
        let outcome = match request {
            LoadRequest::Missing(sizes) => blocking.run(move |_| folder.missing(&sizes)).await,
            LoadRequest::Append { file, offset, bytes, is_last } => {
                blocking.run(move |_| folder.append(file, offset, &bytes, is_last).map(|()| Vec::new())).await
            }
            LoadRequest::End(entries) => {
                self.lifecycle.spawn(self.clone().remove_after(load, entries));
                Ok(Vec::new())
            }
        };
        outcome.map_err(write_error)
    }

    fn folder(&self, load: u64, is_used: bool) -> Arc<LoadFolder> {
        let mut loads = self.loads.lock();
        let new = || (self.store.database.load_folder(load).into(), Instant::now());
        let (folder, last_used) = loads.entry(load).or_insert_with(new);
        if is_used {
            *last_used = Instant::now();
        }
        folder.clone()
    }

    async fn remove_after(self: Arc<Self>, load: u64, entries: Vec<(GroupId, u64)>) {
        for (group, index) in entries {
            while self.replicas.get(group).is_some_and(|replica| replica.log.first_unapplied() <= index) {
                sleep(POLL).await;
            }
        }
        self.remove(load).await;
    }

    async fn remove(&self, load: u64) {
        // After a power cut, no entry of the load must be applied again.
        if self.store.log_writer.write(Vec::new(), None, Durability::Synced).await.is_ok() {
            let folder = self.folder(load, false);
            let _ = self.store.blocking.spawn(move |_| folder.remove()).await;
            self.loads.lock().remove(&load);
        }
    }

    /// Keeps removing the files of abandoned loads, once this node is known to have applied any entries that they have.
    pub async fn run_sweeps(self: Arc<Self>) {
        loop {
            sleep(SWEEP_PERIOD).await;
            let on_disk = self.store.blocking.run(|database| Ok(database.loads())).await.unwrap_or_default();
            on_disk.into_iter().for_each(|load| drop(self.folder(load, false)));
            let old = || -> Vec<_> {
                self.loads.lock().iter().filter(|(_, it)| it.1.elapsed() >= LIFETIME).map(|(&load, _)| load).collect()
            };
            let before = old();
            if !before.is_empty() && self.catch_up.keyspace(None, SWEEP_PERIOD).await.is_ok() {
                for load in old().into_iter().filter(|load| before.contains(load)) {
                    self.remove(load).await;
                }
            }
        }
    }
}
