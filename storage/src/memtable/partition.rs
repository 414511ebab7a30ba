//! One partition in a memtable. A wide one is kept in small pieces, so that a write rewrites only those it touches.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::cursor::{PartitionRange, READ_BUDGET, WantedRange};
use crate::model::{
    Clustering, ClusteringRange, Partition, PartitionBuf, Row, Span, Timestamp, cut, join, shadows_by_purgeable,
};
use crate::prefetch::prefetch;

/// A piece is cut to this size once it has twice as much.
const PIECE_SIZE: usize = 2 << 10;
/// What a piece takes beyond its bytes: its place in the tree.
const PIECE_OVERHEAD: usize = 96;

pub(crate) enum MemtablePartition {
    Whole(Box<[u8]>),
    /// The pieces, by the start of their spans, which tile the partition.
    Pieces(BTreeMap<Clustering, Box<[u8]>>),
}

impl Default for MemtablePartition {
    fn default() -> Self {
        Self::Whole(Box::default())
    }
}

impl MemtablePartition {
    /// The partition, unless it is in pieces.
    #[inline]
    pub fn whole(&self) -> Option<Partition<'_>> {
        match self {
            Self::Whole(bytes) => Some(Partition::trusted(bytes)),
            Self::Pieces(_) => None,
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        if let Self::Whole(bytes) = self {
            prefetch::<[u8]>(bytes);
        }
    }

    /// Merges an update in. Returns by how many bytes that grew it.
    pub(super) fn apply(&mut self, update: Partition<'_>) -> isize {
        update.lone_row().and_then(|row| self.add_row(&row)).unwrap_or_else(|| self.merge(update))
    }

    /// A shortcut for a row that is new, as those of a time series are. `None` if it takes more than copying.
    fn add_row(&mut self, row: &Row<'_>) -> Option<isize> {
        let bytes = match self {
            Self::Whole(_) if row.clustering().is_empty() => return None,
            Self::Whole(bytes) => bytes,
            Self::Pieces(pieces) => pieces.range_mut::<[u8], _>((Unbounded, Included(row.clustering()))).next_back()?.1,
        };
        let grown = Partition::trusted(bytes).with_new_row(row).filter(|grown| !needs_cutting(grown))?;
        let growth = allocated(grown.size()) - allocated(bytes.len());
        *bytes = exact(grown);
        Some(growth)
    }

    fn merge(&mut self, update: Partition<'_>) -> isize {
        match self {
            Self::Whole(bytes) => {
                let merged = match bytes.is_empty() {
                    true => update.into(),
                    false => PartitionBuf::merged(&[Partition::trusted(bytes), update], Span::ALL),
                };
                let before = allocated(bytes.len());
                if needs_cutting(&merged) {
                    let mut pieces = BTreeMap::new();
                    let after = insert(&mut pieces, merged, Span::ALL);
                    *self = Self::Pieces(pieces);
                    return after - before;
                }
                if bytes.len() == merged.size() {
                    bytes.copy_from_slice(&merged.0);
                } else {
                    *bytes = exact(merged);
                }
                allocated(bytes.len()) - before
            }
            Self::Pieces(pieces) => {
                let (mut from, mut growth) = (Clustering::new(), 0);
                while let Some(touched) = next_touched(update, &from) {
                    let cover = cover_of(pieces, touched.span());
                    let old: Vec<_> = pieces.extract_if(&cover.start..&cover.end, |_, _| true).collect();
                    growth -= old.iter().map(|(start, bytes)| piece_size(start, bytes)).sum::<isize>();
                    let merged = match &old[..] {
                        [(_, only)] => PartitionBuf::merged(&[Partition::trusted(only), update], cover.span()),
                        _ => {
                            let old = join(old.iter().map(|(_, bytes)| Partition::trusted(bytes)));
                            PartitionBuf::merged(&[old.view(), update], cover.span())
                        }
                    };
                    growth += insert(pieces, merged, cover.span());
                    from = cover.end;
                }
                growth
            }
        }
    }

    /// A copy of as much as a read will use, from where `want` begins.
    pub fn copy(&self, want: WantedRange<'_>) -> PartitionRange {
        let Ok(copy) = self.try_copy(want, |_| Ok::<_, Infallible>(()));
        copy
    }

