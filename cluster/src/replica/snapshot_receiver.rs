//! Takes what the other members send: Raft's messages, and the rows of a snapshot.

use std::time::Duration;

use tokio::time::timeout;

use super::{Replica, divergence};
use crate::message::{RaftRequest, RaftResponse, SnapshotContent};
use crate::raft_log::Stopped;

/// By then the sender has given up, and has sent its message again.
const ABANDONED: Duration = Duration::from_secs(60);

impl Replica {
    pub async fn receive(&self, message: RaftRequest) -> Option<RaftResponse> {
        match message {
            _ if self.divergence.get().is_some() => None,
            RaftRequest::Append { vote, previous, ref entries, committed, acknowledged } => {
                let known = entries.iter().map(|entry| entry.id).chain(previous).chain(committed);
                if let Some(found) = self.log.with_hard_state(|own| divergence::find(own, vote, acknowledged, known)) {
                    self.divergence.get_or_init(|| found);
                    return None;
                }
                self.note_arrivals(entries, committed);
                timeout(ABANDONED, message.deliver(&self.raft)).await.ok()?
            }
            RaftRequest::BeginSnapshot
            | RaftRequest::SnapshotRows(..)
            | RaftRequest::InstallSnapshot { content: SnapshotContent::Rows { .. }, .. } => {
                Box::pin(self.receive_rows(message)).await
            }
            _ => timeout(ABANDONED, Box::pin(message.deliver(&self.raft))).await.ok()?,
        }
    }

    /// Removes the rows of a snapshot that has not arrived whole. If it is still being sent, that starts again.
    pub async fn discard_partial_snapshot(&self) -> Result<(), Stopped> {
        match self.staging.lock().await.take() {
            Some(namespace) => self.log.store.clear(namespace).await,
            None => Ok(()),
        }
    }

    /// A snapshot's rows go to an area of their own, which takes the place of the replica's in one step.
    async fn receive_rows(&self, message: RaftRequest) -> Option<RaftResponse> {
        let (store, mut staging) = (&self.log.store, self.staging.lock().await);
        match message {
            RaftRequest::BeginSnapshot => {
                self.set_behind(true);
                if let Some(abandoned) = staging.take() {
                    store.clear(abandoned).await.ok()?;
                }
                Some(RaftResponse::SnapshotBegun(*staging.insert(store.new_namespace(self.is_mirror()))))
            }
            RaftRequest::SnapshotRows(namespace, mutation) if *staging == Some(namespace) => {
                store.database.check_room().ok()?;
                store.stage(namespace, mutation).await.ok().map(|()| RaftResponse::Done)
            }
            RaftRequest::InstallSnapshot { content: SnapshotContent::Rows { namespace, .. }, .. }
                if *staging == Some(namespace) =>
            {
                let answer = message.deliver(&self.raft).await?;
                *staging = None;
                self.lag.note_snapshot();
                if self.log.namespace() != namespace {
                    store.clear(namespace).await.ok()?;
                }
                Some(answer)
            }
            _ => None,
        }
    }
}
