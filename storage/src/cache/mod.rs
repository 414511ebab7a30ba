//! The row cache: RAM, then SSD.
//!
//! An entry is the merged SSTable state of one partition, timestamps and tombstones included. A read merges the
//! memtables over it. So a write never touches the cache, and compaction, which changes no answer, does not either.
//! Only a flush puts entries out of date: [`RowCache::absorb`] mends them, and the [`Gate`] keeps stale fills out.
//!
//! Every change to a key's entry, in either tier, happens under the write lock of its RAM shard.

mod entry;
mod gate;
mod ram;
mod ssd;

use std::sync::Arc;

pub(crate) use entry::{CacheKey, Entry};
pub(crate) use gate::{Gate, Pass};
use ram::RamTier;
pub(crate) use ssd::{Location, SsdTier};

use crate::memtable::Memtable;
use crate::metrics::Metrics;
use crate::model::{Partition, PartitionBuf, PartitionKey, Span};

pub(crate) struct RowCache {
    ram: RamTier,
    ssd: Option<SsdTier>,
    seed: u64,
    metrics: Arc<Metrics>,
}

/// How full the row cache is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheStatus {
    /// Entries in the RAM tier.
    pub ram_entries: usize,
    /// The memory that they take.
    pub ram_bytes: usize,
    /// Entries in the SSD tier.
    pub ssd_entries: usize,
    /// The size of its segments.
    pub ssd_bytes: u64,
    /// How much of its full segments no entry uses.
    pub ssd_garbage_bytes: u64,
    /// The memory that its index takes.
    pub ssd_index_bytes: usize,
}

impl RowCache {
    pub fn new(ram_size: usize, ssd: Option<SsdTier>, seed: u64, metrics: Arc<Metrics>) -> Self {
        Self { ram: RamTier::new(ram_size), ssd, seed, metrics }
    }

    pub fn ssd(&self) -> Option<&SsdTier> {
        self.ssd.as_ref()
    }

    #[inline]
    pub fn key<'a>(&self, pass: &Pass, key: &'a [u8]) -> CacheKey<'a> {
        CacheKey::new(pass.space(), key, self.seed)
    }

    /// Shows `visit` the partition if the RAM tier has it, and counts a hit if that gives an answer.
    #[inline]
    pub fn peek<R>(&self, pass: &Pass, key: CacheKey<'_>, visit: impl FnOnce(Partition<'_>) -> Option<R>) -> Option<R> {
        let shard = self.ram.shard(key.hash).read();
        let answer = shard.get(key).filter(|_| pass.may_read()).and_then(|entry| visit(entry.partition()))?;
        self.metrics.ram_hits.increment(1);
        Some(answer)
    }

    /// Where the SSD tier probably has the key.
    pub fn locate(&self, key: CacheKey<'_>) -> Option<Location> {
        self.ssd.as_ref()?.locate(key.hash)
    }

    /// Reads a partition from the SSD tier, and promotes it to RAM. Blocks.
    pub fn fetch(&self, pass: &Pass, key: CacheKey<'_>, location: Location) -> Option<PartitionBuf> {
        let entry = self.ssd.as_ref()?.read(key.hash, location).filter(|entry| entry.is_for(key) && pass.may_read())?;
        self.metrics.ssd_hits.increment(1);
        let partition = entry.partition().into();
        self.admit(pass, key.hash, entry);
        Some(partition)
    }

    /// Offers what the SSTables of the pass's view hold for the key.
    pub fn fill(&self, pass: &Pass, key: CacheKey<'_>, partition: Partition<'_>) {
        if let Some(entry) = Entry::new(key, partition) {
            self.admit(pass, key.hash, entry);
        }
    }

    fn admit(&self, pass: &Pass, hash: u64, entry: Entry) {
        let mut shard = self.ram.shard(hash).write();
        if pass.may_fill() {
            shard.insert(hash, entry, |hash, evicted| self.cascade(hash, evicted));
        }
    }

    fn cascade(&self, hash: u64, evicted: &Entry) {
        self.metrics.ram_evictions.increment(1);
        if let Some(ssd) = &self.ssd {
            ssd.offer(hash, evicted);
        }
    }

    /// Brings the cache up to date with a memtable that has been written out, and returns the pass for the view
    /// that will have the SSTable in its place. Entries in RAM are updated, so that a hot row survives writes; those
    /// on the SSD are forgotten.
    ///
    /// Meanwhile readers still merge the memtable over whichever they find, and merging it twice changes nothing.
    pub fn absorb(&self, pass: &Pass, memtable: &Memtable) -> Pass {
        pass.close();
        memtable.for_each(|key, stored| self.update(pass, key, stored.whole()));
        pass.successor()
    }

    fn update(&self, pass: &Pass, key: &PartitionKey, update: Option<Partition<'_>>) {
        let key = self.key(pass, key.bytes());
        let mut shard = self.ram.shard(key.hash).write();
        if let Some(ssd) = &self.ssd {
            ssd.forget(key.hash);
        }
        let Some(old) = shard.get_quietly(key) else { return };
        let merged = update.map(|update| PartitionBuf::merged(&[old.partition(), update], Span::ALL));
        match merged.and_then(|merged| Entry::new(key, merged.view())) {
            Some(entry) => shard.insert(key.hash, entry, |hash, evicted| self.cascade(hash, evicted)),
            None => shard.remove(key.hash),
        }
    }

    pub fn status(&self) -> CacheStatus {
        let (ram_entries, ram_bytes) = self.ram.usage();
        CacheStatus { ram_entries, ram_bytes, ..self.ssd.as_ref().map(SsdTier::status).unwrap_or_default() }
    }
}
