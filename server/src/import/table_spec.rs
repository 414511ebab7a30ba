//! A table's columns, and the statements that read and write them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::connection::Connection;
use super::page::{elements, number, text};

/// How a field is read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A column with one cell.
    Plain,
    /// A field of a user type that is not frozen.
    Member,
    Set,
    Map,
    List,
    Counter,
}

/// The unit that has write times of its own: a column outside the key, or a field of a user type.
#[derive(Clone, Debug)]
pub struct Field {
    /// The quoted name, as a statement needs it.
    pub name: String,
    pub kind: Kind,
    pub is_static: bool,
    /// Whether the field's write times and TTLs can be read.
    pub has_times: bool,
}

/// A row of `system_schema.columns`, by the column's name.
#[derive(PartialEq, Eq)]
pub struct Column {
    kind: String,
    position: i64,
    cql_type: String,
    order: String,
}

/// A table's fields, and the statements that copy it.
pub struct TableSpec {
    /// `keyspace.table`, without quotes.
    pub name: String,
    /// The table's id in Terrace, which changes if it is dropped and created again.
    pub id: String,
    /// The length of the partition key, and of the primary key.
    pub key_lengths: (usize, usize),
    pub fields: Vec<Field>,
    /// A SELECT between two tokens: of the token, the key, and each field with its times if it has them.
    pub scan: String,
    /// An INSERT. It binds the key, the plain fields that are not static, the timestamp and the TTL.
    pub insert: String,
    /// An INSERT of the key alone, with the table's default TTL.
    pub insert_key: String,
    /// The statements for the regular fields, and those for the static ones.
    pub statements: [FieldStatements; 2],
}

/// The statements for a table's regular fields or its static ones. Each binds the key last: the primary key, or the
/// partition key for static fields.
pub struct FieldStatements {
    /// The indexes of the fields.
    pub fields: Vec<usize>,
    /// An UPDATE. It binds the timestamp and the TTL, unless the fields are counters; then each field's value or
    /// addition.
    pub update: String,
    /// An UPDATE that removes values from each list. It binds the timestamp, then those values.
    pub discard: String,
    /// A SELECT of each field.
    pub select: String,
}

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

pub fn columns(connection: &mut Connection<'_>, keyspace: &str, table: &str) -> Result<BTreeMap<String, Column>> {
    let rows = connection.query(&format!(
        "SELECT column_name, kind, position, type, clustering_order FROM system_schema.columns \
         WHERE keyspace_name = {} AND table_name = {}",
        literal(keyspace),
        literal(table)
    ))?;
    let column = |row: &Vec<_>| {
        let [name, kind, position, cql_type, order] = <&[_; 5]>::try_from(&row[..])?;
        let position = number(position)?.unwrap_or_default();
        Ok((text(name), Column { kind: text(kind), position, cql_type: text(cql_type), order: text(order) }))
    };
    let mut columns: BTreeMap<String, Column> = rows.iter().map(column).collect::<Result<_>>()?;
    let query = "SELECT flags FROM system_schema.tables WHERE keyspace_name =";
    let flags = connection.query(&format!("{query} {} AND table_name = {}", literal(keyspace), literal(table)))?;
    let flags = flags.iter().flatten().map(elements).collect::<Result<Vec<_>>>()?.concat();
    // A compact table has columns that no statement can name. Without clustering columns, it calls its own static.
    columns.retain(|_, column| column.cql_type != "empty");
    if !flags.iter().map(text).any(|flag| flag == "compound" || flag == "dense") {
        columns.retain(|_, column| column.kind == "partition_key" || column.kind == "static");
        columns.values_mut().filter(|column| column.kind == "static").for_each(|column| column.kind = "regular".into());
    }
    Ok(columns)
}

/// The fields of each user type of a keyspace.
pub fn user_types(connection: &mut Connection<'_>, keyspace: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let query = "SELECT type_name, field_names FROM system_schema.types WHERE keyspace_name =";
    let user_type = |row: &Vec<_>| {
        let [name, fields] = <&[_; 2]>::try_from(&row[..])?;
        Ok((text(name), elements(fields)?.iter().map(text).collect()))
    };
    connection.query(&format!("{query} {}", literal(keyspace)))?.iter().map(user_type).collect()
}

