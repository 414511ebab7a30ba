//! Prepared terms and their evaluation. A constant or a marker yields borrowed bytes, without allocating.

use std::borrow::Cow;

use super::{ColumnSpec, Env, Value};
use crate::functions::Function;
use crate::types::{Type, collect_parts};
use crate::{Error, Result, invalid};

/// The value of a term.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Evaluated<'a> {
    /// Null.
    Null,
    /// The client left the marker unset.
    Unset,
    /// A valid value of the term's type.
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Evaluated<'a> {
    /// The value, or `None` for null, where unset makes no sense; `what` names the place.
    pub fn nullable(self, what: impl std::fmt::Display) -> Result<Option<Cow<'a, [u8]>>> {
        match self {
            Evaluated::Bytes(value) => Ok(Some(value)),
            Evaluated::Null => Ok(None),
            Evaluated::Unset => Err(invalid!("Invalid unset value for {what}; bind a value")),
        }
    }

    /// The value, where neither null nor unset makes sense; `what` names the place.
    pub fn required(self, what: impl std::fmt::Display) -> Result<Cow<'a, [u8]>> {
        self.nullable(&what)?.ok_or_else(|| invalid!("Invalid null value for {what}; give a value"))
    }
}

impl<'a, T: Into<Cow<'a, [u8]>>> From<Option<T>> for Evaluated<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Evaluated::Null, |value| Evaluated::Bytes(value.into()))
    }
}

/// An expression that has been checked against the type of its receiver.
#[derive(Clone, Debug)]
pub struct Term(pub(super) Node);

#[derive(Clone, Debug)]
pub(super) enum Node {
    /// A value or null, known since the statement was prepared.
    Constant(Option<Box<[u8]>>),
    Marker(usize, ColumnSpec),
    /// A literal of the receiver's type, from its elements, its keys and values in turn, or its components.
    Compound(ColumnSpec, Vec<Term>),
    Call(Function, Vec<Term>),
}

impl Term {
    /// The term's value in one execution.
    #[inline]
    pub fn eval<'a>(&'a self, env: Env<'a>) -> Result<Evaluated<'a>> {
        match &self.0 {
            Node::Constant(value) => Ok(value.as_deref().into()),
            Node::Marker(index, receiver) => match env.values.get(*index) {
                Some(Value::Bytes(value)) => {
                    receiver.ty.normalize(value).map(Evaluated::Bytes).map_err(|error| bad_value(receiver, &error))
                }
                Some(Value::Null) => Ok(Evaluated::Null),
                Some(Value::Unset) => Ok(Evaluated::Unset),
                None => Err(invalid!("no value is bound for {}", receiver.name)),
            },
            Node::Compound(receiver, parts) => Ok(Some(compound(receiver, parts, env)?).into()),
            Node::Call(function, arguments) => Ok(call(function, arguments, env)?.into()),
        }
    }

    /// The marker's position in the statement, if the term is just a marker.
    pub fn marker_index(&self) -> Option<usize> {
        if let Node::Marker(index, _) = self.0 { Some(index) } else { None }
    }

    /// The value, if it is the same in every execution and not null.
    pub fn constant(&self) -> Option<&[u8]> {
        if let Node::Constant(value) = &self.0 { value.as_deref() } else { None }
    }

    /// Whether the term is the same value, or null, in every execution.
    pub fn is_constant(&self) -> bool {
        matches!(self.0, Node::Constant(_))
    }

    /// Whether the term is a marker or a constant, whose value is no larger than what the client has sent.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.0, Node::Constant(_) | Node::Marker(..))
    }
}

#[cold]
fn bad_value(receiver: &ColumnSpec, error: &Error) -> Error {
    invalid!("Invalid value for {}: {error}", receiver.name)
}

fn call(function: &Function, arguments: &[Term], env: Env<'_>) -> Result<Option<Vec<u8>>> {
    let value = |argument| Term::eval(argument, env)?.nullable(format_args!("an argument of {}", function.name()));
    let values = collect_parts(arguments.iter().map(value))?;
    function.call(&values.iter().map(Option::as_deref).collect::<Vec<_>>(), env)
}

fn compound(receiver: &ColumnSpec, parts: &[Term], env: Env<'_>) -> Result<Vec<u8>> {
    let part = |term| match Term::eval(term, env)? {
        // Each field of a user type that is not frozen is a cell, which can be left out.
        Evaluated::Unset if matches!(receiver.ty, Type::Udt { frozen: false, .. }) => Ok(None),
        value => value.nullable(format_args!("a part of {}", receiver.name)),
    };
    receiver.ty.assemble(collect_parts(parts.iter().map(part))?)
}
