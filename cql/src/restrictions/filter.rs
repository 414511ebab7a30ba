//! The restrictions that keys and ranges do not express, as conditions to check row by row.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::Restrictions;
use super::restriction::{Member, Operand, Operator, Restriction, Test};
use crate::index_folding::Folding;
use crate::term::{Env, EvalBudget, Evaluated};
use crate::text_search::{Anchor, Pattern};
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
    /// The position among the table's of the index that serves the condition, once that is known.
    pub index: Option<usize>,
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
    /// `LIKE`, until an index has made a pattern of it.
    Like(Anchor, Cow<'a, [u8]>),
    Matches(Pattern),
    Not(Box<Check<'a>>),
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
            Check::In(_) | Check::Like(..) | Check::Matches(_) | Check::Not(_) => None,
        }
    }

    /// Whether `value`, which is of the column's type, passes.
    fn accepts(&self, folding: Folding, ty: &Type, value: &[u8]) -> bool {
        let compare = |ty: &Type, value: &[u8], operand: &[u8]| folding.compare(ty, value, operand);
        match (self, ty) {
            (Check::Equal(operand), _) => compare(ty, value, operand).is_eq(),
            (Check::In(operands), _) => operands.binary_search_by(|operand| ty.compare(operand, value)).is_ok(),
            (Check::Bound { side, inclusive, operand }, _) => {
                let order = compare(ty, value, operand);
                order == *side || (*inclusive && order.is_eq())
            }
            (Check::Matches(pattern), _) => pattern.matches(&folding.apply(value)),
            (Check::Not(check), _) => !check.accepts(folding, ty, value),
            (Check::Contains(operand), Type::List { element, .. } | Type::Set { element, .. }) => {
                packed::elements(value).any(|item| compare(element, item, operand).is_eq())
            }
            (check, Type::Map { key: key_type, value: value_type, .. }) => {
                packed::entries(value).any(|(key, value)| match check {
                    Check::Contains(operand) => compare(value_type, value, operand).is_eq(),
                    Check::ContainsKey(operand) => compare(key_type, key, operand).is_eq(),
                    Check::Entry(k, v) => key_type.compare(key, k).is_eq() && value_type.compare(value, v).is_eq(),
                    _ => false,
                })
            }
            _ => false,
        }
    }
}

impl Condition<'_> {
    /// `None` if no further index can serve the condition.
    pub fn operator(&self) -> Option<Operator> {
        Some(match self.check {
            Check::Equal(_) => Operator::Equal,
            Check::In(_) => Operator::In,
            Check::Bound { .. } => Operator::Range,
            Check::Contains(_) => Operator::Contains,
            Check::ContainsKey(_) => Operator::ContainsKey,
            Check::Entry(..) => Operator::Entry,
            Check::Like(anchor, _) => Operator::Like(Some(anchor)),
            Check::Matches(_) | Check::Not(_) => return None,
        })
    }

    /// From now on compares values as an index with this folding does.
    pub fn fold_by(&mut self, folding: Folding) {
        if let Check::Equal(operand)
        | Check::Bound { operand, .. }
        | Check::Contains(operand)
        | Check::Like(_, operand)
        | Check::ContainsKey(operand) = &mut self.check
            && let Cow::Owned(folded) = folding.apply(operand)
        {
            *operand = Cow::Owned(folded);
        }
        self.folding = folding;
    }

    /// Whether `value`, which is of the column's type, satisfies the condition.
    pub fn accepts(&self, ty: &Type, value: &[u8]) -> bool {
        !self.folding.skips(value) && self.check.accepts(self.folding, ty, value)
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
            if restriction.is_filter() || restriction.columns.start != next || restriction.is_indexed(&self.table) {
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
        for excluded in &restriction.excluded {
            ensure!(excluded.columns.len() == 1, "rows cannot be filtered by NOT IN on a tuple");
            self.add_conditions(excluded, env, budget, out)?;
            let negated = out.pop().map(|it| Condition { check: Check::Not(it.check.into()), ..it });
            out.extend(negated);
        }
        let mut add = |column, check| out.push(Condition { column, check, folding: Folding::default(), index: None });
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
                    add(first, check_of(member, name, env, budget)?);
                }
            }
            Test::Like(pattern) => {
                let pattern = budget.eval(pattern, env)?.required(name)?;
                let (anchor, text) = Anchor::split(&pattern)?;
                add(first, Check::Like(anchor, text.to_vec().into()));
            }
        }
        Ok(())
    }
}

/// The check that the column `name` holds a member.
fn check_of<'a>(member: &'a Member, name: &str, env: Env<'a>, budget: &mut EvalBudget) -> Result<Check<'a>> {
    let mut eval = |term| budget.eval(term, env)?.required(name);
    Ok(match member {
        Member::Value(value) => Check::Contains(eval(value)?),
        Member::Key(key) => Check::ContainsKey(eval(key)?),
        Member::Entry(key, value) => Check::Entry(eval(key)?, eval(value)?),
        Member::Not(member) => Check::Not(check_of(member, name, env, budget)?.into()),
    })
}
