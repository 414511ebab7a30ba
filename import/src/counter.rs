//! Adds up a counter. In Cassandra its cells have *shards*: what one node has added in all, as of one of its clock's times.
//!
//! ```text
//! value = count:i16 place:i16* (id:16 bytes clock:i64 total:i64)*
//! ```
//!
//! The places name the shards that are *local*, and with the sign bit those that are *global*. The others are *remote*. Since
//! Cassandra 2.1 all new shards are global.

use std::cmp::Ordering;

use terrace_storage::{Deletion, Timestamp};

use crate::error::{Problem, Step};

const SHARD_SIZE: usize = 32;

/// Of two shards of one node, the later kind wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Remote,
    Local,
    Global,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    node: u128,
    kind: Kind,
    clock: i64,
    total: i64,
}

pub(crate) fn shards(value: &[u8]) -> Step<impl Iterator<Item = Shard>> {
    let count = value.first_chunk().map_or(0, |&count| usize::from(i16::from_be_bytes(count).unsigned_abs()));
    let parts = value.get(2..).or(value.is_empty().then_some(value)).and_then(|rest| rest.split_at_checked(2 * count));
    let parts = parts.filter(|(_, shards)| shards.len() % SHARD_SIZE == 0);
    let (places, shards) = parts.ok_or_else(|| Problem::damaged("a counter is malformed"))?;
    let mut places = places.as_chunks().0.iter().map(|&place| u16::from_be_bytes(place)).peekable();
    Ok(shards.as_chunks::<16>().0.as_chunks().0.iter().enumerate().map(move |(index, &[node, numbers])| {
        let kind = match places.next_if(|place| usize::from(place & 0x7FFF) == index) {
            Some(0x8000..) => Kind::Global,
            Some(_) => Kind::Local,
            None => Kind::Remote,
        };
        let numbers = i128::from_be_bytes(numbers);
        Shard { node: u128::from_be_bytes(node), kind, clock: (numbers >> 64) as i64, total: numbers as i64 }
    }))
}

/// All that is known of one counter.
#[derive(Default)]
pub(crate) struct Counter {
    shards: Vec<Shard>,
    /// The timestamp of the newest cell that no tombstone of a row or more shadows.
    pub newest: Option<Timestamp>,
    /// The timestamp of the newest of the other cells.
    pub newest_shadowed: Option<Timestamp>,
    /// A tombstone of the counter itself wins over all its cells, even over later ones.
    pub deletion: Option<Deletion>,
}

impl Counter {
    pub fn add(&mut self, value: &[u8], timestamp: Timestamp) -> Step<()> {
        self.newest = self.newest.max(Some(timestamp));
        for new in shards(value)? {
            match self.shards.binary_search_by_key(&new.node, |shard| shard.node) {
                Ok(place) => self.shards[place].absorb(new),
                Err(place) => self.shards.insert(place, new),
            }
        }
        Ok(())
    }

    pub fn total(&self) -> i64 {
        self.shards.iter().fold(0, |sum, shard| sum.wrapping_add(shard.total))
    }
}

impl Shard {
    fn absorb(&mut self, other: Self) {
        if (self.kind, other.kind) == (Kind::Local, Kind::Local) {
            (self.clock, self.total) = (self.clock.wrapping_add(other.clock), self.total.wrapping_add(other.total));
        } else if (other.kind, other.clock, other.total).cmp(&(self.kind, self.clock, self.total)) == Ordering::Greater
        {
            *self = other;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(places: &[u16], shards: &[(u8, i64, i64)]) -> Vec<u8> {
        let header = [places.len() as u16].into_iter().chain(places.iter().copied()).flat_map(u16::to_be_bytes);
        let shard = |&(node, clock, total): &(u8, i64, i64)| {
            [[0; 8], [node; 8], clock.to_be_bytes(), total.to_be_bytes()].concat()
        };
        header.chain(shards.iter().flat_map(shard)).collect()
    }

    #[test]
    fn each_node_counts_once_by_its_latest_shard_and_only_local_shards_add_up() {
        let mut values = [
            value(&[0x8000, 0x8001], &[(1, 5, 100), (2, 9, -7)]),
            value(&[0x8000], &[(1, 6, 40), (2, 99, 1_000)]),
            value(&[0], &[(3, 1, 2), (4, 1, 50)]),
            value(&[0], &[(3, 1, 3), (4, 2, 20)]),
            Vec::new(),
        ];
        for _ in 0..20 {
            let mut counter = Counter::default();
            fastrand::shuffle(&mut values);
            values.iter().for_each(|value| counter.add(value, 0).unwrap());
            assert_eq!(counter.total(), 40 - 7 + (2 + 3) + 20);
        }
    }
}
