//! A `SELECT` with its values bound: what to read, and how much of it.

use std::borrow::Cow;

use terrace_storage::Seconds;

use super::Select;
use super::ordering::{MAX_NEAREST, Sort};
use super::paging::PagingState;
use super::selection::Selection;
use crate::keys;
use crate::request::Options;
use crate::restrictions::{Condition, NamedKeys, PartitionKeys, RangeCursor, Ranges};
use crate::term::{Env, Evaluated, Term};
use crate::{Result, ensure, index, invalid};

/// One execution of a [`Select`]. The counts are `usize::MAX` where there is no limit.
pub(super) struct Query<'a> {
    pub select: &'a Select,
    /// The statement's own, or its masked one.
    pub selection: &'a Selection,
    pub env: Env<'a>,
    pub now: Seconds,
    pub conditions: Vec<Condition<'a>>,
    pub limit: usize,
    pub per_partition_limit: usize,
    pub page_rows: usize,
    pub resume: Option<PagingState>,
}

/// The rows that a query reads of each partition.
pub(super) enum RowRanges {
    All(Ranges),
    /// There are more ranges than the page has rows, so they are made as they are needed.
    Cursor(Box<RangeCursor>),
}

impl RowRanges {
    /// How many ranges there are at most.
    pub fn count(&self) -> usize {
        match self {
            Self::All(ranges) => ranges.len(),
            Self::Cursor(cursor) => cursor.count,
        }
    }
}

impl<'a> Query<'a> {
    #[inline]
    pub fn bind(select: &'a Select, options: &Options<'_>, env: Env<'a>, now: Seconds) -> Result<Self> {
        options.check_read()?;
        select.selection.check_values(env)?;
        let mut conditions = select.restrictions.conditions(env)?;
        if select.restrictions.uses_index() {
            index::apply_indexes(&select.table, &mut conditions, select.allow_filtering)?;
        }
        let mut query = Self {
            select,
            selection: &select.selection,
            env,
            now,
            conditions,
            limit: count(&select.limit, "LIMIT", env)?,
            per_partition_limit: count(&select.per_partition_limit, "PER PARTITION LIMIT", env)?,
            page_rows: options.page_rows().unwrap_or(usize::MAX),
            resume: options.paging_state.map(|state| PagingState::decode(state, select.table.id)).transpose()?,
        };
        if let Some(function) = select.grouping.as_ref().and_then(|grouping| grouping.function()) {
            ensure!(function.is_monotonic(), "a function in GROUP BY must keep the order of its column, as floor does");
            function.check_values(env)?;
        }
        match select.ordering.sort {
            Some(Sort::Nearest { .. }) => query.check_nearest(options)?,
            // Each partition is read in the order of the result, so none can give more than the whole limit.
            Some(Sort::Clustering(_)) => query.per_partition_limit = query.per_partition_limit.min(query.limit),
            None => {}
        }
        if select.distinct {
            query.per_partition_limit = 1;
        }
        Ok(query)
    }

    /// What earlier pages have left of the limit.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.resume.as_ref().map_or(self.limit, |state| state.remaining.min(self.limit))
    }

    /// The partitions named, and the ranges. There are no partitions for a scan, or if no row is within the ranges.
    ///
    /// As in Cassandra, once one part of the key rules out every row, the values of the other are not validated.
    #[inline]
    pub fn locate(&self) -> Result<(NamedKeys<'a>, RowRanges)> {
        let (select, none) = (self.select, || NamedKeys::listed(PartitionKeys::new()));
        let restrictions = &select.restrictions;
        let named = if restrictions.is_scan() { none() } else { restrictions.named_keys(self.env)? };
        if !restrictions.is_scan() && named.ends().is_empty() {
            return Ok((named, RowRanges::All(Ranges::new())));
        }
        let needs_all = restrictions.is_scan() || restrictions.uses_index() || select.table.is_virtual;
        let few = if needs_all { usize::MAX } else { self.page_rows.min(self.limit) };
        let ranges = match restrictions.range_cursor(self.env, select.ordering.reversed, few)? {
            Some(cursor) => RowRanges::Cursor(Box::new(cursor)),
            None => RowRanges::All(restrictions.clustering_ranges(self.env)?),
        };
        let named = if ranges.count() == 0 { none() } else { named };
        named.ends().iter().try_for_each(|key| keys::check_not_empty(key)).map(|()| (named, ranges))
    }

    /// Like [`Self::locate`], for a query that names at most one partition and needs all its ranges at once.
    #[inline]
    pub fn locate_one(&self) -> Option<(Cow<'a, [u8]>, Ranges)> {
        let restrictions = &self.select.restrictions;
        Some((restrictions.last_partition_key(self.env)?, restrictions.clustering_ranges(self.env).ok()?))
    }

    fn check_nearest(&self, options: &Options<'_>) -> Result<()> {
        ensure!(self.select.grouping.is_none(), "ANN OF cannot be combined with aggregates or GROUP BY");
        ensure!(!options.consistency.is_serial(), "ANN OF cannot be read at a serial consistency; use ONE");
        ensure!(self.limit <= MAX_NEAREST, "ANN OF needs a LIMIT of at most {MAX_NEAREST}");
        ensure!(
            self.per_partition_limit == usize::MAX && !self.select.distinct,
            "ANN OF cannot be combined with PER PARTITION LIMIT or DISTINCT"
        );
        Ok(())
    }
}

/// The value of a limit. Unset means no limit, and so, as in Cassandra, does the greatest int.
#[inline]
fn count(term: &Option<Term>, clause: &str, env: Env<'_>) -> Result<usize> {
    let Some(term) = term else { return Ok(usize::MAX) };
    let count = match term.eval(env)? {
        Evaluated::Unset => Some(i32::MAX),
        Evaluated::Null => None,
        Evaluated::Bytes(bytes) => bytes.as_ref().try_into().ok().map(i32::from_be_bytes),
    };
    match count {
        Some(i32::MAX) => Ok(usize::MAX),
        Some(count @ 1..) => Ok(count as usize),
        _ => Err(invalid!("{clause} must be strictly positive")),
    }
}
