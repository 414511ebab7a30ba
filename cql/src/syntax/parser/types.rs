//! The names of types.

use nom::Parser;
use nom::branch::alt;

use super::combinators::{choice, separated, tag};
use super::input::{Input, Parse};
use super::names::user_type_name;
use super::term::{number, string};
use crate::syntax::ast::{NativeType, TypeName};
use crate::syntax::keywords;

pub(super) fn type_name(input: Input<'_>) -> Parse<'_, TypeName> {
    input.nested(if input.next().at("<") { parameterized } else { plain })
}

fn plain(input: Input<'_>) -> Parse<'_, TypeName> {
    alt((user_type_name.map(TypeName::User), native_type.map(TypeName::Native), string.map(TypeName::Custom)))
        .parse(input)
}

pub(super) fn native_type(input: Input<'_>) -> Parse<'_, NativeType> {
    input.take("a native type", |token| keywords::native_type(token.text))
}

fn parameterized(input: Input<'_>) -> Parse<'_, TypeName> {
    let mut family = choice(&[
        ("LIST <", Family::List),
        ("SET <", Family::Set),
        ("MAP <", Family::Map),
        ("TUPLE <", Family::Tuple),
        ("VECTOR <", Family::Vector),
        ("FROZEN <", Family::Frozen),
    ]);
    let (start, family) = family.parse(input)?;
    let (input, first) = type_name(start)?;
    let (input, ty) = match family {
        Family::List => (input, TypeName::List(Box::new(first))),
        Family::Set => (input, TypeName::Set(Box::new(first))),
        Family::Map => {
            let (input, value) = type_name(tag(",").parse(input)?.0)?;
            (input, TypeName::Map(Box::new(first), Box::new(value)))
        }
        Family::Tuple if input.at(",") => {
            let (input, others) = separated(",", type_name).parse(input.next())?;
            (input, TypeName::Tuple([first].into_iter().chain(others).collect()))
        }
        Family::Tuple => (input, TypeName::Tuple(vec![first])),
        Family::Vector => {
            let (input, dimension) = number(tag(",").parse(input)?.0)?;
            (input, TypeName::Vector(Box::new(first), dimension))
        }
        Family::Frozen if matches!(first, TypeName::Native(_) | TypeName::Custom(_)) => {
            return Err(start.refuse(format!("only collections, tuples and user types can be frozen, not {first}")));
        }
        Family::Frozen => (input, TypeName::Frozen(Box::new(first))),
    };
    Ok((tag(">").parse(input)?.0, ty))
}

/// The word before a type's parameters.
#[derive(Clone, Copy)]
enum Family {
    List,
    Set,
    Map,
    Tuple,
    Vector,
    Frozen,
}
