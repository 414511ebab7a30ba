//! A replica's part in read hints: it notes its reads, and makes those of others.

use std::time::Duration;

use terrace_storage::{KeyRef, Read, TableId};

use super::Replica;
use crate::hints::{Audience, Batch, Pad, Purpose};
use crate::message::Query;

/// It takes hints this long to show whether a cache is cold.
const PROBATION: Duration = Duration::from_secs(1);

impl Replica {
    /// Notes a read that RAM served.
    #[inline]
    pub(super) fn hint_hit(&self, table: TableId, key: KeyRef<'_>) {
        if self.outlet.site.hints.to != Audience::None && self.sieve.passes() {
            self.hint(|pad, limit| pad.note_whole(table, key, limit));
        }
    }

    /// Notes any other.
    pub(super) fn hint_read(&self, read: &Read) {
        if self.outlet.site.hints.to != Audience::None && !read.bypass_cache {
            self.hint(|pad, limit| pad.note(read, limit));
        }
    }

    fn hint(&self, note: impl FnOnce(&mut Pad, usize) -> bool) {
        let site = &self.outlet.site;
        if note(&mut self.pad.lock(), site.hints.entries) {
            site.pad_filled.notify_one();
        }
    }

    /// What it has noted since the last call.
    pub fn take_hints(&self) -> Option<Batch> {
        self.sieve.reset();
        self.pad.lock().take()
    }

    /// Reads for the sake of the cache alone. Returns whether that worked.
    pub async fn warm(&self, read: Read, purpose: Purpose) -> bool {
        match self.is_mirror() {
            true => self.read_mirror(read, purpose == Purpose::Written).await.is_some(),
            false => self.read_in(self.book.area(), Query::Read(read)).await.is_ok(),
        }
    }

    /// Whether a new replica has been hinted for as long as that does any good.
    pub(super) fn is_warm(&self) -> bool {
        let (site, age) = (&self.outlet.site, self.lag.since_snapshot());
        site.hints.share == 0 || age >= site.hints.warm_up || age.min(site.backlog.warm_for()) >= PROBATION
    }
}
