//! Which rows of a partition a `WHERE` clause names, as ranges of clustering keys.
//!
//! A tuple inequality compares values, whatever the clustering order. So `(a, b) > (1, 2)` is `a > 1`, or `a = 1 AND
//! b > 2`; each of those is one range, on the side that its column's order gives it; and ranges that touch are joined.

use std::cmp::Ordering;

use smallvec::SmallVec;
use terrace_storage::{Clustering, ClusteringRange, Span};

use super::Restrictions;
use super::product::{ListOrder, Product};
use super::restriction::{
    Bound, Bounds, MAX_COMBINATIONS, Operand, Restriction, Test, Values, combinations, for_each_list,
};
use crate::keys::ClusteringKey;
use crate::schema::Column;
use crate::term::{Env, EvalBudget, Evaluated};
use crate::types::ordered;
use crate::{Result, ensure};

/// Ranges that are in order, and neither empty nor overlapping.
pub type Ranges = SmallVec<[ClusteringRange; 1]>;

/// Gives the ranges of [`Restrictions::clustering_ranges`] a few at a time, in the order of a read.
pub(crate) struct RangeCursor {
    /// For each restriction by `=` or `IN`, the ordered forms of its values.
    prefixes: Product<Clustering, Direction>,
    /// The ranges that follow each combination of those.
    within: Ranges,
    direction: Direction,
    /// How many ranges there are at most.
    pub count: usize,
}

#[derive(Clone, Copy)]
struct Direction {
    reversed: bool,
}

impl Direction {
    fn of(self, order: Ordering) -> Ordering {
        if self.reversed { order.reverse() } else { order }
    }
}

impl ListOrder<Clustering> for Direction {
    fn compare(&self, _: usize, a: &Clustering, b: &Clustering) -> Ordering {
        self.of(a.cmp(b))
    }
}

impl RangeCursor {
    /// Skips the combinations whose rows all come before the row with this key. Call it first, if at all.
    pub fn seek(&mut self, key: &[u8]) {
        self.prefixes.seek(|earlier, value| {
            let rest = &key[earlier.iter().map(|prefix| prefix.len()).sum()..];
            self.direction.of(value[..].cmp(&rest[..rest.len().min(value.len())]))
        });
    }

    /// The ranges of the next `count` combinations; none at the end.
    pub fn next(&mut self, count: usize) -> Ranges {
        let prefixes = std::iter::from_fn(|| self.prefixes.next(|values| values.flatten().copied().collect()));
        let ranges = |prefix: Clustering| self.within.iter().map(move |range| under(&prefix, range));
        normalize(prefixes.take(count).flat_map(ranges).collect())
    }
}

impl Restrictions {
    /// A cursor over the ranges, if `IN` lists make more than `few` combinations and each has at least one range.
    pub(crate) fn range_cursor(&self, env: Env<'_>, reversed: bool, few: usize) -> Result<Option<RangeCursor>> {
        let (equalities, inequality) = self.clustering_bounds();
        if few == usize::MAX || !equalities.iter().any(Restriction::is_in) {
            return Ok(None);
        }
        let (within, mut lists) = (self.ranges_after_equalities(env)?, Vec::new());
        let as_prefixes = self.is_read && inequality.is_none();
        let count = for_each_list(equalities, as_prefixes, &self.table, env, |choices| lists.push(choices))?;
        // The rows of a tuple that ends early may include those of others, so such lists have no order.
        let is_whole =
            || equalities.iter().zip(&lists).all(|(it, list)| list.iter().all(|v| v.len() == it.columns.len()));
        if count <= few || within.is_empty() || !is_whole() {
            return Ok(None);
        }
        let encoded = equalities.iter().zip(lists).map(|(restriction, list)| {
            let (columns, mut key) = (&self.table.columns()[restriction.columns.clone()], Vec::new());
            list.into_iter().map(move |values| {
                encode(columns, &values, &mut key);
                Clustering::from_slice(&key)
            })
        });
        let (direction, count) = (Direction { reversed }, count * within.len());
        Ok(Some(RangeCursor { prefixes: Product::new(encoded, direction), within, direction, count }))
    }

    /// The rows named, each once and in order, when [`Restrictions::names_rows`]. Without restrictions on clustering
    /// columns, that is the head row.
    pub fn clustering_keys(&self, env: Env<'_>) -> Result<SmallVec<[ClusteringKey; 1]>> {
        let all = combinations(&self.clustering, false, &self.table, env)?;
        let mut keys: SmallVec<[_; 1]> =
            all.iter().map(|values| ClusteringKey::new(&self.table, values)).collect::<Result<_>>()?;
        keys.sort_by(|a, b| a.key.cmp(&b.key));
        keys.dedup_by(|a, b| a.key == b.key);
        Ok(keys)
    }

    /// The ranges outside which no row passes. They hold the head row only if no clustering column narrows them.
    pub fn clustering_ranges(&self, env: Env<'_>) -> Result<Ranges> {
        if self.clustering.is_empty() {
            return Ok(Ranges::from_buf([Span::ALL.into()]));
        }
        let (equalities, inequality) = self.clustering_bounds();
        let within = self.ranges_after_equalities(env)?;
        let (mut ranges, mut prefix) = (Ranges::new(), Vec::new());
        let all = combinations(equalities, self.is_read && inequality.is_none(), &self.table, env)?;
        ensure!(
            all.len() * within.len() <= 4 * MAX_COMBINATIONS,
            "IN and NOT IN make too many ranges; split the statement"
        );
        // Where rows are named, a bound tuple that ends early names none.
        for values in
            all.into_iter().filter(|values| values.len() == self.table.clustering().len() || !self.names_rows())
        {
            encode(self.table.clustering(), &values, &mut prefix);
            ranges.extend(within.iter().map(|range| under(&prefix, range)));
        }
        Ok(normalize(ranges))
    }

