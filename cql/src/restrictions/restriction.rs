//! What a `WHERE` clause asks of one column, or of a run of clustering columns.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use crate::schema::{Column, Index, Table};
use crate::term::{Env, EvalBudget, Term};
use crate::text_search::Anchor;
use crate::types::packed;
use crate::{Result, ensure, invalid};

/// The most combinations that the `IN` lists of a key may make.
pub(super) const MAX_COMBINATIONS: usize = 100_000;
/// The most bytes that those combinations may take.
const MAX_COMBINED_BYTES: usize = 64 << 20;

/// Values for consecutive columns.
pub(super) type Values<'a> = SmallVec<[Cow<'a, [u8]>; 2]>;

/// Alternative values for the same columns.
pub(super) type Choices<'a> = SmallVec<[Values<'a>; 1]>;

/// All the relations on some columns, merged.
#[derive(Debug)]
pub(super) struct Restriction {
    /// The positions in [`Table::columns`].
    pub columns: Range<usize>,
    /// Whether the columns were written in parentheses, even if there is only one.
    pub is_tuple: bool,
    pub test: Test,
    /// The lists of `NOT IN`, each as the restriction that it negates. The test is then a range, perhaps without bounds.
    pub excluded: Vec<Restriction>,
}

#[derive(Debug)]
pub(super) enum Test {
    Equal(Operand),
    In(Vec<Operand>),
    /// `IN ?`: a list of values, or of tuples.
    InList(Term),
    Range(Bounds<Operand>),
    Contains(Vec<Member>),
    Like(Term),
}

/// The right side of a relation.
#[derive(Debug)]
pub(super) enum Operand {
    /// One term for each column.
    Terms(Vec<Term>),
    /// A marker for a whole tuple.
    Tuple(Term),
}

/// Something that a collection must hold.
#[derive(Debug)]
pub(super) enum Member {
    Value(Term),
    Key(Term),
    Entry(Term, Term),
    /// Something that it must not hold.
    Not(Box<Member>),
}

/// The ends of a range, in the order of values, whatever the clustering order.
#[derive(Debug)]
pub(super) struct Bounds<T> {
    pub lower: Option<Bound<T>>,
    pub upper: Option<Bound<T>>,
}

#[derive(Debug)]
pub(super) struct Bound<T> {
    pub value: T,
    pub inclusive: bool,
}

/// The operators that an index may be able to serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Equal,
    In,
    Range,
    Contains,
    ContainsKey,
    Entry,
    /// With the kind of its pattern, once that is bound.
    Like(Option<Anchor>),
}

impl<T> Bounds<T> {
    /// Takes the end that `other` has. `name` is what they restrict.
    pub fn merge(&mut self, other: Self, name: &str) -> Result<()> {
        for (ours, theirs, end) in [(&mut self.lower, other.lower, "lower"), (&mut self.upper, other.upper, "upper")] {
            if theirs.is_some() {
                ensure!(ours.is_none(), "{name} has more than one {end} bound; keep one");
                *ours = theirs;
            }
        }
        Ok(())
    }
}

impl Restriction {
    pub fn is_range(&self) -> bool {
        matches!(self.test, Test::Range(_))
    }

    pub fn is_in(&self) -> bool {
        matches!(self.test, Test::In(_) | Test::InList(_))
    }

    pub fn is_contains(&self) -> bool {
        matches!(self.test, Test::Contains(_))
    }

    /// Whether keys and ranges cannot express it.
    pub fn is_filter(&self) -> bool {
        matches!(self.test, Test::Contains(_) | Test::Like(_))
    }

    /// Whether it has a `NOT`, which no index serves.
    pub fn has_negation(&self) -> bool {
        let is_negated = |member: &Member| matches!(member, Member::Not(_));
        !self.excluded.is_empty() || matches!(&self.test, Test::Contains(members) if members.iter().any(is_negated))
    }

    /// Adds a relation that shares a column with this one.
    pub fn merge(&mut self, other: Restriction, table: &Table) -> Result<()> {
        let name = &table.columns()[self.columns.start.max(other.columns.start)].name;
        match (&mut self.test, other.test) {
            (Test::Range(ours), Test::Range(theirs)) => {
                ensure!(
                    self.columns.start == other.columns.start,
                    "{name} is in two inequalities that start with different columns; start both with the same one"
                );
                self.columns.end = self.columns.end.max(other.columns.end);
                self.is_tuple |= other.is_tuple;
                self.excluded.extend(other.excluded);
                ours.merge(theirs, name)
            }
            (Test::Contains(ours), Test::Contains(theirs)) => {
                ours.extend(theirs);
                Ok(())
            }
            _ => Err(invalid!(
                "{name} is restricted by more than one relation; only two bounds and NOT IN, or several CONTAINS, can be combined"
            )),
        }
    }

    /// Whether `index` can find rows by the column at `position` for this restriction.
    pub fn is_served_at(&self, position: usize, index: &Index, table: &Table) -> bool {
        let serves = |operator| super::serves(index, &table.columns()[position], operator);
        match &self.test {
            Test::Equal(_) => serves(Operator::Equal),
            Test::In(_) | Test::InList(_) => serves(Operator::In),
            Test::Range(bounds) => (bounds.lower.is_some() || bounds.upper.is_some()) && serves(Operator::Range),
            Test::Like(_) => serves(Operator::Like(None)),
            Test::Contains(members) => members.iter().any(|member| match member {
                Member::Value(_) => serves(Operator::Contains),
                Member::Key(_) => serves(Operator::ContainsKey),
                Member::Entry(..) => serves(Operator::Entry),
                Member::Not(_) => false,
            }),
        }
    }

