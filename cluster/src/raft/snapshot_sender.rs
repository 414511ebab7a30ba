//! A leader's side of a Raft snapshot: it offers one, follows the member's download, and keeps the log meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Transport;
use crate::entry::{EntryId, Membership, Vote};
use crate::ids::ReplicaId;
use crate::message::{RaftRequest, RaftResponse, SnapshotContent, Transfer};
use crate::net::ConnectionKind;
use crate::raft_log::RaftLog;

/// The entries that follow a snapshot are kept for this long after its receiver last answered.
const LOG_GRACE: Duration = Duration::from_secs(60);
/// A transfer of which nothing has been heard for this long has been given up.
const STALE_AFTER: Duration = Duration::from_secs(10);

pub struct SnapshotSender {
    log: Arc<RaftLog>,
    transport: Arc<Transport>,
    transfers: Mutex<BTreeMap<ReplicaId, Progress>>,
}

struct Progress {
    /// The last entry that the snapshot covers.
    index: u64,
    /// The bytes that have arrived and those of the whole, while the member is downloading.
    bytes: Option<(u64, u64)>,
    updated: Instant,
}

impl SnapshotSender {
    pub fn new(log: Arc<RaftLog>, transport: Arc<Transport>) -> Self {
        Self { log, transport, transfers: Mutex::default() }
    }

    /// Offers a snapshot until the member has installed it or given up. `limit` is the timeout of each message.
    pub(super) async fn send(
        &self,
        to: ReplicaId,
        (vote, applied, membership): (Vote, Option<EntryId>, (Option<EntryId>, Membership)),
        content: SnapshotContent,
        limit: Duration,
    ) -> Option<RaftResponse> {
        let index = applied.filter(|_| self.transport.peers.is_up(to.node))?.index;
        let set_progress = |bytes| self.transfers.lock().insert(to, Progress { index, bytes, updated: Instant::now() });
        set_progress(None);
        loop {
            let (membership, content) = (membership.clone(), content.clone());
            let offer = RaftRequest::InstallSnapshot { vote, applied, membership, content };
            match self.transport.send(to, ConnectionKind::Bulk, offer, limit).await {
                Some(RaftResponse::Downloading(received, size)) => drop(set_progress(Some((received, size)))),
                None => return self.transfers.lock().remove(&to).and(None),
                last => {
                    set_progress(None);
                    return last;
                }
            }
        }
    }

    /// The index from which the receivers of snapshots need the log.
    pub fn needed_from(&self) -> u64 {
        let mut transfers = self.transfers.lock();
        transfers.retain(|_, transfer| transfer.updated.elapsed() < LOG_GRACE);
        transfers.values().map(|transfer| transfer.index + 1).min().unwrap_or(u64::MAX)
    }

    /// The snapshots that are being downloaded.
    pub fn transfers(&self) -> Vec<Transfer> {
        let (transfers, layout) = (self.transfers.lock(), self.log.store.layout());
        let describe = |(to, progress): (&ReplicaId, &Progress)| {
            let (sent_bytes, about_bytes) = progress.bytes.filter(|_| progress.updated.elapsed() < STALE_AFTER)?;
            let (what, to) = (layout.name_of(self.log.group), layout.nodes.get(&to.node)?.cql_address);
            Some(Transfer { what, to, sent_bytes, about_bytes })
        };
        transfers.iter().filter_map(describe).collect()
    }
}
