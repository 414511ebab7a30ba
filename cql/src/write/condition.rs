//! The `IF` clause, and how one of its tests is decided.
//!
//! Null equals only null, and has no order. A collection that is not frozen is null when it is empty.

use std::borrow::Cow;

use super::statement::Scope;
use crate::syntax::ast::{self, Comparison, Part, Predicate, Target};
use crate::term::{ColumnSpec, Env, EvalBudget, Evaluated, Term, Value};
use crate::types::{Type, number, packed};
use crate::{Result, ensure, invalid};

/// A prepared `IF` clause.
#[derive(Debug)]
pub(super) enum Condition {
    /// `IF EXISTS`, or `IF NOT EXISTS`.
    Exists(bool),
    /// The tests of regular columns, then those of static ones.
    Columns(Vec<Test>),
}

/// A test of the column at `position` of the table, or of a part of it.
#[derive(Debug)]
pub(super) struct Test {
    pub position: usize,
    /// The whole column, and the part that is tested.
    column: ColumnSpec,
    tested: ColumnSpec,
    part: Selected,
    check: Check,
}

#[derive(Debug)]
enum Selected {
    Whole,
    Element(Term),
    Field(usize),
}

#[derive(Debug)]
enum Check {
    Compare(Comparison, Term),
    In(Vec<Term>),
    /// The index of a marker for a list, whose elements may be null here.
    InMarker(usize),
    Contains(Term),
    ContainsKey(Term),
}

impl Condition {
    pub fn prepare(condition: &ast::Condition, scope: &mut Scope<'_>) -> Result<Condition> {
        let ast::Condition::Columns(tests) = condition else {
            return Ok(Condition::Exists(*condition == ast::Condition::Exists));
        };
        let tests = tests.iter().map(|(target, predicate)| Test::prepare(target, predicate, scope));
        let mut tests = tests.collect::<Result<Vec<_>>>()?;
        tests.sort_by_key(|test| std::cmp::Reverse(scope.table.columns()[test.position].kind));
        Ok(Condition::Columns(tests))
    }

    pub fn tests(&self) -> &[Test] {
        if let Condition::Columns(tests) = self { tests } else { &[] }
    }

    /// The positions in the table of the columns that it tests.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.tests().iter().map(|test| test.position)
    }
}

impl Test {
    fn prepare(target: &Target, predicate: &Predicate, scope: &mut Scope<'_>) -> Result<Test> {
        let (position, column) = scope.value_column(&target.column, "IF")?;
        let column = ColumnSpec::of(scope.table, column);
        let (part, tested) = match (&target.part, &column.ty) {
            (Part::Whole, _) => (Selected::Whole, column.clone()),
            (Part::Element(key), Type::List { .. } | Type::Map { .. }) => {
                (Selected::Element(scope.term(key, &column.key_spec())?), column.value_spec())
            }
            (Part::Element(_), ty) => return Err(invalid!("{} is a {ty}; [...] takes a list or a map", column.name)),
            (Part::Field(name), _) => column.field(name).map(|(field, spec)| (Selected::Field(field), spec))?,
        };
        let (name, ty) = (&tested.name, &tested.ty);
        let check = match predicate {
            Predicate::Compare(op, value) => {
                ensure!(is_equality(*op) || !ty.lacks_order(), "durations have no order; test {name} with = or !=");
                Check::Compare(*op, scope.term(value, &tested)?)
            }
            Predicate::In(values) => Check::In(values.iter().map(|it| scope.term(it, &tested)).collect::<Result<_>>()?),
            Predicate::InMarker(marker) => {
                Term::marker(marker, &tested.in_spec(), scope.variables);
                Check::InMarker(marker.index)
            }
            Predicate::Contains(value) => {
                ensure!(ty.is_collection(), "CONTAINS takes a collection, but {name} is a {ty}");
                Check::Contains(scope.term(value, &tested.value_spec())?)
            }
            Predicate::ContainsKey(key) => {
                ensure!(matches!(ty, Type::Map { .. }), "CONTAINS KEY takes a map, but {name} is a {ty}");
                Check::ContainsKey(scope.term(key, &tested.key_spec())?)
            }
        };
        Ok(Test { position, column, tested, part, check })
    }

