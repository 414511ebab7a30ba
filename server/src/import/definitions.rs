//! The statements that define a keyspace. Cassandra 4 and later give them. For Cassandra 3 they are made from `system_schema`.

use anyhow::Result;
use serde_json::{Map, Value};

use super::connection::Connection;
use super::page::text;
use super::quoting::{literal, quote, split_outside_quotes};

/// The options that Cassandra 3 and 5 both have, apart from `extensions`, which no statement of Cassandra 3 sets.
const OPTIONS: [&str; 13] = [
    "bloom_filter_fp_chance",
    "caching",
    "cdc",
    "comment",
    "compaction",
    "compression",
    "crc_check_chance",
    "default_time_to_live",
    "gc_grace_seconds",
    "max_index_interval",
    "memtable_flush_period_in_ms",
    "min_index_interval",
    "speculative_retry",
];

/// A row of a table of `system_schema`.
pub type Row = Map<String, Value>;

pub struct Definition {
    /// As `DESCRIBE` has it, such as `materialized_view`.
    pub kind: String,
    pub name: String,
    /// The table that it is, or belongs to.
    pub table: Option<String>,
    /// It has `IF NOT EXISTS`, and a line for each option.
    pub statement: String,
}

/// The rows that a table of `system_schema` has of a keyspace.
pub fn rows(from: &mut Connection<'_>, table: &str, keyspace: &str) -> Result<Vec<Row>> {
    let rows =
        from.query(&format!("SELECT JSON * FROM system_schema.{table} WHERE keyspace_name = {}", literal(keyspace)))?;
    rows.iter().flatten().map(|json| Ok(serde_json::from_str(&text(json))?)).collect()
}

pub fn field<'a>(row: &'a Row, name: &str) -> &'a str {
    row.get(name).and_then(Value::as_str).unwrap_or_default()
}

fn texts<'a>(row: &'a Row, name: &str) -> impl Iterator<Item = &'a str> {
    row.get(name).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str)
}

/// In an order in which they can be run.
pub fn of_keyspace(from: &mut Connection<'_>, keyspace: &str, version: u32) -> Result<Vec<Definition>> {
    let (indexes, views) = (rows(from, "indexes", keyspace)?, rows(from, "views", keyspace)?);
    let statements = if version < 4 { compose(from, keyspace, &indexes, &views)? } else { describe(from, keyspace)? };
    let definition = |[kind, name, statement]: [String; 3]| {
        let name = name.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(&name).to_owned();
        let owner =
            |rows: &[Row], key, table| Some(field(rows.iter().find(|row| field(row, key) == name)?, table).into());
        let table = match kind.as_str() {
            "table" => Some(name.clone()),
            "index" => owner(&indexes, "index_name", "table_name"),
            "materialized_view" => owner(&views, "view_name", "base_table_name"),
            _ => None,
        };
        Definition { statement: if_not_exists(&statement, &kind), kind, name, table }
    };
    Ok(statements.into_iter().map(definition).collect())
}

fn describe(from: &mut Connection<'_>, keyspace: &str) -> Result<Vec<[String; 3]>> {
    let statement = |row: Vec<_>| {
        let [_, kind, name, statement] = <&[_; 4]>::try_from(&row[..])?.each_ref().map(text);
        Ok([kind, name, uncommented(&statement)])
    };
    from.query(&format!("DESCRIBE KEYSPACE {}", quote(keyspace)))?.into_iter().map(statement).collect()
}

/// Cassandra shows a compact table in a comment, and orders it by a hidden column if it has no clustering column.
pub fn uncommented(script: &str) -> String {
    let mut is_in_preamble = false;
    let lines = split_outside_quotes(script, '\n').filter(|&line| {
        is_in_preamble = line == "/*" || is_in_preamble && !line.starts_with("CREATE TABLE ");
        !is_in_preamble && line != "*/"
    });
    let has_column = |name: &str| script.contains(&format!("\n    {name} "));
    let is_hidden_order = |line: &&str| {
        let name = line.strip_prefix("    AND CLUSTERING ORDER BY (").and_then(|it| it.strip_suffix(" ASC)"));
        name.is_some_and(|name| name.starts_with("column") && !name.contains(',') && !has_column(name))
    };
    lines.filter(|line| !is_hidden_order(line)).collect::<Vec<_>>().join("\n")
}

