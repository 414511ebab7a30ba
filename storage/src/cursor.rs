//! Merges sorted sources, a piece at a time. Point reads, scans, flushes and compactions all go through here.
//!
//! Memory does not grow with the number of sources, however large their rows: sources that wait their turn release
//! their pieces, and sources that have the same partition are merged one after another.
//!
//! Sources come newest first. One that holds nothing as new as a tombstone from an earlier one is not read under that.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::error::{Error, Result};
use crate::memory_budget::{Charge, Reservation};
use crate::model::{
    ClusteringRange, Partition, PartitionBuf, PartitionKey, Span, Timestamp, join, leading_span, shadows_by_purgeable,
};
use crate::request::{Piece, RowSelection};

/// A read stops gathering once it has this many bytes.
pub(crate) const READ_BUDGET: usize = 256 << 10;
/// Once the pieces of one step take this many bytes, the remaining ones are merged one at a time.
const MAX_HELD: usize = 1 << 20;
/// The most bytes that one step of a read merges. Offsets in a partition have 32 bits.
const MAX_MERGED: usize = 3 << 30;

/// A position in a memtable or an SSTable: on one partition, with one piece of it at hand.
pub(crate) trait Cursor {
    /// The partition that the cursor is on; `None` past the last.
    fn key(&self) -> Option<&PartitionKey>;

    /// No timestamp in the source is greater.
    fn newest(&self) -> Timestamp {
        Timestamp::MAX
    }

    /// Fetches the piece in which `want` begins, unless it is at hand.
    fn load(&mut self, want: WantedRange<'_>) -> Result<()>;

    /// The piece at hand, and the span that it covers.
    fn piece(&self) -> (Partition<'_>, Span<'_>);

    /// Whether the piece at hand is a fragment of a row, and not the last. Only a compaction is given fragments.
    fn has_next_fragment(&self) -> bool {
        false
    }

    /// Makes that next fragment the piece at hand.
    fn next_fragment(&mut self) -> Result<()> {
        Ok(())
    }

    /// Moves to the next partition.
    fn advance(&mut self) -> Result<()>;

    /// Frees a large piece, if memory is short. It has none at hand until the next [`Cursor::load`].
    fn release(&mut self) {}
}

/// The part of a partition that is still to be read. It is not empty.
#[derive(Clone, Copy, Debug)]
pub struct WantedRange<'a> {
    /// The clustering range.
    pub span: Span<'a>,
    /// Whether the range begins at its end.
    pub reversed: bool,
    /// About how many rows will be used.
    pub rows: usize,
}

impl WantedRange<'_> {
    /// Whether the range begins within `cover`.
    pub(crate) fn begins_in(&self, cover: Span<'_>) -> bool {
        self.span.begins_in(cover, self.reversed)
    }
}

/// A clustering range, and all of a partition's rows and tombstones within it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PartitionRange {
    pub(crate) range: ClusteringRange,
    pub(crate) partition: PartitionBuf,
}

impl PartitionRange {
    /// A partition that has nothing in it.
    pub(crate) fn absent() -> Self {
        Self { range: Span::ALL.into(), partition: PartitionBuf::default() }
    }
}

/// A cursor on one partition, of which one range is at hand and no other is asked for.
pub(crate) struct SingleRangeCursor<'a>(pub Option<&'a PartitionKey>, pub &'a PartitionRange);

impl Cursor for SingleRangeCursor<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.0
    }

    fn load(&mut self, _: WantedRange<'_>) -> Result<()> {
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
pub(crate) struct MergingCursor<'a> {
    cursors: Vec<Box<dyn Cursor + 'a>>,
    /// The indexes of the cursors that are on the least key.
    current: SmallVec<[usize; 8]>,
    /// Those of them whose pieces are at hand in this step.
    held: SmallVec<[usize; 8]>,
    /// The range of a tombstone for which a cursor was skipped in this step.
    deleted: Option<ClusteringRange>,
    /// The merge of those pieces of this step that are beyond [`MAX_HELD`].
    folded: Option<PartitionRange>,
    folded_charge: Charge<'a>,
    /// The bytes of all that it has returned, which the caller is taken to keep.
    returned: usize,
    output_charge: Charge<'a>,
    /// Only if the first source is a cached copy: whether it has shadowed another's write by something purgeable.
    copy_shadows: Option<bool>,
}

impl<'a> MergingCursor<'a> {
    pub fn new(cursors: Vec<Box<dyn Cursor + 'a>>, memory: &'a Reservation) -> Self {
        let (folded_charge, output_charge) = (memory.charge(), memory.charge());
        let mut merger = Self {
            cursors,
            current: SmallVec::new(),
            held: SmallVec::new(),
            deleted: None,
            folded: None,
            folded_charge,
            returned: 0,
            output_charge,
            copy_shadows: None,
        };
        merger.find_current();
        merger
    }