    /// The ranges that the inequality allows, if there is one, as if its columns were the first of the key.
    #[inline]
    fn ranges_after_equalities(&self, env: Env<'_>) -> Result<Ranges> {
        match self.clustering_bounds().1 {
            Some((restriction, bounds)) => self.inequality_ranges(restriction, bounds, env),
            None => Ok(Ranges::from_buf([Span::ALL.into()])),
        }
    }

    /// The restrictions that ranges can express: `=` or `IN` on the leading columns, and an inequality on the next.
    pub(super) fn clustering_bounds(&self) -> (&[Restriction], Option<(&Restriction, &Bounds<Operand>)>) {
        let mut next = self.table.partition_key().len();
        for (at, restriction) in self.clustering.iter().enumerate() {
            match &restriction.test {
                _ if restriction.columns.start != next => return (&self.clustering[..at], None),
                Test::Contains(_) | Test::Like(_) => return (&self.clustering[..at], None),
                Test::Range(bounds) => return (&self.clustering[..at], Some((restriction, bounds))),
                Test::Equal(_) | Test::In(_) | Test::InList(_) => next = restriction.columns.end,
            }
        }
        (&self.clustering, None)
    }

    /// The ranges within both bounds, as if the columns restricted were the first of the key.
    fn inequality_ranges(&self, inequality: &Restriction, bounds: &Bounds<Operand>, env: Env<'_>) -> Result<Ranges> {
        let columns = &self.table.columns()[inequality.columns.clone()];
        let has_short_keys = self.table.is_dense() && columns[0].position > 0;
        let side = |bound: &Option<Bound<Operand>>, greater: bool| match bound {
            None => Ok(Ranges::from_buf([Span::BODY.into()])),
            // Cassandra reads as if null came before every row.
            Some(Bound { value: Operand::Terms(terms), .. })
                if self.is_read && !inequality.is_tuple && terms[0].eval(env)? == Evaluated::Null =>
            {
                Ok((greater != columns[0].is_descending()).then(|| Span::BODY.into()).into_iter().collect())
            }
            Some(bound) => beyond(columns, bound, greater, env),
        };
        let (above, below) = (side(&bounds.lower, true)?, side(&bounds.upper, false)?);
        let both = above.iter().flat_map(|a| below.iter().map(|b| a.span().intersect(b.span())));
        let mut ranges: Ranges = both.filter(|span| !span.is_empty()).map(ClusteringRange::from).collect();
        // The row whose key ends before these columns sorts before all their values.
        if let Some(first) = ranges.first_mut().filter(|first| has_short_keys && *first.start == *Span::BODY.start) {
            first.start.clear();
        }
        for excluded in &inequality.excluded {
            let mut key = Vec::new();
            let prefix = |values: Values<'_>| {
                encode(columns, &values, &mut key);
                ClusteringRange::prefix(&key)
            };
            let choices = excluded.choices(&self.table, env, &mut EvalBudget::default())?;
            ranges = subtract(&ranges, &normalize(choices.into_iter().map(prefix).collect()));
        }
        Ok(ranges)
    }
}

/// What is left of `ranges` without `holes`.
fn subtract(ranges: &Ranges, holes: &Ranges) -> Ranges {
    let mut left = Ranges::new();
    for range in ranges {
        let mut start = &range.start;
        let first = holes.partition_point(|hole| hole.end <= range.start);
        for hole in holes[first..].iter().take_while(|hole| hole.start < range.end) {
            left.push(ClusteringRange { start: start.clone(), end: hole.start.clone() });
            start = &hole.end;
        }
        left.push(ClusteringRange { start: start.clone(), end: range.end.clone() });
    }
    left.retain(|range| !range.span().is_empty());
    left
}

/// The ranges whose values are greater than the bound, or less.
fn beyond(columns: &[Column], bound: &Bound<Operand>, greater: bool, env: Env<'_>) -> Result<Ranges> {
    let (mut ranges, mut equal, mut key) = (Ranges::new(), ClusteringRange::from(Span::BODY), Vec::new());
    for (column, value) in columns.iter().zip(bound.value.eval(columns, env, &mut EvalBudget::default())?) {
        ordered::encode(&column.ty, column.order, &value, &mut key);
        let outer = std::mem::replace(&mut equal, ClusteringRange::prefix(&key));
        ranges.push(match greater != column.is_descending() {
            true => ClusteringRange { start: equal.end.clone(), end: outer.end },
            false => ClusteringRange { start: outer.start, end: equal.start.clone() },
        });
    }
    ranges.extend(bound.inclusive.then_some(equal));
    Ok(normalize(ranges))
}

/// Replaces `key` with the ordered form of these values.
fn encode(columns: &[Column], values: &Values<'_>, key: &mut Vec<u8>) {
    key.clear();
    for (column, value) in columns.iter().zip(values) {
        ordered::encode(&column.ty, column.order, value, key);
    }
}

/// The range of the keys that have this prefix, and whose rest is in `range`.
fn under(prefix: &[u8], range: &ClusteringRange) -> ClusteringRange {
    let join = |suffix: &[u8]| {
        let mut key = Clustering::from_slice(prefix);
        key.extend_from_slice(suffix);
        key
    };
    ClusteringRange { start: join(&range.start), end: join(&range.end) }
}

/// Sorts ranges, and joins those that touch.
fn normalize(mut ranges: Ranges) -> Ranges {
    ranges.sort_by(|a, b| a.start.cmp(&b.start));
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches && next.end > kept.end {
            std::mem::swap(&mut next.end, &mut kept.end);
        }
        touches
    });
    ranges
}
