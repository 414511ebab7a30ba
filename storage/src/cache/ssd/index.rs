//! The index of the SSD tier: key hash to location, in ten bytes a slot.
//!
//! The index stores no keys, only 40 bits of each hash, so a hit is a candidate: the reader compares the key in the
//! entry. Two keys that share those bits share a slot, which costs a miss and nothing more. Lookups take one shard's
//! read lock and do no I/O.
//!
//! A shard is one array, sorted by fingerprint, with gaps. A slot lies at or just after the place that its fingerprint
//! scales to. That keeps probes short, for absent keys too, when nine tenths of the array are in use.

use parking_lot::RwLock;

use super::Location;
use crate::prefetch::prefetch;

pub(super) const SLOT_LEN: usize = size_of::<Slot>();
/// Most searches end within this many slots.
const LIKELY_RUN: usize = 8;

#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
struct Slot {
    fingerprint: u32,
    /// All zero in a gap.
    location: [u8; 6],
}

impl Slot {
    fn new(fingerprint: u32, location: Location) -> Self {
        Self { fingerprint, location: location.to_bytes() }
    }

    #[inline]
    fn location(self) -> Option<Location> {
        Location::from_bytes(self.location)
    }
}

#[derive(Default)]
struct Shard {
    /// `homes` slots, and a few more for those that run over the end.
    slots: Vec<Slot>,
    homes: usize,
    len: usize,
}

impl Shard {
    fn home(&self, fingerprint: u32) -> usize {
        ((u64::from(fingerprint) * self.homes as u64) >> 32) as usize
    }

    /// Where the fingerprint is, or else where it belongs.
    fn search(&self, fingerprint: u32) -> (usize, Option<Location>) {
        let home = self.home(fingerprint);
        let run = self.slots[home..].iter().take_while(|s| s.location().is_some() && { s.fingerprint } < fingerprint);
        let at = home + run.count();
        (at, self.slots.get(at).filter(|slot| slot.fingerprint == fingerprint).and_then(|slot| slot.location()))
    }

    fn insert(&mut self, fingerprint: u32, location: Location) -> Option<Location> {
        if self.len * 100 >= self.homes * 94 {
            *self = Self::of(&self.entries().collect::<Vec<_>>());
        }
        let (at, old) = self.search(fingerprint);
        if old.is_none() {
            let gap = at + self.slots[at..].iter().take_while(|slot| slot.location().is_some()).count();
            self.reach(gap);
            self.slots.copy_within(at..gap, at + 1);
            self.len += 1;
        }
        self.slots[at] = Slot::new(fingerprint, location);
        old
    }

    fn remove_at(&mut self, at: usize) {
        let displaced =
            |(slot, place): &(&Slot, usize)| slot.location().is_some() && self.home(slot.fingerprint) < *place;
        let end = at + self.slots[at + 1..].iter().zip(at + 1..).take_while(displaced).count();
        self.slots.copy_within(at + 1..=end, at);
        self.slots[end] = Slot::default();
        self.len -= 1;
    }

    /// Lays out entries that are in order, with 88% of the homes in use.
    fn of(entries: &[(u32, Location)]) -> Self {
        let homes = entries.len() * 100 / 88 + 8;
        let (mut shard, mut next) = (Self { slots: vec![Slot::default(); homes], homes, len: entries.len() }, 0);
        for &(fingerprint, location) in entries {
            let at = shard.home(fingerprint).max(next);
            shard.reach(at);
            (shard.slots[at], next) = (Slot::new(fingerprint, location), at + 1);
        }
        shard
    }

    fn entries(&self) -> impl Iterator<Item = (u32, Location)> {
        self.slots.iter().filter_map(|slot| Some((slot.fingerprint, slot.location()?)))
    }

    /// Makes sure that there is a slot at `at`, which is at most one past the end.
    fn reach(&mut self, at: usize) {
        if at == self.slots.len() {
            self.slots.reserve_exact(8);
            self.slots.resize(at + 8, Slot::default());
        }
    }
}

pub(super) struct Index(Box<[RwLock<Shard>]>);

impl Index {
    pub fn new() -> Self {
        Self((0..=u8::MAX).map(|_| RwLock::default()).collect())
    }

    /// The low 32 bits of a hash are its fingerprint, and the next 8 pick its shard.
    fn shard(&self, hash: u64) -> &RwLock<Shard> {
        &self.0[usize::from((hash >> 32) as u8)]
    }

    pub fn get(&self, hash: u64) -> Option<Location> {
        self.shard(hash).read().search(hash as u32).1
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let shard = self.shard(hash).read();
        shard.slots[shard.home(hash as u32)..].chunks(LIKELY_RUN).take(1).for_each(prefetch);
    }

    /// Returns the location that it replaces.
    pub fn insert(&self, hash: u64, location: Location) -> Option<Location> {
        self.shard(hash).write().insert(hash as u32, location)
    }

    /// Changes or removes an entry, if it is still at the address of `old`.
    pub fn replace(&self, hash: u64, old: Location, new: Option<Location>) -> bool {
        let mut shard = self.shard(hash).write();
        let (at, current) = shard.search(hash as u32);
        match new {
            _ if current.map(Location::address) != Some(old.address()) => return false,
            Some(new) => shard.slots[at] = Slot::new(hash as u32, new),
            None => shard.remove_at(at),
        }
        true
    }

    /// The entries whose locations `wanted` accepts, each with as much of its hash as the index uses.
    pub fn select(&self, wanted: impl Fn(Location) -> bool) -> Vec<(Location, u64)> {
        let mut selected = Vec::new();
        for (number, shard) in (0..=u8::MAX).zip(&self.0) {
            let shard = shard.read();
            let entries = shard.entries().filter(|&(_, location)| wanted(location));
            selected.extend(entries.map(|(fingerprint, location)| (location, hash(number, fingerprint))));
        }
        selected
    }

    /// Gives each entry of a shard the location that `keep` returns for it. Removes and returns those that get none.
    pub fn retain(&self, number: u8, mut keep: impl FnMut(Location) -> Option<Location>) -> Vec<(Location, u64)> {
        let (mut shard, mut removed) = (self.0[usize::from(number)].write(), Vec::new());
        for slot in &mut shard.slots {
            let Some(location) = slot.location() else { continue };
            match keep(location) {
                Some(kept) => slot.location = kept.to_bytes(),
                None => removed.push((location, hash(number, slot.fingerprint))),
            }
        }
        for &(_, hash) in removed.iter().rev() {
            let (at, _) = shard.search(hash as u32);
            shard.remove_at(at);
        }
        if shard.len * 100 < shard.homes.saturating_sub(16) * 84 {
            *shard = Shard::of(&shard.entries().collect::<Vec<_>>());
        }
        removed
    }

    /// All of a shard, by fingerprint.
    pub fn entries(&self, shard: u8) -> Vec<(u32, Location)> {
        self.0[usize::from(shard)].read().entries().collect()
    }

    /// Replaces all of a shard.
    pub fn restore(&self, shard: u8, entries: Vec<(u32, Location)>) {
        *self.0[usize::from(shard)].write() = Shard::of(&entries);
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|shard| *shard.write() = Shard::default());
    }

    /// The number of entries, and the memory that the index takes.
    pub fn usage(&self) -> (usize, usize) {
        self.0.iter().map(|shard| shard.read()).fold((0, size_of_val(&*self.0)), |(entries, size), shard| {
            (entries + shard.len, size + shard.slots.capacity() * SLOT_LEN)
        })
    }
}

pub(super) fn hash(shard: u8, fingerprint: u32) -> u64 {
    u64::from(shard) << 32 | u64::from(fingerprint)
}
