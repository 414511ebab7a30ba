//! A table's columns, and the statements that read and write them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::import::connection::Connection;
use crate::import::page::{elements, number, text};
use crate::import::quoting::{literal, quote};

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
    /// Whether each side shows the field's write times and TTLs.
    has_times: [bool; 2],
    /// Removes the field, or some of its elements. It binds the timestamp unless it is a counter, the elements, and the key.
    pub removal: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    Destination,
}

/// The SELECTs of one side. Each gives the token, the key, and each field with its times if the side shows them.
pub struct Reads {
    /// Between two tokens.
    pub scan: String,
    /// Of a row, and of a partition's first.
    pub by_key: [String; 2],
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
    reads: [Reads; 2],
    /// A SELECT of the key as JSON: by the primary key, and by the partition key.
    pub show_key: [String; 2],
    /// A DELETE of a row. It binds the timestamp unless the table has counters, and the key.
    pub delete: String,
    /// An INSERT. It binds the key, the plain fields that are not static, the timestamp and the TTL.
    pub insert: String,
    /// An INSERT of the key alone, with the table's default TTL. It binds the key and the timestamp.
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
fn user_types(connection: &mut Connection<'_>, keyspace: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let query = "SELECT type_name, field_names FROM system_schema.types WHERE keyspace_name =";
    let user_type = |row: &Vec<_>| {
        let [name, fields] = <&[_; 2]>::try_from(&row[..])?;
        Ok((text(name), elements(fields)?.iter().map(text).collect()))
    };
    connection.query(&format!("{query} {}", literal(keyspace)))?.iter().map(user_type).collect()
}

impl TableSpec {
    /// The spec of a table of the source. The two sides have these major versions of Cassandra. It has no id yet.
    pub fn read(from: &mut Connection<'_>, keyspace: &str, table: &str, [version, other]: [u32; 2]) -> Result<Self> {
        let (columns, user_types) = (columns(from, keyspace, table)?, user_types(from, keyspace)?);
        let of_kind = |kind: &str| {
            let mut columns: Vec<_> = columns.iter().filter(|(_, column)| column.kind == kind).collect();
            columns.sort_by_key(|(_, column)| column.position);
            columns
        };
        let names = |kind| of_kind(kind).into_iter().map(|(name, _)| quote(name)).collect::<Vec<_>>();
        let partition_key = names("partition_key");
        ensure!(!partition_key.is_empty(), "it has been dropped");
        let key = [partition_key.clone(), names("clustering")].concat();

        let (target, mut fields) = (format!("{}.{}", quote(keyspace), quote(table)), Vec::new());
        for (name, column) in [of_kind("regular"), of_kind("static")].concat() {
            let is_static = column.kind == "static";
            for (name, kind) in column.fields(name, &user_types) {
                let has_times = match kind {
                    Kind::Counter => false,
                    _ if version >= 5 => true,
                    // Some releases refuse it for a frozen collection too.
                    Kind::Plain if column.cql_type.starts_with("frozen<") => {
                        from.accepts(&format!("SELECT writetime({name}) FROM {target}"))?
                    }
                    _ => kind == Kind::Plain,
                };
                let has_times = [has_times, kind != Kind::Counter && (other >= 5 || has_times && kind == Kind::Plain)];
                let removal = match kind {
                    Kind::Counter => format!("DELETE {name} FROM {target}"),
                    Kind::Plain | Kind::Member => format!("DELETE {name} FROM {target} USING TIMESTAMP ?"),
                    _ => format!("UPDATE {target} USING TIMESTAMP ? SET {name} = {name} - ?"),
                };
                let removal =
                    format!("{removal} WHERE {}", restrictions(if is_static { &partition_key } else { &key }));
                fields.push(Field { name, kind, is_static, has_times, removal });
            }
        }

        let token = format!("token({})", partition_key.join(", "));
        let reads = |side| {
            let selector = |field @ Field { name, .. }: &Field| match field.has_times_on(side) {
                true => format!("{name}, writetime({name}), ttl({name})"),
                false => name.clone(),
            };
            let select = format!(
                "SELECT {token}, {} FROM {target} WHERE",
                join(key.iter().cloned().chain(fields.iter().map(selector)))
            );
            let by_key = [&key, &partition_key].map(|key| format!("{select} {} LIMIT 1", restrictions(key)));
            Reads { scan: format!("{select} {token} >= ? AND {token} <= ?"), by_key }
        };
        let show_key =
            |key: &Vec<_>| format!("SELECT JSON {} FROM {target} WHERE {} LIMIT 1", key.join(", "), restrictions(key));
        let using = if fields.iter().any(|field| field.kind == Kind::Counter) { "" } else { "USING TIMESTAMP ?" };
        let insert = |names: Vec<String>| {
            format!("INSERT INTO {target} ({}) VALUES ({})", names.join(", "), vec!["?"; names.len()].join(", "))
        };
        let plain = fields.iter().filter(|field| field.is_inserted()).map(|field| field.name.clone());
        Ok(Self {
            name: format!("{keyspace}.{table}"),
            id: String::new(),
            key_lengths: (partition_key.len(), key.len()),
            reads: [Side::Source, Side::Destination].map(reads),
            show_key: [&key, &partition_key].map(show_key),
            delete: format!("DELETE FROM {target} {using} WHERE {}", restrictions(&key)),
            insert: insert(key.iter().cloned().chain(plain).collect()) + " USING TIMESTAMP ? AND TTL ?",
            insert_key: insert(key.clone()) + " USING TIMESTAMP ?",
            statements: [
                FieldStatements::new(&target, &key, &fields, false),
                FieldStatements::new(&target, &partition_key, &fields, true),
            ],
            fields,
        })
    }

    pub fn reads(&self, side: Side) -> &Reads {
        &self.reads[side as usize]
    }

    pub fn has_counters(&self) -> bool {
        self.fields.iter().any(|field| field.kind == Kind::Counter)
    }
}

impl Field {
    pub fn has_times_on(&self, side: Side) -> bool {
        self.has_times[side as usize]
    }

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
        let restrictions = restrictions(key);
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

fn restrictions(key: &[String]) -> String {
    key.iter().map(|name| format!("{name} = ?")).collect::<Vec<_>>().join(" AND ")
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
