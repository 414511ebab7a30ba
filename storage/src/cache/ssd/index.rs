//! The index of the SSD tier: key hash to location, in ten bytes a slot.
//!
//! The index stores no keys, only 40 bits of each hash, so a hit is a candidate: the reader compares the key in the
//! entry. Two keys that share those bits share a slot, which costs a miss and nothing more. Lookups take one part's
//! read lock and do no I/O.
//!
//! The journal knows the index as 256 shards. A large tier divides each into parts, so that whatever holds the lock of
//! one, such as growing it, takes no longer in a tier of terabytes than in a small one.
//!
//! A part is one array, sorted by fingerprint, with gaps. A slot lies at or just after the place that its fingerprint
//! scales to. That keeps probes short, for absent keys too, when nine tenths of the array are in use.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::Location;
use crate::prefetch::prefetch;

pub(super) const SLOT_LEN: usize = size_of::<Slot>();
/// Most searches end within this many slots.
const LIKELY_RUN: usize = 8;
const SHARDS: usize = 1 << u8::BITS;
/// A part has the entries of at most this many bytes of the tier.
const TIER_BYTES_A_PART: u64 = 8 << 20;
/// The bits of a hash that the index keeps.
pub(super) const HASH_MASK: u64 = (1 << 40) - 1;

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
struct Part {
    /// `homes` slots, and a few more for those that run over the end.
    slots: Vec<Slot>,
    homes: usize,
    len: usize,
}

impl Part {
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

    /// Gives back memory once under 84% of the homes are in use.
    fn shrink(&mut self) {
        if self.len * 100 < self.homes.saturating_sub(16) * 84 {
            *self = Self::of(&self.entries().collect::<Vec<_>>());
        }
    }

    /// Lays out entries that are in order, with 88% of the homes in use.
    fn of(entries: &[(u32, Location)]) -> Self {
        let homes = entries.len() * 100 / 88 + 8;
        let (mut part, mut next) = (Self { slots: vec![Slot::default(); homes], homes, len: entries.len() }, 0);
        for &(fingerprint, location) in entries {
            let at = part.home(fingerprint).max(next);
            part.reach(at);
            (part.slots[at], next) = (Slot::new(fingerprint, location), at + 1);
        }
        part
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

pub(super) struct Index {
    parts: Box<[RwLock<Part>]>,
    /// How many of a fingerprint's top bits pick a part of its shard. In the part, they are rotated to the bottom.
    part_bits: u32,
    entries: AtomicUsize,
    slots: AtomicUsize,
}

impl Index {
    pub fn new(tier_size: u64) -> Self {
        let part_bits = tier_size.div_ceil(TIER_BYTES_A_PART * SHARDS as u64).next_power_of_two().ilog2();
        let parts = (0..SHARDS << part_bits).map(|_| RwLock::default()).collect();
        Self { parts, part_bits, entries: 0.into(), slots: 0.into() }
    }

    /// The number of a hash's part, and its fingerprint there. The low 32 bits of a hash are its fingerprint, and the
    /// next 8 pick its shard.
    #[inline]
    fn place(&self, hash: u64) -> (usize, u32) {
        (((hash & HASH_MASK) >> (32 - self.part_bits)) as usize, (hash as u32).rotate_left(self.part_bits))
    }

    /// The numbers of a shard's parts.
    pub fn parts_of(&self, shard: u8) -> Range<usize> {
        usize::from(shard) << self.part_bits..(usize::from(shard) + 1) << self.part_bits
    }

    /// Changes a part, and keeps the totals.
    fn change<R>(&self, number: usize, change: impl FnOnce(&mut Part) -> R) -> R {
        let mut part = self.parts[number].write();
        let (entries, slots) = (part.len, part.slots.capacity());
        let result = change(&mut part);
        for (total, old, new) in [(&self.entries, entries, part.len), (&self.slots, slots, part.slots.capacity())] {
            if new != old {
                total.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        }
        result
    }

    pub fn get(&self, hash: u64) -> Option<Location> {
        let (part, fingerprint) = self.place(hash);
        self.parts[part].read().search(fingerprint).1
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let (part, fingerprint) = self.place(hash);
        let part = self.parts[part].read();
        part.slots[part.home(fingerprint)..].chunks(LIKELY_RUN).take(1).for_each(prefetch);
    }

    /// Returns the location that it replaces.
    pub fn insert(&self, hash: u64, location: Location) -> Option<Location> {
        let (part, fingerprint) = self.place(hash);
        self.change(part, |part| part.insert(fingerprint, location))
    }

    /// Changes or removes an entry, if it is still at the address of `old`. Returns it as it was.
    pub fn replace(&self, hash: u64, old: Location, new: Option<Location>) -> Option<Location> {
        let (part, fingerprint) = self.place(hash);
        self.change(part, |part| {
            let (at, current) = part.search(fingerprint);
            let current = current.filter(|current| current.address() == old.address())?;
            match new {
                Some(new) => part.slots[at] = Slot::new(fingerprint, new),
                None => {
                    part.remove_at(at);
                    part.shrink();
                }
            }
            Some(current)
        })
    }

    /// Gives each entry of a part the location that `keep` returns for it. Removes and returns those that get none.
    pub fn retain(&self, number: usize, mut keep: impl FnMut(Location) -> Option<Location>) -> Vec<(Location, u64)> {
        self.change(number, |part| {
            let mut removed = Vec::new();
            for slot in &mut part.slots {
                let Some(location) = slot.location() else { continue };
                match keep(location) {
                    Some(kept) => slot.location = kept.to_bytes(),
                    None => removed.push((location, slot.fingerprint)),
                }
            }
            removed.iter().rev().for_each(|&(_, fingerprint)| part.remove_at(part.search(fingerprint).0));
            part.shrink();
            let shard = (number >> self.part_bits) as u8;
            removed.into_iter().map(|(location, it)| (location, hash(shard, it.rotate_right(self.part_bits)))).collect()
        })
    }

    /// All of a shard, by fingerprint. Its parts are read one after another.
    pub fn entries(&self, shard: u8) -> Vec<(u32, Location)> {
        let mut entries = Vec::new();
        for part in &self.parts[self.parts_of(shard)] {
            entries.extend(part.read().entries().map(|(it, location)| (it.rotate_right(self.part_bits), location)));
        }
        entries
    }

    /// Replaces all of a shard by entries that are in order.
    pub fn restore(&self, shard: u8, mut entries: Vec<(u32, Location)>) {
        let mut rest = &mut entries[..];
        for number in self.parts_of(shard) {
            let count = rest.partition_point(|&(fingerprint, _)| self.place(hash(shard, fingerprint)).0 <= number);
            let (own, later) = rest.split_at_mut(count);
            own.iter_mut().for_each(|(fingerprint, _)| *fingerprint = fingerprint.rotate_left(self.part_bits));
            self.change(number, |part| *part = Part::of(own));
            rest = later;
        }
    }

    pub fn clear(&self) {
        (0..self.parts.len()).for_each(|number| self.change(number, |part| *part = Part::default()));
    }

    /// The number of entries, and the memory that the index takes.
    pub fn usage(&self) -> (usize, usize) {
        (self.entries.load(Relaxed), size_of_val(&*self.parts) + self.slots.load(Relaxed) * SLOT_LEN)
    }
}

pub(super) fn hash(shard: u8, fingerprint: u32) -> u64 {
    u64::from(shard) << 32 | u64::from(fingerprint)
}
