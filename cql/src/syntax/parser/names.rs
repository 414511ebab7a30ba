//! Names: unquoted ones are put in lower case, and quoted ones lose their quotes.

use nom::Parser;
use nom::combinator::opt;
use nom::sequence::terminated;

use super::combinators::tag;
use super::input::{Input, Parse};
use crate::syntax::ast::QualifiedName;
use crate::syntax::keywords::{can_name_function, can_name_type, is_reserved};
use crate::syntax::lexer::Kind;

/// A quoted name that is not empty, or a word that passes `allowed`.
fn name_where<'a>(input: Input<'a>, expected: &'static str, allowed: fn(&str) -> bool) -> Parse<'a, String> {
    input.take(expected, |token| match token.kind {
        Kind::Word if allowed(token.text) => Some(token.text.to_ascii_lowercase()),
        Kind::QuotedName if token.text.len() > 2 => Some(token.text[1..token.text.len() - 1].replace("\"\"", "\"")),
        _ => None,
    })
}

pub(super) fn name(input: Input<'_>) -> Parse<'_, String> {
    name_where(input, "a name", |word| !is_reserved(word))
}

/// A column in a relation or a write. Old tables of Cassandra have one named `""`, so that is no syntax error.
pub(super) fn column(input: Input<'_>) -> Parse<'_, String> {
    if input.at("\"\"") {
        return Ok((input.next(), String::new()));
    }
    name_where(input, "a column name", |word| !is_reserved(word))
}

/// `[keyspace.]name`, of a table or an index.
pub(super) fn qualified_name(input: Input<'_>) -> Parse<'_, QualifiedName> {
    let (input, first) = name(input)?;
    if !input.at(".") {
        return Ok((input, QualifiedName { keyspace: None, name: first }));
    }
    let (input, name) = name(input.next())?;
    Ok((input, QualifiedName { keyspace: Some(first), name }))
}

pub(super) fn function_name(input: Input<'_>) -> Parse<'_, QualifiedName> {
    in_keyspace(input, |input| name_where(input, "a function name", can_name_function))
}

pub(super) fn user_type_name(input: Input<'_>) -> Parse<'_, QualifiedName> {
    in_keyspace(input, |input| name_where(input, "a type name", can_name_type))
}

/// Whether a function's name and the opening of its arguments come next.
pub(super) fn at_call(input: Input<'_>) -> bool {
    let after = input.next();
    matches!(input.token.kind, Kind::Word | Kind::QuotedName)
        && (after.at("(") || after.at(".") && after.next().next().at("("))
}

fn in_keyspace<'a>(input: Input<'a>, own_name: fn(Input<'a>) -> Parse<'a, String>) -> Parse<'a, QualifiedName> {
    let (input, keyspace) =
        if input.next().at(".") { opt(terminated(name, tag("."))).parse(input)? } else { (input, None) };
    let (input, name) = own_name(input)?;
    Ok((input, QualifiedName { keyspace, name }))
}
