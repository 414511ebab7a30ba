//! A limit on the bytes written to the device in a day.
//!
//! The limit is a token bucket that holds an hour's share and starts full. The rest of the day's share drips in, so no
//! 24 hours of one run see more than the budget. The journal is never held back, but it is charged.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::model::Seconds;

const DAY: Seconds = 86_400;

pub(super) struct Budget {
    per_day: Option<i64>,
    /// The allowance, in bytes times the seconds of a day, so that small budgets do not round to nothing.
    left: Mutex<i128>,
    refilled: AtomicI64,
}

impl Budget {
    pub fn new(per_day: Option<u64>, now: Seconds) -> Self {
        let per_day = per_day.map(|bytes| bytes.try_into().unwrap_or(i64::MAX));
        Self { per_day, left: per_day.map_or(0, full).into(), refilled: now.into() }
    }

    pub fn left(&self) -> Option<u64> {
        self.per_day.map(|_| (*self.left.lock() / i128::from(DAY)).max(0) as u64)
    }

    pub fn allows(&self, bytes: usize) -> bool {
        self.left().is_none_or(|left| left >= bytes as u64)
    }

    pub fn spend(&self, bytes: usize) {
        if self.per_day.is_some() {
            *self.left.lock() -= bytes as i128 * i128::from(DAY);
        }
    }

    pub fn refill(&self, now: Seconds) {
        let elapsed = (now - self.refilled.swap(now, Relaxed)).clamp(0, DAY);
        if let Some(per_day) = self.per_day {
            let mut left = self.left.lock();
            *left = full(per_day).min(*left + i128::from(elapsed) * i128::from(per_day - per_day / 24));
        }
    }
}

fn full(per_day: i64) -> i128 {
    i128::from(per_day / 24) * i128::from(DAY)
}
