//! Which partitions a `WHERE` clause names: keys, or a range of tokens.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::iter::Peekable;
use std::ops::RangeInclusive;

use smallvec::SmallVec;
use terrace_storage::{PartitionKey, Token};

use super::Restrictions;
use super::product::{ListOrder, Product};
use super::relation::TokenTest;
use super::restriction::{Bound, Choices, Operand, Restriction, Test, Values, combinations, for_each_list};
use crate::keys;
use crate::schema::{Column, Table};
use crate::term::{Env, Term};
use crate::{Result, invalid};

/// Serialized partition keys.
pub type PartitionKeys<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

/// The ends of a range of tokens.
type TokenBounds = [Option<Bound<i64>>; 2];

/// The partitions that a `SELECT` names, each once, in the order of their values.
pub(crate) struct NamedKeys<'a> {
    /// The first key and the last: one key if they are the same, and none if no partition is named.
    ends: PartitionKeys<'a>,
    keys: Source<'a>,
}

/// An iterator over [`NamedKeys`].
pub(crate) struct Keys<'a>(Source<'a>);

enum Source<'a> {
    Listed(smallvec::IntoIter<[Cow<'a, [u8]>; 1]>),
    /// The values of each column of the table's partition key.
    Combined(Box<Product<Cow<'a, [u8]>, &'a Table>>, &'a Table),
}

/// The order of a column's values in an `IN` list. In a view, a column of the partition key may be descending.
fn compare_in(column: &Column, a: &[u8], b: &[u8]) -> Ordering {
    if column.is_descending() { column.ty.compare(b, a) } else { column.ty.compare(a, b) }
}

impl ListOrder<Cow<'_, [u8]>> for &Table {
    fn compare(&self, list: usize, a: &Cow<'_, [u8]>, b: &Cow<'_, [u8]>) -> Ordering {
        compare_in(&self.partition_key()[list], a, b)
    }
}

impl<'a> NamedKeys<'a> {
    #[inline]
    pub fn listed(keys: PartitionKeys<'a>) -> Self {
        match &keys[..] {
            [first, .., last] => {
                Self { ends: [first, last].into_iter().cloned().collect(), keys: Source::Listed(keys.into_iter()) }
            }
            _ => Self { ends: keys, keys: Source::Listed(PartitionKeys::new().into_iter()) },
        }
    }

    /// The first key and the last, or as many as there are. Only the first can be empty.
    #[inline]
    pub fn ends(&self) -> &[Cow<'a, [u8]>] {
        &self.ends
    }

    /// About how much memory the keys take.
    pub fn bytes(&self) -> usize {
        let bytes = |key: &Cow<'_, [u8]>| size_of_val(key) + key.len();
        match &self.keys {
            Source::Listed(keys) => keys.as_slice().iter().chain(&self.ends).map(bytes).sum(),
            Source::Combined(product, _) => product.lists().flatten().map(bytes).sum(),
        }
    }

    /// The keys, from `first` on if that is given. There are none if it is not among them.
    pub fn starting_at(self, first: Option<&[u8]>) -> Peekable<Keys<'a>> {
        let mut keys = if self.ends.len() < 2 { Source::Listed(self.ends.into_iter()) } else { self.keys };
        if let (Some(first), Source::Combined(product, table)) = (first, &mut keys) {
            // The key comes from the client, so its values may not be valid, unless the lists have them.
            let values = product.lists().enumerate().map(|(position, mut list)| {
                keys::partition_value(table, first, position).filter(|value| list.any(|listed| **listed == **value))
            });
            match values.collect::<Option<Vec<_>>>() {
                Some(values) => product.seek(|earlier, value| {
                    compare_in(&table.partition_key()[earlier.len()], value, values[earlier.len()])
                }),
                None => keys = Source::Listed(PartitionKeys::new().into_iter()),
            }
        }
        let mut keys = Keys(keys).peekable();
        while keys.next_if(|key| first.is_some_and(|first| key.bytes() != first)).is_some() {}
        keys
    }
}

