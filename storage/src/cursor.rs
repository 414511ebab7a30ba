//! Merging sorted sources, a piece at a time. Point reads, scans, flushes and compactions all go through here.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::error::Result;
use crate::model::{ClusteringRange, Partition, PartitionBuf, PartitionKey, Span, join};
use crate::request::{Piece, Slice};

/// A read stops gathering once it has this many bytes.
pub(crate) const READ_BUDGET: usize = 256 << 10;

/// A place in a memtable or an SSTable: on one partition, with one piece of it at hand.
pub(crate) trait Cursor {
    /// The partition that it is on; `None` past the last.
    fn key(&self) -> Option<&PartitionKey>;

    /// Fetches the piece in which `want` begins, unless it is at hand.
    fn load(&mut self, want: Want<'_>) -> Result<()>;

    /// The piece at hand, and the span that it covers.
    fn piece(&self) -> (Partition<'_>, Span<'_>);

    /// Moves to the next partition.
    fn advance(&mut self) -> Result<()>;
}

/// The part of a partition that is still to be read. It is not empty.
#[derive(Clone, Copy)]
pub(crate) struct Want<'a> {
    pub span: Span<'a>,
    /// Whether it begins at its end.
    pub reversed: bool,
    /// About how many rows will be used.
    pub rows: usize,
}

impl Want<'_> {
    /// Whether it begins within `cover`.
    pub fn begins_in(&self, cover: Span<'_>) -> bool {
        match self.reversed {
            false => cover.contains(self.span.start),
            true => cover.start < self.span.end && self.span.end <= cover.end,
        }
    }
}

/// All that is known of a partition within a range.
#[derive(Clone, Serialize, Deserialize)]
pub struct Covered {
    pub(crate) range: ClusteringRange,
    pub(crate) partition: PartitionBuf,
}

impl Covered {
    /// A partition that has nothing in it.
    pub(crate) fn absent() -> Self {
        Self { range: Span::ALL.into(), partition: PartitionBuf::default() }
    }
}

/// A cursor on one partition, of which one range is at hand and no other is asked for.
pub(crate) struct Single<'a>(pub Option<&'a PartitionKey>, pub &'a Covered);

impl Cursor for Single<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.0
    }

    fn load(&mut self, _: Want<'_>) -> Result<()> {
        Ok(())
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        (self.1.partition.view(), self.1.range.span())
    }

    fn advance(&mut self) -> Result<()> {
        self.0 = None;
        Ok(())
    }
}

/// Several cursors, walked as one.
pub(crate) struct Merger<'a> {
    cursors: Vec<Box<dyn Cursor + 'a>>,
    /// Those on the least key.
    current: SmallVec<[usize; 8]>,
}

impl<'a> Merger<'a> {
    pub fn new(cursors: Vec<Box<dyn Cursor + 'a>>) -> Self {
        let mut merger = Self { cursors, current: SmallVec::new() };
        merger.find_current();
        merger
    }

    fn find_current(&mut self) {
        let least = self.cursors.iter().filter_map(|cursor| cursor.key()).min();
        self.current = (0..self.cursors.len()).filter(|&i| least.is_some() && self.cursors[i].key() == least).collect();
    }

    /// The partition that it is on; `None` past the last.
    pub fn key(&self) -> Option<&PartitionKey> {
        self.cursors[*self.current.first()?].key()
    }

    /// Moves to the next partition.
    pub fn advance(&mut self) -> Result<()> {
        self.current.iter().try_for_each(|&i| self.cursors[i].advance())?;
        self.find_current();
        Ok(())
    }

    /// Each source's piece in which `want` begins, and the part of `window` that all of them cover.
    pub fn step<'s>(
        &'s mut self,
        want: Want<'_>,
        window: Span<'s>,
    ) -> Result<(SmallVec<[Partition<'s>; 4]>, Span<'s>)> {
        self.current.iter().try_for_each(|&i| self.cursors[i].load(want))?;
        let (mut pieces, mut covered) = (SmallVec::new(), window);
        for &i in &self.current {
            let (piece, cover) = self.cursors[i].piece();
            pieces.push(piece);
            covered = covered.intersect(cover);
        }
        Ok((pieces, covered))
    }

    /// Merges the leading part of `want`, within the budget of a read, and whatever else of `window` is at hand with it.
    pub fn collect(&mut self, want: Want<'_>, window: Span<'_>) -> Result<Covered> {
        let mut parts = SmallVec::<[Covered; 2]>::new();
        let (mut rows, mut budget) = (want.rows.max(1), READ_BUDGET);
        while rows > 0 && budget > 0 {
            let done = parts.last().map(|last| last.range.clone());
            let after = |span| done.as_ref().map_or(span, |done| beyond(span, done.span(), want.reversed));
            if after(want.span).is_empty() {
                break;
            }
            let (pieces, covered) = self.step(Want { span: after(want.span), rows, ..want }, after(window))?;
            let partition = PartitionBuf::merged(&pieces, covered);
            rows = rows.saturating_sub(partition.view().rows(want.span).len());
            // Rows that a tombstone hides cost time, though they take no room.
            budget = budget.saturating_sub(partition.size().max(READ_BUDGET / 64));
            parts.push(Covered { range: covered.into(), partition });
        }
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        } else if want.reversed {
            parts.reverse();
        }
        let range =
            ClusteringRange { start: parts[0].range.start.clone(), end: parts[parts.len() - 1].range.end.clone() };
        Ok(Covered { range, partition: join(parts.iter().map(|part| part.partition.view())) })
    }

    /// Merges the leading part of `slice` of the current partition, but nothing outside `known`.
    pub fn gather(&mut self, slice: &Slice, rows: usize, known: Span<'_>) -> Result<Piece> {
        let (span, mut piece) = (slice.range.span().intersect(known), Piece::default());
        let mut lacks_head = slice.with_head && known.start.is_empty();
        if !span.is_empty() {
            let covered = self.collect(Want { span, reversed: slice.reversed, rows }, span)?;
            let rest = beyond(slice.range.span(), covered.range.span(), slice.reversed);
            lacks_head &= !covered.range.start.is_empty();
            piece = Piece { rest: (!rest.is_empty()).then(|| rest.into()), partition: covered.partition };
        }
        if lacks_head {
            let head = self.collect(Want { span: Span::HEAD, reversed: false, rows: 1 }, Span::HEAD)?;
            piece.partition = join([head.partition.view(), piece.partition.view()].into_iter());
        }
        Ok(piece)
    }
}

/// What is left of `span` after a leading part that reaches as far as `covered`; perhaps nothing.
pub(crate) fn beyond<'a>(span: Span<'a>, covered: Span<'a>, reversed: bool) -> Span<'a> {
    if reversed { Span { end: covered.start, ..span } } else { Span { start: covered.end, ..span } }
}
