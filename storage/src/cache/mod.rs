//! The row cache: RAM, then SSD.
//!
//! An `entry` is the merged SSTable state of one partition, or of a clustering range of a wide one, timestamps and
//! tombstones included. A read merges the memtables over it. So a write never touches the cache. A flush puts entries
//! out of date: `apply_flush` mends them, and the `epoch` keeps stale fills out.
//!
//! Compaction changes no answer, and does not touch the cache. So an entry may keep a tombstone that the SSTables have
//! lost, and it is out of date once that shadows a write. Reads and flushes both look for this (`model::shadowing`).
//!
//! `lookup` and `fill` are the two halves of a read. The tiers are `ram` and `ssd`; `policy` says what passes from one
//! to the other, and `forecast` what other sizes would give.
//!
//! A key's entry is put in either tier under the lock of its RAM shard, and mended under the write lock.

mod apply_flush;
mod entry;
mod fill;
mod forecast;
mod generation;
mod lookup;
mod policy;
mod ram;
mod sketch;
mod ssd;
mod status;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use apply_flush::{Refill, Refills};
use entry::CacheKey;
use forecast::Forecaster;
pub use forecast::{Forecast, Outcomes, Prediction, Tier};
pub(crate) use generation::{CacheGeneration, TableIncarnation};
pub(crate) use lookup::{Lookup, SsdAccess};
use parking_lot::Mutex;
use policy::Heat;
use ram::{RamTier, Shard, Slot};
use sketch::Sketch;
pub(crate) use ssd::{JournalProof, SsdTier};
pub use status::CacheStatus;
use status::HitCounters;

use crate::cache_options::{Admission, Collection, Watermarks};
use crate::command::TableOptions;
use crate::metrics::Metrics;
use crate::options::Options;

pub(crate) struct RowCache {
    ram: RamTier,
    ssd: Option<SsdTier>,
    /// For the tables that do not set their own.
    admission: Mutex<Admission>,
    recent_misses: Mutex<Sketch>,
    forecaster: Forecaster,
    counters: HitCounters,
    /// The same after a restart, since the SSD tier's index is.
    seed: u64,
    metrics: Arc<Metrics>,
}

impl RowCache {
    pub fn new(options: &Options, ssd: Option<SsdTier>, seed: u64, metrics: Arc<Metrics>) -> Self {
        let ssd_size = ssd.as_ref().map_or(0, |_| options.ssd_cache_size);
        Self {
            ram: RamTier::new(options.ram_cache_size),
            ssd,
            admission: Mutex::new(options.admission),
            recent_misses: Mutex::new(Sketch::new(ssd_size)),
            forecaster: Forecaster::new(options.ram_cache_size as u64, ssd_size),
            counters: HitCounters::default(),
            seed,
            metrics,
        }
    }

    pub fn ssd(&self) -> Option<&SsdTier> {
        self.ssd.as_ref()
    }

    pub fn set_admission(&self, admission: Admission) {
        *self.admission.lock() = admission;
    }

    /// The thresholds that hold for a table.
    pub fn admission(&self, table: &TableOptions) -> Admission {
        let default = *self.admission.lock();
        Admission {
            read_threshold: table.read_threshold.unwrap_or(default.read_threshold),
            write_threshold: table.write_threshold.unwrap_or(default.write_threshold),
        }
    }

    #[inline]
    fn key<'a>(&self, generation: &CacheGeneration, key: &'a [u8]) -> CacheKey<'a> {
        CacheKey::new(generation.incarnation, key, self.seed)
    }

    /// Puts an entry in RAM. Those that it pushes out cascade to the SSD.
    fn insert(&self, shard: &mut Shard, slot: Slot) {
        shard.insert(slot, |evicted| {
            self.metrics.ram_evictions.increment(1);
            self.save(evicted);
        });
    }

    /// Offers an entry to the SSD, if it has been read often enough.
    fn save(&self, slot: &Slot) {
        if let Some(ssd) = self.ssd.as_ref().filter(|_| slot.reads_needed.load(Relaxed) == 0)
            && let Some(segment) = ssd.offer(slot.hash, &slot.entry, Heat::READ, &self.metrics.populated_on_read)
        {
            slot.saved_in.store(segment as u32, Relaxed);
        }
    }

    /// Keeps a copy of an entry in RAM on the SSD as well, so that the hottest rows are not those that a crash loses.
    #[inline]
    fn copy_to_ssd(&self, shard: &Shard, slot: &Slot) {
        if let Some(ssd) = &self.ssd
            && slot.saved_in.load(Relaxed) < ssd.oldest_segment() as u32
            && policy::keeps_copy_of_ram(shard.tier_size(), ssd.size())
        {
            self.save(slot);
        }
    }

    /// Notes a read of an entry, in whichever tier.
    #[inline]
    fn visit(&self, hash: u64) {
        self.ssd().inspect(|ssd| ssd.visit(hash));
    }

    /// Removes an entry from both tiers.
    fn remove(&self, hash: u64) {
        let mut shard = self.ram.shard(hash).write();
        shard.remove(hash);
        self.ssd.as_ref().and_then(|ssd| ssd.forget(hash));
    }
}
