//! Searches among the ranges of rows that a query reads. They are in order, and neither empty nor overlapping.

use terrace_storage::{ClusteringRange, Partition, Span};

/// The ranges that reach into `window`.
#[inline]
pub(super) fn within<'r>(ranges: &'r [ClusteringRange], window: Span<'_>) -> &'r [ClusteringRange] {
    if window.is_all() {
        return ranges;
    }
    let rest = &ranges[ranges.partition_point(|range| &range.end[..] <= window.start)..];
    &rest[..rest.partition_point(|range| &range.start[..] < window.end)]
}

/// The smallest span that covers the ranges within `window`, if there are any.
#[inline]
pub(super) fn covering<'r>(ranges: &'r [ClusteringRange], window: Span<'r>) -> Option<Span<'r>> {
    let ranges = within(ranges, window);
    let covering = Span { start: &ranges.first()?.start, end: &ranges.last()?.end };
    if window.is_all() { Some(covering) } else { Some(covering.intersect(window)).filter(|span| !span.is_empty()) }
}

/// Takes the next range that may hold a row of `piece`. Those before the piece's next row are skipped by a search, so a
/// piece costs no more steps than it has rows.
#[inline]
pub(super) fn take_next<'r>(
    ranges: &mut &'r [ClusteringRange],
    piece: Partition<'_>,
    reversed: bool,
) -> Option<&'r ClusteringRange> {
    if let [first, .., last] = *ranges {
        let mut rows = piece.rows(Span { start: &first.start, end: &last.end });
        let row = if reversed { rows.next_back() } else { rows.next() }?;
        *ranges = match reversed {
            true => &ranges[..ranges.partition_point(|range| &range.start[..] <= row.clustering())],
            false => &ranges[ranges.partition_point(|range| &range.end[..] <= row.clustering())..],
        };
    }
    if reversed { ranges.split_off_last() } else { ranges.split_off_first() }
}
