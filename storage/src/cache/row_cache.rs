//! [`RowCache`]: lookups along the two tiers, and fills after a miss.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU16};
use std::time::Duration;

use parking_lot::Mutex;

use super::entry::{CacheKey, Contents, Entry, Range, is_cacheable};
use super::forecast::{Forecaster, Observed, Outcomes};
use super::generation::CacheGeneration;
use super::policy::{self, Heat};
use super::ram::{RamTier, Shard, Slot};
use super::sketch::Sketch;
use super::ssd::{Fetched, Location, Refusal, SsdTier, Step};
use super::status::{CacheStatus, HitCounters};
use crate::cache_options::Admission;
use crate::command::TableOptions;
use crate::cursor::{PartitionRange, WantedRange};
use crate::metrics::Metrics;
use crate::model::{ClusteringRange, Partition, Seconds, Span};
use crate::options::Options;
use crate::prefetch::{Round, prefetch};
use crate::sstable::BlockCache;

/// The most ranges of one partition that have entries of their own. The oldest makes way for a new one.
const MAX_PARTS: usize = 128;

pub(crate) enum Lookup {
    Hit(PartitionRange),
    /// The SSD tier may have it: fetch this location, and look up again.
    OnSsd(Location),
    /// `partial` if other ranges of the partition are cached.
    Miss {
        partial: bool,
    },
}

/// How much of the SSD tier a lookup may use.
#[derive(Clone, Copy)]
pub(crate) enum SsdAccess<'a> {
    /// Only bytes that have already been fetched.
    Fetched(&'a [Fetched]),
    /// The device itself, so the lookup may block.
    Device,
}

/// What one entry says about the range that is wanted.
enum EntryMatch {
    Here(PartitionRange),
    /// The name of the part that has it, and the range of that.
    InPart(Vec<u8>, ClusteringRange),
    Missing,
}

pub(crate) struct RowCache {
    pub(super) ram: RamTier,
    pub(super) ssd: Option<SsdTier>,
    /// The thresholds of the tables that do not set their own, as two bytes, so that a miss takes no lock for them.
    admission: AtomicU16,
    recent_misses: Mutex<Sketch>,
    pub(super) forecaster: Forecaster,
    counters: HitCounters,
    is_off: AtomicBool,
    /// The seed of key hashes. It outlives a restart, as the SSD tier's index does.
    seed: u64,
    pub(super) metrics: Arc<Metrics>,
}

impl RowCache {
    pub fn new(
        options: &Options,
        ssd: Option<SsdTier>,
        blocks: &Arc<BlockCache>,
        seed: u64,
        metrics: Arc<Metrics>,
    ) -> Self {
        let ssd = ssd.map(|ssd| ssd.with_seed(seed));
        let ssd_size = ssd.as_ref().map_or(0, |_| options.ssd_cache_size);
        Self {
            ram: RamTier::new(options.ram_cache_size, blocks),
            ssd,
            admission: packed(options.admission).into(),
            recent_misses: Mutex::new(Sketch::new(ssd_size)),
            forecaster: Forecaster::new(options.ram_cache_size as u64, ssd_size),
            counters: HitCounters::default(),
            is_off: (options.ram_cache_size == 0 && ssd_size == 0).into(),
            seed,
            metrics,
        }
    }

    pub fn ssd(&self) -> Option<&SsdTier> {
        self.ssd.as_ref()
    }

    pub fn set_admission(&self, admission: Admission) {
        self.admission.store(packed(admission), Relaxed);
    }

    fn default_admission(&self) -> Admission {
        let [read_threshold, write_threshold] = self.admission.load(Relaxed).to_le_bytes();
        Admission { read_threshold, write_threshold }
    }

    /// Whether neither tier has any room.
    #[inline]
    pub fn is_off(&self) -> bool {
        self.is_off.load(Relaxed)
    }

    /// Changes the sizes of the tiers. The SSD tier cannot outgrow the size that it was opened with.
    pub fn resize(&self, ram_size: usize, ssd_size: u64) {
        let ssd_size = self.ssd().map_or(0, |ssd| ssd.limit_size(ssd_size));
        self.ram.resize(ram_size, |_| self.metrics.ram_evictions.increment(1));
        self.forecaster.restart(ram_size as u64, ssd_size, self.observed());
        self.is_off.store(ram_size == 0 && ssd_size == 0, Relaxed);
    }

