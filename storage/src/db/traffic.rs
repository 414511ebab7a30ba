//! Counts the reads and writes of one table. Threads count reads apart, so that cores do not contend.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

const SHARDS: usize = 16;

#[derive(Default)]
#[repr(align(64))]
struct Shard(AtomicU64);

#[derive(Default)]
pub(super) struct Traffic {
    reads: [Shard; SHARDS],
    /// Writes are applied by one thread at a time.
    writes: Shard,
}

impl Traffic {
    #[inline]
    pub fn count_read(&self) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        self.reads[SHARD.with(|shard| *shard)].0.fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn count_write(&self) {
        self.writes.0.store(self.writes() + 1, Relaxed);
    }

    pub fn reads(&self) -> u64 {
        self.reads.iter().map(|shard| shard.0.load(Relaxed)).sum()
    }

    pub fn writes(&self) -> u64 {
        self.writes.0.load(Relaxed)
    }
}
