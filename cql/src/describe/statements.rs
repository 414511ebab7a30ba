//! The statement that creates an object, laid out as Cassandra lays it out. Both servers can run it.

use super::elements::Element;
use crate::ddl::STRATEGY_PACKAGE;
use crate::masks::MaskCall;
use crate::schema::{
    Column, ColumnKind, DroppedColumn, Index, IndexKind, Keyspace, KeyspaceKind, Table, TableOptions, View,
};
use crate::syntax::{quote_name, quote_string, quote_type_name};
use crate::types::number::format_floating;
use crate::types::{Type, UserType};

const INDENT: &str = "\n    ";

/// With `internals`, a table's statement also has its id and its dropped columns, which a copy of its data would need.
pub(super) fn create_statement(element: Element<'_>, internals: bool) -> String {
    match element {
        Element::Keyspace(keyspace) if keyspace.kind == KeyspaceKind::Virtual => {
            as_comment("Keyspace", &keyspace.name, ";")
        }
        Element::Keyspace(keyspace) => create_keyspace(keyspace),
        Element::Type(definition) => create_type(definition),
        Element::Table(keyspace, table) if keyspace.kind == KeyspaceKind::Virtual => {
            let comment = format!("comment = {}", quote_string(&table.options.comment));
            as_comment("Table", &table_name(table), &table_body(table, false, vec![comment]))
        }
        Element::Table(_, table) => match table.view() {
            Some(view) => create_view(table, view, internals),
            None => create_table(table, internals),
        },
        Element::Index(table, index) => create_index(table, index),
    }
}

fn create_table(table: &Table, internals: bool) -> String {
    let (name, body) = (table_name(table), table_body(table, internals, options(&table.options)));
    let statement = format!("CREATE TABLE {name}{body}{}", if internals { drops(table) } else { String::new() });
    if !table.is_compact {
        return statement;
    }
    // Tools that compare schemas expect Cassandra's words. No name or comment can end the comment early.
    format!(
        "/*\nWarning: Table {name} omitted because it has constructs not compatible with CQL (was created via legacy API).\n\
         Approximate structure, for reference:\n(this should not be used to reproduce this schema)\n\n{}\n*/",
        statement.replace("*/", "* /")
    )
}

fn create_view(table: &Table, view: &View, internals: bool) -> String {
    let names = table.columns().iter().map(|column| quote_name(&column.name).into_owned());
    let selected = if view.includes_all_columns { "*".into() } else { commas(names) };
    let base = format!("{}.{}", quote_name(&table.keyspace), quote_name(&view.base));
    let mut options = options(&table.options);
    options.retain(|option| !option.starts_with("default_time_to_live"));
    format!(
        "CREATE MATERIALIZED VIEW {} AS{INDENT}SELECT {selected}{INDENT}FROM {base}{INDENT}WHERE {}{INDENT}{}\n{};",
        table_name(table),
        view.where_clause,
        primary_key(table),
        with_clause(table, internals, options)
    )
}

/// Describes, as a comment, an object that no statement can create.
fn as_comment(kind: &str, name: &str, body: &str) -> String {
    let (lower, upper) = (kind.to_lowercase(), kind.to_uppercase());
    format!(
        "/*\nWarning: {kind} {name} is a virtual {lower} and cannot be recreated with CQL.\n\
         Structure, for reference:\nVIRTUAL {upper} {name}{body}\n*/"
    )
}

fn create_keyspace(keyspace: &Keyspace) -> String {
    let (class, others): (Vec<_>, Vec<_>) = keyspace.replication.iter().partition(|(key, _)| *key == "class");
    let class = class.into_iter().map(|(key, class)| (key, class.trim_start_matches(STRATEGY_PACKAGE)));
    let replication = map(class.chain(others.into_iter().map(|(key, value)| (key, value.as_str()))));
    let (name, durable) = (quote_name(&keyspace.name), keyspace.durable_writes);
    format!("CREATE KEYSPACE {name} WITH replication = {replication}  AND durable_writes = {durable};")
}

fn create_type(definition: &UserType) -> String {
    let fields = definition.fields.iter().map(|field| column(&field.name, &field.ty, ColumnKind::Regular));
    let name = format!("{}.{}", quote_name(&definition.keyspace), quote_type_name(&definition.name));
    format!("CREATE TYPE {name}{};", in_parentheses(fields.collect()))
}

fn create_index(table: &Table, index: &Index) -> String {
    let subject = format!("INDEX {} ON {} ({})", quote_name(&index.name), table_name(table), index.target_text(table));
    if index.kind == IndexKind::Legacy {
        return format!("CREATE {subject};");
    }
    let mut options = index.options.clone();
    let class = quote_string(&options.remove("class_name").unwrap_or_default());
    let options = if options.is_empty() { String::new() } else { format!(" WITH OPTIONS = {}", map(&options)) };
    format!("CREATE CUSTOM {subject} USING {class}{options};")
}

fn table_name(table: &Table) -> String {
    format!("{}.{}", quote_name(&table.keyspace), quote_name(&table.name))
}

