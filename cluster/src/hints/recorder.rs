//! Records the reads of one replica as hints.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{KeyRef, Read, RowSelection, TableId, WantedRange};
use tokio::sync::Notify;

use super::buffer::HintBuffer;
use super::queue::WarmingQueue;
use super::sampler::HitSampler;
use super::{HintBatch, HintOptions, HintRecipients};

/// How long hints take to show whether a cache is cold.
const MIN_WARM_UP: Duration = Duration::from_secs(1);

/// The state of hints that all replicas of a node share.
pub struct SharedHints {
    pub options: HintOptions,
    /// Wakes the sender before its period is over.
    pub buffer_full: Notify,
    /// Whether any replica has recorded a read since the sender last looked.
    pub has_hints: AtomicBool,
    pub queue: WarmingQueue,
}

impl SharedHints {
    pub fn new(options: HintOptions) -> Self {
        Self { options, buffer_full: Notify::new(), has_hints: false.into(), queue: WarmingQueue::new() }
    }

    /// Whether a replica that has had its rows for `age` has been sent hints for as long as that does any good.
    pub fn is_warm(&self, age: Duration) -> bool {
        self.options.share == 0 || age >= self.options.warm_up || age.min(self.queue.warm_for()) >= MIN_WARM_UP
    }
}

pub struct HintRecorder {
    shared: Arc<SharedHints>,
    buffer: Mutex<HintBuffer>,
    sampler: HitSampler,
}

impl HintRecorder {
    pub fn new(shared: Arc<SharedHints>) -> Self {
        Self { shared, buffer: Mutex::default(), sampler: HitSampler::default() }
    }

    /// Records a read that RAM served. Without `want`, it was of a whole partition.
    #[inline]
    pub fn record_hit(&self, table: TableId, key: KeyRef<'_>, want: Option<WantedRange<'_>>) {
        if self.shared.options.to == HintRecipients::None || !self.sampler.sample() {
            return;
        }
        match want.filter(|want| want.reversed || !want.span.is_all()) {
            None => self.record(|buffer, limit| buffer.record_partition(table, key, limit)),
            Some(WantedRange { span, reversed, rows }) => {
                let slice = RowSelection { range: span.into(), reversed, with_head: false, rows };
                self.record_read(&Read { table, key: key.into(), slice, bypass_cache: false });
            }
        }
    }

    /// Records any other read.
    pub fn record_read(&self, read: &Read) {
        if self.shared.options.to != HintRecipients::None && !read.bypass_cache {
            self.record(|buffer, limit| buffer.record(read, limit));
        }
    }

    fn record(&self, add: impl FnOnce(&mut HintBuffer, usize) -> bool) {
        if add(&mut self.buffer.lock(), self.shared.options.entries) {
            self.shared.buffer_full.notify_one();
        }
        if !self.shared.has_hints.load(Relaxed) {
            self.shared.has_hints.store(true, Relaxed);
        }
    }

    /// The hints recorded since the last call.
    pub fn take(&self) -> Option<HintBatch> {
        self.sampler.reset();
        self.buffer.lock().take()
    }
}
