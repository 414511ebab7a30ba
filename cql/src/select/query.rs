//! A `SELECT` with its values bound: what to read, and how much of it.

use terrace_storage::{ClusteringRange, Seconds, Span};

use super::Select;
use super::ordering::{MAX_NEAREST, Sort};
use super::paging::PagingState;
use crate::keys;
use crate::request::Options;
use crate::restrictions::{Condition, PartitionKeys, Ranges};
use crate::term::{Env, Evaluated, Term};
use crate::{Result, ensure, index, invalid};

/// One execution of a [`Select`]. The counts are `usize::MAX` where there is no limit.
pub(super) struct Query<'a> {
    pub select: &'a Select,
    pub env: Env<'a>,
    pub now: Seconds,
    /// Empty until [`Query::locate`] is called.
    pub ranges: Ranges,
    pub conditions: Vec<Condition<'a>>,
    pub limit: usize,
    pub per_partition_limit: usize,
    pub page_rows: usize,
    pub resume: Option<PagingState>,
}

impl<'a> Query<'a> {
    #[inline]
    pub fn bind(select: &'a Select, options: &Options<'_>, env: Env<'a>, now: Seconds) -> Result<Self> {
        options.check_read()?;
        select.selection.check_values(env)?;
        let mut conditions = select.restrictions.conditions(env)?;
        if select.restrictions.uses_index() {
            index::apply_folding(&select.table, &mut conditions)?;
        }
        let mut query = Self {
            select,
            env,
            now,
            ranges: Ranges::new(),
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

    /// Computes the ranges, and returns the partitions named: none for a scan, or if no row is within the ranges.
    ///
    /// As in Cassandra, once one part of the key rules out every row, the values of the other are not validated.
    #[inline]
    pub fn locate(&mut self) -> Result<PartitionKeys<'a>> {
        let (restrictions, mut named) = (&self.select.restrictions, PartitionKeys::new());
        if !restrictions.is_scan() {
            named = restrictions.unchecked_partition_keys(self.env)?;
        }
        if restrictions.is_scan() || !named.is_empty() {
            self.ranges = restrictions.clustering_ranges(self.env)?;
        }
        if self.ranges.is_empty() {
            named.clear();
        }
        named.iter().try_for_each(|key| keys::check_not_empty(key)).map(|()| named)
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

    /// The ranges that reach into `window`.
    #[inline]
    pub fn ranges_within(&self, window: Span<'_>) -> &[ClusteringRange] {
        if window.is_all() {
            return &self.ranges;
        }
        let rest = &self.ranges[self.ranges.partition_point(|range| &range.end[..] <= window.start)..];
        &rest[..rest.partition_point(|range| &range.start[..] < window.end)]
    }

    /// The smallest span that covers the query's ranges within `window`, if there are any.
    #[inline]
    pub fn narrow<'s>(&'s self, window: Span<'s>) -> Option<Span<'s>> {
        let ranges = self.ranges_within(window);
        let covering = Span { start: &ranges.first()?.start, end: &ranges.last()?.end };
        if window.is_all() { Some(covering) } else { Some(covering.intersect(window)).filter(|span| !span.is_empty()) }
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
