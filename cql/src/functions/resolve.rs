//! Chooses the function that a call means, by Cassandra's rules.
//!
//! An overload that every argument fits exactly wins. Failing that, just one may fit at all.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::function::KEYSPACE;
use super::{Function, arithmetic, builtins};
use crate::binding::{Assignable, ColumnSpec, Fit};
use crate::schema::Schema;
use crate::syntax::ast::QualifiedName;
use crate::types::Type;
use crate::{Result, ensure, invalid};

/// The function that `name` stands for with these arguments, in a statement on the table of `table`.
/// `expected` is the type of what receives the result, if anything does.
pub fn resolve(
    name: &QualifiedName,
    arguments: &[&dyn Assignable],
    table: &ColumnSpec,
    expected: Option<&Type>,
    schema: &Schema,
) -> Result<Function> {
    let call = Generic { name: &name.name, arguments, table, expected, schema };
    let is_native = name.keyspace.as_deref().is_none_or(|keyspace| keyspace == KEYSPACE);
    match (builtins::factory(call.name), builtins::overloads(call.name)) {
        (Some(factory), _) if is_native => call.check(factory(&call)?.into_generic()),
        (_, [only]) if is_native => call.check(only.clone()),
        (_, overloads @ [_, ..]) if is_native => call.choose(overloads).cloned(),
        _ => Err(invalid!("Unknown function {name}; only the native functions exist")),
    }
}

/// A call whose function is still to be found.
pub(super) struct Generic<'a> {
    pub name: &'a str,
    pub arguments: &'a [&'a dyn Assignable],
    pub table: &'a ColumnSpec,
    pub expected: Option<&'a Type>,
    pub schema: &'a Schema,
}

impl Generic<'_> {
    /// Refuses a call with too few or too many arguments.
    pub fn check_count(&self, allowed: RangeInclusive<usize>) -> Result<()> {
        let (given, (least, most)) = (self.arguments.len(), allowed.into_inner());
        let wanted = if least == most { least.to_string() } else { format!("{least} or {most}") };
        ensure!((least..=most).contains(&given), "{} takes {wanted} arguments, not {given}", self.name);
        Ok(())
    }

    /// The type of the argument at `position`, if it shows one.
    pub fn known_type(&self, position: usize) -> Option<Type> {
        self.arguments.get(position)?.known_type(self.table, self.schema)
    }

    /// The type of the argument at `position`, or else `fallback`.
    pub fn type_or(&self, position: usize, fallback: Option<&Type>) -> Result<Type> {
        self.known_type(position).or_else(|| fallback.cloned()).ok_or_else(|| {
            invalid!("the type of argument {position} of {} is unknown; give it a hint, as in (int) ?", self.name)
        })
    }

    /// The type of the only argument.
    pub fn only_type(&self) -> Result<Type> {
        self.check_count(1..=1)?;
        self.type_or(0, None)
    }

    fn fit(&self, function: &Function, position: usize) -> Fit {
        self.arguments[position].fit(&function.argument_spec(position, self.table), self.schema)
    }

    fn check(&self, function: Function) -> Result<Function> {
        self.check_count(function.parameters().len()..=function.parameters().len())?;
        for (position, ty) in function.parameters().iter().enumerate() {
            ensure!(
                self.fit(&function, position).is_assignable(),
                "argument {position} of {} must be a {ty}",
                self.name
            );
        }
        Ok(function)
    }

    fn choose<'f>(&self, overloads: &'f [Function]) -> Result<&'f Function> {
        let mut known_fits = HashMap::new();
        let mut weak = Vec::new();
        for function in overloads {
            let result_fits = self.expected.is_none_or(|ty| Fit::of_type(function.returns(), ty).is_assignable());
            if !result_fits || function.parameters().len() != self.arguments.len() {
                continue;
            }
            let parameters = function.parameters().iter().enumerate();
            match Fit::all(parameters.map(|key| *known_fits.entry(key).or_insert_with(|| self.fit(function, key.0)))) {
                Fit::Exact => return Ok(function),
                Fit::Weak => weak.push(function),
                Fit::None => {}
            }
        }
        let operator = arithmetic::operator_of(self.name);
        let shown = operator.map_or_else(|| self.name.to_owned(), |op| format!("the operator {}", op.symbol()));
        let result = self.expected.map_or_else(String::new, |ty| format!(" and returns {ty}"));
        match weak[..] {
            [] => Err(invalid!("no form of {shown} takes these arguments{result}; CAST converts between types")),
            [only] => Ok(only),
            _ => {
                let goes_by_result = operator.is_some() && !self.arguments.iter().any(|argument| argument.is_marker());
                let is_uniform =
                    |function: &&Function| function.parameters().iter().all(|ty| Some(ty) == self.expected);
                let uniform = weak.into_iter().find(is_uniform).filter(|_| goes_by_result);
                uniform
                    .ok_or_else(|| invalid!("several forms of {shown} take these arguments; add a hint, as in (int) ?"))
            }
        }
    }
}
