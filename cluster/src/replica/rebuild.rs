//! Replaces the rows of a replica that is damaged, or that differs from the others, by a copy of another's.
//!
//! The replica keeps its log and its vote, and goes on applying entries meanwhile. The copy is brought up to date from that
//! log, and only then takes the place of the old rows. So a rebuild that fails loses nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{Change, Command, Mutation, Namespace, Record};
use tokio::time::timeout;

use crate::entry::{Op, Payload, SliceState};
use crate::ids::NodeId;
use crate::metrics::METRICS;
use crate::node_store::{Durability, HardState};
use crate::raft_log::RaftLog;
use crate::transfer::{Downloader, Progress, Staged, Wanted};

/// The copy is given the log in pieces of about this size.
const REPLAY_BYTES: usize = 256 << 10;
/// The replica applies nothing while the copy is given at most this many entries.
const LAST_ENTRIES: u64 = 256;
/// How long the replica may take to apply what its source had.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(30);

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Rebuilder {
    log: Arc<RaftLog>,
    downloader: Arc<Downloader>,
    /// The namespace that is to be replaced, and the nodes that have the right rows unless any will do.
    damage: Mutex<Option<(Namespace, Option<Vec<NodeId>>)>>,
    has_had_damage: AtomicBool,
    needed_from: AtomicU64,
}

/// A copy, and how far it has been given the log.
struct Replacement<'a> {
    log: &'a RaftLog,
    namespace: Namespace,
    state: SliceState,
    next: u64,
}

impl Rebuilder {
    pub(super) fn new(log: Arc<RaftLog>, downloader: Arc<Downloader>) -> Self {
        Self { log, downloader, damage: Mutex::default(), has_had_damage: false.into(), needed_from: u64::MAX.into() }
    }

    /// Asks for the rows in this namespace to be replaced, if they are still the replica's.
    pub fn mark_damaged(&self, namespace: Namespace, sources: Option<Vec<NodeId>>) {
        let mut damage = self.damage.lock();
        if namespace == self.log.namespace()
            && (sources.is_some() || damage.as_ref().is_none_or(|it| it.0 != namespace))
        {
            *damage = Some((namespace, sources));
            self.has_had_damage.store(true, Relaxed);
        }
    }

    #[inline]
    pub fn is_damaged(&self) -> bool {
        self.has_had_damage.load(Relaxed) && self.damage.lock().as_ref().is_some_and(|it| it.0 == self.log.namespace())
    }

    /// The index from which a running rebuild needs the log.
    pub fn needed_from(&self) -> u64 {
        self.needed_from.load(Relaxed)
    }

    /// The caller holds the replica's download folder.
    pub(super) async fn run(&self) -> Result<()> {
        let _permit = self.downloader.permit().await;
        let start = {
            let _applying = self.log.lock_applying().await;
            self.needed_from.store(self.log.first_unapplied(), Relaxed);
            self.log.hard_state()
        };
        let damage = self.damage.lock().clone().filter(|it| it.0 == start.namespace);
        let outcome = match damage {
            Some((_, sources)) => self.replace(&start, sources).await,
            None => Ok(()),
        };
        self.needed_from.store(u64::MAX, Relaxed);
        outcome
    }

    async fn replace(&self, start: &HardState, sources: Option<Vec<NodeId>>) -> Result<()> {
        let (log, index) = (&*self.log, start.applied.map_or(0, |id| id.index));
        let wanted = Wanted { group: log.group, index, depth: start.depth, sources, only: None };
        let Staged { namespace, newest_index } = self.downloader.fetch(&wanted, &Progress::default()).await?;
        let copy = Replacement { log, namespace, state: start.slice_state(), next: index + 1 };
        if let Err(error) = copy.take_over(start.namespace, newest_index).await {
            log.store.clear(namespace).await?;
            return Err(error);
        }
        METRICS.rebuilds.increment(1);
        self.downloader.discard(log.group.number()).await;
        Ok(())
    }
}

impl Replacement<'_> {
    /// The copy must not be ahead of the replica, or a read could see a write that a later one does not.
    async fn take_over(mut self, old: Namespace, newest_index: u64) -> Result<()> {
        let (log, namespace) = (self.log, self.namespace);
        timeout(CATCH_UP_TIMEOUT, log.wait_applied(newest_index)).await.map_err(|_| "the replica is behind")?;
        while self.next + LAST_ENTRIES < log.first_unapplied() {
            self.replay_some().await?;
        }
        let _applying = log.lock_applying().await;
        while self.next < log.first_unapplied() {
            self.replay_some().await?;
        }
        let _trees = log.store.lock_trees().await;
        if log.namespace() != old {
            return Err("the replica has been replaced or removed meanwhile".into());
        }
        let released = vec![log.store.release_record(log.group, old)];
        Ok(log.update_hard_state(released, Durability::Synced, |hard_state| hard_state.namespace = namespace).await?)
    }

    async fn replay_some(&mut self) -> Result<()> {
        let (store, namespace, mut writes) = (&self.log.store, self.namespace, Mutation::new());
        let entries = self.log.read(self.next..self.log.first_unapplied(), REPLAY_BYTES).await?;
        if entries.first().is_none_or(|first| first.id.index != self.next) {
            return Err("the log has been purged meanwhile".into());
        }
        self.next += entries.len() as u64;
        for entry in entries {
            let Payload::Op(op) = entry.payload else { continue };
            match op {
                _ if !self.state.accept(&op, |write| self.log.covers_write(write)) => {}
                Op::Write { mutation, .. } => mutation.updates().for_each(|update| writes.add_update(update)),
                Op::Truncate(tables) | Op::TruncateAt { tables, .. } => {
                    store.stage(namespace, std::mem::replace(&mut writes, Mutation::new()).into()).await?;
                    let changes = tables.into_iter().map(|table| Change::TruncateTable(table.within(namespace)));
                    store
                        .log_writer
                        .write(vec![Record::Command(Command(changes.collect()))], None, Durability::Applied)
                        .await?;
                }
                Op::Split { .. } => return Err("the slice has been split meanwhile".into()),
                Op::Ingest { .. } => return Err("files have been loaded meanwhile".into()),
                _ => {}
            }
        }
        Ok(store.stage(namespace, writes.into()).await?)
    }
}
