//! One shard's parts of a table's indexes: its terms in order, each with the rows that have it.
//!
//! A write removes the terms that it overwrites or deletes, unless that means going through a large row or much of a wide
//! partition. Vectors have no part in a memtable.

use std::collections::BTreeSet;
use std::sync::Arc;

use smallvec::SmallVec;

use super::MemtablePartition;
use crate::cursor::WantedRange;
use crate::index::{IndexDefinition, RowKey, TermRange};
use crate::model::{ClusteringRange, KeyRef, Partition, Span, Token};

/// What a posting takes beyond long terms and keys: its place in the tree, and a share of its row's key.
const POSTING_SIZE: usize = 3 * size_of::<Posting>() / 2 + size_of::<RowKey>();

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Posting {
    term: SmallVec<[u8; 16]>,
    /// That of `row`, so that most comparisons need not follow the pointer.
    token: Token,
    row: Arc<RowKey>,
}

/// A set of postings for each of the memtable's indexes.
#[derive(Default)]
pub(crate) struct ShardTerms(Vec<BTreeSet<Posting>>);

/// The postings of some rows in each index, sorted.
type Postings = SmallVec<[(usize, Posting); 4]>;

impl Posting {
    fn new(term: &[u8], row: Arc<RowKey>) -> Self {
        Self { term: SmallVec::from_slice(term), token: row.key.token(), row }
    }

    fn size(&self) -> isize {
        (POSTING_SIZE + self.term.len() + self.row.key.bytes().len() + self.row.clustering.len()).cast_signed()
    }
}

impl ShardTerms {
    /// Merges an update into a partition by calling `apply`, and keeps the postings in step. Returns the growth of both.
    pub(super) fn apply(
        &mut self,
        indexes: &[IndexDefinition],
        (key, update): (KeyRef<'_>, Partition<'_>),
        stored: &mut MemtablePartition,
        apply: impl FnOnce(&mut MemtablePartition) -> isize,
    ) -> isize {
        self.0.resize_with(indexes.len(), BTreeSet::new);
        let mut ranges = SmallVec::<[ClusteringRange; 2]>::new();
        match update.deletion() {
            Some(_) => ranges.push(Span::ALL.into()),
            None => {
                ranges.extend(update.range_tombstones().map(|tombstone| tombstone.span.into()));
                ranges.extend(update.rows(Span::ALL).map(|row| ClusteringRange::of_row(row.clustering())));
            }
        }
        if indexes.iter().any(IndexDefinition::is_of_partitions) && update.head().is_none() {
            ranges.push(Span::HEAD.into());
        }
        let is_new = stored.whole().is_some_and(|whole| whole.encoded().is_empty());
        let old_of = |range: &ClusteringRange| stored_postings(indexes, key, stored, range.span()).filter(|_| !is_new);
        let old: SmallVec<[_; 2]> = ranges.iter().map(old_of).collect();
        let mut growth = apply(stored);
        for (range, old) in ranges.iter().zip(old) {
            let (new, old) = match stored_postings(indexes, key, stored, range.span()) {
                Some(new) => (new, old.unwrap_or_default()),
                None => (postings(indexes, key, &[update], range.span()), Postings::new()),
            };
            for (index, posting) in old.iter().filter(|old| new.binary_search(old).is_err()) {
                growth -= if self.0[*index].remove(posting) { posting.size() } else { 0 };
            }
            for (index, posting) in new.into_iter().filter(|new| old.binary_search(new).is_err()) {
                let size = posting.size();
                growth += if self.0[index].insert(posting) { size } else { 0 };
            }
        }
        growth
    }

    /// The number of an index's postings.
    pub fn len(&self, index: usize) -> usize {
        self.0.get(index).map_or(0, BTreeSet::len)
    }

    /// The rows that have a term in `range`, by term and then in order. Those of the first term begin at `from`.
    pub fn rows(&self, index: usize, range: &TermRange, from: &RowKey) -> impl Iterator<Item = &Arc<RowKey>> {
        let first = Posting::new(&range.start, Arc::new(from.clone()));
        let onward = self.0.get(index).map(|postings| postings.range(first..)).into_iter().flatten();
        onward.take_while(|posting| *posting.term < *range.end).map(|posting| &posting.row)
    }
}

/// `None` if the rows are not at hand.
fn stored_postings(
    indexes: &[IndexDefinition],
    key: KeyRef<'_>,
    stored: &MemtablePartition,
    span: Span<'_>,
) -> Option<Postings> {
    let mut pieces = SmallVec::<[_; 2]>::new();
    stored.lend(WantedRange { span, reversed: false, rows: usize::MAX }, |piece| pieces.push(piece))?;
    Some(postings(indexes, key, &pieces, span))
}

fn postings(indexes: &[IndexDefinition], key: KeyRef<'_>, pieces: &[Partition<'_>], span: Span<'_>) -> Postings {
    let (mut found, mut last) = (Postings::new(), None::<Arc<RowKey>>);
    for (number, index) in indexes.iter().enumerate().filter(|(_, index)| !index.is_of_vectors()) {
        for &piece in pieces {
            index.terms_in(key.bytes, piece, span, |clustering, term| {
                last.take_if(|last| *last.clustering != *clustering);
                let row = last.get_or_insert_with(|| Arc::new(RowKey::new(key, clustering)));
                found.push((number, Posting::new(term, row.clone())));
            });
        }
    }
    found.sort_unstable();
    found
}