    /// The thresholds that hold for a table.
    pub fn admission(&self, table: &TableOptions) -> Admission {
        let default = self.default_admission();
        Admission {
            read_threshold: table.read_threshold.unwrap_or(default.read_threshold),
            write_threshold: table.write_threshold.unwrap_or(default.write_threshold),
        }
    }

    /// Shows `visit` a partition's main entry in RAM and the span that it holds, and counts a hit if that gives an answer.
    #[inline]
    pub fn peek<R>(
        &self,
        generation: &CacheGeneration,
        key: &[u8],
        visit: impl FnOnce(Partition<'_>, Span<'_>) -> Option<R>,
    ) -> Option<R> {
        let key = self.key(generation, key);
        let shard = self.ram.shard(key.hash).read();
        let slot = shard.get(key.hash).filter(|_| generation.may_read())?;
        prefetch(slot.entry.bytes());
        let contents = slot.entry.open(key)?;
        let answer = visit(contents.partition, if contents.is_whole() { Span::ALL } else { contents.own().span })?;
        self.record_use(&shard, slot);
        self.count_ram_hit(&shard, slot);
        Some(answer)
    }

    /// Whether either tier has an entry with the hash of this partition's.
    pub fn has(&self, generation: &CacheGeneration, key: &[u8]) -> bool {
        let hash = self.key(generation, key).hash;
        self.ram.shard(hash).read().get(hash).is_some() || self.ssd().is_some_and(|ssd| ssd.locate(hash).is_some())
    }

    #[inline]
    pub fn has_in_ram(&self, generation: &CacheGeneration, key: &[u8]) -> bool {
        let hash = self.key(generation, key).hash;
        self.ram.shard(hash).read().get(hash).is_some()
    }

    /// The hash of a partition's main entry, for [`RowCache::prefetch`].
    #[inline]
    pub fn hash(&self, generation: &CacheGeneration, key: &[u8]) -> u64 {
        self.key(generation, key).hash
    }

    #[inline]
    pub fn prefetch(&self, hash: u64, round: Round) {
        if !self.ram.shard(hash).read().prefetch(hash, round) && round == Round::Slot {
            self.ssd().inspect(|ssd| ssd.prefetch(hash));
        }
    }

