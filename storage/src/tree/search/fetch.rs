//! Reads the rows of candidates. A few are read side by side, through the row cache. Many that lie close together are read
//! with one cursor, as by a scan.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::candidates::{Batch, Candidate, Query};
use super::source::Source;
use crate::cursor::{MergingCursor, READ_BUDGET};
use crate::error::{Error, Result};
use crate::index::{Match, RowKey, Search, SearchPage};
use crate::memory_budget::Reservation;
use crate::metrics::Metrics;
use crate::model::{KeyRange, PartitionKey, Span, join};
use crate::request::{Piece, Read, RowSelection};
use crate::signal::Signal;
use crate::sstable::{LiveFiles, Purpose, ReadOptions};
use crate::tree::{Tree, TreeReader, VersionSet, scan};

/// The most reads that one search has in flight.
const MAX_IN_FLIGHT: usize = 16;
/// At least so many candidates are read with a cursor, if there are fewer than so many partitions for each.
const MIN_DENSE: usize = 64;
const MAX_GAP: usize = 16;
/// About the memory of a partition in a memtable.
const PARTITION_SIZE: usize = 256;

/// Runs the searches of a database.
pub(crate) struct Searcher<'a> {
    pub reader: &'a TreeReader,
    pub versions: &'a VersionSet,
    /// Is notified when a search has asked for a flush or a compaction.
    pub progress: &'a Signal,
    pub files: &'a LiveFiles,
    pub metrics: &'a Metrics,
}

impl Searcher<'_> {
    /// Finds the next rows. `None` if none of the conditions' indexes is defined here.
    pub async fn search(&self, search: Search) -> Result<Option<SearchPage>> {
        let Some((tree, query)) = self.begin(search)?.filter(|(_, query)| query.conditions().next().is_some()) else {
            return Ok(None);
        };
        self.page(&tree, &query, query.search.from.clone(), query.search.slice.rows).await.map(Some)
    }

    pub(super) fn begin(&self, mut search: Search) -> Result<Option<(Arc<Tree>, Arc<Query>)>> {
        let version = self.versions.version();
        let tree = version.tree(search.table)?.clone();
        if tree.is_cache_only() {
            return Err(Error::Hollow);
        }
        self.metrics.index_searches.increment(1);
        let Some(indexes) = version.indexes_of(tree.id).cloned() else { return Ok(None) };
        let is_used = |id| search.conditions.iter().any(|condition| condition.index == id);
        search.slice.with_head |= indexes.iter().any(|index| index.is_of_partitions() && is_used(index.id));
        Ok(Some((tree, Arc::new(Query { search, indexes }))))
    }

    /// One step of a search, from a row on.
    pub(super) async fn page(
        &self,
        tree: &Arc<Tree>,
        query: &Arc<Query>,
        from: RowKey,
        wanted: usize,
    ) -> Result<SearchPage> {
        let (own_tree, own_query) = (tree.clone(), query.clone());
        let find = move |options: ReadOptions<'_>| own_query.candidates(&own_tree, &from, wanted, options);
        let Batch { candidates, mut next } = self.read_parts(true, find).await?;

        let candidates: Arc<[_]> = candidates.into();
        let pieces = match are_dense(tree, &candidates) {
            true => {
                let (tree, query, candidates) = (tree.clone(), query.clone(), candidates.clone());
                let read = move |purpose, memory: &_| read_in_order(&tree, &query, &candidates, purpose, memory);
                let pieces = self.reader.disk().read(Some(usize::MAX), read).await?;
                self.metrics.index_candidates.increment(pieces.len() as u64);
                pieces
            }
            false => self.read_each(tree, query, &candidates).await?,
        };
        next = candidates.get(pieces.len()).map(|unread| unread.row.clone()).or(next);
        let checked =
            candidates.iter().zip(pieces).map(|(candidate, piece)| (candidate, check(query, candidate, piece)));
        let (mut matches, mut stale) = (Vec::new(), Vec::new());
        for (candidate, found) in checked {
            match found {
                Ok(found) => matches.push(found),
                Err(is_stale) => stale.extend(candidate.source.as_ref().filter(|_| is_stale)),
            }
        }
        self.count_stale(tree, stale);
        Ok(SearchPage { matches, next })
    }

    /// Runs work on index parts, first on the caller's thread if it `is_light`. A part that proves damaged is given up, and
    /// the work is done again without it.
    pub(super) async fn read_parts<T: Send + 'static>(
        &self,
        is_light: bool,
        work: impl Fn(ReadOptions<'_>) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        loop {
            let (own, damaged) = (work.clone(), self.files.damaged_attachments());
            let read = move |purpose, memory: &_| own(ReadOptions::new(purpose, memory));
            match self.reader.disk().read((!is_light).then_some(usize::MAX), read).await {
                Err(_) if self.files.damaged_attachments() > damaged => {
                    self.versions.touch(self.versions.version().trees().map(|tree| tree.id));
                    self.progress.notify();
                }
                result => return result,
            }
        }
    }

    /// The pieces of the first candidates, until they fill the budget of a read.
    pub(super) async fn read_each(&self, tree: &Tree, query: &Query, candidates: &[Candidate]) -> Result<Vec<Piece>> {
        let (Search { slice, bypass_cache, .. }, totals) = (&query.search, tree.totals());
        let (mut pieces, mut bytes) = (Vec::new(), 0);
        let mut largest = (totals.data_bytes / totals.rows.max(1)) as usize;
        while pieces.len() < candidates.len() && bytes < READ_BUDGET {
            let width = (READ_BUDGET / largest.max(1)).clamp(1, MAX_IN_FLIGHT).min(2 * pieces.len() + 4);
            let reads = candidates[pieces.len()..].iter().take(width).map(|candidate| {
                let rows = if candidate.is_partition { slice.rows } else { 1 };
                let slice = RowSelection { range: query.rows_of(candidate), rows, ..*slice };
                self.reader.read(
                    Read { table: tree.id, key: candidate.row.key.clone(), slice, bypass_cache: *bypass_cache },
                    None,
                )
            });
            for piece in try_join_all(reads.collect::<Vec<_>>()).await? {
                (bytes, largest) = (bytes + piece.partition.size(), largest.max(piece.partition.size()));
                pieces.push(piece);
            }
        }
        self.metrics.index_candidates.increment(pieces.len() as u64);
        Ok(pieces)
    }

    pub(super) fn count_stale(&self, tree: &Tree, sources: Vec<&Source>) {
        self.metrics.stale_candidates.increment(sources.len() as u64);
        sources.into_iter().for_each(|source| source.count_waste(1, tree, self.versions, self.progress));
    }
}

