//! Keeps rows that are read only once from pushing others out of a full SSD tier.
//!
//! It remembers recent misses in two Bloom filters, and starts a new one after as many misses as a third of the tier's
//! entries. While it is *strict*, a row is admitted only if it is remembered. It is strict while the tier is full and
//! serves enough hits to be worth protecting. So a tier whose rows are no longer read fills anew at full speed.

/// A filter takes as many misses as the tier has entries, divided by this.
const ENTRIES_PER_MISS: usize = 3;
const MIN_WINDOW: usize = 16;
/// With fewer hits on the SSD than one for so many misses, every row is admitted.
const MISSES_PER_HIT: u64 = 8;
const KEYS_PER_WORD: usize = 8;

/// The tier, or the share of it that one doorkeeper stands before.
pub(super) struct TierUse {
    pub entries: usize,
    /// Since the start.
    pub hits: u64,
    pub is_full: bool,
}

#[derive(Default)]
pub(super) struct Doorkeeper {
    /// The newer first. They are empty until the tier is full.
    filters: [Vec<u64>; 2],
    /// How many misses the newer has taken, and how many it is for.
    misses: usize,
    window: usize,
    /// The tier's hits when it was started.
    hits: u64,
    is_strict: bool,
    /// The bytes of the rows that were turned away, since they were last taken.
    turned_away: usize,
}

impl Doorkeeper {
    /// Records a miss, and says whether its row may go to the SSD.
    pub fn admits(&mut self, hash: u64, len: usize, tier: impl FnOnce() -> TierUse) -> bool {
        if self.misses >= self.window {
            self.start_filter(&tier());
        }
        let has = |filter: &Vec<u64>| place(filter, hash).is_some_and(|(word, bits)| filter[word] & bits == bits);
        let is_admitted = !self.is_strict || self.filters.iter().any(has);
        self.misses += 1;
        self.turned_away += if is_admitted { 0 } else { len };
        self.remember(hash);
        is_admitted
    }

    /// Has a row admitted at its next miss, if that comes soon. This is for rows that are evicted though they had hits.
    pub fn remember(&mut self, hash: u64) {
        if let Some((word, bits)) = place(&self.filters[0], hash) {
            self.filters[0][word] |= bits;
        }
    }

    pub fn take_turned_away(&mut self) -> usize {
        std::mem::take(&mut self.turned_away)
    }

    pub fn memory(&self) -> usize {
        self.filters.iter().map(|filter| size_of_val(&filter[..])).sum()
    }

    fn start_filter(&mut self, tier: &TierUse) {
        let is_useful = tier.hits.saturating_sub(self.hits) * MISSES_PER_HIT > self.misses as u64;
        self.is_strict = tier.is_full && is_useful && !self.filters[0].is_empty();
        (self.misses, self.window, self.hits) = (0, MIN_WINDOW.max(tier.entries / ENTRIES_PER_MISS), tier.hits);
        self.filters.swap(0, 1);
        self.filters[0] = vec![0; if tier.is_full { self.window / KEYS_PER_WORD } else { 0 }];
    }
}

/// A key's word of a filter, and three bits in that. The hash is mixed again, since sampling and sharding fix some bits.
fn place(filter: &[u64], hash: u64) -> Option<(usize, u64)> {
    let mixed = xxhash_rust::xxh3::xxh3_64(&hash.to_le_bytes());
    let bits = [0, 6, 12].iter().fold(0, |bits, shift| bits | 1 << (mixed >> shift & 63));
    Some((((mixed >> 18) as usize).checked_rem(filter.len())?, bits))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of some keys that is admitted, while the tier has so many hits for every hundred misses.
    fn admitted(
        doorkeeper: &mut Doorkeeper,
        keys: std::ops::Range<u64>,
        hits: &mut u64,
        rate: u64,
        is_full: bool,
    ) -> f64 {
        let admits = |&key: &u64| {
            *hits += rate;
            doorkeeper.admits(key, 1, || TierUse { entries: 3_000, hits: *hits / 100, is_full })
        };
        keys.clone().filter(admits).count() as f64 / keys.count() as f64
    }

    #[test]
    fn only_a_full_tier_that_serves_hits_turns_away_a_first_miss() {
        for (rate, is_full, is_strict) in [(50, true, true), (50, false, false), (10, true, false)] {
            let (doorkeeper, hits) = (&mut Doorkeeper::default(), &mut 0);
            admitted(doorkeeper, 0..3_000, hits, rate, is_full);
            let share = admitted(doorkeeper, 3_000..9_000, hits, rate, is_full);
            assert!(if is_strict { share < 0.08 } else { share == 1.0 }, "{share}");
            assert_eq!(admitted(doorkeeper, 8_500..9_000, hits, rate, is_full), 1.0);
            assert_eq!(doorkeeper.memory(), if is_full { 2_000 } else { 0 });
        }
    }

    #[test]
    fn a_tier_that_has_gone_cold_is_filled_anew() {
        let (doorkeeper, hits) = (&mut Doorkeeper::default(), &mut 0);
        admitted(doorkeeper, 0..3_000, hits, 50, true);
        admitted(doorkeeper, 3_000..4_000, hits, 0, true);
        assert_eq!(admitted(doorkeeper, 4_000..9_000, hits, 0, true), 1.0);
    }
}
