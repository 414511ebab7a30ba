//! A scaled-down simulation of both tiers: which sampled keys each would hold, with none of their bytes.
//!
//! The simulation takes the steps that the real cache takes with silent eviction, by the same `policy`.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};

use super::Outcomes;
use crate::cache::doorkeeper::{Doorkeeper, TierUse};
use crate::cache::eviction::{MAX_USES, Queue, Queues};
use crate::cache::policy::{self, CopyCredit, Heat, RESERVE};
use crate::cache::ram::{self, Slot};
use crate::cache::ssd::{Geometry, framed_len};

#[derive(Default)]
pub(super) struct SimulatedCache {
    /// Scaled up to all keys.
    pub outcomes: Outcomes,
    /// How many keys each sampled one stands for.
    weight: f64,
    rows: HashMap<u32, Row, BuildHasherDefault<KeyHasher>>,

    ram_size: usize,
    ram_used: usize,
    queues: Queues<u32>,

    /// How many segments may be in use; zero without an SSD tier.
    max_segments: usize,
    segment_size: f64,
    /// Oldest first. The last is open.
    segments: VecDeque<Segment>,
    next_segment: u16,
    /// What is left over of the budgets for copying: a small segment's alone may be less than a row.
    unspent: f64,
    copy_credit: CopyCredit,
    doorkeeper: Doorkeeper,
    /// Of the sampled keys.
    ssd_hits: u64,
}

#[derive(Clone, Copy)]
struct Row {
    len: u32,
    /// If the row is in RAM, its queue and count of reads.
    in_ram: Option<(Queue, u8)>,
    reads_needed: u8,
    /// The number of its segment.
    on_ssd: Option<(u16, Heat)>,
}

#[derive(Default)]
struct Segment {
    number: u16,
    /// Some may have left it.
    keys: Vec<u32>,
    filled: f64,
    live: f64,
}

impl SimulatedCache {
    pub fn new(ram_size: u64, ssd_size: u64) -> Self {
        let (max_segments, segment_size) =
            Geometry::of(ssd_size).map_or((0, 0.0), |ssd| (ssd.segments - RESERVE, ssd.segment_size as f64));
        Self { weight: 1.0, ram_size: ram_size as usize, max_segments, segment_size, ..Self::default() }
    }

    /// The bytes that the simulation stands for.
    pub fn capacity(&self) -> u64 {
        self.ssd_size().max(self.ram_size as u64)
    }

    fn ssd_size(&self) -> u64 {
        (self.segment_size * (self.max_segments + RESERVE) as f64) as u64
    }

    pub fn keys(&self) -> usize {
        self.rows.len()
    }

    pub fn memory(&self) -> usize {
        let listed = self.segments.iter().map(|segment| segment.keys.capacity()).sum::<usize>();
        self.rows.capacity() * (size_of::<(u32, Row)>() + 1) * 8 / 7
            + listed * size_of::<u32>()
            + self.queues.memory()
            + self.doorkeeper.memory()
    }

    pub fn read(&mut self, key: u32, len: usize, reads_needed: u8) {
        let is_admitted = self.rows.contains_key(&key) || {
            let (hits, is_full) = (self.ssd_hits, self.segments.len() >= self.max_segments);
            let entries = || self.rows.values().filter(|row| row.on_ssd.is_some()).count();
            self.max_segments == 0
                || self.doorkeeper.admits(key.into(), len, || TierUse { entries: entries(), hits, is_full })
        };
        self.load(key, len, reads_needed.max((!is_admitted).into()));
    }

    /// Brings a row into RAM with no read to count.
    pub fn admit_new(&mut self, key: u32, len: usize, reads_needed: u8) {
        let outcomes = self.outcomes;
        self.load(key, len, reads_needed);
        self.outcomes = outcomes;
    }

    fn load(&mut self, key: u32, len: usize, reads_needed: u8) {
        let row = self.rows.entry(key).or_insert(Row { len: len as u32, in_ram: None, reads_needed, on_ssd: None });
        if let Some((_, uses)) = &mut row.in_ram {
            *uses = MAX_USES.min(*uses + 1);
            row.reads_needed = row.reads_needed.saturating_sub((row.reads_needed != Slot::NEVER).into());
        } else {
            match &mut row.on_ssd {
                Some((_, heat)) => {
                    (*heat, self.outcomes.ssd_hits) = (heat.warmer(), self.outcomes.ssd_hits + self.weight);
                    self.ssd_hits += 1;
                }
                None => self.outcomes.misses += self.weight,
            }
            self.ram_used += row.weight();
            row.in_ram = Some((self.queues.push(key, row.weight()), 0));
        }
        if row.on_ssd.is_none() && policy::keeps_copy_of_ram(self.ram_used, self.ssd_size()) {
            self.save(key);
        }
        self.evict_from_ram();
    }

