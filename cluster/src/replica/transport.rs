//! What a replica sends to the other members: Raft's messages, and the rows of its snapshots.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_storage::{Area, Error};
use tokio::time::timeout;

use super::ReplicaContext;
use crate::entry::{EntryId, Term};
use crate::ids::ReplicaId;
use crate::message::{RaftRequest, RaftResponse, Request};
use crate::metrics::METRICS;
use crate::net::ConnectionKind;
use crate::raft_log::RaftLog;
use crate::scanner::RangeScanner;
use crate::status::Transfer;

/// For this long after its last rows, a snapshot's receiver can count on the entries that follow it.
const GRACE: Duration = Duration::from_secs(60);
/// A stream that has sent nothing for this long has been given up.
const STALE: Duration = Duration::from_secs(10);

pub struct Transport {
    log: Arc<RaftLog>,
    pub context: Arc<ReplicaContext>,
    streams: Mutex<BTreeMap<ReplicaId, Stream>>,
    announced: AtomicU64,
    /// The latest term in which it has led, and the last entry that each member has acknowledged in it.
    acknowledged: Mutex<(Term, BTreeMap<ReplicaId, Option<EntryId>>)>,
}

struct Stream {
    /// The last entry that its snapshot covers.
    index: u64,
    sent: u64,
    size: u64,
    is_done: bool,
    updated: Instant,
}

impl Transport {
    pub fn new(log: Arc<RaftLog>, context: Arc<ReplicaContext>) -> Self {
        Self { log, context, streams: Mutex::default(), announced: 0.into(), acknowledged: Mutex::default() }
    }

    /// The last index that it has told another member is committed.
    pub fn last_announced(&self) -> u64 {
        self.announced.load(SeqCst)
    }

    pub fn acknowledged(&self, term: Term, by: ReplicaId) -> Option<EntryId> {
        let (latest, members) = &*self.acknowledged.lock();
        *members.get(&by).filter(|_| *latest == term)?
    }

    pub fn set_acknowledged(&self, term: Term, by: ReplicaId, last: Option<EntryId>) {
        let (latest, members) = &mut *self.acknowledged.lock();
        if term > *latest {
            (*latest, *members) = (term, BTreeMap::new());
        }
        members.extend((term == *latest).then_some((by, last)));
    }

    /// Gives the member's answer, if one comes within `limit`.
    pub async fn notify(
        &self,
        to: ReplicaId,
        kind: ConnectionKind,
        message: RaftRequest,
        limit: Duration,
    ) -> Option<RaftResponse> {
        if let RaftRequest::Append { committed: Some(committed), .. } = &message {
            self.announced.fetch_max(committed.index, SeqCst);
        }
        let request = Request::Raft(self.log.group, to, message);
        timeout(limit, self.context.peers.call(to.node, kind, &request)).await.ok()?.ok()?
    }

    /// Sends the rows of an area that has `applied` this much, and gives the receiver's area. Each message has `limit`.
    pub async fn stream(
        &self,
        to: ReplicaId,
        namespace: Area,
        applied: Option<EntryId>,
        limit: Duration,
    ) -> Option<Area> {
        let (store, index) = (&self.log.store, applied?.index);
        self.context.peers.is_up(to.node).then_some(())?;
        let _turn = self.context.streams.acquire().await.ok()?;
        // The log may have been purged while it waited.
        (self.log.hard_state().purged <= applied).then_some(())?;
        let RaftResponse::SnapshotBegun(theirs) =
            self.notify(to, ConnectionKind::Bulk, RaftRequest::BeginSnapshot, limit).await?
        else {
            return None;
        };
        // A mirror's snapshot only empties it.
        let trees = if theirs.is_hollow() { Vec::new() } else { store.trees_in(namespace) };
        let sizes = trees.iter().filter_map(|&tree| store.database.table_status(tree));
        let (size, mut sent) = (sizes.map(|it| it.data_bytes + it.memtable_bytes as u64).sum(), 0);
        let note = |sent, is_done| {
            self.streams.lock().insert(to, Stream { index, sent, size, is_done, updated: Instant::now() })
        };
        note(sent, false);
        for tree in trees {
            let mut scanner = RangeScanner::all(&store.database, tree);
            loop {
                let rows = match scanner.next().await {
                    Ok(Some(rows)) => rows,
                    Ok(None) | Err(Error::UnknownTable(_)) => break,
                    Err(error) => {
                        tracing::error!(%error, "cannot send {}", store.layout().name_of(self.log.group));
                        tokio::time::sleep(STALE).await;
                        return None;
                    }
                };
                let bytes = rows.encoded().len() as u64;
                self.notify(to, ConnectionKind::Bulk, RaftRequest::SnapshotRows(theirs, rows.into()), limit).await?;
                METRICS.streamed.increment(bytes);
                sent += bytes;
                note(sent, false);
            }
        }
        note(sent, true);
        (self.log.namespace() == namespace).then_some(theirs)
    }

    /// The index from which the receivers of snapshots need the log.
    pub fn needed_from(&self) -> u64 {
        let mut streams = self.streams.lock();
        streams.retain(|_, stream| stream.updated.elapsed() < GRACE);
        streams.values().map(|stream| stream.index + 1).min().unwrap_or(u64::MAX)
    }

    /// The snapshots that are being sent.
    pub fn transfers(&self) -> Vec<Transfer> {
        let (streams, layout) = (self.streams.lock(), self.log.store.layout());
        let running = streams.iter().filter(|(_, stream)| !stream.is_done && stream.updated.elapsed() < STALE);
        let transfer = |(to, stream): (&ReplicaId, &Stream)| {
            let (what, to) = (layout.name_of(self.log.group), layout.nodes.get(&to.node)?.cql_address);
            Some(Transfer { what, to, sent_bytes: stream.sent, about_bytes: stream.size.max(stream.sent) })
        };
        running.filter_map(transfer).collect()
    }
}
