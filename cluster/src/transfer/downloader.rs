//! Fetches the SSTables of a slice from another replica, and ingests them into a new namespace.
//!
//! The files wait in a download folder until all have come. Whatever interrupts that, the next attempt asks for a new export,
//! and fetches only the bytes that the folder lacks. So it asks the same node first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use terrace_storage::{CachedRows, Database, Download, Error, Namespace, TableId, Token};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::rate_limit::RateLimit;
use crate::ids::{GroupId, NodeId};
use crate::message::{
    DiskHealth, ExportedSlice, ExportedTable, FileEntry, ReplicaRequest, ReplicaResponse, ReplicaResult, Request,
};
use crate::metrics::METRICS;
use crate::net::{ConnectionKind, Peers};
use crate::node_store::{BatchTable, NodeStore};

/// The slices that a node fetches at a time. While the files of one are checked, those of another arrive.
const MAX_DOWNLOADS: usize = 2;
/// The chunks of one slice that are on their way. Over a link with 80 ms of delay, that carries 150 MB a second.
const WINDOW: usize = 12;
/// A source that has been stalled for this long is given up.
const STALL_LIMIT: Duration = Duration::from_secs(15);

pub struct Downloader {
    store: Arc<NodeStore>,
    peers: Arc<Peers>,
    pub rate: RateLimit,
    permits: Arc<Semaphore>,
}

/// The rows of a slice of this depth, with all entries up to this index.
pub struct Wanted {
    pub group: GroupId,
    pub index: u64,
    pub depth: u8,
    /// The nodes to ask, if not the group's voters.
    pub sources: Option<Vec<NodeId>>,
    /// If only one table is wanted: its tree in a replica's namespace. The rows take the place of those that it has, since
    /// the source may have purged the tombstones of some.
    pub only: Option<TableId>,
}

impl Wanted {
    /// Marks the number of a download that is for one table.
    pub const ONE_TABLE: u64 = 1 << 62;

    fn download_number(&self) -> u64 {
        self.group.number() | self.only.map_or(0, |_| Self::ONE_TABLE)
    }
}

/// A namespace that has such rows, and that is no replica's yet.
pub struct Staged {
    pub namespace: Namespace,
    /// The rows have nothing of any entry after this one.
    pub newest_index: u64,
}

/// How far a download has come.
#[derive(Default)]
pub struct Progress {
    pub received: AtomicU64,
    pub size: AtomicU64,
    is_cancelled: watch::Sender<bool>,
}

impl Progress {
    /// Stops the download soon. Its files stay for the next.
    pub fn cancel(&self) {
        self.is_cancelled.send_replace(true);
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("no other replica could give it")]
    NoSource,
    #[error("a file arrived damaged: {0}")]
    Damaged(Error),
    #[error("{0}")]
    Local(String),
    #[error("it is no longer wanted")]
    Cancelled,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Local(error.to_string())
    }
}

impl Downloader {
    pub fn new(store: Arc<NodeStore>, peers: Arc<Peers>, bytes_per_second: Option<u64>) -> Self {
        Self { store, peers, rate: RateLimit::new(bytes_per_second), permits: Semaphore::new(MAX_DOWNLOADS).into() }
    }

    /// Waits until another download may start.
    pub async fn permit(&self) -> Option<OwnedSemaphorePermit> {
        self.permits.clone().acquire_owned().await.ok()
    }

    /// Only one call for a group may run at a time.
    pub async fn fetch(&self, wanted: &Wanted, progress: &Progress) -> Result<Staged, Failure> {
        let mut outcome = Err(Failure::NoSource);
        for source in self.sources(wanted) {
            outcome = self.fetch_from(source, wanted, progress).await;
            if let Err(Failure::Damaged(_)) = outcome {
                // A crash of this node may have damaged the file.
                outcome = self.fetch_from(source, wanted, progress).await;
            }
            match outcome {
                Err(Failure::Damaged(_)) => drop(self.call(source, wanted.group, ReplicaRequest::Scrub).await),
                Err(Failure::NoSource) => {}
                _ => break,
            }
        }
        outcome
    }