impl Iterator for Keys<'_> {
    type Item = PartitionKey;

    #[inline]
    fn next(&mut self) -> Option<PartitionKey> {
        match &mut self.0 {
            Source::Listed(keys) => keys.next().map(|key| PartitionKey::new(&key)),
            Source::Combined(product, _) => product.next(|values| match &SmallVec::<[_; 4]>::from_iter(values)[..] {
                [only] => PartitionKey::new(only),
                values => PartitionKey::new(&keys::composite(values)),
            }),
        }
    }
}

impl Restrictions {
    /// The partitions that a `SELECT` names. A key may be empty.
    #[inline]
    pub(crate) fn named_keys<'a>(&'a self, env: Env<'a>) -> Result<NamedKeys<'a>> {
        if self.token.is_some() || !self.partition.iter().any(Restriction::is_in) {
            return self.unchecked_partition_keys(env).map(NamedKeys::listed);
        }
        let (table, mut lists) = (&*self.table, Vec::<Vec<_>>::new());
        let take = |choices: Choices<'a>| lists.push(choices.into_iter().flatten().collect());
        if for_each_list(&self.partition, false, table, env, take)? == 0 {
            return Ok(NamedKeys::listed(PartitionKeys::new()));
        }
        // The key that has, of each list, the first value that none is `better` than.
        let best = |better: fn(&Column, &[u8], &[u8]) -> bool| {
            let pick = |(column, list): (&Column, &Vec<Cow<'a, [u8]>>)| {
                list.iter().reduce(|best, value| if better(column, value, best) { value } else { best }).cloned()
            };
            keys::compose(&table.partition_key().iter().zip(&lists).filter_map(pick).collect::<Values<'a>>())
        };
        // If the longest key is short enough, all are.
        best(|_, a, b| a.len() > b.len())?;
        let first = best(|column, a, b| compare_in(column, a, b).is_lt())?;
        let mut ends = PartitionKeys::from_iter([first, best(|column, a, b| compare_in(column, a, b).is_gt())?]);
        ends.dedup();
        Ok(NamedKeys { ends, keys: Source::Combined(Box::new(Product::new(lists, table)), table) })
    }

    /// The partitions named, each once, in the order of their values.
    pub fn partition_keys<'a>(&'a self, env: Env<'a>) -> Result<PartitionKeys<'a>> {
        let keys = self.unchecked_partition_keys(env)?;
        keys.iter().try_for_each(|key| keys::check_not_empty(key)).map(|()| keys)
    }

    /// The last of [`Self::partition_keys`]. `None` also if that fails.
    #[inline]
    pub fn last_partition_key<'a>(&'a self, env: Env<'a>) -> Option<Cow<'a, [u8]>> {
        match self.key_term() {
            Some(term) => self.key_of(term, env).ok().filter(|key| !key.is_empty()),
            None => self.partition_keys(env).ok()?.pop(),
        }
    }

    /// The term that is the whole partition key, if there is one.
    #[inline]
    fn key_term(&self) -> Option<&Term> {
        match &self.partition[..] {
            [Restriction { test: Test::Equal(Operand::Terms(terms)), .. }] if self.token.is_none() => Some(&terms[0]),
            _ => None,
        }
    }

    #[inline]
    fn key_of<'a>(&'a self, term: &'a Term, env: Env<'a>) -> Result<Cow<'a, [u8]>> {
        keys::compose(&[term.eval(env)?.required(&self.table.columns()[0].name)?])
    }

    /// Like [`Self::partition_keys`], but a key may be empty.
    #[inline]
    fn unchecked_partition_keys<'a>(&'a self, env: Env<'a>) -> Result<PartitionKeys<'a>> {
        if let Some(term) = self.key_term() {
            return Ok(SmallVec::from_buf([self.key_of(term, env)?]));
        }
        let compare = |a: &Values<'_>, b: &Values<'_>| {
            let columns = self.table.partition_key().iter().zip(a.iter().zip(b));
            columns
                .map(|(column, (a, b))| compare_in(column, a, b))
                .find(|order| order.is_ne())
                .unwrap_or(Ordering::Equal)
        };
        let mut all = combinations(&self.partition, false, &self.table, env)?;
        all.sort_by(compare);
        all.dedup_by(|a, b| compare(a, b).is_eq());
        let mut keys = all.iter().map(|values| keys::compose(values)).collect::<Result<PartitionKeys<'a>>>()?;
        if self.token.is_some() {
            let bounds = self.token_bounds(env)?;
            keys.retain(|key| is_on_arc(&bounds, Token::of(key).0));
        }
        Ok(keys)
    }

    /// The tokens to search; perhaps none. As the upper bound, the least token stands for the end of the ring.
    pub(crate) fn token_range(&self, env: Env<'_>) -> Result<Option<RangeInclusive<Token>>> {
        let [lower, upper] = self.token_bounds(env)?;
        let first = lower.map_or(Some(i64::MIN), |bound| bound.value.checked_add((!bound.inclusive).into()));
        let upper = upper.filter(|bound| bound.value != i64::MIN);
        let last = upper.map_or(i64::MAX, |bound| bound.value - i64::from(!bound.inclusive));
        Ok(first.filter(|&first| first <= last).map(|first| Token(first)..=Token(last)))
    }

    /// For each column of the partition key, the bind marker that gives its value, if each has one.
    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        let markers: Vec<u16> = self.partition_markers().collect::<Option<_>>()?;
        (markers.len() == self.table.partition_key().len()).then_some(markers)
    }

    /// For each restricted column of the partition key, its last bind marker.
    pub fn partition_markers(&self) -> impl Iterator<Item = Option<u16>> {
        let marker = |operand: &Operand| operand.terms().first()?.marker_index();
        let markers = self.partition.iter().map(move |restriction| match &restriction.test {
            Test::Equal(operand) => marker(operand),
            Test::In(operands) => operands.iter().filter_map(marker).max(),
            Test::Range(bounds) => bounds.lower.iter().chain(&bounds.upper).filter_map(|end| marker(&end.value)).max(),
            Test::InList(_) | Test::Contains(_) | Test::Like(_) => None,
        });
        markers.map(|index| u16::try_from(index?).ok())
    }

    fn token_bounds(&self, env: Env<'_>) -> Result<TokenBounds> {
        let eval = |term: &Term, inclusive| -> Result<Bound<i64>> {
            let bytes = term.eval(env)?.required("the token")?.as_ref().try_into();
            let bytes = bytes.map_err(|_| invalid!("a token is a bigint, and cannot be empty"))?;
            Ok(Bound { value: i64::from_be_bytes(bytes), inclusive })
        };
        let end = |end: &Option<Bound<Term>>| end.as_ref().map(|end| eval(&end.value, end.inclusive)).transpose();
        Ok(match &self.token {
            None => [None, None],
            Some(TokenTest::Equal(term)) => [Some(eval(term, true)?), Some(eval(term, true)?)],
            Some(TokenTest::Range(bounds)) => [end(&bounds.lower)?, end(&bounds.upper)?],
        })
    }
}

/// Whether a named key passes the bounds. Unlike those of a scan, they wrap around the ring.
fn is_on_arc([lower, upper]: &TokenBounds, token: i64) -> bool {
    let above = lower.as_ref().is_none_or(|end| token > end.value || (end.inclusive && token == end.value));
    let below = upper.as_ref().is_none_or(|end| token < end.value || (end.inclusive && token == end.value));
    match (lower, upper) {
        (Some(lower), Some(upper)) if lower.value > upper.value => above || below,
        _ => above && below,
    }
}
