//! The restrictions that keys and ranges do not express, as conditions to check row by row.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::Restrictions;
use super::restriction::{Member, Operand, Operator, Restriction, Test};
use crate::index_folding::Folding;
use crate::term::{Env, EvalBudget, Evaluated};
use crate::types::{Type, packed};
use crate::{Result, ensure};

/// What the value of one column must satisfy. Null satisfies nothing.
#[derive(Debug)]
pub(crate) struct Condition<'a> {
    /// The column's position in the table.
    pub column: usize,
    pub check: Check<'a>,
    /// What the index on the column does to values before it compares them. The operands are already folded.
    folding: Folding,
}

#[derive(Debug)]
pub(crate) enum Check<'a> {
    Equal(Cow<'a, [u8]>),
    /// Sorted.
    In(Vec<Cow<'a, [u8]>>),
    /// The value must lie on this `side` of the operand, or be equal to it if the bound is inclusive.
    Bound {
        side: Ordering,
        inclusive: bool,
        operand: Cow<'a, [u8]>,
    },
    Contains(Cow<'a, [u8]>),
    ContainsKey(Cow<'a, [u8]>),
    Entry(Cow<'a, [u8]>, Cow<'a, [u8]>),
}

impl Check<'_> {
    /// The one value to compare with, after the map's key if the check is for an entry.
    pub fn operand(&self) -> Option<(Option<&[u8]>, &[u8])> {
        match self {
            Check::Equal(operand)
            | Check::Bound { operand, .. }
            | Check::Contains(operand)
            | Check::ContainsKey(operand) => Some((None, operand)),
            Check::Entry(key, value) => Some((Some(key), value)),
            Check::In(_) => None,
        }
    }
}

impl Condition<'_> {
    pub fn operator(&self) -> Operator {
        match self.check {
            Check::Equal(_) => Operator::Equal,
            Check::In(_) => Operator::In,
            Check::Bound { .. } => Operator::Range,
            Check::Contains(_) => Operator::Contains,
            Check::ContainsKey(_) => Operator::ContainsKey,
            Check::Entry(..) => Operator::Entry,
        }
    }

    /// From now on compares values as an index with this folding does.
    pub fn fold_by(&mut self, folding: Folding) {
        if let Check::Equal(operand)
        | Check::Bound { operand, .. }
        | Check::Contains(operand)
        | Check::ContainsKey(operand) = &mut self.check
            && let Cow::Owned(folded) = folding.apply(operand)
        {
            *operand = Cow::Owned(folded);
        }
        self.folding = folding;
    }

    /// Whether `value`, which is of the column's type, satisfies the condition.
    pub fn accepts(&self, ty: &Type, value: &[u8]) -> bool {
        let compare = |ty: &Type, value: &[u8], operand: &[u8]| self.folding.compare(ty, value, operand);
        match (&self.check, ty) {
            _ if self.folding.skips(value) => false,
            (Check::Equal(operand), _) => compare(ty, value, operand).is_eq(),
            (Check::In(operands), _) => operands.binary_search_by(|operand| ty.compare(operand, value)).is_ok(),
            (Check::Bound { side, inclusive, operand }, _) => {
                let order = compare(ty, value, operand);
                order == *side || (*inclusive && order.is_eq())
            }
            (Check::Contains(operand), Type::List { element, .. } | Type::Set { element, .. }) => {
                packed::elements(value).any(|item| compare(element, item, operand).is_eq())
            }
            (check, Type::Map { key: key_type, value: value_type, .. }) => {
                packed::entries(value).any(|(key, value)| match check {
                    Check::Contains(operand) => compare(value_type, value, operand).is_eq(),
                    Check::ContainsKey(operand) => compare(key_type, key, operand).is_eq(),
                    Check::Entry(k, v) => key_type.compare(key, k).is_eq() && value_type.compare(value, v).is_eq(),
                    Check::Equal(_) | Check::In(_) | Check::Bound { .. } => false,
                })
            }
            _ => false,
        }
    }
}

impl Restrictions {
    /// What a row must satisfy, besides lying in the partitions and ranges named.
    #[inline]
    pub(crate) fn conditions<'a>(&'a self, env: Env<'a>) -> Result<Vec<Condition<'a>>> {
        let (mut conditions, budget) = (Vec::new(), &mut EvalBudget::default());
        for restriction in self.partition.iter().filter(|_| self.filters_partition) {
            self.add_conditions(restriction, env, budget, &mut conditions)?;
        }
        let mut next = self.table.partition_key().len();
        for restriction in self.clustering.iter().filter(|_| self.filters_clustering) {
            if restriction.is_contains() || restriction.columns.start != next || restriction.is_indexed(&self.table) {
                self.add_conditions(restriction, env, budget, &mut conditions)?;
            } else if !restriction.is_range() {
                next = restriction.columns.end;
            }
        }
        for restriction in &self.others {
            self.add_conditions(restriction, env, budget, &mut conditions)?;
        }
        Ok(conditions)
    }

    /// The positions of the columns that [`Self::conditions`] may read.
    pub(crate) fn filtered_columns(&self) -> impl Iterator<Item = usize> {
        let clustering = self.clustering.iter().filter(|_| self.filters_clustering);
        clustering.chain(&self.others).flat_map(|restriction| restriction.columns.clone())
    }

    fn add_conditions<'a>(
        &self,
        restriction: &'a Restriction,
        env: Env<'a>,
        budget: &mut EvalBudget,
        out: &mut Vec<Condition<'a>>,
    ) -> Result<()> {
        let (first, columns) = (restriction.columns.start, &self.table.columns()[restriction.columns.clone()]);
        let mut add = |column, check| out.push(Condition { column, check, folding: Folding::default() });
        let (name, ty) = (&columns[0].name, &columns[0].ty);
        match &restriction.test {
            Test::Equal(_) => {
                let values = restriction.choices(&self.table, env, budget)?.into_iter().flatten();
                values.zip(first..).for_each(|(value, column)| add(column, Check::Equal(value)));
            }
            Test::In(_) | Test::InList(_) => {
                ensure!(
                    columns.len() == 1,
                    "rows cannot be filtered by IN on a tuple; restrict the columns before {name}"
                );
                let mut values = Vec::new();
                match &restriction.test {
                    // A filter skips null and unset values in the list. A restriction on a key refuses them.
                    Test::In(operands) if !restriction.is_tuple => {
                        for term in operands.iter().flat_map(Operand::terms) {
                            if let Evaluated::Bytes(value) = budget.eval(term, env)? {
                                values.push(value);
                            }
                        }
                    }
                    _ => values.extend(restriction.choices(&self.table, env, budget)?.into_iter().flatten()),
                }
                values.sort_by(|a, b| ty.compare(a, b));
                add(first, Check::In(values));
            }
            Test::Range(bounds) => {
                ensure!(
                    !restriction.is_tuple,
                    "rows cannot be filtered by an inequality on a tuple; restrict the columns before {name} by ="
                );
                for (end, side) in [(&bounds.lower, Ordering::Greater), (&bounds.upper, Ordering::Less)] {
                    let Some(end) = end else { continue };
                    for operand in end.value.eval(columns, env, budget)? {
                        add(first, Check::Bound { side, inclusive: end.inclusive, operand });
                    }
                }
            }
            Test::Contains(members) => {
                for member in members {
                    let check = match member {
                        Member::Value(value) => Check::Contains(budget.eval(value, env)?.required(name)?),
                        Member::Key(key) => Check::ContainsKey(budget.eval(key, env)?.required(name)?),
                        Member::Entry(key, value) => Check::Entry(
                            budget.eval(key, env)?.required(name)?,
                            budget.eval(value, env)?.required(name)?,
                        ),
                    };
                    add(first, check);
                }
            }
        }
        Ok(())
    }
}
