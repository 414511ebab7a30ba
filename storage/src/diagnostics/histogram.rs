//! A histogram that favours recent values. Recording takes no lock.
//!
//! Each power of two is cut into four buckets, so a percentile is up to a quarter too high. The owner calls
//! [`Histogram::decay`] once a minute, which halves the weight of all that has been recorded.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const BUCKETS: usize = bucket_of(u32::MAX as u64) + 1;
/// The weight of a new value. A single one is forgotten after nine halvings.
const UNIT: u64 = 256;
/// Beyond this many recent values, one in [`SAMPLE`] is measured.
const EXACT_COUNT: u64 = 1024;
const SAMPLE: u64 = 128;

/// The values of one measure. It takes 1 KiB from the first value on.
#[derive(Debug, Default)]
pub struct Histogram {
    buckets: OnceLock<Box<[AtomicU64; BUCKETS]>>,
    count: AtomicU64,
    sum: AtomicU64,
    /// The count at the last decay but one, and at the last.
    counts_at_decays: [AtomicU64; 2],
}

/// A [`Histogram`] at one moment, or the sum of several.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Distribution {
    /// How many values there have been.
    pub count: u64,
    /// Their sum, which wraps around.
    pub sum: u64,
    /// How many of them came after the last decay but one.
    pub recent: u64,
    /// The weight of each bucket, up to the last that has any.
    weights: Vec<u64>,
}

const fn bucket_of(value: u64) -> usize {
    if value < 8 {
        return value as usize;
    }
    let shift = value.ilog2() - 2;
    (4 * shift as u64 + (value >> shift)) as usize
}

/// The greatest value of a bucket.
fn bound_of(bucket: usize) -> u64 {
    match bucket.min(BUCKETS) as u64 {
        small @ ..8 => small,
        bucket => ((5 + bucket % 4) << (bucket / 4 - 1)) - 1,
    }
}

impl Histogram {
    /// Records a value that has occurred so many times.
    #[inline]
    pub fn record(&self, value: u64, times: u64) {
        let buckets = self.buckets.get_or_init(|| Box::new([const { AtomicU64::new(0) }; BUCKETS]));
        buckets[bucket_of(value.min(u32::MAX.into()))].fetch_add(times * UNIT, Relaxed);
        self.count.fetch_add(times, Relaxed);
        self.sum.fetch_add(value.wrapping_mul(times), Relaxed);
    }

    /// Records a time, in microseconds, rounded up.
    #[inline]
    pub fn record_time(&self, time: Duration, times: u64) {
        self.record((time.as_nanos() as u64).div_ceil(1000), times);
    }

    /// For events that are too quick to measure each time: whether to measure this one, and how many it then stands for.
    /// All are measured while they are few.
    #[inline]
    pub fn sample(&self) -> Option<u64> {
        thread_local!(static RANDOM: Cell<u64> = const { Cell::new(1) });
        if self.recent() < EXACT_COUNT {
            return Some(1);
        }
        // Knuth's generator, whose high bits are good.
        RANDOM.set(RANDOM.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        (RANDOM.get() <= u64::MAX / SAMPLE).then_some(SAMPLE)
    }

    #[inline]
    fn recent(&self) -> u64 {
        self.count.load(Relaxed).saturating_sub(self.counts_at_decays[0].load(Relaxed))
    }

    /// Halves the weight of the values so far.
    pub fn decay(&self) {
        for bucket in self.buckets.get().into_iter().flat_map(|buckets| buckets.iter()) {
            bucket.update(Relaxed, Relaxed, |weight| weight / 2);
        }
        let [older, newer] = &self.counts_at_decays;
        older.store(newer.swap(self.count.load(Relaxed), Relaxed), Relaxed);
    }

    /// The values so far.
    pub fn distribution(&self) -> Distribution {
        let buckets = self.buckets.get().into_iter().flat_map(|buckets| buckets.iter());
        let mut weights: Vec<_> = buckets.map(|weight| weight.load(Relaxed)).collect();
        while weights.pop_if(|weight| *weight == 0).is_some() {}
        Distribution { count: self.count.load(Relaxed), sum: self.sum.load(Relaxed), recent: self.recent(), weights }
    }
}

impl Distribution {
    /// The value that this share of the weight does not exceed. It is 0 if there is none.
    pub fn percentile(&self, share: f64) -> u64 {
        let (wanted, mut passed) = (share * self.weights.iter().map(|&weight| weight as f64).sum::<f64>(), 0.0);
        let is_reached = |&weight: &u64| {
            passed += weight as f64;
            weight > 0 && passed >= wanted
        };
        self.weights.iter().position(is_reached).map_or(0, bound_of)
    }

    /// The sum of both.
    #[must_use]
    pub fn plus(mut self, other: &Self) -> Self {
        self.weights.resize(self.weights.len().max(other.weights.len()), 0);
        self.weights.iter_mut().zip(&other.weights).for_each(|(own, other)| *own = own.saturating_add(*other));
        let (count, recent) = (self.count.saturating_add(other.count), self.recent.saturating_add(other.recent));
        Self { count, sum: self.sum.wrapping_add(other.sum), recent, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_bounds_its_values_within_a_quarter() {
        for value in (0..5000).chain((12..32).flat_map(|bits| [(1 << bits) - 1, 1 << bits])) {
            let bound = bound_of(bucket_of(value));
            assert!((value..=value + value / 4).contains(&bound), "{value}: {bound}");
        }
    }

    #[test]
    fn old_values_give_way_to_new_ones() {
        let histogram = Histogram::default();
        histogram.record(3, 98);
        histogram.record(u64::MAX, 2);
        let percentiles = |shares: [f64; 3]| shares.map(|share| histogram.distribution().percentile(share));
        assert_eq!(percentiles([0.0, 0.98, 0.99]), [3, 3, u32::MAX.into()]);
        (0..4).for_each(|_| histogram.decay());
        histogram.record(7, 50);
        assert_eq!(percentiles([0.1, 0.2, 0.99]), [3, 7, 7]);
        assert_eq!((histogram.distribution().count, histogram.distribution().recent), (150, 50));
    }

    #[test]
    fn samples_stand_for_all_events_and_miss_no_table_in_a_cycle() {
        let histograms = [Histogram::default(), Histogram::default()];
        for histogram in histograms.iter().cycle().take(2_000_000) {
            histogram.sample().inspect(|&times| histogram.record(1, times));
        }
        assert!(histograms.iter().all(|it| it.distribution().count.abs_diff(1_000_000) < 50_000));
    }
}
