//! A replica's part in read hints: it notes its reads, and makes those of others.

use std::time::Duration;

use terrace_storage::{KeyRef, Read, TableId};

use super::Replica;
use crate::hints::{HintBatch, HintBuffer, HintRecipients, WarmingReason};
use crate::message::Query;

/// It takes hints this long to show whether a cache is cold.
const PROBATION: Duration = Duration::from_secs(1);

impl Replica {
    /// Notes a read that RAM served.
    #[inline]
    pub(super) fn hint_hit(&self, table: TableId, key: KeyRef<'_>) {
        if self.transport.context.hints.to != HintRecipients::None && self.sieve.passes() {
            self.hint(|buffer, limit| buffer.record_partition(table, key, limit));
        }
    }

    /// Notes any other.
    pub(super) fn hint_read(&self, read: &Read) {
        if self.transport.context.hints.to != HintRecipients::None && !read.bypass_cache {
            self.hint(|buffer, limit| buffer.record(read, limit));
        }
    }

    fn hint(&self, note: impl FnOnce(&mut HintBuffer, usize) -> bool) {
        let context = &self.transport.context;
        if note(&mut self.buffer.lock(), context.hints.entries) {
            context.pad_filled.notify_one();
        }
    }

    /// What it has noted since the last call.
    pub fn take_hints(&self) -> Option<HintBatch> {
        self.sieve.reset();
        self.buffer.lock().take()
    }

    /// Reads for the sake of the cache alone. Returns whether that worked.
    pub async fn warm(&self, read: Read, purpose: WarmingReason) -> bool {
        match self.is_mirror() {
            true => self.read_mirror(read, purpose == WarmingReason::Written).await.is_some(),
            false => self.read_in(self.log.namespace(), Query::Read(read)).await.is_ok(),
        }
    }

    /// Whether a new replica has been hinted for as long as that does any good.
    pub(super) fn is_warm(&self) -> bool {
        let (context, age) = (&self.transport.context, self.lag.since_snapshot());
        context.hints.share == 0 || age >= context.hints.warm_up || age.min(context.backlog.warm_for()) >= PROBATION
    }
}