    /// Like [`MemtablePartition::copy`], if `admit` allows a copy of that many bytes.
    pub fn try_copy<E>(
        &self,
        want: WantedRange<'_>,
        admit: impl FnOnce(usize) -> Result<(), E>,
    ) -> Result<PartitionRange, E> {
        let pieces = match self {
            Self::Whole(bytes) => {
                admit(bytes.len())?;
                return Ok(PartitionRange { range: Span::ALL.into(), partition: Partition::trusted(bytes).into() });
            }
            Self::Pieces(pieces) => pieces,
        };
        let mut cover = cover_of(pieces, want.span);
        let mut wanted = pieces.range::<Clustering, _>(&cover.start..&cover.end);
        let (mut taken, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while rows <= want.rows && bytes < READ_BUDGET {
            let Some((start, piece)) = (if want.reversed { wanted.next_back() } else { wanted.next() }) else { break };
            rows += Partition::trusted(piece).rows(want.span).len();
            bytes += piece.len();
            taken.push((start, Partition::trusted(piece)));
        }
        if want.reversed {
            taken.reverse();
            cover.start = taken[0].0.clone();
        } else if let Some((next, _)) = wanted.next() {
            cover.end = next.clone();
        }
        admit(bytes)?;
        Ok(PartitionRange { partition: join(taken.iter().map(|&(_, piece)| piece)), range: cover })
    }

    /// The timestamp of the strongest tombstone over the place where `want` begins, and a range that it covers.
    pub fn tombstone_at(&self, want: WantedRange<'_>) -> Option<(Timestamp, ClusteringRange)> {
        let piece = match self {
            Self::Whole(bytes) => bytes,
            Self::Pieces(pieces) => {
                let last = if want.reversed { Excluded(want.span.end) } else { Included(want.span.start) };
                pieces.range::<[u8], _>((Unbounded, last)).next_back()?.1
            }
        };
        let tombstone = Partition::trusted(piece).tombstone_at(want.span, want.reversed)?;
        Some((tombstone.deletion.timestamp, tombstone.span.into()))
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let (whole, pieces) = match self {
            Self::Whole(bytes) => (Some(bytes), None),
            Self::Pieces(pieces) => (None, Some(pieces.values())),
        };
        whole
            .into_iter()
            .chain(pieces.into_iter().flatten())
            .flat_map(|bytes| Partition::trusted(bytes).rows(Span::ALL))
    }

    /// Whether a tombstone or an expiring value in it wins over anything that `update` writes.
    pub(super) fn shadows_by_purgeable(&self, update: Partition<'_>) -> bool {
        match self {
            Self::Whole(bytes) => shadows_by_purgeable(Partition::trusted(bytes), update, Span::ALL),
            Self::Pieces(pieces) => update.rows(Span::ALL).any(|row| {
                let piece = pieces.range::<[u8], _>((Unbounded, Included(row.clustering()))).next_back();
                let span = Span { start: row.clustering(), end: &[row.clustering(), &[0]].concat() };
                piece.is_some_and(|(_, piece)| shadows_by_purgeable(Partition::trusted(piece), update, span))
            }),
        }
    }

    /// The least timestamp of its markers and cells.
    pub fn oldest_timestamp(&self) -> Option<Timestamp> {
        self.rows().filter_map(|row| row.oldest_timestamp()).min()
    }
}

/// The first row or tombstone of `update` that reaches `from` or lies beyond it.
fn next_touched(update: Partition<'_>, from: &[u8]) -> Option<ClusteringRange> {
    let ahead = Span { start: from, ..Span::ALL };
    let tombstones = update.deletion().map(|_| Span::ALL).into_iter().chain(update.range_tombstones().map(|r| r.span));
    let tombstone = tombstones.map(|span| span.intersect(ahead)).find(|span| !span.is_empty());
    match update.rows(ahead).next().map(|row| row.clustering()) {
        Some(row) if tombstone.is_none_or(|tombstone| row < tombstone.start) => {
            Some(ClusteringRange { start: row.into(), end: row.iter().copied().chain([0]).collect() })
        }
        _ => tombstone.map(Into::into),
    }
}

/// The range of the pieces that overlap `span`.
fn cover_of(pieces: &BTreeMap<Clustering, Box<[u8]>>, span: Span<'_>) -> ClusteringRange {
    let first = pieces.range::<[u8], _>((Unbounded, Included(span.start))).next_back();
    let after = pieces.range::<[u8], _>((Included(span.end), Unbounded)).next();
    ClusteringRange {
        start: first.map(|(start, _)| start.clone()).unwrap_or_default(),
        end: after.map_or(Span::ALL.end.into(), |(start, _)| start.clone()),
    }
}

/// Stores what covers `span`, in pieces if it is large. Returns the bytes that they take.
fn insert(pieces: &mut BTreeMap<Clustering, Box<[u8]>>, partition: PartitionBuf, span: Span<'_>) -> isize {
    let mut put = |span: Span<'_>, piece: PartitionBuf| {
        let size = piece_size(span.start, &piece.0);
        pieces.insert(span.start.into(), exact(piece));
        size
    };
    match needs_cutting(&partition) {
        true => cut(partition.view(), span, PIECE_SIZE).map(|(span, piece)| put(span, piece)).sum(),
        false => put(span, partition),
    }
}

fn needs_cutting(partition: &PartitionBuf) -> bool {
    let view = partition.view();
    partition.size() > 2 * PIECE_SIZE && (view.row_count() > 1 || view.range_tombstones().next().is_some())
}

/// Allocators do not give back the spare end of a block that shrinks, so a buffer with one is copied.
fn exact(partition: PartitionBuf) -> Box<[u8]> {
    if partition.0.capacity() == partition.size() { partition.0.into() } else { partition.0.as_slice().into() }
}

fn piece_size(start: &[u8], bytes: &[u8]) -> isize {
    allocated(bytes.len()) + (PIECE_OVERHEAD + start.len()) as isize
}

/// Allocators round a size up, by about an eighth.
fn allocated(len: usize) -> isize {
    (len + len / 8) as isize
}
