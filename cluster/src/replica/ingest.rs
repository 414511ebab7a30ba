//! Gives a replica the rows of a bulk load, when it applies the load's entry.
//!
//! A majority of the voters hold the load's files, and only link them. A replica that missed them, as when its node was down,
//! fetches that table from one that has applied the entry. It applies nothing else until then, and so does not lead.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{Database, Error, TableId};
use tokio::time::sleep;

use super::lag::LagTracker;
use crate::metrics::METRICS;
use crate::raft_log::RaftLog;
use crate::transfer::{Downloader, Progress, Wanted};

const RETRY: Duration = Duration::from_millis(500);

pub struct Ingester {
    log: Arc<RaftLog>,
    lag: Arc<LagTracker>,
    downloader: Arc<Downloader>,
    /// For each tree that was fetched, the entries whose loads it got with that.
    fetched: Mutex<BTreeMap<TableId, RangeInclusive<u64>>>,
    is_fetching: AtomicBool,
}

impl Ingester {
    pub(super) fn new(log: Arc<RaftLog>, lag: Arc<LagTracker>, downloader: Arc<Downloader>) -> Self {
        Self { log, lag, downloader, fetched: Mutex::default(), is_fetching: false.into() }
    }

    pub fn is_fetching(&self) -> bool {
        self.is_fetching.load(Relaxed)
    }

    /// Returns once the replica has the rows of the entry with this index, or the table has been dropped.
    pub(super) async fn ingest(self: Arc<Self>, index: u64, table: TableId, load: u64, mut has_files: bool) {
        let (store, tree, mut reported) = (&self.log.store, table.within(self.log.namespace()), String::new());
        while !store.layout().has_dropped(table) && !self.has_fetched(tree, index) {
            let outcome = match has_files {
                true => self.link(tree, load).await.map_err(|error| {
                    has_files = !matches!(error, Error::Corrupt { .. });
                    error.to_string()
                }),
                false => self.fetch(tree, index).await,
            };
            let Err(reason) = outcome else { break };
            if reason != reported && !store.layout().has_dropped(table) {
                tracing::warn!("cannot add loaded files to {} yet: {reason}", store.layout().name_of(self.log.group));
                reported = reason;
            }
            self.lag.set_behind(true);
            sleep(RETRY).await;
        }
        self.is_fetching.store(false, Relaxed);
    }

    /// A truncation that is applied after a fetch also removes the rows of the loads that follow it.
    fn has_fetched(&self, tree: TableId, index: u64) -> bool {
        let truncation = self.log.last_truncation.load(Relaxed);
        self.fetched.lock().get(&tree).is_some_and(|loads| loads.contains(&index) && truncation < *loads.start())
    }

    async fn link(&self, tree: TableId, load: u64) -> Result<(), Error> {
        let (store, tokens) = (&self.log.store, self.log.tokens());
        let created = store.create_trees(tree.namespace(), [tree.without_namespace()].into_iter()).await;
        created.map_err(|stopped| Error::Stopped(stopped.to_string().into()))?;
        let ingest = move |database: &Database| database.ingest_load(tree, &database.load_folder(load), tokens);
        store.blocking.run(ingest).await.map(drop)
    }

    /// The other replicas may have been split since, so each part of the slice is asked of the group that has it now.
    async fn fetch(&self, tree: TableId, first: u64) -> Result<(), String> {
        let (log, layout, own) = (&self.log, self.log.store.layout_owned(), self.log.tokens());
        self.is_fetching.store(true, Relaxed);
        self.lag.set_behind(true);
        if layout.group(log.group).is_none_or(|group| group.depth < log.depth()) {
            return Err("this node's layout is behind".into());
        }
        let last = log.with_hard_state(|it| it.last.map_or(0, |id| id.index));
        for (id, group) in layout.groups_in(log.group.keyspace).collect::<Vec<_>>() {
            if own.contains(layout.slices.tokens(id.slice, group.depth).start()) {
                let index = if id == log.group { last } else { 0 };
                let wanted = Wanted { group: id, index, depth: group.depth, sources: None, only: Some(tree) };
                let staged = self.downloader.fetch(&wanted, &Progress::default()).await.map_err(|it| it.to_string())?;
                log.newest_in_rows.fetch_max(if id == log.group { staged.newest_index } else { 0 }, Relaxed);
                self.downloader.discard(id.number() | Wanted::ONE_TABLE).await;
            }
        }
        METRICS.loads_fetched.increment(1);
        self.fetched.lock().insert(tree, first..=last);
        Ok(())
    }
}
