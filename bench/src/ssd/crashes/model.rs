//! What a read may return, given which writes were acknowledged before it was sent.
//!
//! Writes carry the times at which they were sent as their timestamps, so the later one wins however they race. A write
//! that was never acknowledged stays in doubt: it may show or not, until a later one is acknowledged.

use std::time::{SystemTime, UNIX_EPOCH};

/// Microseconds since the epoch.
pub type Time = u64;

const SECOND: Time = 1_000_000;

/// The wall clock, made to give no time twice.
#[derive(Default)]
pub struct Clock(Time);

impl Clock {
    pub fn tick(&mut self) -> Time {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        self.0 = (self.0 + 1).max(now.as_micros() as Time);
        self.0
    }
}

/// What a write does to a cell.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// Sets the cell to a value that identifies the write. A `ttl` of zero means no expiry.
    Set { ttl: u32 },
    /// Deletes the cell, or truncates its table.
    Remove,
}

#[derive(Clone, Debug)]
struct Write {
    sent: Time,
    acknowledged: Option<Time>,
    change: Change,
}

/// The writes to one cell, oldest first.
#[derive(Clone, Debug)]
pub struct History(Vec<Write>);

impl Default for History {
    fn default() -> Self {
        Self(vec![Write { sent: 0, acknowledged: Some(0), change: Change::Remove }])
    }
}

impl History {
    pub fn send(&mut self, sent: Time, change: Change) {
        self.0.push(Write { sent, acknowledged: None, change });
    }

    /// Marks the write that was sent at `sent` as acknowledged, if it was to this cell.
    pub fn acknowledge(&mut self, sent: Time, now: Time) {
        if let Some(write) = self.0.iter_mut().rfind(|write| write.sent == sent) {
            write.acknowledged = Some(now);
        }
    }

    /// Drops the writes that no later read may see. No read may be in flight.
    pub fn prune(&mut self) {
        self.0.drain(..self.last_acknowledged(Time::MAX));
    }

    /// Whether a read that ran from `asked` to `answered` may return `found`: the write sent at that time, or null.
    pub fn allows(&self, found: Option<Time>, asked: Time, answered: Time) -> bool {
        self.0[self.last_acknowledged(asked)..].iter().any(|write| match (write.change, found) {
            (Change::Remove, found) => found.is_none(),
            (Change::Set { ttl: 0 }, found) => found == Some(write.sent),
            // The server counts from the start of the second in which it takes the write.
            (Change::Set { ttl }, None) => answered + SECOND >= write.sent + Time::from(ttl) * SECOND,
            (Change::Set { ttl }, Some(found)) => {
                found == write.sent && write.acknowledged.is_none_or(|at| asked < at + Time::from(ttl) * SECOND)
            }
        })
    }

    fn last_acknowledged(&self, before: Time) -> usize {
        self.0.iter().rposition(|write| write.acknowledged.is_some_and(|at| at < before)).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: Change = Change::Set { ttl: 0 };

    #[test]
    fn an_acknowledged_write_hides_older_ones_from_later_reads() {
        let mut cell = History::default();
        cell.send(10, SET);
        cell.send(20, SET);
        cell.acknowledge(20, 30);
        cell.acknowledge(10, 31);
        assert_eq!([None, Some(10), Some(20)].map(|found| cell.allows(found, 25, 50)), [true; 3]);
        assert_eq!([None, Some(10), Some(20)].map(|found| cell.allows(found, 40, 50)), [false, false, true]);
        assert!(!cell.allows(Some(15), 25, 50));
    }

    #[test]
    fn a_write_in_doubt_may_show_or_not() {
        let mut cell = History::default();
        cell.send(10, SET);
        cell.acknowledge(10, 11);
        cell.send(20, Change::Remove);
        cell.prune();
        assert!(cell.allows(None, 30, 31) && cell.allows(Some(10), 30, 31));
        cell.acknowledge(20, 32);
        assert!(!cell.allows(Some(10), 33, 34));
    }

    #[test]
    fn a_value_expires_neither_early_nor_late() {
        let mut cell = History::default();
        cell.send(10 * SECOND, Change::Set { ttl: 3 });
        cell.acknowledge(10 * SECOND, 10 * SECOND + 1);
        let at = |time| [None, Some(10 * SECOND)].map(|found| cell.allows(found, time, time));
        assert_eq!([11, 12, 14].map(|seconds| at(seconds * SECOND)), [[false, true], [true, true], [true, false]]);
    }
}