    pub fn write(&mut self, key: u32, admitted_len: Option<usize>) {
        let old = self.rows.get(&key).copied();
        self.forget(key);
        let refreshed = old.filter(|old| old.in_ram.is_none()).and_then(|old| Some((old.len, old.on_ssd?.1.cooler()?)));
        let admitted = admitted_len.map(|len| (old.map_or(len as u32, |old| old.len), Heat::UNREAD));
        if let Some((len, heat)) = refreshed.or(admitted).filter(|_| self.max_segments > 0) {
            self.rows.entry(key).or_insert(Row { len, in_ram: None, reads_needed: 0, on_ssd: None });
            self.append(key, heat);
            self.collect();
        }
    }

    fn evict_from_ram(&mut self) {
        while self.ram_used > self.ram_size {
            let Some((key, _)) = self.queues.pop(self.ram_size) else { break };
            let Some(row) = self.rows.get_mut(&key) else { continue };
            let weight = row.weight();
            if row.in_ram.as_mut().is_none_or(|(queue, uses)| self.queues.keeps(key, weight, queue, uses)) {
                continue;
            }
            self.ram_used -= weight;
            self.save(key);
            if let Some(row) = self.rows.get_mut(&key) {
                row.in_ram = None;
                if row.on_ssd.is_none() {
                    self.rows.remove(&key);
                }
            }
        }
    }

    fn save(&mut self, key: u32) {
        if self.max_segments > 0 && self.rows.get(&key).is_some_and(|row| row.on_ssd.is_none() && row.reads_needed == 0)
        {
            self.append(key, Heat::READ);
            self.collect();
        }
    }

    fn append(&mut self, key: u32, heat: Heat) {
        // A row may overshoot its segment, at the expense of the next: these can be smaller than a row.
        while self.segments.back().is_none_or(|open| open.filled >= self.segment_size) {
            let filled = self.segments.back().map_or(0.0, |open| open.filled - self.segment_size);
            self.segments.push_back(Segment { number: self.next_segment, filled, ..Segment::default() });
            self.next_segment = self.next_segment.wrapping_add(1);
        }
        if let (Some(open), Some(row)) = (self.segments.back_mut(), self.rows.get_mut(&key)) {
            open.keys.push(key);
            open.filled += row.framed();
            open.live += row.framed();
            row.on_ssd = Some((open.number, heat));
        }
    }

    /// Takes a row off the SSD.
    fn forget(&mut self, key: u32) {
        let Some(row) = self.rows.get_mut(&key) else { return };
        if let Some((number, _)) = row.on_ssd.take()
            && let Some(segment) = self.segments.iter_mut().find(|segment| segment.number == number)
        {
            segment.live -= row.framed();
        }
        if row.in_ram.is_none() {
            self.rows.remove(&key);
        }
    }

    fn collect(&mut self) {
        while self.segments.len() > self.max_segments {
            let full = self.segments.iter().take(self.segments.len() - 1);
            let victim = policy::victim(full.map(|segment| 1.0 - segment.live / self.segment_size));
            let Some(Segment { number, keys, .. }) = self.segments.remove(victim) else { return };

            let heat_here = |row: &Row| row.on_ssd.filter(|&(segment, _)| segment == number).map(|(_, heat)| heat);
            let entry =
                |&key: &u32| self.rows.get(&key).and_then(|row| Some((key, heat_here(row)?, row.framed() as usize)));
            let mut entries: Vec<_> = keys.iter().filter_map(entry).collect();
            entries.sort_unstable();
            entries.dedup();
            let mut survivors = entries.clone();
            let budget = self.copy_credit.budget(self.doorkeeper.take_turned_away(), self.segment_size);
            let left = policy::keep_survivors(&mut survivors, budget + self.unspent, |&(_, heat, len)| (heat, len));
            self.unspent = left.min(entries.iter().map(|&(.., len)| len).max().unwrap_or(0) as f64);
            survivors.sort_unstable();
            for entry in entries {
                if survivors.binary_search(&entry).is_ok() {
                    self.append(entry.0, entry.1.copied());
                } else {
                    self.forget(entry.0);
                    (entry.1 > Heat::READ).then(|| self.doorkeeper.remember(entry.0.into()));
                }
            }
        }
    }

    /// Goes on with half the space, and the half of the keys that `stays` accepts.
    pub fn halve(&mut self, stays: impl Fn(u32) -> bool) {
        self.weight *= 2.0;
        self.ram_size /= 2;
        self.segment_size /= 2.0;
        self.rows.retain(|&key, _| stays(key));
        self.rows.shrink_to_fit();
        let weighed = |(key, queue)| Some((key, queue, self.rows.get(&key)?.weight()));
        let in_ram: Vec<_> = self.queues.iter().filter_map(weighed).collect();
        self.ram_used = in_ram.iter().map(|&(.., weight)| weight).sum();
        self.queues.rebuild(in_ram.into_iter());
        for segment in &mut self.segments {
            segment.keys.retain(|&key| stays(key));
            segment.keys.shrink_to_fit();
            (segment.filled, segment.live) = (segment.filled / 2.0, segment.live / 2.0);
        }
    }
}

impl Row {
    fn weight(&self) -> usize {
        ram::weight(self.len as usize)
    }

    fn framed(&self) -> f64 {
        framed_len(self.len as usize) as f64
    }
}

/// Keys are hashes already, but those of a sample all end in zeros.
#[derive(Default)]
struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |word, &byte| word << 8 | u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26)
    }
}
