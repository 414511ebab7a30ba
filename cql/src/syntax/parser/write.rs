//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.

use std::collections::{HashMap, HashSet};

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, separated_pair, terminated};

use super::combinators::{choice, clause, flag, repeated, separated, tag, tuple_of};
use super::input::{Input, Parse};
use super::names::{column, name, qualified_name};
use super::relation::{column_predicate, subscript, value_predicate, where_clause};
use super::term::{integer, integer_or_marker, marker, string, term};
use crate::syntax::ast::{
    Action, Assignment, Batch, BatchKind, Condition, Constant, ConstantKind, Modification, Operation, Part, Predicate,
    Target, Term, Using,
};

pub(super) fn modification(input: Input<'_>) -> Parse<'_, Modification> {
    alt((insert, update, delete)).parse(input)
}

pub(super) fn batch(input: Input<'_>) -> Parse<'_, Batch> {
    use BatchKind::*;
    let kind = choice(&[("BATCH", Logged), ("UNLOGGED BATCH", Unlogged), ("COUNTER BATCH", Counter)]);
    let statements = repeated(terminated(modification, opt(tag(";"))));
    (tag("BEGIN"), kind, using, statements, tag("APPLY BATCH"))
        .map(|((), kind, using, statements, ())| Batch { kind, using, statements })
        .parse(input)
}

fn insert(input: Input<'_>) -> Parse<'_, Modification> {
    let (input, table) = preceded(tag("INSERT INTO"), qualified_name).parse(input)?;
    let values = separated_pair(tuple_of(column), tag("VALUES"), tuple_of(term))
        .map(|(columns, values)| Action::Insert { columns, values });
    let (input, action) = alt((values, json)).parse(input)?;
    let (input, (guarded, using)) = (flag("IF NOT EXISTS"), using).parse(input)?;
    let condition = guarded.then_some(Condition::NotExists);
    Ok((input, Modification { table, action, using, relations: Vec::new(), condition }))
}

fn json(input: Input<'_>) -> Parse<'_, Action> {
    let text = string.map(|text| Term::Constant(Constant { kind: ConstantKind::String, text }));
    let default = clause("DEFAULT", choice(&[("NULL", false), ("UNSET", true)]));
    (tag("JSON"), alt((text, marker.map(Term::Marker))), default)
        .map(|((), value, unset)| Action::InsertJson { value, default_unset: unset == Some(true) })
        .parse(input)
}

fn update(input: Input<'_>) -> Parse<'_, Modification> {
    let (start, (table, using)) = preceded(tag("UPDATE"), (qualified_name, using)).parse(input)?;
    let (input, assignments) = preceded(tag("SET"), separated(",", assignment)).parse(start)?;
    if let Some(column) = set_twice(&assignments) {
        return Err(start.refuse(format!("the column {column} is set in ways that conflict; keep one of them")));
    }
    let (input, (relations, condition)) = (where_clause, condition).parse(input)?;
    Ok((input, Modification { table, action: Action::Update(assignments), using, relations, condition }))
}

/// A column that is replaced whole and also assigned to otherwise, or that has a field set twice.
fn set_twice(assignments: &[Assignment]) -> Option<&str> {
    if assignments.len() == 1 {
        return None;
    }
    let (mut replaced, mut fields) = (HashMap::new(), HashSet::new());
    let conflict = assignments.iter().find(|Assignment { column, operation }| {
        let replaces = matches!(operation, Operation::Set(_));
        replaced.insert(column, replaces).is_some_and(|earlier| earlier || replaces)
            || matches!(operation, Operation::SetField(field, _) if !fields.insert((column, field)))
    });
    conflict.map(|assignment| assignment.column.as_str())
}

fn assignment(input: Input<'_>) -> Parse<'_, Assignment> {
    let (input, Target { column, part }) = target(input)?;
    let mut value = preceded(tag("="), term);
    let (input, operation) = match part {
        Part::Element(key) => value.parse(input).map(|(rest, value)| (rest, Operation::SetElement(key, value))),
        Part::Field(field) => value.parse(input).map(|(rest, value)| (rest, Operation::SetField(field, value))),
        Part::Whole => whole_column_operation(input, &column),
    }?;
    Ok((input, Assignment { column, operation }))
}

fn whole_column_operation<'a>(input: Input<'a>, assigned: &str) -> Parse<'a, Operation> {
    let itself = |input: Input<'a>| match column(input)? {
        (rest, name) if name == assigned => Ok((rest, ())),
        _ => Err(input.refuse(format!("expected a value; the only column that may stand here is {assigned} itself"))),
    };
    let value_first = (term, clause("+", itself)).map(|(value, prepended)| match prepended {
        Some(()) => Operation::Prepend(value),
        None => Operation::Set(value),
    });
    let change = alt((
        preceded(tag("+"), term).map(Operation::Add),
        preceded(tag("-"), term).map(Operation::Subtract),
        integer.map(|negative| Operation::Add(Term::Constant(negative))),
    ));
    // A name before a parenthesis or a dot is a function's, whose error is already noted.
    let is_call = |input: Input<'a>| matches!(input.next().token.text, "(" | ".");
    let column_first = preceded(|input| if is_call(input) { Err(nom::Err::Error(())) } else { itself(input) }, change);
    alt((
        preceded(tag("="), alt((value_first, column_first))),
        preceded(tag("+="), term).map(Operation::Add),
        preceded(tag("-="), term).map(Operation::Subtract),
    ))
    .parse(input)
}

fn delete(input: Input<'_>) -> Parse<'_, Modification> {
    let (input, targets) = preceded(tag("DELETE"), opt(separated(",", target))).parse(input)?;
    let (input, table) = preceded(tag("FROM"), qualified_name).parse(input)?;
    let (input, timestamp) = clause("USING TIMESTAMP", integer_or_marker).parse(input)?;
    let (input, (relations, condition)) = (where_clause, condition).parse(input)?;
    let (action, using) = (Action::Delete(targets.unwrap_or_default()), Using { timestamp, ttl: None });
    Ok((input, Modification { table, action, using, relations, condition }))
}

fn target(input: Input<'_>) -> Parse<'_, Target> {
    let (input, column) = column(input)?;
    let (input, part) = match input.token.text {
        "[" => subscript.map(Part::Element).parse(input)?,
        "." => name.map(Part::Field).parse(input.next())?,
        _ => (input, Part::Whole),
    };
    Ok((input, Target { column, part }))
}

fn condition(input: Input<'_>) -> Parse<'_, Option<Condition>> {
    let columns = separated("AND", column_condition).map(Condition::Columns);
    clause("IF", alt((columns, tag("EXISTS").map(|()| Condition::Exists)))).parse(input)
}

fn column_condition(input: Input<'_>) -> Parse<'_, (Target, Predicate)> {
    let (input, target) = target(input)?;
    let (input, predicate) = if target.part == Part::Whole { column_predicate(input) } else { value_predicate(input) }?;
    Ok((input, (target, predicate)))
}

fn using(input: Input<'_>) -> Parse<'_, Using> {
    let is_ttl = choice(&[("TIMESTAMP", false), ("TTL", true)]);
    let (input, settings) = clause("USING", separated("AND", (is_ttl, integer_or_marker))).parse(input)?;
    let mut using = Using::default();
    for (is_ttl, value) in settings.unwrap_or_default() {
        *(if is_ttl { &mut using.ttl } else { &mut using.timestamp }) = Some(value);
    }
    Ok((input, using))
}
