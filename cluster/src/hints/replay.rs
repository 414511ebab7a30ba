//! Reads what hints name, through the ordinary read path, with what the node can spare.
//!
//! A row in RAM is touched at once. Any other read waits in the [`Backlog`], whose oldest give way to the newest, until
//! the disk has little else to do. The rows that an SSD node has just been written wait there too.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{KeyRef, Read, Slice, Span, TableId};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::Batch;
use crate::Cluster;
use crate::ids::GroupId;
use crate::metrics::METRICS;

const MAX_WAITING: usize = 10_000;
const MAX_KEY_BYTES: usize = 1024;
const WORKERS: usize = 16;
/// No hint goes to a disk that has this many reads under way. So that is the most that a client's read waits behind.
const BUSY_DISK: usize = 4;
const DISK_POLL: Duration = Duration::from_millis(5);
/// After this many hints, requests get a turn.
const TURN: usize = 128;
/// If those turns take so long, the processor is busy, and the rest of a message is dropped.
const PATIENCE: Duration = Duration::from_millis(50);
/// A message shows the cache to be cold if it lacks more than one in this many of its rows.
const COLD: usize = 100;

/// Why a row is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Hinted,
    /// To be cached only if it is new.
    Written,
}

/// The reads that wait.
pub struct Backlog {
    waiting: Mutex<VecDeque<(GroupId, Read, Purpose)>>,
    added: Notify,
    last_cold: Mutex<Instant>,
}

impl Backlog {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), added: Notify::new(), last_cold: Instant::now().into() }
    }

    /// Queues the read of a partition's first rows.
    pub fn add_partition(&self, group: GroupId, table: TableId, key: KeyRef<'_>, purpose: Purpose) {
        let slice = Slice { rows: 1, ..Slice::default() };
        self.add(group, Read { table, key: key.into(), slice, bypass_cache: false }, purpose);
    }

    fn add(&self, group: GroupId, read: Read, purpose: Purpose) {
        let (mut waiting, span) = (self.waiting.lock(), read.slice.range.span());
        let dropped = if read.key.bytes().len() + span.start.len() + span.end.len() > MAX_KEY_BYTES {
            Some(purpose)
        } else {
            waiting.push_back((group, read, purpose));
            (waiting.len() > MAX_WAITING).then(|| waiting.pop_front()).flatten().map(|oldest| oldest.2)
        };
        METRICS.hints_dropped.increment((dropped == Some(Purpose::Hinted)).into());
        self.added.notify_one();
    }

    /// For how long hints have named hardly a row that the cache lacked.
    pub fn warm_for(&self) -> Duration {
        self.last_cold.lock().elapsed()
    }
}

impl Cluster {
    /// Takes another node's hints.
    pub(crate) async fn take_hints(&self, batches: Vec<(GroupId, Batch)>) {
        let (database, backlog, deadline) = (&self.depot.database, &self.site.backlog, Instant::now() + PATIENCE);
        let is_picked = || fastrand::u8(..100) < self.site.hints.share;
        let total: usize = batches.iter().map(|(_, batch)| batch.len).sum();
        let (mut touched, mut queued, mut lacking) = (0, 0, 0);
        'batches: for (group, batch) in batches {
            let Some(replica) = self.replica(group).filter(|replica| !replica.is_behind()) else { continue };
            let tree = |table: TableId| table.within(replica.book.area());
            for (table, key) in batch.wholes().filter(|(table, _)| is_picked() && database.caches(tree(*table))) {
                let key = KeyRef::new(key);
                if database.peek(tree(table), key, Span::HEAD, |_| ()).is_some() {
                    touched += 1;
                } else {
                    lacking += usize::from(!database.has_cached(tree(table), key.bytes));
                    backlog.add_partition(group, table, key, Purpose::Hinted);
                    queued += 1;
                }
                if (touched + queued) % TURN == 0 {
                    tokio::task::yield_now().await;
                    if Instant::now() > deadline {
                        break 'batches;
                    }
                }
            }
            for read in batch.ranges.into_iter().filter(|read| is_picked() && database.caches(tree(read.table))) {
                let is_at_hand = database.is_new(tree(read.table), read.key.as_ref());
                lacking += usize::from(!is_at_hand && !database.has_cached(tree(read.table), read.key.bytes()));
                backlog.add(group, read, Purpose::Hinted);
                queued += 1;
            }
        }
        METRICS.hints_applied.increment(touched as u64);
        METRICS.hints_dropped.increment(total.saturating_sub(touched + queued) as u64);
        if lacking * COLD > touched + queued {
            *backlog.last_cold.lock() = Instant::now();
        }
    }

    pub(crate) fn start_replaying(self: &Arc<Self>) {
        (0..WORKERS).for_each(|_| self.spawn(self.clone().replay()));
    }

    async fn replay(self: Arc<Self>) {
        let (database, backlog) = (&self.depot.database, &self.site.backlog);
        loop {
            let Some((group, read, purpose)) = backlog.waiting.lock().pop_back() else {
                backlog.added.notified().await;
                continue;
            };
            let Some(replica) = self.replica(group) else { continue };
            let tree = read.table.within(replica.book.area());
            while database.disk_reads() >= BUSY_DISK && !database.has_cached(tree, read.key.bytes()) {
                sleep(DISK_POLL).await;
            }
            let is_done = replica.warm(read, purpose).await;
            if purpose == Purpose::Hinted {
                if is_done { &METRICS.hints_applied } else { &METRICS.hints_dropped }.increment(1);
            }
            tokio::task::yield_now().await;
        }
    }
}
