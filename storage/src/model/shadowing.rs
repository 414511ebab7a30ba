//! Tells when a cached copy of a partition cannot be merged with newer writes.
//!
//! Compaction purges tombstones and expired values from the SSTables, and a copy that was made earlier keeps them. That
//! changes no answer until a write comes with a timestamp so old that one of them shadows it. Only the SSTables can
//! then say whether the write is deleted. So whoever merges writes into a copy asks [`shadows_by_purgeable`] first.
//!
//! The check reads no clock and no grace period, since both may have been different when the compaction ran.

use super::tombstones::Cover;
use super::{Cell, Life, Partition, PartitionBuf, Row, Span, Timestamp, merge::merge_in_full, merge_shortcut};

/// Whether, within `span`, a tombstone or an expiring value of `copy` wins over a marker or a value of `writes`.
pub(crate) fn shadows_by_purgeable(copy: Partition<'_>, writes: Partition<'_>, span: Span<'_>) -> bool {
    let ranges: Vec<_> = copy.range_tombstones().collect();
    let mut cover = Cover { partition: copy.deletion(), ahead: &ranges };
    !copy.is_empty()
        && writes.rows(span).any(|written| {
            let copied = copy.row(written.clustering());
            let deletion = cover.over(written.clustering()).max(copied.and_then(|row| row.deletion()));
            deletion.is_some_and(|deletion| values(written).any(|timestamp| timestamp <= deletion.timestamp))
                || copied.is_some_and(|copied| shadows_in_row(copied, written))
        })
}

/// The timestamps of a row's marker and of its cells that are not tombstones.
pub(crate) fn values(row: Row<'_>) -> impl Iterator<Item = Timestamp> {
    row.cells().filter(is_value).map(|cell| cell.timestamp).chain(row.marker().map(|marker| marker.timestamp))
}

fn is_value(cell: &Cell<'_>) -> bool {
    !matches!(cell.life, Life::Deleted(_))
}

fn shadows_in_row(copied: Row<'_>, written: Row<'_>) -> bool {
    let markers = copied.marker().zip(written.marker());
    if markers.is_some_and(|(old, new)| old.expiry.is_some() && old.rank() > new.rank()) {
        return true;
    }
    let mut purgeable = copied.cells().filter(|cell| cell.life != Life::Forever).peekable();
    let mut column_tombstone = None;
    written.cells().filter(is_value).any(|new| {
        while let Some(old) = purgeable.next_if(|old| old.place() <= new.place()) {
            if old.place() == new.place() && old.rank() > new.rank() {
                return true;
            } else if old.path.is_empty() && !is_value(&old) {
                column_tombstone = Some(old);
            }
        }
        column_tombstone.is_some_and(|old| old.column == new.column && old.timestamp >= new.timestamp)
    })
}

impl PartitionBuf {
    /// Like [`PartitionBuf::merged`], where the last input is a cached copy and the others are newer writes.
    /// `None` if the copy [`shadows_by_purgeable`] any of them.
    #[inline]
    pub(crate) fn merged_with_copy(inputs: &[Partition<'_>], span: Span<'_>) -> Option<Self> {
        let mut out = Self::buffer_for(inputs);
        // Rows that take the shortcut have nothing purgeable.
        if !merge_shortcut::merge(inputs, span, &mut out) {
            let (&copy, writes) = inputs.split_last()?;
            writes.iter().all(|&writes| !shadows_by_purgeable(copy, writes, span)).then_some(())?;
            merge_in_full(inputs, span, None, &mut out);
        }
        Some(Self(out))
    }
}
