//! Finding a partition, or a range of one, along the chain.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::{CacheKey, Contents};
use super::ssd::{Fetched, Location};
use super::{Pass, RowCache, Shard, Slot};
use crate::cursor::{Covered, Want};
use crate::model::{ClusteringRange, Partition, Span};
use crate::prefetch::{Round, prefetch};

pub(crate) enum Lookup {
    Hit(Covered),
    /// The SSD tier may have it: ask again with a longer reach.
    OnSsd(Location),
    /// `partial` if other ranges of the partition are cached.
    Miss {
        partial: bool,
    },
}

/// How much of the SSD tier a lookup may use.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'a> {
    /// Only what has been read of it.
    Fetched(&'a [Fetched]),
    /// All of it, so the lookup may block.
    Device,
}

/// What one entry says about the range that is wanted.
enum Answer {
    Here(Covered),
    /// The name of the part that has it, and the range of that.
    InPart(Vec<u8>, ClusteringRange),
    Lacking,
}

impl RowCache {
    /// Shows `visit` the partition if the RAM tier has all of it, and counts a hit if that gives an answer.
    #[inline]
    pub fn peek<R>(&self, pass: &Pass, key: &[u8], visit: impl FnOnce(Partition<'_>) -> Option<R>) -> Option<R> {
        let key = self.key(pass, key);
        let shard = self.ram.shard(key.hash).read();
        let slot = shard.get(key.hash).filter(|_| pass.may_read())?;
        prefetch(slot.entry.bytes());
        let answer = visit(slot.entry.open(key).filter(Contents::is_whole)?.partition)?;
        self.note_use(&shard, slot);
        self.count_ram_hit(&shard, slot);
        Some(answer)
    }

    /// Whether either tier has an entry with the hash of this partition's.
    pub fn has(&self, pass: &Pass, key: &[u8]) -> bool {
        let hash = self.key(pass, key).hash;
        self.ram.shard(hash).read().get(hash).is_some() || self.ssd().is_some_and(|ssd| ssd.locate(hash).is_some())
    }

    /// What [`RowCache::prefetch`] knows a partition by.
    #[inline]
    pub fn hash(&self, pass: &Pass, key: &[u8]) -> u64 {
        self.key(pass, key).hash
    }

    #[inline]
    pub fn prefetch(&self, hash: u64, round: Round) {
        if !self.ram.shard(hash).read().prefetch(hash, round) && round == Round::Slot {
            self.ssd().inspect(|ssd| ssd.prefetch(hash));
        }
    }

    /// Looks for the range in which `want` begins.
    pub fn lookup(&self, pass: &Pass, key: &[u8], want: Want<'_>, reach: Reach<'_>) -> Lookup {
        let key = self.key(pass, key);
        let main = |contents: Contents<'_>| match contents.own().span {
            own if want.begins_in(own) => Answer::Here(covered(own, contents)),
            _ => match contents.parts().filter(|part| want.begins_in(part.span)).last() {
                Some(part) => Answer::InPart(part.encode(), part.span.into()),
                None => Answer::Lacking,
            },
        };
        let (answer, partial) = match self.ask(pass, key, reach, main) {
            Ok(Answer::InPart(part, range)) => {
                let whole_part = |contents: Contents<'_>| Answer::Here(covered(range.span(), contents));
                (self.ask(pass, key.part(&part), reach, whole_part), true)
            }
            answer => (answer, false),
        };
        match answer {
            Ok(Answer::Here(covered)) => Lookup::Hit(covered),
            Ok(_) => Lookup::Miss { partial: true },
            Err(Lookup::Miss { .. }) => Lookup::Miss { partial },
            Err(other) => other,
        }
    }

    /// Puts a question to one entry, in whichever tier has it. One on the SSD is promoted to RAM.
    fn ask(
        &self,
        pass: &Pass,
        key: CacheKey<'_>,
        reach: Reach<'_>,
        question: impl FnOnce(Contents<'_>) -> Answer,
    ) -> Result<Answer, Lookup> {
        const MISS: Lookup = Lookup::Miss { partial: false };
        let shard = self.ram.shard(key.hash).read();
        if let Some(slot) = shard.get(key.hash).filter(|_| pass.may_read())
            && let Some(contents) = slot.entry.open(key)
        {
            let answer = question(contents);
            self.note_use(&shard, slot);
            if matches!(answer, Answer::Here(_)) {
                self.count_ram_hit(&shard, slot);
            }
            return Ok(answer);
        }
        drop(shard);

        let ssd = self.ssd.as_ref().ok_or(MISS)?;
        let location = ssd.locate(key.hash).filter(|_| pass.may_read()).ok_or(MISS)?;
        // Entries never change in place, so what was fit to read at the lookup stays so, however long the device takes.
        let entry = match reach {
            Reach::Fetched(fetched) => ssd.pick(key.hash, location, fetched).ok_or(Lookup::OnSsd(location))?,
            Reach::Device => ssd.read(key.hash, location).ok_or(MISS)?,
        };
        if entry.is_outdated() {
            self.remove(key.hash);
        }
        let answer = question(entry.open(key).ok_or(MISS)?);
        self.visit(key.hash);
        if matches!(answer, Answer::Here(_)) {
            self.tally.ssd_hits.fetch_add(1, Relaxed);
            self.metrics.ssd_hit_bytes.increment(entry.bytes().len() as u64);
            self.forecaster.read(key.hash, entry.bytes().len(), 0);
        }
        let mut shard = self.ram.shard(key.hash).write();
        // A main entry that came meanwhile may list more ranges.
        if pass.may_fill() && shard.get(key.hash).is_none() {
            self.insert(&mut shard, Slot::new(key.hash, entry, 0));
        }
        Ok(answer)
    }

    #[inline]
    fn note_use(&self, shard: &Shard, slot: &Slot) {
        slot.touch();
        self.visit(slot.hash);
        match slot.reads_needed.load(Relaxed) {
            0 => {}
            Slot::NEVER => return,
            needed => slot.reads_needed.store(needed - 1, Relaxed),
        }
        self.shadow(shard, slot);
    }

    #[inline]
    fn count_ram_hit(&self, shard: &Shard, slot: &Slot) {
        shard.count_hit(slot.entry.bytes().len());
        self.forecaster.read(slot.hash, slot.entry.bytes().len(), slot.reads_needed.load(Relaxed));
    }
}

fn covered(span: Span<'_>, contents: Contents<'_>) -> Covered {
    Covered { range: span.into(), partition: contents.partition.into() }
}
