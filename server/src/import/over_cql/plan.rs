//! Decides which tables can be copied, and says what CQL cannot read of them.

use anyhow::{Context, Result};

use super::table_spec::{self, Side, TableSpec};
use crate::import::connection::Connection;
use crate::import::page::text;
use crate::import::quoting::{literal, quote};
use crate::import::roles::may_unmask;
use crate::import::schema::{Survey, major_version};

/// What there is to copy.
#[derive(Default)]
pub struct Plan {
    pub tables: Vec<TableSpec>,
    /// What is not carried over, apart from tables, each with the reason.
    pub left_out: Vec<String>,
    pub lost_tables: Vec<String>,
}

impl Plan {
    pub fn add_tables<'c>(
        &mut self,
        from: &mut Connection<'c>,
        to: &mut Connection<'c>,
        survey: &Survey,
        keyspace: &str,
    ) -> Result<()> {
        let tables = format!("FROM system_schema.tables WHERE keyspace_name = {}", literal(keyspace));
        let versions = [survey.version, major_version(to)?];
        for [table] in from.texts(&format!("SELECT table_name {tables}"))? {
            if !survey.selection.has_table(keyspace, &table) {
                continue;
            }
            let (source, destination) =
                (table_spec::columns(from, keyspace, &table)?, table_spec::columns(to, keyspace, &table)?);
            let obstacle = match source.iter().find(|&(name, column)| destination.get(name) != Some(column)) {
                Some(_) if destination.is_empty() => {
                    Some(format!("the rows of {keyspace}.{table}: Terrace has no such table"))
                }
                Some((column, _)) => {
                    Some(format!("the rows of {keyspace}.{table}: Terrace has another column {column}"))
                }
                None => masking(from, survey, keyspace, &table)?,
            };
            if let Some(obstacle) = obstacle {
                self.lost_tables.push(obstacle);
                continue;
            }
            let id =
                to.query(&format!("SELECT id {tables} AND table_name = {}", literal(&table)))?.concat().pop().flatten();
            let mut spec = TableSpec::read(from, keyspace, &table, versions)?;
            spec.id = uuid::Uuid::from_slice(&id.context("a table has been dropped")?)?.to_string();
            self.left_out.extend(unreadable_times(&spec));
            self.tables.push(spec);
        }
        Ok(())
    }
}

/// What an import over CQL would lose of a table.
pub fn limits_of(from: &mut Connection<'_>, survey: &Survey, keyspace: &str, table: &str) -> Result<Vec<String>> {
    let spec = TableSpec::read(from, keyspace, table, [survey.version; 2])?;
    Ok(masking(from, survey, keyspace, table)?.into_iter().chain(unreadable_times(&spec)).collect())
}

/// Masked values would be copied, and would then compare as equal.
fn masking(from: &mut Connection<'_>, survey: &Survey, keyspace: &str, table: &str) -> Result<Option<String>> {
    if survey.version < 5 {
        return Ok(None);
    }
    let of_table = format!("keyspace_name = {} AND table_name = {}", literal(keyspace), literal(table));
    let masked = from.attempt(&format!("SELECT column_name FROM system_schema.column_masks WHERE {of_table}"))?;
    // A role may be denied that table, and then `DESCRIBE` tells.
    let is_masked = match masked {
        Ok(columns) => !columns.is_empty(),
        Err(_) => {
            let name = [keyspace, table].map(quote).join(".");
            from.query(&format!("DESCRIBE TABLE {name}"))?.concat().iter().any(|it| text(it).contains(" MASKED WITH "))
        }
    };
    let is_hidden = is_masked && !may_unmask(from, keyspace, table)?;
    Ok(is_hidden
        .then(|| format!("the rows of {keyspace}.{table}: it has masked columns, and --from-user lacks UNMASK")))
}

fn unreadable_times(spec: &TableSpec) -> Vec<String> {
    let (name, mut lines) = (&spec.name, Vec::new());
    if !spec.has_counters() && spec.fields.iter().any(|field| !field.has_times_on(Side::Source)) {
        let what = format!("the write times and TTLs in the collections and user types of {name}");
        lines.push(format!("{what}: Cassandra shows them only from 5.0 on"));
    }
    if !spec.has_counters() && spec.fields.iter().all(|field| field.is_static) {
        lines.push(format!(
            "the write times and TTLs of the rows of {name}: CQL shows none for a row that has only its key"
        ));
    }
    lines
}
