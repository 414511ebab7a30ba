//! Which partitions a `WHERE` clause names: keys, or a range of tokens.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::RangeInclusive;

use smallvec::SmallVec;
use terrace_storage::Token;

use super::Restrictions;
use super::relation::TokenTest;
use super::restriction::{Bound, Operand, Restriction, Test, Values, combinations};
use crate::keys;
use crate::term::{Env, Term};
use crate::{Result, invalid};

/// Serialized partition keys.
pub type PartitionKeys<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

/// The ends of a range of tokens.
type TokenBounds = [Option<Bound<i64>>; 2];

impl Restrictions {
    /// The partitions named, each once, in the order of their values.
    pub fn partition_keys<'a>(&'a self, env: Env<'a>) -> Result<PartitionKeys<'a>> {
        let keys = self.unchecked_partition_keys(env)?;
        keys.iter().try_for_each(|key| keys::check_not_empty(key)).map(|()| keys)
    }

    /// Like [`Self::partition_keys`], but a key may be empty.
    #[inline]
    pub(crate) fn unchecked_partition_keys<'a>(&'a self, env: Env<'a>) -> Result<PartitionKeys<'a>> {
        if let [Restriction { test: Test::Equal(Operand::Terms(terms)), .. }] = &self.partition[..]
            && self.token.is_none()
        {
            let value = terms[0].eval(env)?.required(&self.table.columns()[0].name)?;
            return Ok(SmallVec::from_buf([keys::compose(&[value])?]));
        }
        let compare = |a: &Values<'_>, b: &Values<'_>| {
            let columns = self.table.partition_key().iter().zip(a.iter().zip(b));
            columns
                .map(|(column, (a, b))| column.ty.compare(a, b))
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
            Test::InList(_) | Test::Contains(_) => None,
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
