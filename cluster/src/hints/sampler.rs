//! Samples a busy replica's hits in RAM, which cost so little that a hint for each would add a tenth.
//!
//! Such a row was hinted when it came into RAM. Further hints only keep it warm, or warm a replica that missed the
//! first, and the hottest rows come up often enough for that.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::metrics::METRICS;

#[derive(Default)]
pub struct HitSampler(AtomicU32);

impl HitSampler {
    /// In each period, the first `BURST` hits are sampled, and then one in `INTERVAL`.
    const BURST: u32 = 32;
    const INTERVAL: u32 = 17;

    /// Counts a hit, and returns whether it is sampled. Two threads at once may count as one.
    #[inline]
    pub fn sample(&self) -> bool {
        let hits = self.0.load(Relaxed);
        self.0.store(hits.wrapping_add(1), Relaxed);
        hits < Self::BURST || (hits - Self::BURST) % Self::INTERVAL == Self::INTERVAL - 1
    }

    /// Begins a period.
    pub fn reset(&self) {
        let beyond = self.0.swap(0, Relaxed).saturating_sub(Self::BURST);
        METRICS.hints_dropped.increment((beyond - beyond / Self::INTERVAL).into());
    }
}
