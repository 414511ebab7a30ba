//! The combinators that the grammar is built from.
//!
//! The recursive ones are plain functions: unoptimized, nom's combinators have frames of kilobytes.

use nom::Parser;
use nom::combinator::opt;
use nom::sequence::preceded;

use super::input::{Input, Parse};
use crate::syntax::ast::ArithmeticOp;

/// A nom parser of CQL tokens that makes a `T`.
pub(super) trait Rule<'a, T>: Parser<Input<'a>, Output = T, Error = ()> {}
impl<'a, T, P: Parser<Input<'a>, Output = T, Error = ()>> Rule<'a, T> for P {}

/// The keywords and symbols of `phrase`, which has a space between each two.
pub(super) fn tag<'a>(phrase: &'static str) -> impl Rule<'a, ()> {
    move |input| match_phrase(input, phrase)
}

fn match_phrase<'a>(mut input: Input<'a>, mut phrase: &'static str) -> Parse<'a, ()> {
    loop {
        match phrase.split_at_checked(input.token.text.len()) {
            Some((last, "")) if input.at(last) => return Ok((input.next(), ())),
            Some((first, others)) if input.at(first) && others.starts_with(' ') => phrase = &others[1..],
            _ => return Err(input.expected(phrase)),
        }
        input = input.next();
    }
}

/// Whether `phrase` is there.
pub(super) fn flag<'a>(phrase: &'static str) -> impl Rule<'a, bool> {
    opt(tag(phrase)).map(|found| found.is_some())
}

/// The value that goes with the first of the phrases that is there.
pub(super) fn choice<'a, T: Copy>(phrases: &'static [(&'static str, T)]) -> impl Rule<'a, T> {
    move |input| {
        let found = phrases.iter().find_map(|&(phrase, value)| Some((match_phrase(input, phrase).ok()?.0, value)));
        found.ok_or(nom::Err::Error(()))
    }
}

/// `rule` after `phrase`, if that is there.
pub(super) fn clause<'a, T>(phrase: &'static str, rule: impl Rule<'a, T>) -> impl Rule<'a, Option<T>> {
    opt(preceded(tag(phrase), rule))
}

/// `rule` in parentheses.
pub(super) fn parenthesized<'a, T>(mut rule: impl Rule<'a, T>) -> impl Rule<'a, T> {
    move |input| {
        let (input, value) = rule.parse(match_phrase(input, "(")?.0)?;
        Ok((match_phrase(input, ")")?.0, value))
    }
}

/// Any number of `rule`, which must consume something.
pub(super) fn repeated<'a, T>(rule: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    let mut rule = opt(rule);
    move |mut input| {
        let mut items = Vec::new();
        while let (rest, Some(item)) = rule.parse(input)? {
            items.push(item);
            input = rest;
        }
        Ok((input, items))
    }
}

/// One or more of `rule`, with `separator` between them.
pub(super) fn separated<'a, T>(separator: &'static str, mut rule: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    move |mut input| {
        let mut items = Vec::new();
        loop {
            let (rest, item) = rule.parse(input)?;
            items.push(item);
            match match_phrase(rest, separator) {
                Ok((rest, ())) => input = rest,
                Err(_) => return Ok((rest, items)),
            }
        }
    }
}

/// `(a, b)`, never empty.
pub(super) fn tuple_of<'a, T>(rule: impl Rule<'a, T>) -> impl Rule<'a, Vec<T>> {
    parenthesized(separated(",", rule))
}

/// `open a, b close`, perhaps empty.
pub(super) fn list_of<'a, T>(open: &'static str, rule: impl Rule<'a, T>, close: &'static str) -> impl Rule<'a, Vec<T>> {
    let mut items = separated(",", rule);
    move |input| {
        let (input, ()) = match_phrase(input, open)?;
        let (input, items) = if input.at(close) { (input, Vec::new()) } else { items.parse(input)? };
        Ok((match_phrase(input, close)?.0, items))
    }
}

/// `(a, b,)`: the definitions of a table or a type, where spare commas may follow any of them.
pub(super) fn definitions<'a, T>(rule: fn(Input<'a>) -> Parse<'a, T>) -> impl Rule<'a, Vec<T>> {
    parenthesized((rule, repeated(preceded(tag(","), opt(rule)))))
        .map(|(first, others)| [first].into_iter().chain(others.into_iter().flatten()).collect())
}

/// What is between braces.
pub(super) enum Braces<T> {
    Set(Vec<T>),
    Map(Vec<(T, T)>),
}

/// `{}`, `{a, b}` or `{a: b, c: d}`. The token after the first element tells which.
pub(super) fn braces<'a, T>(input: Input<'a>, rule: fn(Input<'a>) -> Parse<'a, T>) -> Parse<'a, Braces<T>> {
    let (mut input, ()) = match_phrase(input, "{")?;
    let (mut keys, mut values) = (Vec::new(), Vec::new());
    while !input.at("}") {
        let (rest, key) = rule(if keys.is_empty() { input } else { match_phrase(input, ",")?.0 })?;
        input = rest;
        if !values.is_empty() || keys.is_empty() && input.at(":") {
            let (rest, value) = rule(match_phrase(input, ":")?.0)?;
            values.push(value);
            input = rest;
        }
        keys.push(key);
    }
    let contents =
        if values.is_empty() { Braces::Set(keys) } else { Braces::Map(keys.into_iter().zip(values).collect()) };
    Ok((input.next(), contents))
}

/// Sums of products of `operand`, each operator binding to the left.
pub(super) fn arithmetic<'a, T>(
    input: Input<'a>,
    operand: fn(Input<'a>) -> Parse<'a, T>,
    combine: fn(Box<T>, ArithmeticOp, Box<T>) -> T,
) -> Parse<'a, T> {
    use ArithmeticOp::*;
    let product = |input| operations(input, &[Multiply, Divide, Remainder], operand, combine);
    operations(input, &[Add, Subtract], product, combine)
}

/// An operator with no operand after it is left for the caller, which may know it as the end of `[1] + column`.
fn operations<'a, T>(
    input: Input<'a>,
    operators: &[ArithmeticOp],
    operand: impl Fn(Input<'a>) -> Parse<'a, T> + Copy,
    combine: fn(Box<T>, ArithmeticOp, Box<T>) -> T,
) -> Parse<'a, T> {
    input.chain(operand, |input, left| {
        let Some(&op) = operators.iter().find(|op| input.token.text.chars().eq([op.symbol()])) else {
            return Ok((input, Err(left)));
        };
        match operand(input.next()) {
            Ok((rest, right)) => Ok((rest, Ok(combine(Box::new(left), op, Box::new(right))))),
            Err(nom::Err::Error(())) => Ok((input, Err(left))),
            Err(refusal) => Err(refusal),
        }
    })
}