    /// Says that the first source is a cached copy, and the others are newer writes to the same partition.
    pub fn over_copy(self) -> Self {
        Self { copy_shadows: Some(false), ..self }
    }

    /// Whether the output may lack a write, because the copy has a tombstone that the SSTables have lost.
    pub fn may_be_stale(&self) -> bool {
        self.copy_shadows == Some(true)
    }

    fn find_current(&mut self) {
        self.current.clear();
        let mut least = None;
        for (i, key) in self.cursors.iter().enumerate().filter_map(|(i, cursor)| Some((i, cursor.key()?))) {
            match least.map_or(Ordering::Less, |least| key.cmp(least)) {
                Ordering::Less => {
                    least = Some(key);
                    self.current.clear();
                    self.current.push(i);
                }
                Ordering::Equal => self.current.push(i),
                Ordering::Greater => {}
            }
        }
    }

    /// The partition that the cursor is on; `None` past the last.
    pub fn key(&self) -> Option<&PartitionKey> {
        self.cursors[*self.current.first()?].key()
    }

    /// Moves to the next partition.
    pub fn advance(&mut self) -> Result<()> {
        self.folded = None;
        self.folded_charge.shrink_to(0);
        for &i in &self.current {
            self.cursors[i].advance()?;
            self.cursors[i].release();
        }
        self.find_current();
        Ok(())
    }

    /// Loads, for [`MergingCursor::pieces`], all that the sources have where `want` begins.
    pub fn load(&mut self, want: WantedRange<'_>, window: Span<'_>) -> Result<()> {
        (self.folded, self.deleted) = (None, None);
        self.held.clear();
        let (mut bytes, mut tombstone) = (0, None::<(Timestamp, ClusteringRange)>);
        for place in 0..self.current.len() {
            let (i, is_last) = (self.current[place], place + 1 == self.current.len());
            if let Some((_, range)) = tombstone.as_ref().filter(|(timestamp, _)| self.cursors[i].newest() < *timestamp)
            {
                let earlier = self.deleted.as_ref().map_or(Span::ALL, ClusteringRange::span);
                self.deleted = Some(earlier.intersect(range.span()).into());
                continue;
            }
            self.cursors[i].load(want)?;
            if !is_last {
                let piece = self.cursors[i].piece().0;
                let found = piece.tombstone_at(want.span, want.reversed);
                let found = found.filter(|it| tombstone.as_ref().is_none_or(|(old, _)| it.deletion.timestamp > *old));
                tombstone = found.map(|it| (it.deletion.timestamp, it.span.into())).or(tombstone);
            }
            if bytes <= MAX_HELD || self.cursors[i].has_next_fragment() {
                self.held.push(i);
                bytes += if is_last { 0 } else { self.cursors[i].piece().0.encoded().len() };
            } else {
                self.fold(i, want, window)?;
                self.cursors[i].release();
            }
        }
        Ok(())
    }

    /// Whether this step is of one row, which some source has in several fragments.
    #[inline]
    pub fn has_fragments(&self) -> bool {
        self.held.iter().any(|&i| self.cursors[i].has_next_fragment())
    }

