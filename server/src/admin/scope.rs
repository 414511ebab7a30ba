//! The tables that a command is for: all of them, those of a keyspace, or one.

use axum::http::StatusCode;
use clap::Args;
use serde::Deserialize;
use terrace_storage::TableId;

use super::client::Parameter;
use super::error::{Result, bad_request, failure};
use crate::node::Node;

#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// Only this keyspace, or this KEYSPACE.TABLE
    pub keyspace: Option<String>,
    /// Only this table of it
    pub table: Option<String>,
}

impl Scope {
    /// The query parameters that send this to the server.
    pub fn parameters(&self) -> [Parameter<'static>; 2] {
        let dotted = self.keyspace.as_deref().and_then(|name| name.split_once('.')).filter(|_| self.table.is_none());
        let (keyspace, table) = dotted.map(|(keyspace, table)| (keyspace.to_owned(), table.to_owned())).unzip();
        [("keyspace", keyspace.or(self.keyspace.clone())), ("table", table.or(self.table.clone()))]
    }

    /// Those of `tables` that are in it.
    pub fn choose<T>(&self, mut tables: Vec<T>, name_of: fn(&T) -> &str) -> anyhow::Result<Vec<T>> {
        let names: Vec<_> = self.parameters().into_iter().filter_map(|(_, name)| name).collect();
        tables.retain(|table| name_of(table).split('.').take(names.len()).eq(&names));
        anyhow::ensure!(names.is_empty() || !tables.is_empty(), "no table is or lies in {:?}", names.join("."));
        Ok(tables)
    }

    /// Its tables on the server, with their views and indexes.
    pub fn tables(&self, node: &Node) -> Result<Vec<TableId>> {
        if self.keyspace.is_none() && self.table.is_some() {
            return Err(bad_request("name the table's keyspace too"));
        }
        let tables = node.engine.table_ids(self.keyspace.as_deref(), self.table.as_deref());
        tables.map_err(|error| failure(StatusCode::NOT_FOUND, error))
    }
}
