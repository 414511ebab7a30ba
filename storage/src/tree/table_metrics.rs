//! Counts the reads and writes of one table. Threads count apart, so that cores do not contend.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::stripe::{Padded, STRIPES, own_stripe};

/// The stripes are allocated by the first count, since most trees of a large node are idle.
#[derive(Default)]
pub(crate) struct TableCounters(OnceLock<Box<[Padded<Counts>; STRIPES]>>);

#[derive(Default)]
struct Counts {
    reads: AtomicU64,
    writes: AtomicU64,
}

impl TableCounters {
    #[inline]
    pub fn count_read(&self) {
        self.own().reads.fetch_add(1, Relaxed);
    }

    #[inline]
    pub fn count_writes(&self, count: usize) {
        self.own().writes.fetch_add(count as u64, Relaxed);
    }

    pub fn reads(&self) -> u64 {
        self.all().map(|counts| counts.reads.load(Relaxed)).sum()
    }

    pub fn writes(&self) -> u64 {
        self.all().map(|counts| counts.writes.load(Relaxed)).sum()
    }

    #[inline]
    fn own(&self) -> &Counts {
        &self.0.get_or_init(Box::default)[own_stripe()]
    }

    fn all(&self) -> impl Iterator<Item = &Padded<Counts>> {
        self.0.get().into_iter().flat_map(|stripes| stripes.iter())
    }
}
