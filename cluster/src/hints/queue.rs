//! The reads that wait to warm the cache. When the queue is full, the oldest is dropped.
//!
//! They come from hints, and from the writes that a mirror receives.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{KeyRef, Read, RowSelection, TableId};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::ids::GroupId;
use crate::metrics::METRICS;

const MAX_WAITING: usize = 10_000;
const MAX_KEY_BYTES: usize = 1024;

/// Why a row is read.
#[derive(Clone, Copy, PartialEq)]
pub enum WarmingReason {
    Hinted,
    /// The row has been written, and is to be cached only if it is new.
    Written,
}

pub struct WarmingQueue {
    waiting: Mutex<VecDeque<(GroupId, Read, WarmingReason)>>,
    added: Notify,
    last_cold: Mutex<Instant>,
}

impl WarmingQueue {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), added: Notify::new(), last_cold: Instant::now().into() }
    }

    /// Queues the read of a partition's first rows.
    pub fn add_partition(&self, group: GroupId, table: TableId, key: KeyRef<'_>, reason: WarmingReason) {
        let slice = RowSelection { rows: 1, ..RowSelection::default() };
        self.add(group, Read { table, key: key.into(), slice, bypass_cache: false }, reason);
    }

    pub fn add(&self, group: GroupId, read: Read, reason: WarmingReason) {
        let (mut waiting, span) = (self.waiting.lock(), read.slice.range.span());
        let dropped = if read.key.bytes().len() + span.start.len() + span.end.len() > MAX_KEY_BYTES {
            Some(reason)
        } else {
            waiting.push_back((group, read, reason));
            (waiting.len() > MAX_WAITING).then(|| waiting.pop_front()).flatten().map(|oldest| oldest.2)
        };
        METRICS.hints_dropped.increment((dropped == Some(WarmingReason::Hinted)).into());
        self.added.notify_one();
    }

    /// Takes the newest read, once there is one.
    pub async fn next(&self) -> (GroupId, Read, WarmingReason) {
        loop {
            if let Some(newest) = self.waiting.lock().pop_back() {
                return newest;
            }
            self.added.notified().await;
        }
    }

    /// Records that hints have just named rows that the cache lacked.
    pub fn mark_cold(&self) {
        *self.last_cold.lock() = Instant::now();
    }

    /// For how long hints have named hardly a row that the cache lacked.
    pub fn warm_for(&self) -> Duration {
        self.last_cold.lock().elapsed()
    }
}
