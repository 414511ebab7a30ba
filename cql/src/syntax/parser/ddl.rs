//! `CREATE`, `ALTER` and `DROP`.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::preceded;

use super::combinators::{Rule, choice, clause, definitions, flag, list_of, parenthesized, tag};
use super::input::{Input, Parse};
use super::names::{column, name, qualified_name, user_type_name};
use super::properties::with_properties;
use super::table::{alter_table, copy_table, create_table, renames, table_keyword};
use super::term::string;
use super::types::type_name;
use super::unsupported;
use super::view::create_view;
use crate::syntax::ast::{AlterType, Change, CreateIndex, Ddl, IndexedPart, ObjectKind, QualifiedName, TypeName};

pub(super) fn ddl(input: Input<'_>) -> Parse<'_, Ddl> {
    alt((preceded(tag("CREATE"), create), preceded(tag("ALTER"), alter), preceded(tag("DROP"), drop))).parse(input)
}

/// `object [IF NOT EXISTS] change`.
pub(super) fn unless_exists<'a>(object: impl Rule<'a, ()>, change: impl Rule<'a, Change>) -> impl Rule<'a, Ddl> {
    (object, flag("IF NOT EXISTS"), change).map(|((), guarded, change)| Ddl { change, guarded })
}

/// `object [IF EXISTS] change`.
pub(super) fn if_exists<'a>(object: impl Rule<'a, ()>, change: impl Rule<'a, Change>) -> impl Rule<'a, Ddl> {
    (object, flag("IF EXISTS"), change).map(|((), guarded, change)| Ddl { change, guarded })
}

fn create(input: Input<'_>) -> Parse<'_, Ddl> {
    let keyspace = (name, with_properties).map(|(name, properties)| Change::CreateKeyspace(name, properties));
    let user_type = (user_type_name, definitions(field)).map(|(name, fields)| Change::CreateType(name, fields));
    alt((
        unless_exists(tag("KEYSPACE"), keyspace),
        unless_exists(table_keyword, alt((create_table.map(Change::CreateTable), copy_table.map(Change::CopyTable)))),
        unless_exists(tag("TYPE"), user_type),
        unless_exists(tag("INDEX"), |input| create_index(input, false)),
        unless_exists(tag("CUSTOM INDEX"), |input| create_index(input, true)),
        unless_exists(tag("MATERIALIZED VIEW"), create_view.map(|view| Change::CreateView(view.into()))),
        unsupported::create,
    ))
    .parse(input)
}

fn field(input: Input<'_>) -> Parse<'_, (String, TypeName)> {
    (name, type_name).parse(input)
}

fn create_index(input: Input<'_>, custom: bool) -> Parse<'_, Change> {
    use IndexedPart::*;
    let part = choice(&[("VALUES", Values), ("KEYS", Keys), ("ENTRIES", Entries), ("FULL", Full)]);
    let target = alt((
        (part, parenthesized(column)).map(|(part, column)| (column, Some(part))),
        column.map(|column| (column, None)),
    ));
    let (input, name) = opt(name.map(|name| QualifiedName { keyspace: None, name })).parse(input)?;
    let (input, (table, targets)) = preceded(tag("ON"), (qualified_name, list_of("(", target, ")"))).parse(input)?;
    let (input, (class, properties)) = (clause("USING", string), opt(with_properties)).parse(input)?;
    let properties = properties.unwrap_or_default();
    Ok((input, Change::CreateIndex(CreateIndex { custom, name, table, targets, class, properties })))
}

fn alter(input: Input<'_>) -> Parse<'_, Ddl> {
    let keyspace = (name, with_properties).map(|(name, properties)| Change::AlterKeyspace(name, properties));
    alt((
        if_exists(tag("KEYSPACE"), keyspace),
        if_exists(table_keyword, (qualified_name, alter_table).map(|(name, how)| Change::AlterTable(name, how))),
        if_exists(tag("TYPE"), (user_type_name, alter_type).map(|(name, how)| Change::AlterType(name, how))),
        if_exists(
            tag("MATERIALIZED VIEW"),
            (qualified_name, with_properties).map(|(name, properties)| Change::AlterViewOptions(name, properties)),
        ),
    ))
    .parse(input)
}

fn alter_type(input: Input<'_>) -> Parse<'_, AlterType> {
    alt((
        (tag("ADD"), flag("IF NOT EXISTS"), field).map(|((), guarded, (name, ty))| AlterType::Add(name, ty, guarded)),
        renames.map(|(guarded, renames)| AlterType::Rename(renames, guarded)),
        (tag("ALTER"), name, tag("TYPE"), type_name).map(|((), field, (), _)| AlterType::ChangeType(field)),
    ))
    .parse(input)
}

fn drop(input: Input<'_>) -> Parse<'_, Ddl> {
    alt((
        if_exists(tag("KEYSPACE"), name.map(Change::DropKeyspace)),
        if_exists(table_keyword, qualified_name.map(|name| Change::Drop(ObjectKind::Table, name))),
        if_exists(tag("TYPE"), user_type_name.map(|name| Change::Drop(ObjectKind::Type, name))),
        if_exists(tag("INDEX"), qualified_name.map(|name| Change::Drop(ObjectKind::Index, name))),
        if_exists(tag("MATERIALIZED VIEW"), qualified_name.map(|name| Change::Drop(ObjectKind::View, name))),
        unsupported::drop,
    ))
    .parse(input)
}