    /// Removes downloaded files, once they have been installed or are not needed. A whole slice has its group's number.
    pub async fn discard(&self, number: u64) {
        let _ = self.store.blocking.spawn(move |database| database.download(number).remove()).await;
    }

    /// Each slice starts with another of its voters, so that all their disks and links are used.
    fn sources(&self, Wanted { group: id, sources, .. }: &Wanted) -> Vec<NodeId> {
        let layout = self.store.layout();
        let (mut settled, others) =
            layout.group(*id).map(|it| (it.settled_voters.clone(), it.replicas.clone())).unwrap_or_default();
        let first = usize::from(id.slice).checked_rem(settled.len()).unwrap_or(0);
        settled.sort();
        settled.rotate_left(first);
        let others: Vec<_> = others.into_iter().filter(|other| !settled.contains(other)).collect();
        // The replicas that were named may all have moved since.
        let sources = sources.as_ref().filter(|only| settled.iter().any(|id| only.contains(&id.node)));
        let is_usable = |&node: &NodeId| {
            node != self.peers.own_id && self.peers.is_up(node) && sources.is_none_or(|only| only.contains(&node))
        };
        let mut nodes: Vec<_> = settled.into_iter().chain(others).map(|id| id.node).filter(is_usable).collect();
        nodes.sort_by_key(|&node| !self.peers.is_fit(node, *id));
        nodes
    }

    async fn call(&self, node: NodeId, group: GroupId, request: ReplicaRequest) -> Option<ReplicaResponse> {
        let request = Request::Replica(group, request);
        self.peers.call::<ReplicaResult>(node, ConnectionKind::Bulk, &request).await.ok()?.ok()
    }

    async fn fetch_from(&self, source: NodeId, wanted: &Wanted, progress: &Progress) -> Result<Staged, Failure> {
        let (download, mut open) = (self.store.database.download(wanted.download_number()), None);
        let fetch = async {
            let request = ReplicaRequest::Export { index: wanted.index, depth: wanted.depth };
            let Some(ReplicaResponse::Exported(mut slice)) = self.call(source, wanted.group, request).await else {
                return Err(Failure::NoSource);
            };
            open = Some(slice.id).filter(|_| !slice.tables.is_empty());
            slice.tables.retain(|it| wanted.only.is_none_or(|tree| tree.without_namespace() == it.table));
            self.download(source, &slice, &download, progress).await.map(|()| slice)
        };
        let mut cancelled = progress.is_cancelled.subscribe();
        let fetched = tokio::select! {
            fetched = fetch => fetched,
            () = self.wait_for_long_stall(source) => Err(Failure::NoSource),
            _ = cancelled.wait_for(|&is_cancelled| is_cancelled) => Err(Failure::Cancelled),
        };
        if let Some(id) = open {
            let _ = timeout(STALL_LIMIT, self.peers.call::<()>(source, ConnectionKind::Bulk, &Request::EndExport(id)))
                .await;
        }
        let ExportedSlice { newest_index, tables, .. } = fetched?;
        let namespace = wanted.only.map_or_else(|| self.store.new_namespace(false), TableId::namespace);
        if let Some(tree) = wanted.only.filter(|_| tables.is_empty()) {
            let tokens = self.store.layout().slices.tokens(wanted.group.slice, wanted.depth);
            self.store.blocking.run(move |database| database.remove_range(&[tree], tokens, CachedRows::Drop)).await?;
        }
        for table in tables {
            if let Err(failure) = self.ingest(table, &download, namespace, wanted).await {
                if wanted.only.is_none() {
                    let _ = self.store.clear(namespace).await;
                }
                return Err(failure);
            }
        }
        Ok(Staged { namespace, newest_index })
    }

