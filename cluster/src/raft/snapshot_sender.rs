//! Streams a replica's rows to the members that need a Raft snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_storage::{Error, Namespace};
use tokio::sync::Semaphore;

use super::Transport;
use crate::entry::EntryId;
use crate::ids::ReplicaId;
use crate::message::{RaftRequest, RaftResponse, Transfer};
use crate::metrics::METRICS;
use crate::net::ConnectionKind;
use crate::node_store::RangeScanner;
use crate::raft_log::RaftLog;

/// The entries that follow a snapshot are kept for this long after its last rows were sent.
const LOG_GRACE: Duration = Duration::from_secs(60);
/// A stream that has sent nothing for this long has been given up.
const STALE_AFTER: Duration = Duration::from_secs(10);

pub struct SnapshotSender {
    log: Arc<RaftLog>,
    transport: Arc<Transport>,
    /// Limits the streams of the whole node.
    permits: Arc<Semaphore>,
    streams: Mutex<BTreeMap<ReplicaId, Progress>>,
}

struct Progress {
    /// The last entry that the snapshot covers.
    index: u64,
    sent: u64,
    size: u64,
    is_done: bool,
    updated: Instant,
}

impl SnapshotSender {
    pub fn new(log: Arc<RaftLog>, transport: Arc<Transport>, permits: Arc<Semaphore>) -> Self {
        Self { log, transport, permits, streams: Mutex::default() }
    }

    /// Sends the rows of a namespace that has `applied` this much, and returns the receiver's namespace. `limit` is the
    /// timeout of each message.
    pub(super) async fn send_rows(
        &self,
        to: ReplicaId,
        namespace: Namespace,
        applied: Option<EntryId>,
        limit: Duration,
    ) -> Option<Namespace> {
        let (store, index) = (&self.log.store, applied?.index);
        let send = |message| self.transport.send(to, ConnectionKind::Bulk, message, limit);
        self.transport.peers.is_up(to.node).then_some(())?;
        let _permit = self.permits.acquire().await.ok()?;
        // The log may have been purged during the wait.
        (self.log.hard_state().purged <= applied).then_some(())?;
        let RaftResponse::SnapshotBegun(theirs) = send(RaftRequest::BeginSnapshot).await? else { return None };
        // A mirror's snapshot only empties the mirror.
        let trees = if theirs.is_cache_only() { Vec::new() } else { store.trees_in(namespace) };
        let sizes = trees.iter().filter_map(|&tree| store.database.table_status(tree));
        let (size, mut sent) = (sizes.map(|it| it.data_bytes + it.memtable_bytes as u64).sum(), 0);
        let set_progress = |sent, is_done| {
            self.streams.lock().insert(to, Progress { index, sent, size, is_done, updated: Instant::now() })
        };
        set_progress(sent, false);
        for tree in trees {
            let mut scanner = RangeScanner::all(&store.database, tree);
            loop {
                let rows = match scanner.next().await {
                    Ok(Some(rows)) => rows,
                    Ok(None) | Err(Error::UnknownTable(_)) => break,
                    Err(error) => {
                        tracing::error!(%error, "cannot send {}", store.layout().name_of(self.log.group));
                        tokio::time::sleep(STALE_AFTER).await;
                        return None;
                    }
                };
                let bytes = rows.encoded().len() as u64;
                send(RaftRequest::SnapshotRows(theirs, rows.into())).await?;
                METRICS.streamed.increment(bytes);
                sent += bytes;
                set_progress(sent, false);
            }
        }
        set_progress(sent, true);
        (self.log.namespace() == namespace).then_some(theirs)
    }

    /// The index from which the receivers of snapshots need the log.
    pub fn needed_from(&self) -> u64 {
        let mut streams = self.streams.lock();
        streams.retain(|_, stream| stream.updated.elapsed() < LOG_GRACE);
        streams.values().map(|stream| stream.index + 1).min().unwrap_or(u64::MAX)
    }

    /// The snapshots that are being sent.
    pub fn transfers(&self) -> Vec<Transfer> {
        let (streams, layout) = (self.streams.lock(), self.log.store.layout());
        let running = streams.iter().filter(|(_, stream)| !stream.is_done && stream.updated.elapsed() < STALE_AFTER);
        let transfer = |(to, stream): (&ReplicaId, &Progress)| {
            let (what, to) = (layout.name_of(self.log.group), layout.nodes.get(&to.node)?.cql_address);
            Some(Transfer { what, to, sent_bytes: stream.sent, about_bytes: stream.size.max(stream.sent) })
        };
        running.filter_map(transfer).collect()
    }
}
