//! Terms: constants, markers, literals of collections, calls and arithmetic.

use std::str::FromStr;

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{delimited, preceded};

use super::combinators::{Braces, arithmetic, braces, list_of, parenthesized, tag, tuple_of};
use super::input::{Input, Parse};
use super::names::{at_call, function_name, name};
use super::types::{native_type, type_name};
use crate::syntax::ast::{Constant, ConstantKind, Marker, NativeType, Term, TypeName};
use crate::syntax::lexer::{Kind, Token};

pub(super) fn term(input: Input<'_>) -> Parse<'_, Term> {
    arithmetic(input, signed, Term::Arithmetic)
}

fn signed(input: Input<'_>) -> Parse<'_, Term> {
    if !input.at("-") {
        return simple(input);
    }
    input.next().nested(simple).map(|(rest, term)| (rest, Term::Negate(Box::new(term))))
}

fn simple(input: Input<'_>) -> Parse<'_, Term> {
    let parser = match input.token.text {
        "[" => list,
        "{" => in_braces,
        "(" => in_parentheses,
        _ if at_scalar(input) => scalar,
        _ if at_call(input) => call,
        _ => return Err(input.expected("a value")),
    };
    input.nested(parser)
}

fn list(input: Input<'_>) -> Parse<'_, Term> {
    list_of("[", term, "]").parse(input).map(|(rest, elements)| (rest, Term::List(elements)))
}

fn in_braces(input: Input<'_>) -> Parse<'_, Term> {
    let first = input.next();
    if matches!(first.token.kind, Kind::Word | Kind::QuotedName) && !first.at("NULL") && first.next().at(":") {
        return list_of("{", field, "}").parse(input).map(|(rest, fields)| (rest, Term::UserType(fields)));
    }
    Ok(match braces(input, term)? {
        (rest, Braces::Set(elements)) => (rest, Term::Set(elements)),
        (rest, Braces::Map(pairs)) => (rest, Term::Map(pairs)),
    })
}

fn field(input: Input<'_>) -> Parse<'_, (String, Term)> {
    let (input, name) = name(input)?;
    let (input, value) = term(tag(":").parse(input)?.0)?;
    Ok((input, (name, value)))
}

fn in_parentheses(input: Input<'_>) -> Parse<'_, Term> {
    match type_hint(input, at_call)? {
        (input, Some(ty)) => simple(input).map(|(rest, term)| (rest, Term::Hint(ty, Box::new(term)))),
        (input, None) => tuple(input),
    }
}

pub(super) fn tuple(input: Input<'_>) -> Parse<'_, Term> {
    tuple_of(term).parse(input).map(|(rest, components)| (rest, Term::Tuple(components)))
}

/// `(type)`, if an operand follows: a literal, or what `at_operand` knows.
pub(super) fn type_hint(input: Input<'_>, at_operand: fn(Input<'_>) -> bool) -> Parse<'_, Option<TypeName>> {
    match opt(parenthesized(type_name)).parse(input)? {
        (rest, Some(ty)) if at_scalar(rest) || matches!(rest.token.text, "[" | "{" | "(") || at_operand(rest) => {
            Ok((rest, Some(ty)))
        }
        _ => Ok((input, None)),
    }
}

fn call(input: Input<'_>) -> Parse<'_, Term> {
    if input.at("CAST") && input.next().at("(") {
        return cast(input, simple).map(|(rest, (term, ty))| (rest, Term::Cast(term, ty)));
    }
    let (input, function) = function_name(input)?;
    let (input, arguments) = list_of("(", term, ")").parse(input)?;
    Ok((input, Term::Call(function, arguments)))
}

/// `CAST(operand AS type)`.
pub(super) fn cast<'a, T>(input: Input<'a>, operand: fn(Input<'a>) -> Parse<'a, T>) -> Parse<'a, (Box<T>, NativeType)> {
    let (input, operand) = operand(tag("CAST (").parse(input)?.0)?;
    let (input, ty) = delimited(tag("AS"), native_type, tag(")")).parse(input)?;
    Ok((input, (Box::new(operand), ty)))
}

pub(super) fn at_scalar(input: Input<'_>) -> bool {
    matches!(input.token.kind, Kind::Constant(_)) || matches!(input.token.text, "?" | ":") || input.at("NULL")
}

/// A constant, a marker or `NULL`.
pub(super) fn scalar(input: Input<'_>) -> Parse<'_, Term> {
    alt((constant.map(Term::Constant), marker.map(Term::Marker), tag("NULL").map(|()| Term::Null))).parse(input)
}

pub(super) fn marker(input: Input<'_>) -> Parse<'_, Marker> {
    let (input, name) = alt((tag("?").map(|()| None), preceded(tag(":"), name).map(Some))).parse(input)?;
    let (input, index) = input.count_marker();
    Ok((input, Marker { index, name }))
}

pub(super) fn constant(input: Input<'_>) -> Parse<'_, Constant> {
    input.take("a constant", constant_of)
}

pub(super) fn integer(input: Input<'_>) -> Parse<'_, Constant> {
    input.take("an integer", |token| constant_of(token).filter(|constant| constant.kind == ConstantKind::Integer))
}

pub(super) fn integer_or_marker(input: Input<'_>) -> Parse<'_, Term> {
    alt((integer.map(Term::Constant), marker.map(Term::Marker))).parse(input)
}

/// An integer that the grammar itself reads.
pub(super) fn number<T: FromStr>(input: Input<'_>) -> Parse<'_, T> {
    let (rest, digits) = integer(input)?;
    Ok((rest, digits.text.parse().map_err(|_| input.refuse("this number is too large".into()))?))
}

/// The content of a string constant.
pub(super) fn string(input: Input<'_>) -> Parse<'_, String> {
    input.take("a string", |token| (token.kind == Kind::Constant(ConstantKind::String)).then(|| unquote(token.text)))
}

fn constant_of(token: Token<'_>) -> Option<Constant> {
    let Kind::Constant(kind) = token.kind else { return None };
    let (sign, unsigned) = token.text.split_at(usize::from(token.text.starts_with('-')));
    let text = match kind {
        ConstantKind::String => unquote(token.text),
        ConstantKind::Boolean => token.text.to_ascii_lowercase(),
        ConstantKind::Float if unsigned.eq_ignore_ascii_case("nan") => format!("{sign}NaN"),
        ConstantKind::Float if unsigned.eq_ignore_ascii_case("infinity") => format!("{sign}Infinity"),
        _ => token.text.to_owned(),
    };
    Some(Constant { kind, text })
}

fn unquote(text: &str) -> String {
    if text.starts_with('$') { text[2..text.len() - 2].to_owned() } else { text[1..text.len() - 1].replace("''", "'") }
}
