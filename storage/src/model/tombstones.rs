//! Range tombstones. Within a partition they are sorted and disjoint.

use super::{Deletion, Span};
use crate::codec::{Put, Reader};

/// The deletion of a range of rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeTombstone<'a> {
    /// The rows the tombstone covers.
    pub span: Span<'a>,
    /// What the tombstone shadows in them.
    pub deletion: Deletion,
}

impl<'a> RangeTombstone<'a> {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.span.start);
        out.put_bytes(self.span.end);
        self.deletion.encode(out);
    }

    pub(crate) fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let span = Span { start: reader.bytes()?, end: reader.bytes()? };
        Some(Self { span, deletion: Deletion::decode(reader)? })
    }
}

/// Turns tombstones that overlap in any way into sorted, disjoint ones with the same effect within `span`. Tombstones
/// that the `partition`'s deletion supersedes are left out.
pub(super) fn flatten<'a>(
    tombstones: impl Iterator<Item = RangeTombstone<'a>>,
    span: Span<'a>,
    partition: Option<Deletion>,
) -> Vec<RangeTombstone<'a>> {
    let mut waiting: Vec<_> = tombstones
        .map(|tombstone| RangeTombstone { span: tombstone.span.intersect(span), ..tombstone })
        .filter(|tombstone| !tombstone.span.is_empty() && Some(tombstone.deletion) > partition)
        .collect();
    if waiting.len() < 2 {
        return waiting;
    }
    waiting.sort_unstable_by(|a, b| b.span.start.cmp(a.span.start));

    // Sweep from left to right. The heap holds the tombstones that have begun, the strongest on top.
    let mut begun = std::collections::BinaryHeap::new();
    let mut flat: Vec<RangeTombstone<'a>> = Vec::new();
    let mut here = span.start;
    loop {
        while let Some(next) = waiting.pop_if(|next| next.span.start <= here) {
            begun.push((next.deletion, next.span.end));
        }
        while begun.peek().is_some_and(|&(_, end)| end <= here) {
            begun.pop();
        }
        let next_start = waiting.last().map(|next| next.span.start);
        let Some(&(deletion, end)) = begun.peek() else {
            let Some(next_start) = next_start else { return flat };
            here = next_start;
            continue;
        };
        let end = next_start.map_or(end, |next_start| next_start.min(end));
        match flat.last_mut() {
            Some(last) if last.span.end == here && last.deletion == deletion => last.span.end = end,
            _ => flat.push(RangeTombstone { span: Span { start: here, end }, deletion }),
        }
        here = end;
    }
}

/// Tells, for clustering keys asked in rising order, the strongest deletion above each row.
pub(super) struct Cover<'t, 'a> {
    pub partition: Option<Deletion>,
    pub ahead: &'t [RangeTombstone<'a>],
}

impl Cover<'_, '_> {
    pub fn over(&mut self, clustering: &[u8]) -> Option<Deletion> {
        while let [first, rest @ ..] = self.ahead {
            if clustering < first.span.start {
                break;
            } else if clustering < first.span.end {
                return Some(first.deletion);
            }
            self.ahead = rest;
        }
        self.partition
    }
}
