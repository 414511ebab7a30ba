//! Cache generations, which keep a reader and the cache consistent across flushes.
//!
//! A table's epoch rises by two with each flush. Each view of the table carries a [`CacheGeneration`] with the epoch
//! `n` at which it was published:
//!
//! | Current epoch | The cache holds | Read it? | Fill it? |
//! |---|---|---|---|
//! | `n` | the view's SSTables | yes | yes |
//! | `n + 1` | those, and part of the view's flushing memtable | yes | no: the fill might land after the flush's update |
//! | more | a later state, from which tombstones may have been purged | no | no |

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::model::{LogPosition, TableId};

/// One table from its creation or truncation to the next. It is part of every cache key, so that the entries of a
/// truncated or dropped table just age out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TableIncarnation {
    pub table: TableId,
    pub created_at: LogPosition,
}

/// Says whether one view of a table may read and fill the cache.
#[derive(Clone)]
pub(crate) struct CacheGeneration {
    pub incarnation: TableIncarnation,
    /// The view's SSTables hold the table's writes up to here.
    pub flushed: LogPosition,
    epoch: Arc<AtomicU64>,
    count: u64,
}

impl CacheGeneration {
    /// The first generation of a table that was just opened, created or truncated.
    pub fn new(incarnation: TableIncarnation, flushed: LogPosition) -> Self {
        Self { incarnation, flushed, epoch: Arc::default(), count: 0 }
    }

    #[inline]
    pub(super) fn may_read(&self) -> bool {
        self.epoch.load(SeqCst) <= self.count + 1
    }

    pub fn may_fill(&self) -> bool {
        self.epoch.load(SeqCst) == self.count
    }

    pub(super) fn close(&self) {
        self.epoch.store(self.count + 1, SeqCst);
    }

    /// Ends this generation, and returns the next.
    pub(super) fn successor(&self, flushed: LogPosition) -> Self {
        self.epoch.store(self.count + 2, SeqCst);
        Self { flushed, count: self.count + 2, ..self.clone() }
    }
}