    async fn wait_for_long_stall(&self, node: NodeId) {
        let mut seconds = 0;
        while seconds < STALL_LIMIT.as_secs() {
            sleep(Duration::from_secs(1)).await;
            seconds = if self.peers.disk_is(node, DiskHealth::Stalled) { seconds + 1 } else { 0 };
        }
    }

    async fn download(
        &self,
        source: NodeId,
        slice: &ExportedSlice,
        download: &Download,
        progress: &Progress,
    ) -> Result<(), Failure> {
        let files = slice.tables.iter().flat_map(|it| it.files.iter().map(|&file| (file.key, (it.table, file))));
        let files: BTreeMap<_, _> = files.collect();
        if files.is_empty() {
            return Ok(());
        }
        let (folder, sizes): (_, BTreeMap<_, _>) =
            (download.clone(), files.iter().map(|(&key, it)| (key, it.1.size)).collect());
        let present = self.store.blocking.run(move |_| folder.prepare(&sizes)).await?;
        progress.size.store(files.values().map(|(_, file)| file.size).sum(), Relaxed);
        progress.received.store(present.values().sum(), Relaxed);

        let step = self.rate.chunk_size();
        let chunks = files.into_values().flat_map(move |(table, file)| {
            let offsets = (present.get(&file.key).copied().unwrap_or(0)..file.size).step_by(step as usize);
            offsets.map(move |offset| (table, file, offset, step.min(file.size - offset)))
        });
        let chunks: Box<dyn Iterator<Item = _> + Send> = Box::new(chunks);
        let mut arrivals = stream::iter(chunks).map(|chunk| self.read_chunk(source, slice.id, chunk)).buffered(WINDOW);
        while let Some(arrival) = arrivals.next().await {
            let ((key, offset, bytes), folder) = (arrival.ok_or(Failure::NoSource)?, download.clone());
            let length = bytes.len() as u64;
            self.store.blocking.run(move |_| folder.append(key, offset, &bytes)).await?;
            progress.received.fetch_add(length, Relaxed);
            METRICS.downloaded.increment(length);
        }
        Ok(())
    }

    /// Returns the file's key, the offset and the bytes.
    async fn read_chunk(
        &self,
        source: NodeId,
        export: u64,
        (table, file, offset, length): (TableId, FileEntry, u64, u64),
    ) -> Option<(u64, u64, Bytes)> {
        self.rate.wait(length).await;
        let request = Request::ReadExport { export, table, file: file.number, offset, length: length as u32 };
        let bytes = self.peers.call::<Option<Bytes>>(source, ConnectionKind::Bulk, &request).await.ok()??;
        (bytes.len() as u64 == length).then_some((file.key, offset, bytes))
    }

    async fn ingest(
        &self,
        export: ExportedTable,
        download: &Download,
        namespace: Namespace,
        wanted: &Wanted,
    ) -> Result<(), Failure> {
        let ExportedTable { table, listing, files } = export;
        let tokens = match BatchTable::with_id(table) {
            Some(_) => Token::MIN..=Token::MAX,
            None => self.store.layout().slices.tokens(wanted.group.slice, wanted.depth),
        };
        self.store.create_trees(namespace, [table].into_iter()).await.map_err(|it| Failure::Local(it.to_string()))?;
        let (keys, download) = (files.iter().map(|file| (file.number, file.key)).collect(), download.clone());
        let ingest = if wanted.only.is_some() { Database::replace_range } else { Database::ingest };
        let ingest = move |database: &Database| {
            let outcome = ingest(database, table.within(namespace), &download.export(&listing, &keys), tokens);
            outcome.inspect_err(|error| {
                _ = matches!(error, Error::Corrupt { .. }).then(|| download.discard_damaged(error, &keys))
            })
        };
        match self.store.blocking.run(ingest).await {
            Err(error @ Error::Corrupt { .. }) => Err(Failure::Damaged(error)),
            Err(error) if self.store.database.has_table(table.within(namespace)) => Err(error.into()),
            // Otherwise the table has been dropped.
            _ => Ok(()),
        }
    }
}
