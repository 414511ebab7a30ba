//! Reads the rows that hints name, through the ordinary read path, with the CPU and disk time that the node can spare.
//!
//! A row in RAM is touched at once. Any other read waits in the warming queue, until the disk has little else to do.

use std::sync::Arc;
use std::time::Duration;

use terrace_storage::{Database, KeyRef, Span, TableId};
use tokio::time::{Instant, sleep};

use crate::hints::{HintBatch, SharedHints, WarmingReason};
use crate::ids::GroupId;
use crate::lifecycle::Lifecycle;
use crate::metrics::METRICS;
use crate::replica_set::ReplicaSet;

const WORKERS: usize = 16;
/// No hint goes to a disk that has this many reads under way. So that is the most that a client's read waits behind.
const BUSY_DISK: usize = 4;
const DISK_POLL: Duration = Duration::from_millis(5);
/// The task yields to requests after this many hints.
const YIELD_EVERY: usize = 128;
/// If a message takes this long, the processor is busy, and the rest of the message is dropped.
const TIME_LIMIT: Duration = Duration::from_millis(50);
/// A message shows the cache to be cold if the cache lacks more than one in this many of its rows.
const COLD_RATIO: usize = 100;

pub struct HintReceiver {
    pub database: Database,
    pub replicas: Arc<ReplicaSet>,
    pub hints: Arc<SharedHints>,
}

impl HintReceiver {
    /// Applies or queues another node's hints.
    pub async fn receive(&self, batches: Vec<(GroupId, HintBatch)>) {
        let (database, queue, deadline) = (&self.database, &self.hints.queue, Instant::now() + TIME_LIMIT);
        let is_picked = || fastrand::u8(..100) < self.hints.options.share;
        let total: usize = batches.iter().map(|(_, batch)| batch.len).sum();
        let (mut touched, mut queued, mut missing) = (0, 0, 0);
        'batches: for (group, batch) in batches {
            let Some(replica) = self.replicas.get(group).filter(|replica| !replica.lag.is_behind()) else { continue };
            let tree = |table: TableId| table.within(replica.log.namespace());
            // A mirror gets a tree with its first read, and a voter without one has no rows.
            let is_wanted =
                |table| is_picked() && database.caches(if replica.log.is_mirror() { table } else { tree(table) });
            for (table, key) in batch.partitions().filter(|(table, _)| is_wanted(*table)) {
                let key = KeyRef::new(key);
                if database.peek(tree(table), key, Span::HEAD, |_| ()).is_some() {
                    touched += 1;
                } else {
                    missing += usize::from(!database.has_cached(tree(table), key.bytes));
                    queue.add_partition(group, table, key, WarmingReason::Hinted);
                    queued += 1;
                }
                if (touched + queued) % YIELD_EVERY == 0 {
                    tokio::task::yield_now().await;
                    if Instant::now() > deadline {
                        break 'batches;
                    }
                }
            }
            for read in batch.ranges.into_iter().filter(|read| is_wanted(read.table)) {
                let is_new = database.is_new(tree(read.table), read.key.as_ref());
                missing += usize::from(!is_new && !database.has_cached(tree(read.table), read.key.bytes()));
                queue.add(group, read, WarmingReason::Hinted);
                queued += 1;
            }
        }
        METRICS.hints_applied.increment(touched as u64);
        METRICS.hints_dropped.increment(total.saturating_sub(touched + queued) as u64);
        if missing * COLD_RATIO > touched + queued {
            queue.mark_cold();
        }
    }

    /// Starts the tasks that work off the warming queue.
    pub fn start_workers(self: &Arc<Self>, lifecycle: &Lifecycle) {
        (0..WORKERS).for_each(|_| lifecycle.spawn(self.clone().run_worker()));
    }

    async fn run_worker(self: Arc<Self>) {
        loop {
            let (group, read, reason) = self.hints.queue.next().await;
            let Some(replica) = self.replicas.get(group) else { continue };
            let tree = read.table.within(replica.log.namespace());
            while self.database.disk_reads() >= BUSY_DISK && !self.database.has_cached(tree, read.key.bytes()) {
                sleep(DISK_POLL).await;
            }
            let is_done = replica.reader.warm(read, reason).await;
            if reason == WarmingReason::Hinted {
                if is_done { &METRICS.hints_applied } else { &METRICS.hints_dropped }.increment(1);
            }
            tokio::task::yield_now().await;
        }
    }
}
