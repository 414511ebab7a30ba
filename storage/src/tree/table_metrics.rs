//! Counts the reads and writes of one table. Threads count apart, so that cores do not contend.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::stripe::{Padded, STRIPES, own_stripe};

#[derive(Default)]
pub(crate) struct TableCounters([Padded<Counts>; STRIPES]);

#[derive(Default)]
struct Counts {
    reads: AtomicU64,
    writes: AtomicU64,
}

impl TableCounters {
    #[inline]
    pub fn count_read(&self) {
        self.0[own_stripe()].reads.fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn count_write(&self) {
        self.0[own_stripe()].writes.fetch_add(1, Relaxed);
    }

    pub fn reads(&self) -> u64 {
        self.0.iter().map(|counts| counts.reads.load(Relaxed)).sum()
    }

    pub fn writes(&self) -> u64 {
        self.0.iter().map(|counts| counts.writes.load(Relaxed)).sum()
    }
}