/// All that follows the table's name.
fn table_body(table: &Table, internals: bool, options: Vec<String>) -> String {
    let mut columns: Vec<&Column> = table.columns().iter().collect();
    columns.sort_by_key(|column| (column.kind, column.ty.is_multi_cell()));
    columns.retain(|column| !internals || column.dropped_at.is_none());
    let mut definitions: Vec<_> = columns.into_iter().map(|column| live_column(table, column)).collect();
    if internals {
        definitions.extend(dropped_columns(table).map(|c| column(&c.name, &c.ty, c.kind)));
    }
    match table.primary_key() {
        [_] if !table.is_compact => definitions[0].push_str(" PRIMARY KEY"),
        _ => definitions.push(primary_key(table)),
    }
    format!("{}{};", in_parentheses(definitions), with_clause(table, internals, options))
}

fn with_clause(table: &Table, internals: bool, options: Vec<String>) -> String {
    let compact = table.is_compact.then(|| "COMPACT STORAGE".into());
    let id = internals.then(|| format!("ID = {}", table.uuid));
    let hidden = table.hidden_columns();
    let clustering: Vec<_> = table.clustering().iter().chain(hidden.iter().filter(|it| it.is_primary_key())).collect();
    let orders = (clustering.iter())
        .map(|column| format!("{} {}", quote_name(&column.name), if column.is_descending() { "DESC" } else { "ASC" }));
    let order = (!clustering.is_empty()).then(|| format!("CLUSTERING ORDER BY ({})", commas(orders)));
    let options: Vec<_> = compact.into_iter().chain(id).chain(order).chain(options).collect();
    format!(" WITH {}", options.join(&format!("{INDENT}AND ")))
}

fn primary_key(table: &Table) -> String {
    let names = |columns: &[Column]| columns.iter().map(|c| quote_name(&c.name).into_owned()).collect::<Vec<_>>();
    let mut parts = names(table.partition_key());
    if parts.len() > 1 {
        parts = vec![format!("({})", commas(parts))];
    }
    parts.extend(names(table.clustering()));
    format!("PRIMARY KEY ({})", commas(parts))
}

/// The statements that drop each dropped column, and add it again if it was re-added.
fn drops(table: &Table) -> String {
    let alter = format!("\nALTER TABLE {}", table_name(table));
    let mut text = String::new();
    for dropped in dropped_columns(table) {
        text += &format!("{alter} DROP {} USING TIMESTAMP {};", quote_name(&dropped.name), dropped.dropped_at);
        if let Some(live) = table.column_by_id(dropped.id) {
            text += &format!("{alter} ADD {};", live_column(table, live));
        }
    }
    text
}

/// The dropped columns, except any whose name a key column has taken since: no `CREATE TABLE` can have both.
fn dropped_columns(table: &Table) -> impl Iterator<Item = &DroppedColumn> {
    table.dropped_columns.iter().filter(|dropped| table.find_column(&dropped.name).is_none_or(|c| c.id == dropped.id))
}

fn options(options: &TableOptions) -> Vec<String> {
    let double = |number: f64| format_floating(&number.to_be_bytes());
    let options = [
        ("additional_write_policy", quote_string(&options.additional_write_policy)),
        ("allow_auto_snapshot", options.allow_auto_snapshot.to_string()),
        ("bloom_filter_fp_chance", double(options.bloom_filter_fp_chance)),
        ("caching", map(&options.caching)),
        ("cdc", options.cdc.to_string()),
        ("comment", quote_string(&options.comment)),
        ("compaction", map(&options.compaction)),
        ("compression", map(&options.compression)),
        ("memtable", quote_string(&options.memtable)),
        ("crc_check_chance", double(options.crc_check_chance)),
        ("default_time_to_live", options.default_time_to_live.to_string()),
        ("extensions", "{}".into()),
        ("gc_grace_seconds", options.gc_grace_seconds.to_string()),
        ("incremental_backups", options.incremental_backups.to_string()),
        ("max_index_interval", options.max_index_interval.to_string()),
        ("memtable_flush_period_in_ms", options.memtable_flush_period_in_ms.to_string()),
        ("min_index_interval", options.min_index_interval.to_string()),
        ("read_repair", quote_string(&options.read_repair)),
        ("speculative_retry", quote_string(&options.speculative_retry)),
    ];
    options.into_iter().map(|(name, value)| format!("{name} = {value}")).collect()
}

/// The definition of a column that has not been dropped.
fn live_column(table: &Table, live: &Column) -> String {
    let mut text = column(&live.name, &live.ty, live.kind);
    if let Ok(Some(mask)) = MaskCall::of(table, live) {
        let arguments = commas(mask.arguments().map(|(ty, value)| ty.to_literal(value)));
        text += &format!(" MASKED WITH system.{}({arguments})", mask.name());
    }
    text
}

fn column(name: &str, ty: &Type, kind: ColumnKind) -> String {
    format!("{} {ty}{}", quote_name(name), if kind == ColumnKind::Static { " static" } else { "" })
}

/// One definition on each line.
fn in_parentheses(definitions: Vec<String>) -> String {
    format!(" ({INDENT}{}\n)", definitions.join(&format!(",{INDENT}")))
}

fn map(entries: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let entry = |key: &str, value: &str| format!("{}: {}", quote_string(key), quote_string(value));
    format!("{{{}}}", commas(entries.into_iter().map(|(key, value)| entry(key.as_ref(), value.as_ref()))))
}

fn commas(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}
