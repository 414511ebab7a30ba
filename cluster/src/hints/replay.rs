//! Reads what hints name, through the ordinary read path, with what the node can spare.
//!
//! A row in RAM is touched at once. Any other read waits in the `backlog`, until the disk has little else to do.

use std::sync::Arc;
use std::time::Duration;

use terrace_storage::{KeyRef, Span, TableId};
use tokio::time::{Instant, sleep};

use super::{HintBatch, WarmingReason};
use crate::Cluster;
use crate::ids::GroupId;
use crate::metrics::METRICS;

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

impl Cluster {
    /// Takes another node's hints.
    pub(crate) async fn take_hints(&self, batches: Vec<(GroupId, HintBatch)>) {
        let (database, backlog, deadline) = (&self.store.database, &self.context.backlog, Instant::now() + PATIENCE);
        let is_picked = || fastrand::u8(..100) < self.context.hints.share;
        let total: usize = batches.iter().map(|(_, batch)| batch.len).sum();
        let (mut touched, mut queued, mut lacking) = (0, 0, 0);
        'batches: for (group, batch) in batches {
            let Some(replica) = self.replica(group).filter(|replica| !replica.is_behind()) else { continue };
            let tree = |table: TableId| table.within(replica.log.namespace());
            for (table, key) in batch.partitions().filter(|(table, _)| is_picked() && database.caches(tree(*table))) {
                let key = KeyRef::new(key);
                if database.peek(tree(table), key, Span::HEAD, |_| ()).is_some() {
                    touched += 1;
                } else {
                    lacking += usize::from(!database.has_cached(tree(table), key.bytes));
                    backlog.add_partition(group, table, key, WarmingReason::Hinted);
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
                backlog.add(group, read, WarmingReason::Hinted);
                queued += 1;
            }
        }
        METRICS.hints_applied.increment(touched as u64);
        METRICS.hints_dropped.increment(total.saturating_sub(touched + queued) as u64);
        if lacking * COLD > touched + queued {
            backlog.mark_cold();
        }
    }

    pub(crate) fn start_replaying(self: &Arc<Self>) {
        (0..WORKERS).for_each(|_| self.spawn(self.clone().replay()));
    }

    async fn replay(self: Arc<Self>) {
        let (database, backlog) = (&self.store.database, &self.context.backlog);
        loop {
            let (group, read, purpose) = backlog.next().await;
            let Some(replica) = self.replica(group) else { continue };
            let tree = read.table.within(replica.log.namespace());
            while database.disk_reads() >= BUSY_DISK && !database.has_cached(tree, read.key.bytes()) {
                sleep(DISK_POLL).await;
            }
            let is_done = replica.warm(read, purpose).await;
            if purpose == WarmingReason::Hinted {
                if is_done { &METRICS.hints_applied } else { &METRICS.hints_dropped }.increment(1);
            }
            tokio::task::yield_now().await;
        }
    }
}
