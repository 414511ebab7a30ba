//! Cutting a wide partition into pieces, and joining them again.
//!
//! A piece is the partition cut to a clustering range. It stands alone: it repeats the partition's deletion and holds
//! its share of each range tombstone. So pieces merge like whole partitions, and can be read in either direction.

use super::{Partition, PartitionBuf, PartitionWriter, RangeTombstone, Span, merge, tombstones};

/// What a range tombstone takes beyond its bounds.
const TOMBSTONE_OVERHEAD: usize = 16;

/// Joins pieces of one partition, which are disjoint and in rising order.
pub(crate) fn join<'a>(pieces: impl Iterator<Item = Partition<'a>> + Clone) -> PartitionBuf {
    let deletion = pieces.clone().filter_map(|piece| piece.deletion()).max();
    let ranges = tombstones::flatten(pieces.clone().flat_map(|piece| piece.range_tombstones()), Span::ALL, deletion);
    let mut out = Vec::with_capacity(pieces.clone().map(|piece| piece.encoded().len() + 8).sum());
    let mut writer = PartitionWriter::new(&mut out, deletion, &ranges);
    pieces.flat_map(|piece| piece.rows(Span::ALL)).for_each(|row| writer.copy_row(&row));
    writer.finish();
    PartitionBuf(out)
}

/// Cuts what covers `span` into pieces of about `size` bytes, or one row if that is larger. Their spans tile `span`.
pub(crate) fn cut<'a>(
    partition: Partition<'a>,
    span: Span<'a>,
    size: usize,
) -> impl Iterator<Item = (Span<'a>, PartitionBuf)> {
    let weigh = |range: RangeTombstone<'a>| {
        (range.span.start, range.span.start.len() + range.span.end.len() + TOMBSTONE_OVERHEAD)
    };
    let mut items: Vec<_> = partition.rows(Span::ALL).map(|row| (row.clustering(), row.encoded.len())).collect();
    items.extend(partition.range_tombstones().map(weigh));
    items.sort_by_key(|&(start, _)| start);

    let (mut spans, mut start, mut filled) = (Vec::new(), span.start, 0);
    for (item_start, weight) in items {
        if filled >= size && item_start > start {
            spans.push(Span { start, end: item_start });
            (start, filled) = (item_start, 0);
        }
        filled += weight;
    }
    spans.push(Span { start, end: span.end });
    spans.into_iter().map(move |span| (span, PartitionBuf::merged(&[partition], span)))
}

/// The first part of `span`, or the last if `reversed`, in which a partition has about `size` bytes of rows, or one
/// row.
pub(crate) fn leading_span<'a>(partition: Partition<'a>, span: Span<'a>, reversed: bool, size: usize) -> Span<'a> {
    let (mut rows, mut filled, mut last) = (partition.rows(span), 0, span.end);
    while let Some(row) = if reversed { rows.next_back() } else { rows.next() } {
        if filled >= size {
            return if reversed { Span { start: last, ..span } } else { Span { end: row.clustering(), ..span } };
        }
        (filled, last) = (filled + row.encoded.len(), row.clustering());
    }
    span
}

/// The first part of `span`, or the last if `reversed`, in which a partition has this many `rows`, if it has more.
#[inline]
pub(crate) fn leading_rows<'a>(
    partition: Partition<'a>,
    span: Span<'a>,
    reversed: bool,
    rows: usize,
) -> Option<Span<'a>> {
    let mut within = (partition.row_count() > rows).then(|| partition.rows(span)).filter(|it| it.len() > rows)?;
    Some(match reversed {
        true => Span { start: within.nth_back(rows.checked_sub(1)?)?.clustering(), ..span },
        false => Span { end: within.nth(rows)?.clustering(), ..span },
    })
}

impl PartitionBuf {
    /// An empty buffer to merge `inputs` into.
    #[inline]
    pub(super) fn buffer_for(inputs: &[Partition<'_>]) -> Vec<u8> {
        let most: usize = inputs.iter().map(|input| input.encoded().len()).sum();
        Vec::with_capacity(most.min(32 << 10) + 64)
    }

    /// What `inputs` make together, cut to `span`.
    pub fn merged(inputs: &[Partition<'_>], span: Span<'_>) -> Self {
        match inputs {
            [only] if span.is_all() => (*only).into(),
            _ => {
                let mut out = Self::buffer_for(inputs);
                merge(inputs, span, None, &mut out);
                Self(out)
            }
        }
    }
}
