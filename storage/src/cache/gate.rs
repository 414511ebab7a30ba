//! Keeps a reader and the cache in step across flushes.
//!
//! A table's gate counts up by two with each flush. Each view of the table carries a [`Pass`] with the count `n` at
//! which it was published:
//!
//! | The gate says | The cache holds | Read it? | Fill it? |
//! |---|---|---|---|
//! | `n` | the view's SSTables | yes | yes |
//! | `n + 1` | those, and part of the view's flushing memtable | yes | no: the fill might land after the mending |
//! | more | a later state, from which tombstones may have been purged | no | no |

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// One table's share of the cache, from its creation or truncation to the next.
pub(crate) struct Gate {
    /// Part of every cache key. No two gates have the same, so a truncated table's entries just age out.
    space: u64,
    count: AtomicU64,
}

impl Gate {
    /// The first pass of a new gate.
    pub fn open(space: u64) -> Pass {
        Pass { gate: Arc::new(Self { space, count: AtomicU64::new(0) }), count: 0 }
    }
}

/// What one view of a table may do with the cache.
#[derive(Clone)]
pub(crate) struct Pass {
    gate: Arc<Gate>,
    count: u64,
}

impl Pass {
    /// Equal for two passes unless the table was truncated between them.
    #[inline]
    pub fn space(&self) -> u64 {
        self.gate.space
    }

    #[inline]
    pub(super) fn may_read(&self) -> bool {
        self.gate.count.load(SeqCst) <= self.count + 1
    }

    pub(super) fn may_fill(&self) -> bool {
        self.gate.count.load(SeqCst) == self.count
    }

    pub(super) fn close(&self) {
        self.gate.count.store(self.count + 1, SeqCst);
    }

    /// Ends this pass, and returns the next.
    pub(super) fn successor(&self) -> Self {
        self.gate.count.store(self.count + 2, SeqCst);
        Self { gate: self.gate.clone(), count: self.count + 2 }
    }
}