impl TableSpec {
    /// Without `has_element_times`, as before Cassandra 5.0, only plain columns have times that can be read.
    pub fn new(
        (keyspace, table, id): (&str, &str, String),
        columns: &BTreeMap<String, Column>,
        user_types: &BTreeMap<String, Vec<String>>,
        has_element_times: bool,
    ) -> Result<Self> {
        let of_kind = |kind: &str| {
            let mut columns: Vec<_> = columns.iter().filter(|(_, column)| column.kind == kind).collect();
            columns.sort_by_key(|(_, column)| column.position);
            columns
        };
        let names = |kind| of_kind(kind).into_iter().map(|(name, _)| quote(name)).collect::<Vec<_>>();
        let partition_key = names("partition_key");
        ensure!(!partition_key.is_empty(), "it has been dropped");
        let key = [partition_key.clone(), names("clustering")].concat();

        let mut fields = Vec::new();
        for (name, column) in [of_kind("regular"), of_kind("static")].concat() {
            fields.extend(column.fields(name, user_types).into_iter().map(|(name, kind)| {
                let has_times = kind == Kind::Plain || kind != Kind::Counter && has_element_times;
                Field { name, kind, is_static: column.kind == "static", has_times }
            }));
        }

        let (target, token) = (format!("{}.{}", quote(keyspace), quote(table)), partition_key.join(", "));
        let selector = |Field { name, has_times, .. }: &Field| match has_times {
            true => format!("{name}, writetime({name}), ttl({name})"),
            false => name.clone(),
        };
        let selectors = join(key.iter().cloned().chain(fields.iter().map(selector)));
        let insert = |names: Vec<String>| {
            format!("INSERT INTO {target} ({}) VALUES ({})", names.join(", "), vec!["?"; names.len()].join(", "))
        };
        let plain = fields.iter().filter(|field| field.is_inserted()).map(|field| field.name.clone());
        Ok(Self {
            name: format!("{keyspace}.{table}"),
            id,
            key_lengths: (partition_key.len(), key.len()),
            scan: format!(
                "SELECT token({token}), {selectors} FROM {target} WHERE token({token}) >= ? AND token({token}) <= ?"
            ),
            insert: insert(key.iter().cloned().chain(plain).collect()) + " USING TIMESTAMP ? AND TTL ?",
            insert_key: insert(key.clone()) + " USING TIMESTAMP 0",
            statements: [
                FieldStatements::new(&target, &key, &fields, false),
                FieldStatements::new(&target, &partition_key, &fields, true),
            ],
            fields,
        })
    }

    pub fn has_counters(&self) -> bool {
        self.fields.iter().any(|field| field.kind == Kind::Counter)
    }
}

impl Field {
    /// Whether [`TableSpec::insert`] sets this field.
    pub fn is_inserted(&self) -> bool {
        self.kind == Kind::Plain && !self.is_static
    }
}

impl Column {
    fn fields(&self, name: &str, user_types: &BTreeMap<String, Vec<String>>) -> Vec<(String, Kind)> {
        let kind = match self.cql_type.split_once('<').map_or(&*self.cql_type, |(outer, _)| outer) {
            "set" => Kind::Set,
            "map" => Kind::Map,
            "list" => Kind::List,
            "counter" => Kind::Counter,
            _ => Kind::Plain,
        };
        let is_its_type = |name: &String| quote(name) == self.cql_type || *name == self.cql_type;
        match user_types.iter().find(|(name, _)| is_its_type(name)) {
            Some((_, members)) => {
                members.iter().map(|it| (format!("{}.{}", quote(name), quote(it)), Kind::Member)).collect()
            }
            None => vec![(quote(name), kind)],
        }
    }
}

impl FieldStatements {
    fn new(target: &str, key: &[String], all: &[Field], is_static: bool) -> Self {
        let fields: Vec<_> = (0..all.len()).filter(|&index| all[index].is_static == is_static).collect();
        let own = || fields.iter().map(|&index| &all[index]);
        let restrictions = key.iter().map(|name| format!("{name} = ?")).collect::<Vec<_>>().join(" AND ");
        let assignments = join(own().map(|Field { name, kind, .. }| match kind {
            Kind::Plain | Kind::Member => format!("{name} = ?"),
            _ => format!("{name} = {name} + ?"),
        }));
        let removals = join(own().filter(|it| it.kind == Kind::List).map(|it| format!("{0} = {0} - ?", it.name)));
        let using = if own().any(|field| field.kind == Kind::Counter) { "" } else { "USING TIMESTAMP ? AND TTL ?" };
        Self {
            update: format!("UPDATE {target} {using} SET {assignments} WHERE {restrictions}"),
            discard: format!("UPDATE {target} USING TIMESTAMP ? SET {removals} WHERE {restrictions}"),
            select: format!(
                "SELECT {} FROM {target} WHERE {restrictions} LIMIT 1",
                join(own().map(|it| it.name.clone()))
            ),
            fields,
        }
    }
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
