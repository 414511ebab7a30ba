//! Reads the `schema.cql` that Cassandra puts in a snapshot. It has one table or view, with its types, indexes and dropped columns.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use terrace_cql::syntax::ast::{Change, Statement};
use terrace_import::wire::TableName;

use crate::import::definitions::uncommented;
use crate::import::quoting::{quote, split_outside_quotes};

const MAX_SIZE: u64 = 16 << 20;
/// The options that Cassandra 4.0 has removed.
const OLD_OPTIONS: [&str; 2] = ["dclocal_read_repair_chance", "read_repair_chance"];

/// Each statement with what it changes, or with `None` if it is no statement on the schema that Terrace knows.
pub fn read(path: &Path) -> Result<Vec<(String, Option<Change>)>> {
    ensure!(fs::metadata(path)?.len() <= MAX_SIZE, "{} is too large to be a table's schema", path.display());
    let script = uncommented(&fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?);
    let parse = |text: &str| {
        let is_old = |line: &str| OLD_OPTIONS.iter().any(|it| line.starts_with(&format!("\tAND {it} = ")));
        let text = split_outside_quotes(text, '\n').filter(|line| !is_old(line)).collect::<Vec<_>>().join("\n");
        let text = with_quoted_fields(&text).unwrap_or(text);
        match terrace_cql::syntax::parse(&text).map(|parsed| parsed.statement) {
            Ok(Statement::Ddl(ddl)) => (text, Some(ddl.change)),
            _ => (text, None),
        }
    };
    Ok(split_outside_quotes(&script, ';').map(str::trim).filter(|text| !text.is_empty()).map(parse).collect())
}

/// The table or view that a script creates.
pub fn table_of(path: &Path) -> Result<Option<TableName>> {
    let name = read(path)?.into_iter().find_map(|(_, change)| match change? {
        Change::CreateTable(create) => Some(create.name),
        Change::CreateView(create) => Some(create.name),
        _ => None,
    });
    Ok(name.and_then(|name| Some((name.keyspace?, name.name))))
}

/// Cassandra 3 writes a type on one line, and never quotes the names of its fields.
fn with_quoted_fields(statement: &str) -> Option<String> {
    let is_old_type = statement.starts_with("CREATE TYPE ") && !statement.contains('\n');
    let (head, fields) = statement.strip_suffix(')').filter(|_| is_old_type)?.split_once('(')?;
    let (mut quoted, mut depth) = (Vec::new(), 0);
    for part in fields.split(", ") {
        let field = part.split_once(' ').filter(|(name, _)| depth == 0 && !name.starts_with('"'));
        quoted.push(field.map_or_else(|| part.to_owned(), |(name, ty)| format!("{} {ty}", quote(name))));
        depth += part.matches('<').count().cast_signed() - part.matches('>').count().cast_signed();
    }
    Some(format!("{head}({})", quoted.join(", ")))
}
