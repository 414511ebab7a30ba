//! Intersects the postings of a search's conditions, each seeking to where the last has got.

use super::plan;
use super::postings::{Allowance, Lookup, Union};
use super::source::Source;
use crate::error::Result;
use crate::index::{IndexDefinition, IndexSet, RowKey, Search, TermCondition};
use crate::model::{Clustering, ClusteringRange, Partition, Span};
use crate::sstable::ReadOptions;
use crate::tree::Tree;

/// The most candidates that one step of a search finds, and the most bytes of their keys.
const MAX_CANDIDATES: usize = 2048;
const MAX_KEY_BYTES: usize = 256 << 10;

/// A search, with the definitions of its table's indexes.
pub(super) struct Query {
    pub search: Search,
    pub indexes: IndexSet,
}

/// A row, or a partition, that may be wanted.
pub(super) struct Candidate {
    pub row: RowKey,
    pub is_partition: bool,
    /// Where it was found, if that is to blame when it proves stale.
    pub source: Option<Source>,
    /// The number of the condition for which it was found there.
    pub driver: usize,
}

#[derive(Default)]
pub(super) struct Batch {
    pub candidates: Vec<Candidate>,
    pub next: Option<RowKey>,
}

impl Query {
    /// The conditions on indexes that are defined here, with those. Others hold for every row.
    pub fn conditions(&self) -> impl Iterator<Item = (&IndexDefinition, &TermCondition)> {
        let defined =
            |condition: &TermCondition| self.indexes.iter().find(|it| it.id == condition.index && !it.is_of_vectors());
        self.search.conditions.iter().filter_map(move |condition| Some((defined(condition)?, condition)))
    }

    /// Whether the first piece that was read for a candidate meets all conditions, as far as it shows.
    pub fn accepts(&self, candidate: &Candidate, piece: Partition<'_>) -> bool {
        let exists = candidate.is_partition || piece.row(&candidate.row.clustering).is_some();
        exists && self.conditions().all(|condition| holds(condition, candidate, piece))
    }

    /// Whether that piece fails the very condition by which the candidate was found.
    pub fn is_stale(&self, candidate: &Candidate, piece: Partition<'_>) -> bool {
        self.conditions().nth(candidate.driver).is_some_and(|condition| !holds(condition, candidate, piece))
    }

    /// The rows to read for a candidate.
    pub fn rows_of(&self, candidate: &Candidate) -> ClusteringRange {
        let (Search { from, slice, .. }, row) = (&self.search, &candidate.row);
        match candidate.is_partition {
            true if row.key == from.key => {
                slice.range.span().intersect(Span { start: &from.clustering, ..Span::ALL }).into()
            }
            true => slice.range.clone(),
            false => ClusteringRange::of_row(&row.clustering),
        }
    }

    /// Whether a row lies within the search's bounds.
    pub fn covers(&self, row: &RowKey) -> bool {
        let Search { from, last_token, slice, .. } = &self.search;
        row >= from && row.key.token() <= *last_token && slice.range.span().contains(&row.clustering)
    }

    /// About how many rows of the tree meet all conditions, and how many the narrowest. `rows` are all that it has.
    pub fn estimate(&self, tree: &Tree, rows: f64, options: ReadOptions<'_>) -> Result<(f64, f64)> {
        let allowance = &Allowance::new(options, self.search.last_token);
        let lookups = self.conditions().map(|(index, condition)| Lookup { index, condition, allowance });
        let chosen = plan::choose(tree, lookups, &self.search.from, true)?;
        let share = chosen.iter().map(|(_, own)| (own / rows).min(1.0)).product::<f64>();
        Ok((rows * share, chosen.first().map_or(rows, |&(_, own)| own)))
    }

    /// Finds about so many candidates from a row on, or as many as one step allows. There must be a condition.
    pub fn candidates(&self, tree: &Tree, from: &RowKey, wanted: usize, options: ReadOptions<'_>) -> Result<Batch> {
        let (span, last_token) = (self.search.slice.range.span(), self.search.last_token);
        let allowance = &Allowance::new(options, last_token);
        let lookups = self.conditions().map(|(index, condition)| Lookup { index, condition, allowance });
        let mut chosen = plan::choose(tree, lookups, from, false)?;
        // A search for vectors ranks rows, so a condition on rows is always among those intersected.
        if let Some((index, condition)) = self.conditions().find(|(index, _)| !index.is_of_partitions())
            && chosen.iter().all(|(lookup, _)| lookup.index.is_of_partitions())
        {
            chosen.push((Lookup { index, condition, allowance }, 0.0));
        }
        let mut lists: Vec<_> =
            chosen.iter().map(|&(it, _)| (it.index.is_of_partitions(), Union::of_tree(tree, it))).collect();
        let driver = self.conditions().position(|(_, it)| std::ptr::eq(it, chosen[0].0.condition)).unwrap_or(0);
        let is_partition = lists.iter().all(|&(is_of_partitions, _)| is_of_partitions);

        let (mut batch, mut target, mut bytes) = (Batch::default(), from.clone(), 0);
        'rows: while target.key.token() <= last_token {
            let is_full = batch.candidates.len() >= wanted.clamp(1, MAX_CANDIDATES) || bytes >= MAX_KEY_BYTES;
            if target > *from && (is_full || allowance.is_spent()) {
                return Ok(Batch { next: Some(target), ..batch });
            }
            allowance.spend(lists.len());
            let mut is_match = true;
            for (at, (is_of_partitions, list)) in lists.iter_mut().enumerate() {
                let start = is_of_partitions.then(|| RowKey::start_of(target.key.clone()));
                let Some(found) = list.first_from(start.as_ref().unwrap_or(&target))? else { break 'rows };
                if found > target {
                    (target, is_match) = (found, at == 0);
                }
                if !is_match || target.key.token() > last_token {
                    continue 'rows;
                }
            }
            let next_partition = || RowKey::start_of(target.key.after());
            target = if target.key.bytes().is_empty() || *target.clustering >= *span.end {
                next_partition()
            } else if !is_partition && *target.clustering < *span.start {
                RowKey { clustering: Clustering::from_slice(span.start), ..target }
            } else {
                let next = if is_partition { next_partition() } else { target.after() };
                bytes += target.key.bytes().len() + target.clustering.len();
                batch.candidates.push(Candidate {
                    row: target,
                    is_partition,
                    source: lists[0].1.last_source(),
                    driver,
                });
                next
            };
        }
        Ok(batch)
    }
}

fn holds((index, condition): (&IndexDefinition, &TermCondition), candidate: &Candidate, piece: Partition<'_>) -> bool {
    let row = if index.is_of_partitions() { piece.head() } else { piece.row(&candidate.row.clustering) };
    let mut is_accepted = false;
    if row.is_some() || index.is_of_partitions() {
        index.terms_of_row(candidate.row.key.bytes(), row.as_ref(), |term| is_accepted |= condition.accepts(term));
    }
    is_accepted
}
