//! Slows writes in proportion to the backlog, so that they settle at the rate that flushes and compactions sustain.
//!
//! Each cause is a *pressure* from 0 to 1. At a pressure of `p`, writes are admitted at `BASE_RATE * (1 - p) / p` bytes
//! a second. Memory, the log and the disk press on all writes; a table's excess runs only on its own.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::model::{TableId, Timestamp};

/// The rate at a pressure of one half, in bytes a microsecond.
const BASE_RATE: f64 = 32.0;
/// The pressure counts as no more than this, which still admits 32 KB a second.
const MAX_PRESSURE: f64 = 0.999;
/// No write is delayed longer than this many microseconds, so that it can still be answered by its deadline.
const MAX_DELAY: f64 = 500_000.0;
/// Shorter delays add up until they are worth a timer.
const MIN_DELAY: f64 = 1_000.0;
/// What a write costs beyond its bytes.
const WRITE_OVERHEAD: usize = 64;

#[derive(Default)]
pub(crate) struct Throttle {
    has_backlog: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    all: Limiter,
    /// For each table that has a backlog: that of each of its trees, and its limiter.
    tables: BTreeMap<TableId, (BTreeMap<TableId, f64>, Limiter)>,
}

/// A token bucket that saves nothing up.
#[derive(Default)]
struct Limiter {
    at: Timestamp,
    /// For how many microseconds after `at` it is paying for earlier writes.
    debt: f64,
}

impl Throttle {
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.has_backlog.load(Relaxed)
    }

    /// Sets the pressure of a tree's excess runs. Returns the greatest of any tree.
    pub fn set_backlog(&self, tree: TableId, pressure: f64) -> f64 {
        let (mut state, table) = (self.state.lock(), tree.without_namespace());
        if pressure > 0.0 {
            state.tables.entry(table).or_default().0.insert(tree, pressure);
        } else if state
            .tables
            .get_mut(&table)
            .is_some_and(|(trees, _)| trees.remove(&tree).is_some() && trees.is_empty())
        {
            state.tables.remove(&table);
        }
        self.has_backlog.store(!state.tables.is_empty(), Relaxed);
        state.greatest_backlog()
    }

    pub fn greatest_backlog(&self) -> f64 {
        self.state.lock().greatest_backlog()
    }

    /// For how many microseconds a write of this size must wait, under a `pressure` on all writes.
    pub fn delay(
        &self,
        tables: impl Iterator<Item = TableId>,
        size: usize,
        pressure: f64,
        now: Timestamp,
    ) -> Timestamp {
        let (state, size) = (&mut *self.state.lock(), size + WRITE_OVERHEAD);
        let mut delay = state.all.admit(size, pressure, now);
        let mut slowed: Vec<_> =
            tables.map(TableId::without_namespace).filter(|it| state.tables.contains_key(it)).collect();
        slowed.sort_unstable();
        slowed.dedup();
        for table in slowed {
            let Some((trees, limiter)) = state.tables.get_mut(&table) else { continue };
            delay = delay.max(limiter.admit(size, trees.values().copied().fold(0.0, f64::max), now));
        }
        if delay < MIN_DELAY { 0 } else { delay as Timestamp }
    }
}

impl State {
    fn greatest_backlog(&self) -> f64 {
        self.tables.values().flat_map(|(trees, _)| trees.values()).copied().fold(0.0, f64::max)
    }
}

impl Limiter {
    /// Returns the write's delay.
    fn admit(&mut self, size: usize, pressure: f64, now: Timestamp) -> f64 {
        let (pressure, elapsed) = (pressure.clamp(0.0, MAX_PRESSURE), now.saturating_sub(self.at).max(0));
        let cost = size as f64 * pressure / (1.0 - pressure) / BASE_RATE;
        let earlier = if pressure > 0.0 { (self.debt - elapsed as f64).max(0.0) } else { 0.0 };
        *self = Self { at: now, debt: (earlier + cost).min(MAX_DELAY) };
        self.debt
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The MB that one writer gets through in a simulated second, if a write itself takes 10 µs.
    fn rate(throttle: &Throttle, table: TableId, pressure: f64) -> f64 {
        let (mut now, mut bytes) = (0, 0);
        while now < 1_000_000 {
            now += 10 + throttle.delay([table].into_iter(), 10_000 - WRITE_OVERHEAD, pressure, now);
            bytes += 10_000;
        }
        f64::from(bytes) / 1e6
    }

    #[test]
    fn the_rate_falls_smoothly_with_the_pressure_and_never_to_nothing() {
        for (pressure, expected) in [(0.0, 1000.0), (0.1, 288.0), (0.5, 32.0), (0.9, 3.56), (0.99, 0.32), (1.0, 0.04)] {
            let rate = rate(&Throttle::default(), TableId(1), pressure);
            assert!((rate / expected - 1.0).abs() < 0.05, "{pressure}: {rate}");
        }
    }

    #[test]
    fn a_backlog_slows_its_own_table_alone_in_every_namespace() {
        let (throttle, tree) = (Throttle::default(), TableId(1).within(crate::Namespace(5)));
        assert_eq!(throttle.set_backlog(tree, 0.5), 0.5);
        assert_eq!([1, 2].map(|table| rate(&throttle, TableId(table), 0.0).round()), [32.0, 1000.0]);
        assert!(throttle.set_backlog(tree, 0.0) == 0.0 && !throttle.has_backlog());
    }
}
