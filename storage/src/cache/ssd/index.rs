//! The index of the SSD tier: key hash to location, in ten bytes a slot.
//!
//! It stores no keys, only 40 bits of each hash, so a hit is a candidate: the reader compares the key in the entry.
//! Two keys that share those bits share a slot, which costs a miss and nothing more. Lookups take one shard's read
//! lock and do no I/O.
//!
//! A shard is one array, sorted by fingerprint, with gaps. A slot lies at or just after the place that its fingerprint
//! scales to. That keeps probes short, for absent keys too, when nine tenths of the array are in use.

use parking_lot::RwLock;

const SHARDS: usize = 256;

/// Entries start at multiples of this.
pub(super) const UNIT: usize = 8;
const LENGTH_BITS: u32 = 10;
/// The size of the address space.
pub(super) const MAX_ADDRESS: u64 = (UNIT as u64) << (48 - LENGTH_BITS);
/// Lengths up to this are exact; longer ones are rounded up to a multiple of `COARSE_UNIT`.
const EXACT_UP_TO: usize = 4096;
const COARSE_UNIT: usize = 512;

/// Where an entry lies, in 48 bits. Never zero, since no entry is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Location(u64);

impl Location {
    pub(super) fn new(address: u64, len: usize) -> Self {
        let code = len.min(EXACT_UP_TO).div_ceil(UNIT) + len.saturating_sub(EXACT_UP_TO).div_ceil(COARSE_UNIT);
        assert!(code > 0 && code < 1 << LENGTH_BITS && address < MAX_ADDRESS, "entries and segments are bounded");
        Self((address / UNIT as u64) << LENGTH_BITS | code as u64)
    }

    pub(super) fn address(self) -> u64 {
        (self.0 >> LENGTH_BITS) * UNIT as u64
    }

    /// At least the entry's length.
    pub(super) fn len(self) -> usize {
        let code = self.0 as usize % (1 << LENGTH_BITS);
        let exact = code.min(EXACT_UP_TO / UNIT);
        exact * UNIT + (code - exact) * COARSE_UNIT
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
struct Slot {
    fingerprint: u32,
    /// All zero in a gap.
    location: [u8; 6],
}

impl Slot {
    fn new(fingerprint: u32, location: Location) -> Self {
        let [low @ .., _, _] = location.0.to_le_bytes();
        Self { fingerprint, location: low }
    }

    fn location(self) -> Option<Location> {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.location);
        Some(Location(u64::from_le_bytes(bytes))).filter(|location| location.0 != 0)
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
        if self.len * 100 >= self.homes * 93 {
            self.rebuild(|_| true);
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

    /// Lays out anew the slots whose locations `keep` accepts, with 86% of the homes in use.
    fn rebuild(&mut self, mut keep: impl FnMut(Location) -> bool) {
        let mut kept = std::mem::take(&mut self.slots);
        kept.retain(|slot| slot.location().is_some_and(&mut keep));
        (self.len, self.homes) = (kept.len(), kept.len() * 100 / 86 + 8);
        self.slots = vec![Slot::default(); self.homes];
        let mut next = 0;
        for slot in kept {
            let at = self.home(slot.fingerprint).max(next);
            self.reach(at);
            (self.slots[at], next) = (slot, at + 1);
        }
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
        Self((0..SHARDS).map(|_| RwLock::default()).collect())
    }

    /// The low 32 bits of a hash are its fingerprint, and the next 8 pick its shard.
    fn shard(&self, hash: u64) -> &RwLock<Shard> {
        &self.0[(hash >> 32) as usize % SHARDS]
    }

    pub fn get(&self, hash: u64) -> Option<Location> {
        self.shard(hash).read().search(hash as u32).1
    }

    /// Returns the location that it replaces.
    pub fn insert(&self, hash: u64, location: Location) -> Option<Location> {
        self.shard(hash).write().insert(hash as u32, location)
    }

    pub fn remove(&self, hash: u64) -> Option<Location> {
        let mut shard = self.shard(hash).write();
        let (at, location) = shard.search(hash as u32);
        location.inspect(|_| shard.remove_at(at))
    }

    /// Moves or removes an entry, if it is still at `old`.
    pub fn replace(&self, hash: u64, old: Location, new: Option<Location>) -> bool {
        let mut shard = self.shard(hash).write();
        let (at, current) = shard.search(hash as u32);
        match new {
            _ if current != Some(old) => return false,
            Some(new) => shard.slots[at] = Slot::new(hash as u32, new),
            None => shard.remove_at(at),
        }
        true
    }

    /// The entries whose locations `wanted` accepts, each with as much of its hash as the index uses.
    pub fn select(&self, wanted: impl Fn(Location) -> bool) -> Vec<(Location, u64)> {
        let mut selected = Vec::new();
        for (number, shard) in (0u64..).zip(&self.0) {
            for slot in &shard.read().slots {
                let location = slot.location().filter(|&location| wanted(location));
                selected.extend(location.map(|location| (location, number << 32 | u64::from(slot.fingerprint))));
            }
        }
        selected
    }

    /// Removes the entries whose locations `unwanted` accepts, and returns how many there were.
    pub fn purge(&self, unwanted: impl Fn(Location) -> bool) -> usize {
        let purge = |shard: &RwLock<Shard>| {
            let mut shard = shard.write();
            let before = shard.len;
            if shard.slots.iter().any(|slot| slot.location().is_some_and(&unwanted)) {
                shard.rebuild(|location| !unwanted(location));
            }
            before - shard.len
        };
        self.0.iter().map(purge).sum()
    }

    /// The number of entries, and the memory that the index takes.
    pub fn usage(&self) -> (usize, usize) {
        self.0.iter().map(|shard| shard.read()).fold((0, size_of_val(&*self.0)), |(entries, size), shard| {
            (entries + shard.len, size + shard.slots.capacity() * size_of::<Slot>())
        })
    }
}
