//! Merges a row that some source has in fragments, without holding all of it.
//!
//! Each round takes from every source the cells up to the first place at which a fragment ends.

use std::collections::VecDeque;

use crate::cursor::{Cursor, MergingCursor};
use crate::error::Result;
use crate::model::{Partition, PartitionBuf, Span, column_tombstone, fragments, last_place, split_after};

struct Source<'s, 'a> {
    cursor: Option<&'s mut (dyn Cursor + 'a)>,
    /// Whether the cursor has fragments beyond those in the queue.
    has_more: bool,
    /// It is never empty: a source that has no cells left still has its marker and tombstones.
    queue: VecDeque<PartitionBuf>,
}

impl Source<'_, '_> {
    fn fill(&mut self, span: Span<'_>, size: usize) {
        if let Some(cursor) = &mut self.cursor {
            self.queue.extend(fragments(PartitionBuf::merged(&[cursor.piece().0], span).view(), size));
            self.has_more = cursor.has_next_fragment();
            if !self.has_more {
                cursor.release();
            }
        }
    }

    fn is_on_last(&self) -> bool {
        self.queue.len() == 1 && !self.has_more
    }
}

/// Calls `merge_round` with pieces whose merge is the next fragment of the row, which is all that `span` covers.
pub(super) fn merge_row(
    merger: &mut MergingCursor<'_>,
    span: Span<'_>,
    size: usize,
    mut merge_round: impl FnMut(&[Partition<'_>]) -> Result<()>,
) -> Result<()> {
    let (cursors, folded) = merger.sources();
    let new = |cursor| Source { cursor, has_more: false, queue: VecDeque::new() };
    let mut sources: Vec<_> = cursors.into_iter().map(Some).map(new).collect();
    sources.iter_mut().for_each(|source| source.fill(span, size));
    let folded = folded.map(|folded| fragments(PartitionBuf::merged(&[folded], span).view(), size).collect());
    sources.extend(folded.map(|queue| Source { queue, ..new(None) }));

    // The tombstones of the column in which the last round ended. They shadow its elements in the next.
    let mut pieces = Vec::<PartitionBuf>::new();
    loop {
        let ends =
            sources.iter().filter(|source| !source.is_on_last()).map(|source| last_place(source.queue[0].view()));
        let Some(limit) = ends.min() else {
            pieces.extend(sources.iter_mut().filter_map(|source| source.queue.pop_front()));
            return merge_round(&pieces.iter().map(PartitionBuf::view).collect::<Vec<_>>());
        };
        for source in &mut sources {
            if !source.is_on_last() && last_place(source.queue[0].view()) <= limit {
                pieces.extend(source.queue.pop_front());
                if let Some(cursor) = source.cursor.as_mut().filter(|_| source.queue.is_empty()) {
                    cursor.next_fragment()?;
                    source.fill(span, size);
                }
            } else if let Some(limit) = &limit {
                let (taken, rest) = split_after(source.queue[0].view(), limit);
                pieces.push(taken);
                source.queue[0] = rest;
            }
        }
        merge_round(&pieces.iter().map(PartitionBuf::view).collect::<Vec<_>>())?;
        let column = limit.map(|(column, _)| column);
        pieces = pieces.iter().filter_map(|piece| column_tombstone(piece.view(), column?)).collect();
    }
}
