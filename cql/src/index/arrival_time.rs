//! The second cell of an index entry, which keeps it live when its write's timestamp cannot.
//!
//! An entry's first cell has the timestamp of the cell that it stands for. The table and the index purge their
//! tombstones at different times, so a write with an old timestamp can be live in the table and shadowed in the index.
//! The *arrival cell* has the server's time instead, and so wins over all that the index had before the write came:
//!
//! ```text
//! path = life:u32      how many seconds after its timestamp it expires, or 0 for never
//! ```
//!
//! That is the value's remaining life, rounded up to one of a few lengths. Cells of different lengths have different
//! paths, so a short life never replaces a long one, and rewriting a value does not make its entry grow.
//!
//! An entry is live while either cell is. The first needs no clock, and the second no grace period.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use terrace_storage::{Cell, ColumnId, Expiry, RowBuilder, Seconds, Timestamp};

/// The arrival cell's column in an index's table.
pub(super) const ARRIVAL: ColumnId = ColumnId(1);
/// A write is taken to be applied within this time of its arrival, by the clock of any node.
pub(super) const MAX_DELAY: Seconds = 60;

/// Gives each write a greater time than the last, even if the clock stands still or steps back.
#[derive(Default)]
pub(super) struct ArrivalClock(AtomicI64);

impl ArrivalClock {
    pub fn next(&self, now: Timestamp) -> Timestamp {
        let next = |last: Timestamp| now.max(last.saturating_add(1));
        next(self.0.update(Relaxed, Relaxed, next))
    }
}

pub(crate) fn seconds(timestamp: Timestamp) -> Seconds {
    timestamp.div_euclid(1_000_000)
}

/// Adds the arrival cell for a value that expires at `expiry`, unless it has expired.
pub(super) fn add_cell(entry: &mut RowBuilder<'_>, arrival: Timestamp, expiry: Option<Expiry>) {
    let now = seconds(arrival);
    let life = match expiry {
        Some(expiry) if expiry.at <= now => return,
        Some(expiry) => round_up(expiry.at.abs_diff(now)),
        None => 0,
    };
    entry.cell(Cell::new(ARRIVAL, &[], arrival, Expiry::after(life, now)).at(&life.to_be_bytes()));
}

/// Rounds up to three significant bits, which adds less than a quarter. Zero if that is too long for a time to live.
fn round_up(life: u64) -> u32 {
    life.checked_next_multiple_of(1 << life.ilog2().saturating_sub(2)).and_then(|it| it.try_into().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_life_is_rounded_up_by_less_than_a_quarter() {
        assert_eq!([1, 7, 9, 60, 86_400, u64::MAX].map(round_up), [1, 7, 10, 64, 98_304, 0]);
    }
}