/// The match that a candidate's piece makes. Otherwise whether that is for a reason that a compaction would remove.
pub(super) fn check(query: &Query, candidate: &Candidate, piece: Piece) -> Result<Match, bool> {
    let view = piece.partition.view();
    match query.accepts(candidate, view) && (view.row_count() > 0 || piece.rest.is_some()) {
        true => Ok(Match { key: candidate.row.key.clone(), rows: query.rows_of(candidate), piece }),
        false => Err(query.is_stale(candidate, view)),
    }
}

fn are_dense(tree: &Tree, candidates: &[Candidate]) -> bool {
    let [first, .., last] = candidates else { return false };
    let (tokens, all) = (KeyRange::of_tokens(&(first.row.key.token()..=last.row.key.token())), tree.totals());
    let spanned = tree
        .runs
        .iter()
        .map(|run| run.sstables[0].range.start.token()..=run.sstables[run.sstables.len() - 1].range.end.token());
    let width =
        spanned.map(|tokens| KeyRange::of_tokens(&tokens).tokens()).reduce(f64::max).unwrap_or(KeyRange::ALL.tokens());
    let partitions = all.partitions as f64 + (tree.memtable_bytes() / PARTITION_SIZE) as f64;
    candidates.len() >= MIN_DENSE && partitions * tokens.tokens() / width < (MAX_GAP * candidates.len()) as f64
}

/// Like [`Searcher::read_each`], with one cursor. Blocks.
fn read_in_order(
    tree: &Tree,
    query: &Query,
    candidates: &[Candidate],
    purpose: Purpose,
    memory: &Reservation,
) -> Result<Vec<Piece>> {
    let seek = |key: &PartitionKey| scan::seek_from(tree, key, ReadOptions::new(purpose, memory));
    let (slice, mut pieces, mut bytes) = (&query.search.slice, Vec::new(), 0);
    let mut merger: MergingCursor<'_> = seek(&candidates[0].row.key)?;
    for rows in candidates.chunk_by(|a, b| a.row.key == b.row.key) {
        let (key, mut steps) = (&rows[0].row.key, 0);
        while merger.key().is_some_and(|at| at < key) {
            steps += 1;
            if steps > 4 * MAX_GAP { merger = seek(key)? } else { merger.advance()? }
        }
        let mut read = |range, rows| match merger.key() == Some(key) {
            true => merger.gather(&RowSelection { range, rows, ..RowSelection::default() }, rows, Span::ALL),
            false => Ok(Piece::default()),
        };
        let head = if slice.with_head { read(Span::HEAD.into(), 1)? } else { Piece::default() };
        for candidate in rows {
            let range = query.rows_of(candidate);
            let lacks_head = !range.start.is_empty() && head.partition.size() > 0;
            let mut piece = read(range, if candidate.is_partition { slice.rows } else { 1 })?;
            if lacks_head {
                piece.partition = join([head.partition.view(), piece.partition.view()].into_iter());
            }
            bytes += piece.partition.size();
            pieces.push(piece);
            if bytes >= READ_BUDGET {
                return Ok(pieces);
            }
        }
    }
    Ok(pieces)
}
