//! Finds the rows with the nearest vectors, among those that meet some conditions.
//!
//! If few rows meet them, all of those are read, and the answer is exact. Otherwise candidates are read in the order of
//! their codes' distances, until enough have met the conditions and still have the vectors that they were found by.

use std::collections::HashSet;
use std::sync::Arc;

use super::candidates::Query;
use super::fetch::{Searcher, check};
use super::vectors::{Round, VectorQuery};
use crate::error::{Error, Result};
use crate::index::vector::Target;
use crate::index::{IndexShape, Match, Nearest, RowKey, SearchPage};
use crate::model::KeyRange;
use crate::tree::Tree;

/// A round that falls short is followed by one with this many times the candidates.
const GROWTH: usize = 4;
/// A candidate from a graph costs this many times one from a part of terms.
const COST_RATIO: f64 = 3.0;
/// A memtable with fewer vectors is measured faster than it is flushed.
const FEW_VECTORS: u64 = 512;
/// A search fails once the rows that it keeps take this many bytes.
const MAX_BYTES: usize = 64 << 20;

/// The nearest rows so far.
struct Ranking<'a> {
    query: &'a VectorQuery,
    /// How many to keep. That is more than are wanted, for ties, and for rounding that differs from the caller's.
    kept: usize,
    rows: Vec<(Match, f32)>,
    scratch: Vec<f32>,
}

impl Ranking<'_> {
    /// Takes a row, if it has a vector.
    fn offer(&mut self, found: Match) {
        let row = RowKey::new(found.key.as_ref(), &found.rows.start);
        let distance = self.query.distance(&row, found.piece.partition.view(), &mut self.scratch);
        self.rows.extend(distance.map(|distance| (found, distance)));
    }

    fn trim(&mut self) -> Result<()> {
        self.rows.sort_by(|(a, a_distance), (b, b_distance)| {
            a_distance.total_cmp(b_distance).then_with(|| (&a.key, &a.rows.start).cmp(&(&b.key, &b.rows.start)))
        });
        self.rows.truncate(self.kept);
        let size: usize = self.rows.iter().map(|(found, _)| found.piece.partition.size()).sum();
        if size > MAX_BYTES {
            Err(Error::Refused(format!("the nearest rows take over {} MiB; ask for fewer", MAX_BYTES >> 20)))
        } else {
            Ok(())
        }
    }

    fn finish(self) -> SearchPage {
        let mut matches: Vec<_> = self.rows.into_iter().map(|(found, _)| found).collect();
        matches.sort_by(|a, b| (&a.key, &a.rows.start).cmp(&(&b.key, &b.rows.start)));
        SearchPage { matches, next: None }
    }
}

impl Searcher<'_> {
    /// Gives at least as many rows as are wanted, if the tree has them. `None` if the index is not defined here.
    pub async fn nearest(&self, Nearest { among, index, vector }: Nearest) -> Result<Option<SearchPage>> {
        let Some((tree, query)) = self.begin(among)? else { return Ok(None) };
        let Some(index) = query.indexes.iter().find(|defined| defined.id == index).cloned() else { return Ok(None) };
        let IndexShape::Vectors(metric, dimension) = index.shape else { return Ok(None) };
        let Some(target) = Target::new(metric, dimension, &vector) else { return Ok(None) };
        let range = KeyRange::of_tokens(&(query.search.from.key.token()..=query.search.last_token));
        let vectors = Arc::new(VectorQuery { index, target, range });

        let (wanted, (total, is_brief)) = (query.search.slice.rows.max(1), vectors.size_up(&tree));
        let needed = wanted.saturating_add(2 + wanted / 5);
        let mut ranking = Ranking { query: &vectors, kept: needed, rows: Vec::new(), scratch: Vec::new() };
        let (mut count, mut limit) = (needed.saturating_add(2), f64::INFINITY);
        if query.conditions().any(|(index, _)| !index.is_of_partitions()) {
            let (own_tree, own_query, rows) = (tree.clone(), query.clone(), total.max(1) as f64);
            let (all, narrowest) =
                self.read_parts(true, move |options| own_query.estimate(&own_tree, rows, options)).await?;
            count = (count as f64 * (rows / all.max(1.0)).max(1.0) * if all < rows { 1.5 } else { 1.0 }) as usize;
            limit = (all + narrowest / 16.0) / COST_RATIO;
        }
        let mut seen = HashSet::new();
        let mut confirmed = 0;
        while (count as f64) < limit {
            let (own_tree, own_vectors, is_brief) = (tree.clone(), vectors.clone(), is_brief && count <= 256);
            let round = self.read_parts(is_brief, move |options| own_vectors.round(&own_tree, count, options)).await?;
            let is_all = round.is_all;
            confirmed += self.confirm(&tree, &query, round, needed - confirmed, &mut seen, &mut ranking).await?;
            if confirmed >= needed || is_all {
                return Ok(Some(ranking.finish()));
            }
            count = count.saturating_mul(GROWTH);
        }
        ranking.rows.clear();
        self.rank_all(&tree, &query, &mut ranking).await?;
        Ok(Some(ranking.finish()))
    }

    /// Reads a round's new candidates until so many are confirmed. Returns how many were.
    async fn confirm(
        &self,
        tree: &Tree,
        query: &Query,
        Round { found, scanned, .. }: Round,
        needed: usize,
        seen: &mut HashSet<RowKey>,
        ranking: &mut Ranking<'_>,
    ) -> Result<usize> {
        for (source, rows) in scanned.into_iter().filter(|&(_, rows)| rows > FEW_VECTORS) {
            source.count_waste(rows, tree, self.versions, self.progress);
        }
        let new = found.into_iter().filter(|(it, _)| query.covers(&it.row) && seen.insert(it.row.clone()));
        let ((candidates, bounds), mut stale): ((Vec<_>, Vec<_>), _) = (new.unzip(), Vec::new());
        let (mut read, mut confirmed) = (0, 0);
        while read < candidates.len() && confirmed < needed {
            let batch = &candidates[read..candidates.len().min(read + (needed - confirmed).max(read / 4))];
            for piece in self.read_each(tree, query, batch).await? {
                let (candidate, bound) = (&candidates[read], bounds[read]);
                let distance = ranking.query.distance(&candidate.row, piece.partition.view(), &mut ranking.scratch);
                let is_current = distance.is_some_and(|distance| distance <= bound);
                stale.extend(candidate.source.as_ref().filter(|_| !is_current));
                if let (Ok(found), Some(distance)) = (check(query, candidate, piece), distance) {
                    ranking.rows.push((found, distance));
                    confirmed += usize::from(is_current);
                }
                read += 1;
            }
            ranking.trim()?;
        }
        self.count_stale(tree, stale);
        Ok(confirmed)
    }

    /// Ranks all rows that meet the conditions.
    async fn rank_all(&self, tree: &Arc<Tree>, query: &Arc<Query>, ranking: &mut Ranking<'_>) -> Result<()> {
        let mut from = query.search.from.clone();
        loop {
            let SearchPage { matches, next } = self.page(tree, query, from, usize::MAX).await?;
            matches.into_iter().for_each(|found| ranking.offer(found));
            ranking.trim()?;
            let Some(next) = next else { return Ok(()) };
            from = next;
            tokio::task::yield_now().await;
        }
    }
}
