//! An index, as a function from rows to terms.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Metric;
use super::terms::MAX_TERM_LEN;
use crate::model::{Partition, Row, Span};

/// A digest of all that decides an index's terms. Parts with the same id are interchangeable, on any node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IndexId(pub u64);

/// What an index's terms point to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IndexShape {
    /// Rows. The function is given each row.
    Rows,
    /// Whole partitions. The function is given the head row, or none.
    Partitions,
    /// Rows, each by its one term: so many big-endian floats.
    Vectors(Metric, usize),
}

/// Is given a partition key and a row, and passes on each of the row's terms. It must depend on nothing else, and a
/// merge of rows must have no term that none of them has.
pub type TermFunction = dyn Fn(&[u8], Option<&Row<'_>>, &mut dyn FnMut(&[u8])) + Send + Sync;

/// One index of a table.
#[derive(Clone)]
pub struct IndexDefinition {
    pub(crate) id: IndexId,
    pub(crate) shape: IndexShape,
    function: Arc<TermFunction>,
}

/// The indexes of one table.
pub(crate) type IndexSet = Arc<[IndexDefinition]>;

impl IndexId {
    /// The id of the index that this text describes in full.
    pub fn of(description: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(description.as_bytes()))
    }
}

impl IndexDefinition {
    /// An index whose terms `function` gives.
    pub fn new(id: IndexId, shape: IndexShape, function: Arc<TermFunction>) -> Self {
        Self { id, shape, function }
    }

    pub(crate) fn is_of_vectors(&self) -> bool {
        matches!(self.shape, IndexShape::Vectors(..))
    }

    pub(crate) fn is_of_partitions(&self) -> bool {
        self.shape == IndexShape::Partitions
    }

    /// Passes on the terms of a row. Those that are not vectors are cut to the length that parts keep.
    #[inline]
    pub(crate) fn terms_of_row(&self, key: &[u8], row: Option<&Row<'_>>, mut take: impl FnMut(&[u8])) {
        let most = if self.is_of_vectors() { usize::MAX } else { MAX_TERM_LEN };
        (self.function)(key, row, &mut |term| take(&term[..term.len().min(most)]));
    }

    /// Passes on each term that a piece has within `span`, after the clustering key that it points to.
    #[inline]
    pub(crate) fn terms_in(
        &self,
        key: &[u8],
        piece: Partition<'_>,
        span: Span<'_>,
        mut take: impl FnMut(&[u8], &[u8]),
    ) {
        if !self.is_of_partitions() {
            piece.rows(span).for_each(|row| self.terms_of_row(key, Some(&row), |term| take(row.clustering(), term)));
        } else if span.start.is_empty() {
            self.terms_of_row(key, piece.head().as_ref(), |term| take(Span::HEAD.start, term));
        }
    }
}