fn if_not_exists(statement: &str, kind: &str) -> String {
    let keyword = format!(" {} ", kind.to_uppercase().replace('_', " "));
    match statement.split_once(&keyword) {
        Some((create, rest)) if !rest.starts_with("IF NOT EXISTS ") => format!("{create}{keyword}IF NOT EXISTS {rest}"),
        _ => statement.to_owned(),
    }
}

fn compose(from: &mut Connection<'_>, keyspace: &str, indexes: &[Row], views: &[Row]) -> Result<Vec<[String; 3]>> {
    let (full, mut all) = (|name: &str| format!("{}.{}", quote(keyspace), quote(name)), Vec::new());
    let mut add = |kind: &str, name: &str, statement: String| all.push([kind.into(), name.into(), statement]);
    for row in rows(from, "keyspaces", keyspace)? {
        let [replication, is_durable] =
            ["replication", "durable_writes"].map(|name| row.get(name).map(term).unwrap_or_default());
        let options = format!("replication = {replication} AND durable_writes = {is_durable}");
        add("keyspace", keyspace, format!("CREATE KEYSPACE {} WITH {options}", quote(keyspace)));
    }
    for row in in_order_of_use(rows(from, "types", keyspace)?) {
        let fields = texts(&row, "field_names")
            .zip(texts(&row, "field_types"))
            .map(|(name, ty)| format!("{} {ty}", quote(name)));
        let name = field(&row, "type_name");
        add("type", name, format!("CREATE TYPE {} ({})", full(name), join(fields)));
    }
    for (kind, table) in [("function", "functions"), ("aggregate", "aggregates")] {
        // Terrace has none, and its refusal says so.
        for name in rows(from, table, keyspace)?.iter().map(|row| field(row, &format!("{kind}_name"))) {
            add(kind, name, format!("CREATE {} {} ()", kind.to_uppercase(), full(name)));
        }
    }
    let columns = rows(from, "columns", keyspace)?;
    for row in rows(from, "tables", keyspace)? {
        let name = field(&row, "table_name");
        add("table", name, format!("CREATE TABLE {} {}", full(name), table_body(&row, &Columns::of(&columns, name))));
    }
    for row in indexes {
        let mut options = row.get("options").and_then(Value::as_object).cloned().unwrap_or_default();
        let [target, class] =
            ["target", "class_name"].map(|key| options.remove(key).and_then(|it| Some(it.as_str()?.to_owned())));
        let name = field(row, "index_name");
        let index =
            format!("INDEX {} ON {} ({})", quote(name), full(field(row, "table_name")), target.unwrap_or_default());
        let custom = |class: String| {
            format!("CREATE CUSTOM {index} USING {} WITH OPTIONS = {}", literal(&class), term(&options.into()))
        };
        add("index", name, class.map_or_else(|| format!("CREATE {index}"), custom));
    }
    for row in views {
        let name = field(row, "view_name");
        let own = Columns::of(&columns, name);
        let has_all = row.get("include_all_columns") == Some(&Value::Bool(true));
        let selected = if has_all { "*".into() } else { join(own.0.iter().map(|it| quote(field(it, "column_name")))) };
        let query = format!(
            "SELECT {selected} FROM {} WHERE {}",
            full(field(row, "base_table_name")),
            field(row, "where_clause")
        );
        let (key, options) = (own.primary_key(), options(row, &own, None));
        add("materialized_view", name, format!("CREATE MATERIALIZED VIEW {} AS {query} {key} {options}", full(name)));
    }
    Ok(all)
}