    /// Evaluates the test's terms.
    pub fn bind<'a>(&'a self, env: Env<'a>, budget: &mut EvalBudget) -> Result<BoundTest<'a>> {
        let mut key = if let Selected::Element(key) = &self.part { budget.eval(key, env)? } else { Evaluated::Null };
        let mut values = match &self.check {
            Check::Compare(_, value) | Check::Contains(value) | Check::ContainsKey(value) => {
                vec![budget.eval(value, env)?]
            }
            Check::In(values) => values.iter().map(|value| budget.eval(value, env)).collect::<Result<_>>()?,
            Check::InMarker(index) => {
                let list = if let Some(Value::Bytes(list)) = env.values.get(*index) { *list } else { &[] };
                let values = packed::nullable_elements(list);
                let values = values.ok_or_else(|| invalid!("bind a list to the IN on {}", self.tested.name))?;
                let valid = |value: Option<_>| value.map(|value| self.tested.ty.normalize(value)).transpose();
                values.into_iter().map(|value| valid(value).map(Evaluated::from)).collect::<Result<_>>()?
            }
        };
        if let Check::In(_) = self.check {
            values.retain(|value| *value != Evaluated::Unset);
        }
        // As in Cassandra, an unset key of a map, or an unset element to look for, is the empty value.
        let empty_if_unset = |value: &mut Evaluated<'a>| {
            if *value == Evaluated::Unset {
                *value = Evaluated::Bytes(Cow::default());
            }
        };
        if let Type::Map { .. } = self.column.ty {
            empty_if_unset(&mut key);
        }
        if let Check::Contains(_) | Check::ContainsKey(_) = self.check {
            values.iter_mut().for_each(empty_if_unset);
        }
        Ok(BoundTest { test: self, key, values })
    }

    /// The part of a column's value that is tested.
    fn select<'v>(&self, column: Option<&'v [u8]>, key: Evaluated<'_>) -> Result<Option<&'v [u8]>> {
        let whole = column.unwrap_or_default();
        let key = || key.required(format_args!("{}[...]", self.column.name));
        Ok(match (&self.part, &self.column.ty) {
            (Selected::Whole, _) => column,
            (Selected::Field(position), _) => packed::components(whole).nth(*position).flatten(),
            (Selected::Element(_), Type::Map { key: ty, .. }) => {
                let key = key()?;
                packed::entries(whole).find(|entry| ty.compare(entry.0, &key).is_eq()).map(|entry| entry.1)
            }
            (Selected::Element(_), Type::List { frozen: true, .. }) if column.is_none() => key().and(Ok(None))?,
            (Selected::Element(_), _) => {
                let index = usize::try_from(number::integer(&key()?));
                packed::elements(whole).nth(index.map_err(|_| invalid!("a list index cannot be negative"))?)
            }
        })
    }

    /// Looks among a collection's elements, or a map's values or keys.
    fn contains(&self, collection: Option<&[u8]>, wanted: &[u8]) -> bool {
        let types = self.tested.ty.children();
        let first = if let Check::Contains(_) = self.check { types.len() - 1 } else { 0 };
        let mut items = packed::elements(collection.unwrap_or_default()).skip(first).step_by(types.len());
        items.any(|item| types[first].compare(item, wanted).is_eq())
    }

    fn compare(&self, stored: Option<&[u8]>, op: Comparison, value: Option<&[u8]>) -> Result<bool> {
        let ty = &self.tested.ty;
        let value = value.filter(|value| !(ty.is_collection() && ty.is_multi_cell() && packed::count(value) == 0));
        ensure!(
            value.is_some() || is_equality(op),
            "{} cannot be compared with null or an empty collection by {}; use = or !=",
            self.tested.name,
            op.symbol()
        );
        let (Some(stored), Some(value)) = (stored, value) else {
            return Ok(if stored == value { op == Comparison::Eq } else { op == Comparison::Ne });
        };
        let order = ty.compare(stored, value);
        Ok(match op {
            Comparison::Eq => order.is_eq(),
            Comparison::Ne => order.is_ne(),
            Comparison::Lt => order.is_lt(),
            Comparison::Le => order.is_le(),
            Comparison::Gt => order.is_gt(),
            Comparison::Ge => order.is_ge(),
        })
    }
}

/// A [`Test`] in one execution.
pub(super) struct BoundTest<'a> {
    pub test: &'a Test,
    /// The key or the index in brackets, if there is one.
    key: Evaluated<'a>,
    /// The right side, or each value after `IN`.
    values: Vec<Evaluated<'a>>,
}

impl BoundTest<'_> {
    /// Whether the test passes when the column has this value.
    pub fn passes(self, column: Option<&[u8]>) -> Result<bool> {
        let test = self.test;
        let stored = test.select(column, self.key)?;
        let what = format_args!("the condition on {}", test.tested.name);
        self.values.into_iter().try_fold(false, |found, value| match test.check {
            Check::Compare(op, _) => test.compare(stored, op, value.nullable(what)?.as_deref()),
            Check::In(_) | Check::InMarker(_) => {
                Ok(found || test.compare(stored, Comparison::Eq, value.nullable(what)?.as_deref())?)
            }
            Check::Contains(_) | Check::ContainsKey(_) => Ok(test.contains(stored, &value.required(what)?)),
        })
    }
}

fn is_equality(op: Comparison) -> bool {
    matches!(op, Comparison::Eq | Comparison::Ne)
}
