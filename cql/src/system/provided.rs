//! The system tables whose rows come from the server: `system_views`, and the like in `system`.

use serde_json::Value;

use super::builder::{Datum, TableBuilder};
use crate::context::Context;
use crate::schema::{Column, Table};
use crate::types::json::parse_document;
use crate::{Error, Result, keys};

/// The rows that the server has for a table, if it is one of these.
pub(crate) async fn provided_rows(table: &Table, cx: &Context<'_>) -> Result<Vec<Value>> {
    let is_provided = match (table.keyspace.as_str(), table.name.as_str()) {
        ("system_views", name) => name != "sai_column_indexes",
        (keyspace, name) => keyspace == "system" && matches!(name, "compaction_history" | "top_partitions"),
    };
    match cx.services.node_tables.get().filter(|_| is_provided).and_then(std::sync::Weak::upgrade) {
        Some(source) => source.rows(&table.name).await,
        None => Ok(Vec::new()),
    }
}

pub(super) fn add(builder: &mut TableBuilder<'_>, table: &Table, row: &Value) -> Result<()> {
    let value_of = |column: &Column| {
        let value = row.get(&column.name).map_or(Ok(None), |value| parse_document(&column.ty, &value.to_string()));
        value.map_err(|error| Error::Server(format!("{}.{} has a bad value: {error}", table.name, column.name)))
    };
    let key_of = |columns: &[Column]| -> Result<Vec<_>> {
        columns.iter().map(|column| value_of(column).map(Option::unwrap_or_default)).collect()
    };
    let partition = match &mut key_of(table.partition_key())?[..] {
        [only] => std::mem::take(only),
        several => keys::composite(several),
    };
    if !builder.wants(&partition) {
        return Ok(());
    }
    let clustering: Vec<_> = key_of(table.clustering())?.into_iter().map(Datum::from).collect();
    let others = table.columns().iter().filter(|column| !column.is_primary_key());
    let values =
        others.map(|column| Ok((column.name.as_str(), value_of(column)?.into()))).collect::<Result<Vec<_>>>()?;
    builder.add(partition.into(), &clustering, &values)
}
