//! Clustering keys and half-open ranges of them.
//!
//! A clustering key is bytes in `memcmp` order. Each of its components delimits itself and starts with a byte in
//! `0x01..=0xFE`. So `prefix + 0xFF` follows every key with that prefix, and `key + 0x00` directly follows a key.
//!
//! The empty key names the *head row*: the static row, or the only row of a table without clustering columns.

use smallvec::SmallVec;

use crate::codec::EMPTY;

/// An owned clustering key, or a bound between keys.
pub type Clustering = SmallVec<[u8; 24]>;

/// The clustering keys from `start`, inclusive, to `end`, exclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<'a> {
    /// The first key inside.
    pub start: &'a [u8],
    /// The first key beyond.
    pub end: &'a [u8],
}

impl<'a> Span<'a> {
    /// The whole partition.
    pub const ALL: Span<'static> = Span { start: EMPTY, end: &[0xFF] };
    /// The head row alone.
    pub const HEAD: Span<'static> = Span { start: EMPTY, end: &[0x00] };
    /// Every row but the head row.
    pub const BODY: Span<'static> = Span { start: &[0x00], end: &[0xFF] };

    /// Whether no key lies inside.
    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    /// Whether this is [`Span::ALL`].
    #[inline]
    pub fn is_all(self) -> bool {
        matches!((self.start, self.end), ([], [0xFF]))
    }

    /// Whether `key` lies inside.
    pub fn contains(self, key: &[u8]) -> bool {
        self.start <= key && key < self.end
    }

    /// Whether a read of this span, from its end if `reversed`, begins within `cover`.
    #[inline]
    pub(crate) fn begins_in(self, cover: Span<'_>, reversed: bool) -> bool {
        if reversed { cover.start < self.end && self.end <= cover.end } else { cover.contains(self.start) }
    }

    /// The keys in both spans; perhaps none.
    pub fn intersect(self, other: Span<'a>) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }
}

/// An owned [`Span`].
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ClusteringRange {
    /// The first key inside.
    pub start: Clustering,
    /// The first key beyond.
    pub end: Clustering,
}

impl ClusteringRange {
    /// The rows whose keys begin with these whole components. An empty prefix gives the whole partition.
    pub fn prefix(prefix: &[u8]) -> Self {
        let start = Clustering::from_slice(prefix);
        let mut end = start.clone();
        end.push(0xFF);
        Self { start, end }
    }

    /// The row with this key alone.
    pub fn of_row(clustering: &[u8]) -> Self {
        Self { start: clustering.into(), end: clustering.iter().copied().chain([0]).collect() }
    }

    /// The same range, borrowed.
    pub fn span(&self) -> Span<'_> {
        Span { start: &self.start, end: &self.end }
    }
}

impl From<Span<'_>> for ClusteringRange {
    #[inline]
    fn from(span: Span<'_>) -> Self {
        Self { start: Clustering::from_slice(span.start), end: Clustering::from_slice(span.end) }
    }
}
