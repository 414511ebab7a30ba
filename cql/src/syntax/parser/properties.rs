//! The options after `WITH`.

use std::collections::BTreeMap;

use nom::Parser;
use nom::branch::alt;
use nom::sequence::{preceded, separated_pair};

use super::combinators::{list_of, separated, tag};
use super::input::{Input, Parse};
use super::names::name;
use super::term::constant;
use crate::syntax::ast::{Properties, Property};
use crate::syntax::keywords::is_unreserved_keyword;

/// `WITH a = 1 AND b = {...}`.
pub(super) fn with_properties(input: Input<'_>) -> Parse<'_, Properties> {
    let (rest, properties) = preceded(tag("WITH"), separated("AND", property)).parse(input)?;
    Ok((rest, without_repeats(input, properties)?))
}

pub(super) fn property(input: Input<'_>) -> Parse<'_, (String, Property)> {
    let value = alt((text.map(Property::Text), map.map(Property::Map), keyword.map(Property::Text)));
    separated_pair(name, tag("="), value).parse(input)
}

pub(super) fn map(input: Input<'_>) -> Parse<'_, BTreeMap<String, String>> {
    let (rest, pairs) = list_of("{", separated_pair(text, tag(":"), text), "}").parse(input)?;
    Ok((rest, without_repeats(input, pairs)?))
}

fn keyword(input: Input<'_>) -> Parse<'_, String> {
    input.take("a constant", |token| is_unreserved_keyword(token.text).then(|| token.text.to_owned()))
}

fn text(input: Input<'_>) -> Parse<'_, String> {
    constant.map(|constant| constant.text).parse(input)
}

/// Collects `pairs`, which start at `input`, and refuses a name that occurs twice.
pub(super) fn without_repeats<T>(
    input: Input<'_>,
    pairs: Vec<(String, T)>,
) -> Result<BTreeMap<String, T>, nom::Err<()>> {
    let mut map = BTreeMap::new();
    for (name, value) in pairs {
        if map.contains_key(&name) {
            return Err(input.refuse(format!("the option '{name}' is given twice; keep one")));
        }
        map.insert(name, value);
    }
    Ok(map)
}
