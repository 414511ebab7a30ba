//! One partition in a memtable: encoded whole while it is cheap to rewrite, and in [`Pieces`] from then on.

use super::allocated;
use super::pieces::{LARGE_ROW, Pieces, has_live_up_to, needs_cutting, touches};
use crate::cursor::{PartitionRange, WantedRange};
use crate::model::{ClusteringRange, Partition, PartitionBuf, Seconds, Span, Timestamp, merge, shadows_by_purgeable};
use crate::prefetch::prefetch;

/// A large row stays whole up to this size, as long as each write to it has a [`WRITTEN_SHARE`] of its bytes. Reads
/// then see it in place.
const MAX_WHOLE: usize = 256 << 10;
const WRITTEN_SHARE: usize = 8;

pub(crate) enum MemtablePartition {
    Whole(Box<[u8]>),
    Pieces(Box<Pieces>),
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
    pub(super) fn apply(&mut self, update: Partition<'_>, scratch: &mut Vec<u8>) -> isize {
        let before = self.size();
        match self {
            Self::Whole(bytes) => {
                merge_into(bytes, update, scratch);
                let most = update.encoded().len().saturating_mul(WRITTEN_SHARE).clamp(LARGE_ROW, MAX_WHOLE);
                if bytes.len() > most || needs_cutting(bytes) {
                    *self = Self::Pieces(Box::new(Pieces::new(PartitionBuf(std::mem::take(bytes).into()))));
                }
            }
            Self::Pieces(pieces) => pieces.apply(update),
        }
        self.size() as isize - before as isize
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Whole(bytes) => allocated(bytes.len()),
            Self::Pieces(pieces) => pieces.size(),
        }
    }

    /// A copy of as much as a read will use, from where `want` begins, if `admit` allows one of about that many bytes.
    pub fn try_copy<E>(
        &self,
        want: WantedRange<'_>,
        admit: impl FnOnce(usize) -> Result<(), E>,
    ) -> Result<PartitionRange, E> {
        match self {
            Self::Whole(bytes) => {
                admit(bytes.len())?;
                Ok(PartitionRange { range: Span::ALL.into(), partition: Partition::trusted(bytes).into() })
            }
            Self::Pieces(pieces) => pieces.try_copy(want, admit),
        }
    }

    /// Like [`Pieces::lend`].
    #[inline]
    pub fn lend<'a>(&'a self, want: WantedRange<'_>, mut take: impl FnMut(Partition<'a>)) -> Option<Span<'a>> {
        match self {
            Self::Whole(bytes) => {
                take(Partition::trusted(bytes));
                Some(Span::ALL)
            }
            Self::Pieces(pieces) => pieces.lend(want, take),
        }
    }

    /// The timestamp of the strongest tombstone over the place where `want` begins, and a range that it covers.
    pub fn tombstone_at(&self, want: WantedRange<'_>) -> Option<(Timestamp, ClusteringRange)> {
        let piece = match self {
            Self::Whole(bytes) => Partition::trusted(bytes),
            Self::Pieces(pieces) => pieces.piece_at(want),
        };
        let tombstone = piece.tombstone_at(want.span, want.reversed)?;
        Some((tombstone.deletion.timestamp, tombstone.span.into()))
    }

    /// Whether it has a row or a tombstone in `span`.
    pub fn touches(&self, span: Span<'_>) -> bool {
        match self {
            Self::Whole(bytes) => touches(Partition::trusted(bytes), span),
            Self::Pieces(pieces) => pieces.touches(span),
        }
    }

    /// Whether it holds anything live with a timestamp up to this.
    pub(super) fn has_live_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        match self {
            Self::Whole(bytes) => has_live_up_to(Partition::trusted(bytes), timestamp, now),
            Self::Pieces(pieces) => pieces.has_live_up_to(timestamp, now),
        }
    }

    /// Whether a tombstone or an expiring value in it wins over anything that `update` writes.
    pub(super) fn shadows_by_purgeable(&self, update: Partition<'_>) -> bool {
        match self {
            Self::Whole(bytes) => shadows_by_purgeable(Partition::trusted(bytes), update, Span::ALL),
            Self::Pieces(pieces) => pieces.shadows_by_purgeable(update),
        }
    }

    /// A timestamp that none of its markers and cells is older than. `None` if it has none.
    pub fn oldest_timestamp(&self) -> Option<Timestamp> {
        match self {
            Self::Whole(bytes) => {
                Partition::trusted(bytes).rows(Span::ALL).filter_map(|row| row.oldest_timestamp()).min()
            }
            Self::Pieces(pieces) => pieces.oldest_written(),
        }
    }
}

fn merge_into(bytes: &mut Box<[u8]>, update: Partition<'_>, scratch: &mut Vec<u8>) {
    if bytes.is_empty() {
        *bytes = update.encoded().into();
        return;
    }
    let new_row = update.lone_row().filter(|row| !row.clustering().is_empty());
    if new_row.and_then(|row| Partition::insert_row(bytes, &row)).is_some() {
        return;
    }
    scratch.clear();
    scratch.reserve(bytes.len() + update.encoded().len());
    merge(&[Partition::trusted(bytes), update], Span::ALL, None, scratch);
    if bytes.len() == scratch.len() {
        bytes.copy_from_slice(scratch);
    } else {
        *bytes = scratch[..].into();
    }
}
