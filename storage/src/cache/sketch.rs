//! Counts recent misses by key, in four bits a counter, for read thresholds above one.
//!
//! This is a count-min sketch, so it may overcount, which admits a row early. Counts are halved each time that it has
//! seen about as many misses as the SSD tier has room for rows of 1 KiB.

use crate::cache_options::Admission;

const PROBES: u64 = 3;
const COUNTERS_PER_KEY: usize = 8;

pub(super) struct Sketch {
    /// Two counters a byte. Empty until it is first used.
    counters: Vec<u8>,
    keys: usize,
    added: usize,
}

impl Sketch {
    pub fn new(ssd_size: u64) -> Self {
        Self { counters: Vec::new(), keys: (ssd_size >> 10).clamp(1 << 10, 1 << 24) as usize, added: 0 }
    }

    /// Counts a miss, and returns the key's count.
    pub fn add(&mut self, hash: u64) -> u8 {
        let len = self.keys * COUNTERS_PER_KEY;
        self.counters.resize(len / 2, 0);
        self.added += 1;
        if self.added > self.keys {
            self.counters.iter_mut().for_each(|pair| *pair = *pair >> 1 & 0x77);
            self.added = 0;
        }
        let places = (0..PROBES).map(|probe| hash.rotate_left(21 * probe as u32) as usize % len);
        let places = places.map(|counter| (counter / 2, 4 * (counter % 2)));
        let least = places.clone().map(|(byte, shift)| self.counters[byte] >> shift & 15).min().unwrap_or(0);
        let count = Admission::MAX_THRESHOLD.min(least + 1);
        for (byte, shift) in places {
            let pair = &mut self.counters[byte];
            *pair = *pair & !(15 << shift) | count.max(*pair >> shift & 15) << shift;
        }
        count
    }

    pub fn memory(&self) -> usize {
        self.counters.len()
    }
}
