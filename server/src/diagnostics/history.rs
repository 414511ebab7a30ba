//! The requests and the disk's latencies of the last hour, in slots of ten seconds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::telemetry::RequestTotals;

pub const SLOT_SECONDS: i64 = 10;
pub const SLOTS: i64 = 360;
/// The slots that make up the last minute, with the one that has only begun.
const RECENT_SLOTS: usize = 7;

/// What has happened since the start, or within some time.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Activity {
    pub millis: u64,
    pub requests: RequestTotals,
    pub disk_reads: Timings,
    pub log_syncs: Timings,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Timings {
    pub count: u64,
    pub micros: u64,
}

/// The activity of each slot. A slot's number is the seconds since 1970 divided by [`SLOT_SECONDS`], so nodes agree on it.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct History {
    pub slots: BTreeMap<i64, Activity>,
    #[serde(skip)]
    totals: Activity,
}

impl Activity {
    fn combine(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        let timings =
            |a: Timings, b: Timings| Timings { count: combine(a.count, b.count), micros: combine(a.micros, b.micros) };
        Self {
            millis: combine(self.millis, other.millis),
            requests: self.requests.combine(&other.requests, combine),
            disk_reads: timings(self.disk_reads, other.disk_reads),
            log_syncs: timings(self.log_syncs, other.log_syncs),
        }
    }

    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 * 1e3 / self.millis.max(1) as f64
    }
}

impl Timings {
    /// The mean in seconds, unless there are too few to tell.
    pub fn mean(self) -> Option<f64> {
        (self.count >= 5).then(|| self.micros as f64 / 1e6 / self.count as f64)
    }
}

impl History {
    /// Adds what has happened since the last call to the slot of `now`, in seconds.
    pub fn advance(&mut self, now: i64, totals: Activity) {
        let (slot, new) = (now.div_euclid(SLOT_SECONDS), totals.combine(&self.totals, u64::wrapping_sub));
        let activity = self.slots.entry(slot).or_default();
        (*activity, self.totals) = (activity.combine(&new, u64::saturating_add), totals);
        self.slots.retain(|&kept, _| (slot - SLOTS..=slot).contains(&kept));
    }

    pub fn last_minute(&self) -> Activity {
        let recent = self.slots.values().rev().take(RECENT_SLOTS);
        recent.fold(Activity::default(), |sum, slot| sum.combine(slot, u64::saturating_add))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_is_kept_even_if_the_clock_jumps() {
        let mut history = History::default();
        let after = |seconds: u64| {
            let log_syncs = Timings { count: 3 * seconds, micros: 6_000 * seconds };
            Activity { millis: seconds * 1000, log_syncs, ..Activity::default() }
        };
        (1..=7_200).for_each(|second| history.advance(second, after(second as u64)));
        assert_eq!(history.slots.keys().copied().collect::<Vec<_>>(), (360..=720).collect::<Vec<_>>());
        let minute = history.last_minute();
        assert_eq!((minute.millis, minute.per_second(minute.log_syncs.count)), (61_000, 3.0));
        assert_eq!(minute.log_syncs.mean(), Some(0.002));
        history.advance(100, after(7_201));
        assert_eq!(history.last_minute().millis, 1_000);
    }
}
