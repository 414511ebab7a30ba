//! Finding a partition, or a range of one, along the chain.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::{CacheKey, Contents};
use super::ssd::{Fetched, Location};
use super::{CacheGeneration, RowCache, Shard, Slot};
use crate::cursor::{PartitionRange, WantedRange};
use crate::model::{ClusteringRange, Partition, Span};
use crate::prefetch::{Round, prefetch};

pub(crate) enum Lookup {
    Hit(PartitionRange),
    /// The SSD tier may have it: ask again with a longer reach.
    OnSsd(Location),
    /// `partial` if other ranges of the partition are cached.
    Miss {
        partial: bool,
    },
}

/// How much of the SSD tier a lookup may use.
#[derive(Clone, Copy)]
pub(crate) enum SsdAccess<'a> {
    /// Only what has been read of it.
    Fetched(&'a [Fetched]),
    /// All of it, so the lookup may block.
    Device,
}

/// What one entry says about the range that is wanted.
enum EntryMatch {
    Here(PartitionRange),
    /// The name of the part that has it, and the range of that.
    InPart(Vec<u8>, ClusteringRange),
    Missing,
}

impl RowCache {
    /// Shows `visit` the partition if the RAM tier has all of it, and counts a hit if that gives an answer.
    #[inline]
    pub fn peek<R>(
        &self,
        generation: &CacheGeneration,
        key: &[u8],
        visit: impl FnOnce(Partition<'_>) -> Option<R>,
    ) -> Option<R> {
        let key = self.key(generation, key);
        let shard = self.ram.shard(key.hash).read();
        let slot = shard.get(key.hash).filter(|_| generation.may_read())?;
        prefetch(slot.entry.bytes());
        let answer = visit(slot.entry.open(key).filter(Contents::is_whole)?.partition)?;
        self.record_use(&shard, slot);
        self.count_ram_hit(&shard, slot);
        Some(answer)
    }

    /// Whether either tier has an entry with the hash of this partition's.
    pub fn has(&self, generation: &CacheGeneration, key: &[u8]) -> bool {
        let hash = self.key(generation, key).hash;
        self.ram.shard(hash).read().get(hash).is_some() || self.ssd().is_some_and(|ssd| ssd.locate(hash).is_some())
    }

    /// What [`RowCache::prefetch`] knows a partition by.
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

    /// Puts a question to one entry, in whichever tier has it. One on the SSD is promoted to RAM.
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
}

fn covered(span: Span<'_>, contents: Contents<'_>) -> PartitionRange {
    PartitionRange { range: span.into(), partition: contents.partition.into() }
}
