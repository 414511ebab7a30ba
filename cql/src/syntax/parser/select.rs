//! `SELECT` and its selectors.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, peek};
use nom::sequence::{preceded, terminated};

use super::combinators::{Braces, arithmetic, braces, choice, clause, flag, list_of, separated, tag, tuple_of};
use super::input::{Input, Parse};
use super::names::{at_call, column, function_name, name, qualified_name};
use super::relation::where_clause;
use super::term::{at_scalar, cast, integer_or_marker, scalar, term, type_hint};
use crate::syntax::ast::{CellMetadata, Order, Ordering, Select, Selectable, Selector};
use crate::syntax::keywords::is_reserved;
use crate::syntax::lexer::Kind;

pub(super) fn select(input: Input<'_>) -> Parse<'_, Select> {
    // JSON and DISTINCT can be columns too: they are, when nothing else would be selected.
    let selection =
        |json, distinct| terminated(selectors, peek(tag("FROM"))).map(move |selectors| (json, distinct, selectors));
    let selection = alt((
        preceded(tag("JSON DISTINCT"), selection(true, true)),
        preceded(tag("JSON"), selection(true, false)),
        preceded(tag("DISTINCT"), selection(false, true)),
        selection(false, false),
    ));
    let (input, (json, distinct, selectors)) = preceded(tag("SELECT"), selection).parse(input)?;
    let (input, table) = preceded(tag("FROM"), qualified_name).parse(input)?;
    let (input, relations) = opt(where_clause).parse(input)?;
    let (input, group_by) = clause("GROUP BY", separated(",", selectable)).parse(input)?;
    let (input, order_by) = clause("ORDER BY", separated(",", ordering)).parse(input)?;
    let (input, per_partition_limit) = clause("PER PARTITION LIMIT", integer_or_marker).parse(input)?;
    let (input, limit) = clause("LIMIT", integer_or_marker).parse(input)?;
    let (input, allow_filtering) = flag("ALLOW FILTERING").parse(input)?;
    let (input, bypass_cache) = flag("BYPASS CACHE").parse(input)?;
    let select = Select {
        json,
        distinct,
        selectors,
        table,
        relations: relations.unwrap_or_default(),
        group_by: group_by.unwrap_or_default(),
        order_by: order_by.unwrap_or_default(),
        per_partition_limit,
        limit,
        allow_filtering,
        bypass_cache,
    };
    Ok((input, select))
}

pub(super) fn selectors(input: Input<'_>) -> Parse<'_, Vec<Selector>> {
    let selector = (selectable, clause("AS", name)).map(|(selectable, alias)| Selector { selectable, alias });
    alt((tag("*").map(|()| Vec::new()), separated(",", selector))).parse(input)
}

fn ordering(input: Input<'_>) -> Parse<'_, Ordering> {
    (column, clause("ANN OF", term), opt(order))
        .map(|(column, ann_of, order)| Ordering { column, ann_of, order: order.unwrap_or_default() })
        .parse(input)
}

pub(super) fn order(input: Input<'_>) -> Parse<'_, Order> {
    choice(&[("ASC", Order::Ascending), ("DESC", Order::Descending)]).parse(input)
}

fn selectable(input: Input<'_>) -> Parse<'_, Selectable> {
    arithmetic(input, signed, Selectable::Arithmetic)
}

fn signed(input: Input<'_>) -> Parse<'_, Selectable> {
    if !input.at("-") {
        return input.chain(simple, part);
    }
    input.next().nested(signed).map(|(rest, operand)| (rest, Selectable::Negate(Box::new(operand))))
}

/// `.field`, `[key]` or `[from..to]` of `whole`; or `whole` back, as an `Err`, if none follows.
fn part(input: Input<'_>, whole: Selectable) -> Parse<'_, Result<Selectable, Selectable>> {
    if input.at(".") {
        return name(input.next()).map(|(rest, field)| (rest, Ok(Selectable::Field(Box::new(whole), field))));
    }
    if !input.at("[") {
        return Ok((input, Err(whole)));
    }
    let (rest, (from, to)) = terminated((opt(term), clause("..", opt(term))), tag("]")).parse(input.next())?;
    let part = match (from, to) {
        (Some(key), None) => Selectable::Element(Box::new(whole), key),
        (None, None | Some(None)) => return Err(input.refuse("brackets need a key, or a slice with a bound".into())),
        (from, Some(to)) => Selectable::Slice(Box::new(whole), from, to),
    };
    Ok((rest, Ok(part)))
}

fn simple(input: Input<'_>) -> Parse<'_, Selectable> {
    input.nested(match input.token.text {
        "[" => list,
        "{" => in_braces,
        "(" => in_parentheses,
        _ if at_scalar(input) => literal,
        _ if at_call(input) => call,
        _ => plain_column,
    })
}

fn literal(input: Input<'_>) -> Parse<'_, Selectable> {
    scalar.map(Selectable::Term).parse(input)
}

fn plain_column(input: Input<'_>) -> Parse<'_, Selectable> {
    name.map(Selectable::Column).parse(input)
}

fn list(input: Input<'_>) -> Parse<'_, Selectable> {
    list_of("[", selectable, "]").parse(input).map(|(rest, elements)| (rest, Selectable::List(elements)))
}

fn in_braces(input: Input<'_>) -> Parse<'_, Selectable> {
    Ok(match braces(input, selectable)? {
        (rest, Braces::Set(elements)) => (rest, Selectable::Set(elements)),
        (rest, Braces::Map(pairs)) => (rest, Selectable::Map(pairs)),
    })
}

fn in_parentheses(input: Input<'_>) -> Parse<'_, Selectable> {
    match type_hint(input, at_operand)? {
        (input, Some(ty)) => simple(input).map(|(rest, operand)| (rest, Selectable::Hint(ty, Box::new(operand)))),
        (input, None) => tuple_of(selectable).parse(input).map(|(rest, parts)| (rest, Selectable::Tuple(parts))),
    }
}

/// Whether a column or a call comes next, and not one of the unreserved words that follow a selector.
fn at_operand(input: Input<'_>) -> bool {
    match input.token.kind {
        Kind::QuotedName => true,
        Kind::Word if input.at("TOKEN") => true,
        Kind::Word => !is_reserved(input.token.text) && !["AS", "PER", "BYPASS"].iter().any(|word| input.at(word)),
        _ => false,
    }
}

fn call(input: Input<'_>) -> Parse<'_, Selectable> {
    if let Ok((rest, ())) = tag("COUNT ( * )").parse(input) {
        return Ok((rest, Selectable::CountRows));
    }
    if input.at("CAST") && input.next().at("(") {
        return cast(input, selectable).map(|(rest, (operand, ty))| (rest, Selectable::Cast(operand, ty)));
    }
    if let Ok((input, what)) = cell_metadata(input) {
        let (input, cell) = cell(input)?;
        return Ok((tag(")").parse(input)?.0, Selectable::CellMetadata(what, Box::new(cell))));
    }
    let (input, function) = function_name(input)?;
    let (input, arguments) = list_of("(", selectable, ")").parse(input)?;
    Ok((input, Selectable::Call(function, arguments)))
}

fn cell_metadata(input: Input<'_>) -> Parse<'_, CellMetadata> {
    use CellMetadata::*;
    choice(&[("WRITETIME (", WriteTime), ("MAXWRITETIME (", MaxWriteTime), ("TTL (", Ttl)]).parse(input)
}

fn cell(input: Input<'_>) -> Parse<'_, Selectable> {
    input.nested(|input| input.chain(plain_column, part))
}
