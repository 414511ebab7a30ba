//! The bodies of `CREATE TABLE` and `ALTER TABLE`.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, separated_pair};

use super::combinators::{
    Rule, choice, clause, definitions, flag, list_of, parenthesized, repeated, separated, tag, tuple_of,
};
use super::input::{Input, Parse};
use super::names::{column, function_name, name, qualified_name};
use super::properties::{property, with_properties, without_repeats};
use super::select::order;
use super::term::{number, term};
use super::types::type_name;
use crate::syntax::ast::{
    AlterTable, ColumnDefinition, CopyTable, CreateTable, Mask, Order, PrimaryKey, Properties, Property, QualifiedName,
};

pub(super) fn table_keyword(input: Input<'_>) -> Parse<'_, ()> {
    choice(&[("TABLE", ()), ("COLUMNFAMILY", ())]).parse(input)
}

/// From the table's name on.
pub(super) fn create_table(input: Input<'_>) -> Parse<'_, CreateTable> {
    let (input, (name, definitions, options)) = (qualified_name, definitions(definition), options).parse(input)?;
    let (columns, primary_keys): (Vec<_>, Vec<_>) = definitions.into_iter().unzip();
    let table = CreateTable {
        name,
        columns: columns.into_iter().flatten().collect(),
        primary_keys: primary_keys.into_iter().flatten().collect(),
        clustering_order: options.clustering_order,
        compact_storage: options.compact_storage,
        properties: options.properties,
    };
    Ok((input, table))
}

/// `name LIKE source`, and any options.
pub(super) fn copy_table(input: Input<'_>) -> Parse<'_, CopyTable> {
    let option = alt((property.map(Some), tag("INDEXES").map(|()| None)));
    let (rest, (name, (), source, options)) =
        (qualified_name, tag("LIKE"), qualified_name, clause("WITH", separated("AND", option))).parse(input)?;
    let with_indexes = options.iter().flatten().any(Option::is_none);
    let properties = without_repeats(input, options.into_iter().flatten().flatten().collect())?;
    Ok((rest, CopyTable { name, source, with_indexes, properties }))
}

/// A column, a primary key, or a column that is the primary key.
fn definition(input: Input<'_>) -> Parse<'_, (Option<ColumnDefinition>, Option<PrimaryKey>)> {
    let column = (column_definition, flag("PRIMARY KEY")).map(|(column, is_key)| {
        let key = is_key.then(|| PrimaryKey { partition: vec![column.name.clone()], clustering: Vec::new() });
        (Some(column), key)
    });
    alt((column, primary_key.map(|key| (None, Some(key))))).parse(input)
}

fn column_definition(input: Input<'_>) -> Parse<'_, ColumnDefinition> {
    (name, type_name, flag("STATIC"), opt(mask))
        .map(|(name, type_name, is_static, mask)| ColumnDefinition { name, type_name, is_static, mask })
        .parse(input)
}

fn mask(input: Input<'_>) -> Parse<'_, Mask> {
    let default = tag("DEFAULT").map(|()| (QualifiedName { keyspace: None, name: "mask_default".into() }, Vec::new()));
    preceded(tag("MASKED WITH"), alt(((function_name, list_of("(", term, ")")), default)))
        .map(|(function, arguments)| Mask { function, arguments })
        .parse(input)
}

pub(super) fn primary_key(input: Input<'_>) -> Parse<'_, PrimaryKey> {
    preceded(tag("PRIMARY KEY"), parenthesized((one_or_many(name), repeated(preceded(tag(","), name)))))
        .map(|(partition, clustering)| PrimaryKey { partition, clustering })
        .parse(input)
}

/// `a` or `(a, b)`.
fn one_or_many<'a, T>(rule: fn(Input<'a>) -> Parse<'a, T>) -> impl Rule<'a, Vec<T>> {
    alt((rule.map(|one| vec![one]), tuple_of(rule)))
}

/// What follows `WITH` when a table or a view is created.
#[derive(Default)]
pub(super) struct Options {
    pub clustering_order: Vec<(String, Order)>,
    pub compact_storage: bool,
    pub properties: Properties,
}

enum TableOption {
    ClusteringOrder(Vec<(String, Order)>),
    CompactStorage,
    Property((String, Property)),
}

pub(super) fn options(input: Input<'_>) -> Parse<'_, Options> {
    let option = alt((
        preceded(tag("CLUSTERING ORDER BY"), tuple_of((name, order))).map(TableOption::ClusteringOrder),
        tag("COMPACT STORAGE").map(|()| TableOption::CompactStorage),
        property.map(TableOption::Property),
    ));
    let (rest, written) = clause("WITH", separated("AND", option)).parse(input)?;
    let (mut options, mut properties) = (Options::default(), Vec::new());
    for option in written.unwrap_or_default() {
        match option {
            TableOption::ClusteringOrder(columns) => options.clustering_order.extend(columns),
            TableOption::CompactStorage => options.compact_storage = true,
            TableOption::Property(property) => properties.push(property),
        }
    }
    options.properties = without_repeats(input, properties)?;
    Ok((rest, options))
}

/// What follows the table's name.
pub(super) fn alter_table(input: Input<'_>) -> Parse<'_, AlterTable> {
    let new_mask = alt((mask.map(Some), tag("DROP MASKED").map(|()| None)));
    alt((
        (tag("ADD"), flag("IF NOT EXISTS"), one_or_many(column_definition))
            .map(|((), guarded, columns)| AlterTable::Add(columns, guarded)),
        tag("DROP COMPACT STORAGE").map(|()| AlterTable::DropCompactStorage),
        (tag("DROP"), flag("IF EXISTS"), one_or_many(name), clause("USING TIMESTAMP", number))
            .map(|((), guarded, columns, timestamp)| AlterTable::Drop(columns, guarded, timestamp)),
        renames.map(|(guarded, renames)| AlterTable::Rename(renames, guarded)),
        (tag("ALTER"), column, tag("TYPE"), type_name).map(|((), column, (), _)| AlterTable::ChangeType(column)),
        (tag("ALTER"), flag("IF EXISTS"), column, new_mask)
            .map(|((), guarded, column, mask)| AlterTable::ChangeMask(column, mask, guarded)),
        with_properties.map(AlterTable::With),
    ))
    .parse(input)
}

/// `RENAME [IF EXISTS] a TO b AND c TO d`.
pub(super) fn renames(input: Input<'_>) -> Parse<'_, (bool, Vec<(String, String)>)> {
    preceded(tag("RENAME"), (flag("IF EXISTS"), separated("AND", separated_pair(name, tag("TO"), name)))).parse(input)
}
