//! Makes the requests by which storage searches a table's indexes for a query.

use std::ops::RangeInclusive;

use terrace_storage::{IndexId, Nearest, PartitionKey, RowKey, RowSelection, Search, TermCondition, Token};

use super::ordering::Sort;
use super::query::Query;
use crate::Result;
use crate::index::{Terms, term_conditions};

/// What a query asks of indexes.
pub(super) struct IndexSearch {
    conditions: Vec<TermCondition>,
    /// The index and the vector of `ANN OF`.
    nearest: Option<(IndexId, Vec<u8>)>,
    from: RowKey,
    last_token: Token,
    /// The one partition that is wanted, if the query names one. Another may have the same token.
    pub only: Option<PartitionKey>,
}

impl IndexSearch {
    /// A search of the partitions with these tokens, if any index narrows the query.
    pub fn among(query: &Query<'_>, tokens: &RangeInclusive<Token>) -> Result<Option<Self>> {
        let (select, table) = (query.select, &*query.select.table);
        let (conditions, mut nearest) = (term_conditions(table, &select.index_ids, &query.conditions), None);
        if let Some(Sort::Nearest { column, vector, .. }) = &select.ordering.sort {
            let is_its = |terms: Terms<'_>| {
                terms.column.id == table.columns()[*column].id && terms.is_vector() && terms.shape().is_some()
            };
            if let Some(position) = table.indexes.iter().position(|index| is_its(Terms::of(table, index))) {
                nearest = Some((select.index_ids[position], vector.eval(query.env)?.required("ANN OF")?.into_owned()));
            }
        }
        let (from, last_token) = (RowKey::before(*tokens.start()), *tokens.end());
        let narrows = nearest.is_some() || !conditions.is_empty();
        Ok(narrows.then_some(Self { conditions, nearest, from, last_token, only: None }))
    }

    /// Like [`Self::among`], for one partition.
    pub fn within(query: &Query<'_>, key: &[u8]) -> Result<Option<Self>> {
        let key = PartitionKey::new(key);
        let search = Self::among(query, &(key.token()..=key.token()))?;
        Ok(search.map(|search| Self { from: RowKey::start_of(key.clone()), only: Some(key), ..search }))
    }

    /// Skips what lies before this row. Returns whether anything is left.
    pub fn start_at(&mut self, row: RowKey) -> bool {
        self.from = row.max(self.from.clone());
        self.from.key.token() <= self.last_token && self.only.as_ref().is_none_or(|only| self.from.key <= *only)
    }

    /// The request for the next rows.
    pub fn search(&self, query: &Query<'_>, slice: RowSelection) -> Search {
        let (table, bypass_cache) = (query.select.table.id, query.select.bypass_cache);
        let (from, last_token, conditions) = (self.from.clone(), self.last_token, self.conditions.clone());
        Search { table, from, last_token, conditions, slice, bypass_cache }
    }

    /// The request for the nearest rows, if the query is for those.
    pub fn nearest(&self, query: &Query<'_>, slice: RowSelection) -> Option<Nearest> {
        let (index, vector) = self.nearest.clone()?;
        Some(Nearest { among: self.search(query, slice), index, vector })
    }

    pub fn is_for_nearest(&self) -> bool {
        self.nearest.is_some()
    }
}