    /// The sources of this step's pieces: cursors, and the merge of those that were not held.
    pub fn sources(&mut self) -> (Vec<&mut (dyn Cursor + 'a)>, Option<Partition<'_>>) {
        let held = self.cursors.iter_mut().enumerate().filter(|(i, _)| self.held.contains(i));
        (held.map(|(_, cursor)| &mut **cursor).collect(), self.folded.as_ref().map(|folded| folded.partition.view()))
    }

    /// Merges a cursor's piece into `folded`, and cuts that to what one read takes from where `want` begins.
    fn fold(&mut self, cursor: usize, want: WantedRange<'_>, window: Span<'_>) -> Result<()> {
        let ((piece, cover), earlier) =
            (self.cursors[cursor].piece(), self.folded.take().unwrap_or_else(PartitionRange::absent));
        let ahead = match want.reversed {
            false => Span { start: want.span.start, ..window },
            true => Span { end: want.span.end, ..window },
        };
        let span = ahead.intersect(window).intersect(cover).intersect(earlier.range.span());
        self.folded_charge.resize(2 * (earlier.partition.size() + piece.encoded().len()))?;
        let mut folded = PartitionRange {
            range: span.into(),
            partition: PartitionBuf::merged(&[earlier.partition.view(), piece], span),
        };
        drop(earlier);
        let kept = leading_span(folded.partition.view(), folded.range.span(), want.reversed, READ_BUDGET);
        if kept != folded.range.span() {
            folded = PartitionRange {
                range: kept.into(),
                partition: PartitionBuf::merged(&[folded.partition.view()], kept),
            };
        }
        self.folded_charge.shrink_to(folded.partition.size());
        self.folded = Some(folded);
        Ok(())
    }

    /// The pieces of this step, and the part of `window` that all of them cover.
    pub fn pieces<'s>(&'s self, window: Span<'s>) -> (SmallVec<[Partition<'s>; 4]>, Span<'s>) {
        let window = self.deleted.as_ref().map_or(window, |deleted| window.intersect(deleted.span()));
        let folded = self.folded.iter().map(|folded| (folded.partition.view(), folded.range.span()));
        let (mut pieces, mut covered) = (SmallVec::new(), window);
        for (piece, cover) in self.held.iter().map(|&i| self.cursors[i].piece()).chain(folded) {
            pieces.push(piece);
            covered = covered.intersect(cover);
        }
        (pieces, covered)
    }

    /// Merges the pieces of one step.
    fn merge_step(&mut self, want: WantedRange<'_>, window: Span<'_>) -> Result<PartitionRange> {
        self.load(want, window)?;
        let most: usize = self.pieces(window).0.iter().map(|piece| piece.encoded().len()).sum();
        if most > MAX_MERGED {
            return Err(Error::row_too_large());
        }
        self.output_charge.resize(self.returned + most)?;
        let (pieces, covered) = self.pieces(window);
        let merged = PartitionRange { range: covered.into(), partition: PartitionBuf::merged(&pieces, covered) };
        let shadows = || pieces[1..].iter().any(|&writes| shadows_by_purgeable(pieces[0], writes, covered));
        let copy_shadows = self.copy_shadows.map(|earlier| earlier || shadows());
        drop(pieces);
        self.copy_shadows = copy_shadows;
        self.returned += merged.partition.size();
        Ok(merged)
    }

    /// Merges the leading part of `want`, within the budget of a read, and whatever else of `window` is at hand with
    /// it.
    pub fn collect(&mut self, want: WantedRange<'_>, window: Span<'_>) -> Result<PartitionRange> {
        let mut parts = SmallVec::<[PartitionRange; 2]>::new();
        let (mut rows, mut budget) = (want.rows.max(1), READ_BUDGET);
        while rows > 0 && budget > 0 {
            let done = parts.last().map(|last| last.range.clone());
            let after = |span| done.as_ref().map_or(span, |done| beyond(span, done.span(), want.reversed));
            if after(want.span).is_empty() {
                break;
            }
            let part = self.merge_step(WantedRange { span: after(want.span), rows, ..want }, after(window))?;
            rows = rows.saturating_sub(part.partition.view().rows(want.span).len());
            // Rows that a tombstone hides cost time, though they take no room.
            budget = budget.saturating_sub(part.partition.size().max(READ_BUDGET / 64));
            parts.push(part);
        }
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        } else if want.reversed {
            parts.reverse();
        }
        self.output_charge.resize(2 * self.returned)?;
        let range =
            ClusteringRange { start: parts[0].range.start.clone(), end: parts[parts.len() - 1].range.end.clone() };
        Ok(PartitionRange { range, partition: join(parts.iter().map(|part| part.partition.view())) })
    }

    /// Stops charging for the pieces that have been returned, which the caller has dropped.
    pub fn forget_returned(&mut self) {
        self.returned = 0;
        self.output_charge.shrink_to(0);
    }

    /// Merges the leading part of `slice` of the current partition, but nothing outside `known`.
    pub fn gather(&mut self, slice: &RowSelection, rows: usize, known: Span<'_>) -> Result<Piece> {
        let (span, mut piece) = (slice.range.span().intersect(known), Piece::default());
        let mut lacks_head = slice.with_head && known.start.is_empty();
        if !span.is_empty() {
            let covered = self.collect(WantedRange { span, reversed: slice.reversed, rows }, span)?;
            let rest = beyond(slice.range.span(), covered.range.span(), slice.reversed);
            lacks_head &= !covered.range.start.is_empty();
            piece = Piece { rest: (!rest.is_empty()).then(|| rest.into()), partition: covered.partition };
        }
        if lacks_head {
            let head = self.collect(WantedRange { span: Span::HEAD, reversed: false, rows: 1 }, Span::HEAD)?;
            self.output_charge.resize(2 * self.returned)?;
            piece.partition = join([head.partition.view(), piece.partition.view()].into_iter());
        }
        Ok(piece)
    }
}

/// What is left of `span` after a leading part that reaches as far as `covered`; perhaps nothing.
pub(crate) fn beyond<'a>(span: Span<'a>, covered: Span<'a>, reversed: bool) -> Span<'a> {
    if reversed { Span { end: covered.start, ..span } } else { Span { start: covered.end, ..span } }
}
