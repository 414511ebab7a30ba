//! The order in which rows leave RAM: S3-FIFO (Yang and others, SOSP 2023). The RAM tier and its forecasts share it.
//!
//! A new row joins a small queue, and moves on to the main queue only if it is read again meanwhile, so rows that are read
//! once take a tenth of the room. A row that returns soon after it left the small queue joins the main one at once. At
//! the head of the main queue, a row goes round again for each of up to three reads. A hit moves nothing.

use std::collections::VecDeque;

/// The most reads of a row that are counted.
pub(super) const MAX_USES: u8 = 3;
/// The small queue's part of the budget is the whole divided by this.
const SMALL_DIVISOR: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Queue {
    Small,
    Main,
}

/// The queues of one cache. Its owner keeps each row's queue and count of reads.
#[derive(Default)]
pub(super) struct Queues<K> {
    /// Oldest first. Either may have keys that have been removed from the cache.
    small: VecDeque<K>,
    main: VecDeque<K>,
    small_weight: usize,
    /// Fingerprints of keys that were evicted from the small queue. A new one replaces that in its place.
    ghosts: Vec<u16>,
}

impl<K: Copy + Into<u64>> Queues<K> {
    /// Adds a row, and returns the queue that it has joined.
    pub fn push(&mut self, key: K, weight: usize) -> Queue {
        let is_ghost = self.ghost_of(key).is_some_and(|(place, print)| self.ghosts[place] == print);
        let queue = if is_ghost { Queue::Main } else { Queue::Small };
        self.reweigh(queue, 0, weight);
        self.keys(queue).push_back(key);
        queue
    }

    /// Records that a row has changed its weight. A removed one weighs nothing.
    pub fn reweigh(&mut self, queue: Queue, old: usize, new: usize) {
        if queue == Queue::Small {
            self.small_weight = self.small_weight + new - old;
        }
    }

    /// The next candidate for eviction. It must be given to [`Queues::keeps`] if it is still cached, and in that queue.
    pub fn pop(&mut self, budget: usize) -> Option<(K, Queue)> {
        let is_small = self.small_weight > budget / SMALL_DIVISOR || self.main.is_empty();
        let queue = if is_small { Queue::Small } else { Queue::Main };
        Some((self.keys(queue).pop_front()?, queue))
    }

    /// Decides on a candidate. One that stays is at the end of the main queue.
    pub fn keeps(&mut self, key: K, weight: usize, queue: &mut Queue, uses: &mut u8) -> bool {
        self.reweigh(*queue, weight, 0);
        if *uses > 0 {
            *uses = if *queue == Queue::Small { 0 } else { *uses - 1 };
            *queue = Queue::Main;
            self.main.push_back(key);
            return true;
        }
        if *queue == Queue::Small {
            if !(self.ghosts.len() / 2..2 * self.ghosts.len()).contains(&self.len()) {
                self.ghosts = vec![0; self.len().max(1)];
            }
            self.ghost_of(key).into_iter().for_each(|(place, print)| self.ghosts[place] = print);
        }
        false
    }

    /// How many keys are queued, those of removed rows included.
    pub fn len(&self) -> usize {
        self.small.len() + self.main.len()
    }

    pub fn memory(&self) -> usize {
        (self.small.capacity() + self.main.capacity()) * size_of::<K>() + size_of_val(&self.ghosts[..])
    }

    /// Starts afresh with the rows that are cached: their keys, queues and weights.
    pub fn rebuild(&mut self, rows: impl Iterator<Item = (K, Queue, usize)>) {
        (self.small, self.main, self.small_weight) = Default::default();
        for (key, queue, weight) in rows {
            self.reweigh(queue, 0, weight);
            self.keys(queue).push_back(key);
        }
    }

    /// The keys in order, with their queues.
    pub fn iter(&self) -> impl Iterator<Item = (K, Queue)> {
        let small = self.small.iter().map(|&key| (key, Queue::Small));
        small.chain(self.main.iter().map(|&key| (key, Queue::Main)))
    }

    fn keys(&mut self, queue: Queue) -> &mut VecDeque<K> {
        match queue {
            Queue::Small => &mut self.small,
            Queue::Main => &mut self.main,
        }
    }

    /// A key's place among the ghosts, and its fingerprint. It is mixed again, since sampling and sharding fix some bits.
    fn ghost_of(&self, key: K) -> Option<(usize, u16)> {
        let mixed = xxhash_rust::xxh3::xxh3_64(&key.into().to_le_bytes());
        Some((((mixed >> 16) as usize).checked_rem(self.ghosts.len())?, mixed as u16 | 1))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[derive(Default)]
    struct Cache(Queues<u32>, HashMap<u32, (Queue, u8)>);

    impl Cache {
        /// Reads through a cache of a hundred rows, and counts the hits.
        fn read(&mut self, keys: impl IntoIterator<Item = u32>) -> usize {
            let Self(queues, rows) = self;
            let is_hit = |&key: &u32| {
                if let Some((_, uses)) = rows.get_mut(&key) {
                    *uses = MAX_USES.min(*uses + 1);
                    return true;
                }
                rows.insert(key, (queues.push(key, 1), 0));
                while rows.len() > 100 {
                    let (key, _) = queues.pop(100).unwrap();
                    let (queue, uses) = rows.get_mut(&key).unwrap();
                    if !queues.keeps(key, 1, queue, uses) {
                        rows.remove(&key);
                    }
                }
                false
            };
            keys.into_iter().filter(is_hit).count()
        }
    }

    #[test]
    fn rows_that_are_read_once_do_not_evict_those_that_were_read_twice() {
        let mut cache = Cache::default();
        cache.read((0..80).chain(0..80).chain(1_000..11_000));
        assert_eq!(cache.read(0..80), 80);
    }

    #[test]
    fn new_rows_that_do_not_fit_the_small_queue_still_replace_old_ones() {
        let mut cache = Cache::default();
        cache.read((0..100).chain(0..100));
        cache.read((0..8).flat_map(|_| 1_000..1_050));
        assert_eq!(cache.read(1_000..1_050), 50);
    }
}
