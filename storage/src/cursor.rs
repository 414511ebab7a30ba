//! Merging sorted sources, a piece at a time. Point reads, scans, flushes and compactions all go through here.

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

/// A cursor on one partition that is already in memory, whole.
pub(crate) struct Single(pub Option<PartitionKey>, pub PartitionBuf);

impl Cursor for Single {
    fn key(&self) -> Option<&PartitionKey> {
        self.0.as_ref()
    }

    fn load(&mut self, _: Want<'_>) -> Result<()> {
        Ok(())
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        (self.1.view(), Span::ALL)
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

    /// Each source's piece in which `want` begins, and the leading part of `want` that all of them cover.
    pub fn step<'s>(&'s mut self, want: Want<'s>) -> Result<(SmallVec<[Partition<'s>; 4]>, Span<'s>)> {
        self.current.iter().try_for_each(|&i| self.cursors[i].load(want))?;
        let (mut pieces, mut covered) = (SmallVec::new(), want.span);
        for &i in &self.current {
            let (piece, cover) = self.cursors[i].piece();
            pieces.push(piece);
            covered = covered.intersect(cover);
        }
        Ok((pieces, covered))
    }

    /// Merges the leading part of `slice` of the current partition, within the budget of a read.
    pub fn gather(&mut self, slice: &Slice, rows: usize) -> Result<Piece> {
        let mut parts = SmallVec::<[PartitionBuf; 2]>::new();
        let mut rest = Some(slice.range.clone()).filter(|range| !range.span().is_empty());
        let (mut rows, mut budget, mut lacks_head) = (rows.max(1), READ_BUDGET, slice.with_head);
        while let Some(range) = rest.take_if(|_| rows > 0 && budget > 0) {
            let (pieces, covered) = self.step(Want { span: range.span(), reversed: slice.reversed, rows })?;
            lacks_head &= !covered.start.is_empty();
            let part = PartitionBuf::merged(&pieces, covered);
            rows = rows.saturating_sub(part.view().row_count());
            // Rows that a tombstone hides cost time, though they take no room.
            budget = budget.saturating_sub(part.size().max(READ_BUDGET / 64));
            parts.push(part);
            rest = remainder(range.span(), covered, slice.reversed);
        }
        if slice.reversed {
            parts.reverse();
        }
        if lacks_head {
            let (pieces, _) = self.step(Want { span: Span::HEAD, reversed: false, rows: 1 })?;
            parts.insert(0, PartitionBuf::merged(&pieces, Span::HEAD));
        }
        let partition = match parts.len() {
            0 | 1 => parts.pop().unwrap_or_default(),
            _ => join(parts.iter().map(PartitionBuf::view)),
        };
        Ok(Piece { partition, rest })
    }
}

/// What is left of `span` after its leading part, `covered`.
pub(crate) fn remainder(span: Span<'_>, covered: Span<'_>, reversed: bool) -> Option<ClusteringRange> {
    let rest = if reversed { Span { end: covered.start, ..span } } else { Span { start: covered.end, ..span } };
    (!rest.is_empty()).then(|| rest.into())
}
