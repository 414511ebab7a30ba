//! The changes to the index, in the form in which a restart replays them.
//!
//! ```text
//! record = change*
//! change = 0 hash:u40 location:u48                                  put
//!        | 1 hash:u40                                               remove
//!        | 2 slot:varint number:varint                              a segment takes a slot; zero frees it
//!        | 3 position:varint                                        entries may hold writes up to here
//!        | 4 segments:varint segment size:varint                    the geometry
//!        | 5 shard:u8 count:varint (fingerprint:u32 location:u48)*  all that a shard holds
//! ```
//!
//! A checkpoint is just more changes: the geometry, every segment and every shard. What precedes it can then go.
//! Any unbroken run of records that reaches the end is safe to replay: a lost put loses an entry, and no removal that
//! follows a put can be lost without it.
//!
//! An entry that is made while a purge is in no manifest must not outlive a crash, which would bring the tombstones
//! back. Its put is deferred until the purge is durable, and a removal is written in its place.

use std::collections::BTreeMap;

use super::index::{self, HASH_MASK};
use super::{Geometry, Location};
use crate::codec::{Put, Reader};
use crate::model::LogPosition;

/// Changes that are not on the device yet.
#[derive(Default)]
pub(super) struct Journal {
    pub pending: Vec<u8>,
    /// The latest position whose writes any entry may hold.
    pub applied: LogPosition,
    /// How many flushes have ended.
    pub flushes: u64,
    /// The hashes whose puts are deferred, each with the number of purges that must be durable first.
    pub deferred: BTreeMap<u64, u64>,
}

pub(super) enum Change {
    Put(u64, Location),
    Remove(u64),
    Segment(usize, Option<u64>),
    Applied(LogPosition),
    Geometry(usize, usize),
    Shard(u8, Vec<(u32, Location)>),
}

impl Journal {
    pub fn put(&mut self, hash: u64, location: Location) {
        if self.deferred.contains_key(&(hash & HASH_MASK)) {
            return self.remove(hash);
        }
        self.pending.push(0);
        self.pending.extend_from_slice(&hash.to_le_bytes()[..5]);
        self.pending.extend_from_slice(&location.to_bytes());
    }

    pub fn defer(&mut self, hash: u64, purges: u64) {
        self.deferred.insert(hash & HASH_MASK, purges);
    }

    /// Writes the deferred puts that so many `durable` purges allow, for the entries that are still in the index.
    pub fn release(&mut self, durable: u64, locate: impl Fn(u64) -> Option<Location>) {
        for (hash, _) in self.deferred.extract_if(.., |_, &mut purges| purges <= durable).collect::<Vec<_>>() {
            locate(hash).inspect(|&location| self.put(hash, location));
        }
    }

    /// Takes back what a checkpoint of a shard has said of the entries that are deferred.
    pub fn remove_deferred(&mut self, shard: u8) {
        let deferred = self.deferred.range(index::hash(shard, 0)..=index::hash(shard, u32::MAX));
        deferred.map(|(&hash, _)| hash).collect::<Vec<_>>().into_iter().for_each(|hash| self.remove(hash));
    }

    pub fn remove(&mut self, hash: u64) {
        self.pending.push(1);
        self.pending.extend_from_slice(&hash.to_le_bytes()[..5]);
    }

    pub fn segment(&mut self, slot: usize, number: Option<u64>) {
        self.numbers(2, &[slot as u64, number.unwrap_or(0)]);
    }

    pub fn apply_up_to(&mut self, position: LogPosition) {
        self.applied = self.applied.max(position);
        self.numbers(3, &[self.applied.0]);
    }

    pub fn geometry(&mut self, geometry: Geometry) {
        self.numbers(4, &[geometry.segments as u64, geometry.segment_size as u64]);
    }

    pub fn shard(&mut self, shard: u8, entries: &[(u32, Location)]) {
        self.pending.extend([5, shard]);
        self.pending.put_varint(entries.len() as u64);
        for (fingerprint, location) in entries {
            self.pending.put_u32(*fingerprint);
            self.pending.extend_from_slice(&location.to_bytes());
        }
    }

    fn numbers(&mut self, tag: u8, numbers: &[u64]) {
        self.pending.push(tag);
        numbers.iter().for_each(|&number| self.pending.put_varint(number));
    }
}

impl Change {
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let hash = |reader: &mut Reader<'_>| Some(u64::from(reader.u32()?) | u64::from(reader.u8()?) << 32);
        let location = |reader: &mut Reader<'_>| Location::from_bytes(reader.take(6)?.try_into().ok()?);
        Some(match reader.u8()? {
            0 => Self::Put(hash(reader)?, location(reader)?),
            1 => Self::Remove(hash(reader)?),
            2 => Self::Segment(reader.number()?, Some(reader.varint()?).filter(|&number| number > 0)),
            3 => Self::Applied(LogPosition(reader.varint()?)),
            4 => Self::Geometry(reader.number()?, reader.number()?),
            5 => Self::Shard(reader.u8()?, reader.list(|reader| Some((reader.u32()?, location(reader)?)))?),
            _ => return None,
        })
    }
}
