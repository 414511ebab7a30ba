//! Functions, aggregates and triggers.
//!
//! None can be created, but their statements are parsed in full: a correct one then gets a refusal
//! that says so, and not a syntax error.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, separated_pair, terminated};

use super::combinators::{choice, clause, flag, list_of, tag};
use super::ddl::{if_exists, unless_exists};
use super::input::{Input, Parse};
use super::names::{function_name, name, qualified_name};
use super::term::{string, term};
use super::types::type_name;
use crate::syntax::ast::{Change, Ddl, ObjectKind, QualifiedName};

/// What follows `CREATE`.
pub(super) fn create(input: Input<'_>) -> Parse<'_, Ddl> {
    let created = |kind| move |name| Change::CreateUnsupported(kind, name);
    let replaceable = |object| preceded(flag("OR REPLACE"), tag(object));
    let trigger = (name, tag("ON"), qualified_name, tag("USING"), string);
    alt((
        unless_exists(replaceable("FUNCTION"), function.map(created(ObjectKind::Function))),
        unless_exists(replaceable("AGGREGATE"), aggregate.map(created(ObjectKind::Aggregate))),
        unless_exists(tag("TRIGGER"), trigger.map(|(_, (), table, (), _)| Change::CreateTrigger(table))),
    ))
    .parse(input)
}

/// What follows `DROP`.
pub(super) fn drop(input: Input<'_>) -> Parse<'_, Ddl> {
    let dropped = |kind| move |name| Change::Drop(kind, name);
    let overload = || terminated(function_name, opt(argument_types));
    let trigger = separated_pair(name, tag("ON"), qualified_name);
    alt((
        if_exists(tag("FUNCTION"), overload().map(dropped(ObjectKind::Function))),
        if_exists(tag("AGGREGATE"), overload().map(dropped(ObjectKind::Aggregate))),
        if_exists(tag("TRIGGER"), trigger.map(|(name, table)| Change::DropTrigger(name, table))),
    ))
    .parse(input)
}

fn function(input: Input<'_>) -> Parse<'_, QualifiedName> {
    let arguments = list_of("(", (name, type_name), ")");
    let on_null = (choice(&[("RETURNS NULL", ()), ("CALLED", ())]), tag("ON NULL INPUT"));
    let body = (tag("RETURNS"), type_name, tag("LANGUAGE"), name, tag("AS"), string);
    terminated(function_name, (arguments, on_null, body)).parse(input)
}

fn aggregate(input: Input<'_>) -> Parse<'_, QualifiedName> {
    let state = (tag("SFUNC"), function_name, tag("STYPE"), type_name);
    let ends = (clause("FINALFUNC", function_name), clause("INITCOND", term));
    terminated(function_name, (argument_types, state, ends)).parse(input)
}

pub(super) fn argument_types(input: Input<'_>) -> Parse<'_, ()> {
    list_of("(", type_name, ")").map(|_| ()).parse(input)
}
