//! Counts the tombstones that a `SELECT` passes, as Cassandra does.

use terrace_storage::diagnostics::{Count, Profile};
use terrace_storage::{ClusteringRange, Partition, Span};

use super::row_ranges;

/// The tombstones of one page, by partition.
#[derive(Default)]
pub(super) struct TombstoneTally {
    /// Beyond this many, the read ends.
    limit: u64,
    total: u64,
    /// The key and the count of the last partition that had any, and of the earlier one that had the most.
    last: (Vec<u8>, u64),
    worst: (Vec<u8>, u64),
}

impl TombstoneTally {
    pub fn new(limit: Option<u64>) -> Self {
        Self { limit: limit.unwrap_or(u64::MAX), ..Self::default() }
    }

    /// Returns whether the read may go on.
    pub fn add(&mut self, key: &[u8], count: u64) -> bool {
        Profile::count(Count::Tombstones, count as usize);
        if self.last.0 != key {
            if self.last.1 > self.worst.1 {
                std::mem::swap(&mut self.last, &mut self.worst);
            }
            key.clone_into(&mut self.last.0);
            self.last.1 = 0;
        }
        self.last.1 += count;
        self.total += count;
        self.total <= self.limit
    }

    /// The partition that had the most, and how many.
    pub fn worst(&self) -> (&[u8], u64) {
        let (key, count) = if self.last.1 > self.worst.1 { &self.last } else { &self.worst };
        (key, *count)
    }
}

/// The tombstone of a piece's partition, and both ends of each range tombstone that reaches into the `ranges` within `window`.
/// If the read has ended early, `last_row` has the key of its last row, and whether it went backwards.
#[cold]
pub(super) fn of_ranges(
    piece: Partition<'_>,
    ranges: &[ClusteringRange],
    window: Span<'_>,
    last_row: Option<(&[u8], bool)>,
) -> u64 {
    let passed = match last_row {
        Some((key, false)) => window.intersect(Span { end: key, ..Span::ALL }),
        Some((key, true)) => window.intersect(Span { start: key, ..Span::ALL }),
        None => window,
    };
    let is_passed = |span: Span<'_>| !span.is_empty() && !row_ranges::within(ranges, span).is_empty();
    let ranges = piece.range_tombstones().filter(|range| is_passed(range.span.intersect(passed))).count();
    2 * ranges as u64 + u64::from(piece.deletion().is_some() && piece.row_count() == 0)
}