/// Puts each type after those that its fields have.
fn in_order_of_use(mut types: Vec<Row>) -> Vec<Row> {
    let uses = |user: &Row, used: &Row| {
        let (name, parts) =
            (field(used, "type_name"), texts(user, "field_types").flat_map(|ty| split_outside_quotes(ty, '<')));
        parts.flat_map(|part| split_outside_quotes(part, '>')).any(|part| part == name || part == quote(name))
    };
    let mut ordered = Vec::new();
    while !types.is_empty() {
        let next = types.iter().position(|user| !types.iter().any(|used| uses(user, used)));
        ordered.push(types.remove(next.unwrap_or(0)));
    }
    ordered
}

/// The columns of one table, in the order of their positions.
struct Columns<'a>(Vec<&'a Row>);

impl<'a> Columns<'a> {
    fn of(all: &'a [Row], table: &str) -> Self {
        let mut own: Vec<_> = all.iter().filter(|row| field(row, "table_name") == table).collect();
        own.sort_by_key(|row| row.get("position").and_then(Value::as_i64));
        Self(own)
    }

    fn of_kind(&self, kind: &'a str) -> impl Iterator<Item = &'a Row> {
        self.0.iter().copied().filter(move |row| field(row, "kind") == kind)
    }

    fn primary_key(&self) -> String {
        let names = |kind| self.of_kind(kind).map(|row| quote(field(row, "column_name")));
        format!(
            "PRIMARY KEY ({})",
            join([format!("({})", join(names("partition_key")))].into_iter().chain(names("clustering")))
        )
    }
}

fn table_body(table: &Row, columns: &Columns<'_>) -> String {
    let [is_compound, is_dense] = ["compound", "dense"].map(|flag| texts(table, "flags").any(|it| it == flag));
    // A compact table has columns that no statement can name. Without clustering columns, it calls its own static.
    let has_rows = is_compound || is_dense;
    let is_shown = |row: &&Row| {
        field(row, "type") != "empty" && (has_rows || matches!(field(row, "kind"), "partition_key" | "static"))
    };
    let columns = Columns(columns.0.iter().copied().filter(is_shown).collect());
    let definition = |row: &&Row| {
        let is_static = has_rows && field(row, "kind") == "static";
        format!("{} {}{}", quote(field(row, "column_name")), field(row, "type"), if is_static { " static" } else { "" })
    };
    let options = options(table, &columns, (is_dense || !is_compound).then_some("COMPACT STORAGE"));
    format!("({}, {}) {options}", join(columns.0.iter().map(definition)), columns.primary_key())
}

fn options(table: &Row, columns: &Columns<'_>, first: Option<&str>) -> String {
    let order = |row| format!("{} {}", quote(field(row, "column_name")), field(row, "clustering_order"));
    let order = Some(join(columns.of_kind("clustering").map(order))).filter(|order| !order.is_empty());
    let named = OPTIONS
        .iter()
        .filter_map(|&name| Some(format!("{name} = {}", term(table.get(name).filter(|it| !it.is_null())?))));
    let all =
        first.map(str::to_owned).into_iter().chain(order.map(|it| format!("CLUSTERING ORDER BY ({it})"))).chain(named);
    format!("WITH {}", all.collect::<Vec<_>>().join("\n    AND "))
}

fn term(value: &Value) -> String {
    match value {
        Value::String(text) => literal(text),
        Value::Object(map) => {
            format!("{{{}}}", join(map.iter().map(|(key, value)| format!("{}: {}", literal(key), term(value)))))
        }
        other => other.to_string(),
    }
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_keyword_gets_if_not_exists() {
        let index = if_not_exists("CREATE CUSTOM INDEX i ON k.t (\" INDEX \")", "index");
        assert_eq!(index, "CREATE CUSTOM INDEX IF NOT EXISTS i ON k.t (\" INDEX \")");
    }
}