    /// Whether any index can find rows by any of its columns.
    pub fn is_indexed(&self, table: &Table) -> bool {
        table.indexes.iter().any(|index| self.columns.clone().any(|at| self.is_served_at(at, index, table)))
    }

    /// The values that `=` or `IN` allows; none for other tests. A bound tuple may have too few.
    pub fn choices<'a>(&'a self, table: &Table, env: Env<'a>, budget: &mut EvalBudget) -> Result<Choices<'a>> {
        let columns = &table.columns()[self.columns.clone()];
        Ok(match &self.test {
            Test::Equal(operand) => SmallVec::from_buf([operand.eval(columns, env, budget)?]),
            Test::In(operands) => {
                operands.iter().map(|operand| operand.eval(columns, env, budget)).collect::<Result<_>>()?
            }
            Test::InList(list) => match list.eval(env)?.required(&columns[0].name)? {
                Cow::Borrowed(list) => self.split_list(list, columns, Cow::Borrowed)?,
                Cow::Owned(list) => self.split_list(&list, columns, |value| Cow::Owned(value.to_vec()))?,
            },
            Test::Range(_) | Test::Contains(_) | Test::Like(_) => SmallVec::new(),
        })
    }

    fn split_list<'l, 'a>(
        &self,
        list: &'l [u8],
        columns: &[Column],
        keep: impl Fn(&'l [u8]) -> Cow<'a, [u8]> + Copy,
    ) -> Result<Choices<'a>> {
        let mut choices = Choices::with_capacity(packed::count(list));
        for element in packed::elements(list) {
            choices.push(match self.is_tuple {
                true => split_tuple(element, columns, keep)?,
                false => Values::from_iter([keep(element)]),
            });
        }
        Ok(choices)
    }
}

impl Operand {
    /// The operand's terms, if it has one for each column.
    pub fn terms(&self) -> &[Term] {
        match self {
            Operand::Terms(terms) => terms,
            Operand::Tuple(_) => &[],
        }
    }

    /// The operand's values for `columns`. The bound of a range may have fewer.
    pub fn eval<'a>(&'a self, columns: &[Column], env: Env<'a>, budget: &mut EvalBudget) -> Result<Values<'a>> {
        match self {
            Operand::Terms(terms) => {
                terms.iter().zip(columns).map(|(term, column)| budget.eval(term, env)?.required(&column.name)).collect()
            }
            Operand::Tuple(term) => {
                let tuple = budget.eval(term, env)?.required(&columns[0].name)?;
                split_tuple(&tuple, columns, |value| Cow::Owned(value.to_vec()))
            }
        }
    }
}

fn split_tuple<'t, 'a>(
    tuple: &'t [u8],
    columns: &[Column],
    keep: impl Fn(&'t [u8]) -> Cow<'a, [u8]>,
) -> Result<Values<'a>> {
    ensure!(!tuple.is_empty(), "the tuple bound for {} is empty; give a value for each column", columns[0].name);
    let null = |column: &Column| invalid!("Invalid null value for {}; give a value", column.name);
    packed::components(tuple).zip(columns).map(|(value, column)| value.map(&keep).ok_or_else(|| null(column))).collect()
}

/// Every way to take one choice of each restriction, in the order written. With `as_prefixes`, a tuple that is bound
/// for the last restriction may leave out columns at its end.
pub(super) fn combinations<'a>(
    restrictions: &'a [Restriction],
    as_prefixes: bool,
    table: &Table,
    env: Env<'a>,
) -> Result<Choices<'a>> {
    let mut all = SmallVec::from_buf([Values::new()]);
    for_each_list(restrictions, as_prefixes, table, env, |mut choices| match (&mut all[..], &mut choices[..]) {
        ([only], [choice]) => only.append(choice),
        (starts, choices) => {
            let choices = &*choices;
            all = (starts.iter())
                .flat_map(|start| choices.iter().map(move |choice| start.iter().chain(choice).cloned().collect()))
                .collect();
        }
    })?;
    Ok(all)
}

/// Gives the choices of each restriction to `take`, up to the first that has none, and counts their [`combinations`].
/// Fails if those are too many.
#[inline]
pub(super) fn for_each_list<'a>(
    restrictions: &'a [Restriction],
    as_prefixes: bool,
    table: &Table,
    env: Env<'a>,
    mut take: impl FnMut(Choices<'a>),
) -> Result<usize> {
    let (mut count, mut bytes, budget) = (1, 0, &mut EvalBudget::default());
    for (at, restriction) in restrictions.iter().enumerate() {
        let (choices, width) = (restriction.choices(table, env, budget)?, restriction.columns.len());
        ensure!(
            (as_prefixes && at + 1 == restrictions.len()) || choices.iter().all(|values| values.len() == width),
            "the tuple bound for {} needs {width} values",
            table.columns()[restriction.columns.start].name
        );
        let own_bytes: usize = choices.iter().flatten().map(|value| value.len()).sum();
        (count, bytes) = (count * choices.len(), bytes * choices.len() + own_bytes * count);
        ensure!(
            count == 1 || (count <= MAX_COMBINATIONS && bytes <= MAX_COMBINED_BYTES),
            "the IN lists make more than {MAX_COMBINATIONS} keys or {} MiB of them; split the statement",
            MAX_COMBINED_BYTES >> 20
        );
        take(choices);
        if count == 0 {
            break;
        }
    }
    Ok(count)
}