    /// Looks for the range in which `want` begins.
    pub fn lookup(
        &self,
        generation: &CacheGeneration,
        key: &[u8],
        want: WantedRange<'_>,
        access: SsdAccess<'_>,
    ) -> Lookup {
        let key = self.key(generation, key);
        let main = |contents: Contents<'_>| match contents.own().span {
            own if want.begins_in(own) => EntryMatch::Here(covered(own, contents)),
            _ => match contents.parts().filter(|part| want.begins_in(part.span)).last() {
                Some(part) => EntryMatch::InPart(part.encode(), part.span.into()),
                None => EntryMatch::Missing,
            },
        };
        let (answer, partial) = match self.probe(generation, key, access, main) {
            Ok(EntryMatch::InPart(part, range)) => {
                let whole_part = |contents: Contents<'_>| EntryMatch::Here(covered(range.span(), contents));
                (self.probe(generation, key.part(&part), access, whole_part), true)
            }
            answer => (answer, false),
        };
        match answer {
            Ok(EntryMatch::Here(covered)) => Lookup::Hit(covered),
            Ok(_) => Lookup::Miss { partial: true },
            Err(Lookup::Miss { .. }) => Lookup::Miss { partial },
            Err(other) => other,
        }
    }

    /// Runs `matcher` on one entry, in whichever tier has it. An entry on the SSD is promoted to RAM.
    fn probe(
        &self,
        generation: &CacheGeneration,
        key: CacheKey<'_>,
        access: SsdAccess<'_>,
        matcher: impl FnOnce(Contents<'_>) -> EntryMatch,
    ) -> Result<EntryMatch, Lookup> {
        const MISS: Lookup = Lookup::Miss { partial: false };
        let shard = self.ram.shard(key.hash).read();
        if let Some(slot) = shard.get(key.hash).filter(|_| generation.may_read())
            && let Some(contents) = slot.entry.open(key)
        {
            let answer = matcher(contents);
            self.record_use(&shard, slot);
            if matches!(answer, EntryMatch::Here(_)) {
                self.count_ram_hit(&shard, slot);
            }
            return Ok(answer);
        }
        drop(shard);

        let ssd = self.ssd.as_ref().ok_or(MISS)?;
        let location = ssd.locate(key.hash).filter(|_| generation.may_read()).ok_or(MISS)?;
        // Entries never change in place, so what was fit to read at the lookup stays so, however long the device takes.
        let entry = match access {
            SsdAccess::Fetched(fetched) => ssd.pick(key.hash, location, fetched).ok_or(Lookup::OnSsd(location))?,
            SsdAccess::Device => ssd.read(key.hash, location).ok_or(MISS)?,
        };
        if entry.is_outdated() {
            self.remove(key.hash);
        }
        let answer = matcher(entry.open(key).ok_or(MISS)?);
        self.visit(key.hash);
        if matches!(answer, EntryMatch::Here(_)) {
            self.counters.ssd_hits.fetch_add(1, Relaxed);
            self.metrics.ssd_hit_bytes.increment(entry.bytes().len() as u64);
            self.forecaster.read(key.hash, entry.bytes().len(), 0);
        }
        let mut shard = self.ram.shard(key.hash).write();
        // A main entry that came meanwhile may list more ranges.
        if generation.may_fill() && shard.get(key.hash).is_none() {
            self.insert(&mut shard, Slot::new(key.hash, entry, 0));
        }
        Ok(answer)
    }

    #[inline]
    fn record_use(&self, shard: &Shard, slot: &Slot) {
        slot.touch();
        self.visit(slot.hash);
        match slot.reads_needed.load(Relaxed) {
            0 => {}
            Slot::NEVER => return,
            needed => slot.reads_needed.store(needed - 1, Relaxed),
        }
        self.copy_to_ssd(shard, slot);
    }

    #[inline]
    fn count_ram_hit(&self, shard: &Shard, slot: &Slot) {
        shard.count_hit(slot.entry.bytes().len());
        self.forecaster.read(slot.hash, slot.entry.bytes().len(), slot.reads_needed.load(Relaxed));
    }

    /// Counts a miss, and offers the cache what the SSTables of the generation's view gave for it.
    pub fn fill(&self, generation: &CacheGeneration, key: &[u8], admission: Admission, stored: &PartitionRange) {
        self.counters.misses.fetch_add(1, Relaxed);
        self.metrics.miss_bytes.increment(stored.partition.size() as u64);
        let (key, partition) = (self.key(generation, key), stored.partition.view());
        if !is_cacheable(partition) {
            return self.forecaster.read_uncacheable();
        }
        let range = Range { span: stored.range.span(), version: generation.flushed };
        let name = range.encode();

        let (main_hash, mut shard) = (key.hash, self.ram.shard(key.hash).write());
        let listing = shard.get(key.hash).filter(|_| !range.span.is_all()).and_then(|slot| list(slot, key, range));
        let (key, ranges) = if listing.is_some() { (key.part(&name), &[][..]) } else { (key, &[range][..]) };
        let Some(entry) = Entry::new(key, ranges, partition) else { return self.forecaster.read_uncacheable() };
        let slot = Slot::new(key.hash, entry, self.reads_needed(key.hash, admission));
        self.forecaster.read(key.hash, slot.entry.bytes().len(), slot.reads_needed.load(Relaxed));
        let (len, ssd_hits) = (slot.entry.bytes().len(), self.counters.ssd_hits.load(Relaxed));
        if self.ssd().is_some_and(|ssd| !ssd.admits_at_once(key.hash, len, ssd_hits)) {
            self.metrics.ssd_deferred.increment((slot.reads_needed.fetch_max(1, Relaxed) == 0).into());
        }
        self.visit(key.hash);
        if !generation.may_fill_key(main_hash) {
            self.ssd().inspect(|ssd| _ = ssd.stalls.note_refusal(Refusal::Flush));
            return;
        }

        match listing {
            None => self.put(&mut shard, slot, !range.span.is_all()),
            Some((main, displaced)) => {
                self.put(&mut shard, main, true);
                drop(shard);
                displaced.into_iter().for_each(|hash| self.remove(hash));
                self.put(&mut self.ram.shard(key.hash).write(), slot, false);
            }
        }
    }

    /// Inserts a slot. If it `replaces` an entry with other ranges, the SSD's copy of that entry is removed.
    fn put(&self, shard: &mut Shard, slot: Slot, replaces: bool) {
        if let Some(ssd) = self.ssd.as_ref().filter(|_| replaces) {
            ssd.forget(slot.hash);
        } else {
            // A list that is still growing is saved when it is next used or evicted, not once for each range.
            self.copy_to_ssd(shard, &slot);
        }
        self.insert(shard, slot);
    }

    pub(super) fn reads_needed(&self, hash: u64, admission: Admission) -> u8 {
        match admission.read_threshold {
            0 => Slot::NEVER,
            threshold if threshold == 1 || self.ssd.is_none() => 0,
            threshold => threshold.saturating_sub(self.recent_misses.lock().add(hash)),
        }
    }

    #[inline]
    pub(super) fn key<'a>(&self, generation: &CacheGeneration, key: &'a [u8]) -> CacheKey<'a> {
        CacheKey::new(generation.incarnation, key, self.seed)
    }

    /// Puts an entry in RAM. The entries that it evicts cascade to the SSD.
    pub(super) fn insert(&self, shard: &mut Shard, slot: Slot) {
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

    /// Records a read of an entry, in whichever tier.
    #[inline]
    fn visit(&self, hash: u64) {
        self.ssd().inspect(|ssd| ssd.visit(hash));
    }

    /// Removes an entry from both tiers.
    pub(super) fn remove(&self, hash: u64) {
        let mut shard = self.ram.shard(hash).write();
        shard.remove(hash);
        self.ssd.as_ref().and_then(|ssd| ssd.forget(hash));
    }

    /// Records how long a read waited for the SSD.
    pub fn waited_for_ssd(&self, wait: Duration) {
        self.counters.ssd_wait_micros.fetch_add(wait.as_micros() as u64, Relaxed);
        self.ssd().inspect(|ssd| ssd.stalls.note(Step::Read, wait));
    }

    /// Records how long a miss waited for the SSTables.
    pub fn waited_for_disk(&self, wait: Duration) {
        self.counters.disk_wait_micros.fetch_add(wait.as_micros() as u64, Relaxed);
        self.ssd().inspect(|ssd| ssd.stalls.note(Step::Miss, wait));
    }

    fn observed(&self) -> Observed {
        let counters = &self.counters;
        Observed {
            reads: Outcomes {
                ram_hits: self.ram.usage().hits as f64,
                ssd_hits: counters.ssd_hits.load(Relaxed) as f64,
                misses: counters.misses.load(Relaxed) as f64,
            },
            ssd_wait: counters.ssd_wait_micros.load(Relaxed) as f64 / 1e6,
            disk_wait: counters.disk_wait_micros.load(Relaxed) as f64 / 1e6,
            evictions: self.ssd().map_or(0, SsdTier::evictions) as f64,
        }
    }

    /// Moves the window that "recent" means, when it is due.
    pub fn tick(&self, now: Seconds) {
        self.forecaster.tick(now, self.observed());
    }

    pub fn status(&self) -> CacheStatus {
        let (ram, ssd, observed) =
            (self.ram.usage(), self.ssd().map(SsdTier::status).unwrap_or_default(), self.observed());
        CacheStatus {
            reads: observed.reads,
            admission: self.default_admission(),
            ram_entries: ram.entries,
            ram_bytes: ram.bytes,
            ssd_index_bytes: ssd.index_bytes + self.recent_misses.lock().memory(),
            forecast: self.forecaster.forecast(observed),
            ssd_entries: ssd.entries,
            ssd_capacity: ssd.capacity,
            ssd_bytes: ssd.bytes,
            ssd_live_bytes: ssd.live_bytes,
            ssd_garbage_bytes: ssd.garbage_bytes,
            ssd_failure: ssd.failure,
            ssd_write_allowance: ssd.write_allowance,
        }
    }

    /// Brings the cache's metrics up to date with its `status`.
    pub fn report(&self, status: &CacheStatus) {
        status.report(&self.metrics, self.ram.usage().hit_bytes, self.ssd().map_or(0, SsdTier::evictions));
    }
}

fn packed(admission: Admission) -> u16 {
    u16::from_le_bytes([admission.read_threshold, admission.write_threshold])
}

fn covered(span: Span<'_>, contents: Contents<'_>) -> PartitionRange {
    PartitionRange { range: span.into(), partition: contents.partition.into() }
}

/// The main entry in `slot` with `range` added to its list, and the hash of the part that made way for it.
fn list(slot: &Slot, key: CacheKey<'_>, range: Range<'_>) -> Option<(Slot, Option<u64>)> {
    let contents = slot.entry.open(key).filter(|contents| !contents.is_whole())?;
    let mut ranges: Vec<_> = [contents.own()].into_iter().chain(contents.parts().filter(|&old| old != range)).collect();
    let displaced = (ranges.len() > MAX_PARTS).then(|| key.part(&ranges.remove(1).encode()).hash);
    ranges.push(range);
    let entry = Entry::new(key, &ranges, contents.partition)?;
    Some((Slot::new(key.hash, entry, slot.reads_needed.load(Relaxed)), displaced))
}
