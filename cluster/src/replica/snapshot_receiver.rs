//! Receives the rows of a Raft snapshot into a staging namespace, which then replaces the replica's in one step.
//!
//! The lock on the staging namespace is taken before `NodeStore::lock_trees`.

use std::sync::Arc;

use terrace_storage::Namespace;
use tokio::sync::{Mutex, MutexGuard};

use super::lag::LagTracker;
use crate::message::{RaftRequest, RaftResponse, SnapshotContent};
use crate::node_store::Stopped;
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;

pub struct SnapshotReceiver {
    log: Arc<RaftLog>,
    raft: Arc<RaftNode>,
    lag: Arc<LagTracker>,
    staging: Mutex<Option<Namespace>>,
}

impl SnapshotReceiver {
    pub(super) fn new(log: Arc<RaftLog>, raft: Arc<RaftNode>, lag: Arc<LagTracker>) -> Self {
        Self { log, raft, lag, staging: Mutex::default() }
    }

    /// The namespace that a snapshot is arriving in. No rows arrive while the guard is held.
    pub(super) async fn lock_staging(&self) -> MutexGuard<'_, Option<Namespace>> {
        self.staging.lock().await
    }

    /// Removes the rows of a snapshot that has not arrived whole. If it is still being sent, the sender starts again.
    pub async fn discard_partial(&self) -> Result<(), Stopped> {
        match self.staging.lock().await.take() {
            Some(namespace) => self.log.store.clear(namespace).await,
            None => Ok(()),
        }
    }

    pub(super) async fn receive(&self, message: RaftRequest) -> Option<RaftResponse> {
        let (store, mut staging) = (&self.log.store, self.staging.lock().await);
        match message {
            RaftRequest::BeginSnapshot => {
                self.lag.set_behind(true);
                if let Some(abandoned) = staging.take() {
                    store.clear(abandoned).await.ok()?;
                }
                Some(RaftResponse::SnapshotBegun(*staging.insert(store.new_namespace(self.log.is_mirror()))))
            }
            RaftRequest::SnapshotRows(namespace, mutation) if *staging == Some(namespace) => {
                store.database.check_free_space().ok()?;
                store.stage(namespace, mutation).await.ok().map(|()| RaftResponse::Done)
            }
            RaftRequest::InstallSnapshot { content: SnapshotContent::Rows { namespace, .. }, .. }
                if *staging == Some(namespace) =>
            {
                let response = self.raft.deliver(message).await?;
                *staging = None;
                self.lag.record_snapshot();
                if self.log.namespace() != namespace {
                    store.clear(namespace).await.ok()?;
                }
                Some(response)
            }
            _ => None,
        }
    }
}
