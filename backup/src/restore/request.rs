//! What a restore is asked to do, and what it reports.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_cql::engine::KeyspaceRestore;
use terrace_cql::schema::{Keyspace, KeyspaceKind, Schema, Table};
use terrace_storage::Timestamp;

use crate::{Error, Result, refuse};

/// `KEYSPACE` or `KEYSPACE.TABLE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    /// The keyspace.
    pub keyspace: String,
    /// The table, unless all of the keyspace is meant.
    pub table: Option<String>,
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (keyspace, table) = text.split_once('.').map_or((text, None), |(keyspace, table)| (keyspace, Some(table)));
        let is_plain = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_plain(keyspace) || !table.is_none_or(is_plain) {
            refuse!("a name is KEYSPACE or KEYSPACE.TABLE, of letters, digits and underscores; not {text:.300?}");
        }
        Ok(Self { keyspace: keyspace.into(), table: table.map(String::from) })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.keyspace)?;
        self.table.iter().try_for_each(|table| write!(f, ".{table}"))
    }
}

/// What becomes of a live table that a restored one has the name of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IfRows {
    /// It is replaced if it has no rows. Otherwise the restore is refused.
    #[default]
    Refuse,
    /// It is replaced.
    Overwrite,
    /// It is given the restored rows and tombstones, and their timestamps decide.
    Merge,
}

/// What to restore. Start from the default, which is everything, as late as possible.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreRequest {
    /// The URL of a store or of one database's folder in it, or a snapshot's folder; by default this node's own store.
    pub from: Option<String>,
    /// The moment to restore to, in microseconds since 1970.
    pub at: Option<Timestamp>,
    /// The keyspace or the table to restore.
    pub only: Option<Name>,
    /// The name that it gets.
    pub rename: Option<Name>,
    /// What becomes of live tables.
    pub if_rows: IfRows,
}

/// What a restore has done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RestoreReport {
    /// The folder that the tables came from.
    pub from: String,
    /// The moment that they are of, in microseconds since 1970.
    pub at: Timestamp,
    /// The tables, by their new names.
    pub tables: Vec<String>,
    /// The bytes of SSTables and of archived log that were read.
    pub bytes: u64,
    /// What an operator should know.
    pub warnings: Vec<String>,
}

impl RestoreRequest {
    /// The saved tables that are asked for, of those that `has_rows_of` passes. None if the name is not there.
    pub(super) fn select(
        &self,
        saved: &Schema,
        live: &Schema,
        has_rows_of: impl Fn(&Table) -> bool,
    ) -> Result<Vec<KeyspaceRestore>> {
        let restore = |keyspace: &Arc<Keyspace>, name: &str, only: Option<(&str, &str)>| {
            let is_named = |table: &Table| only.is_none_or(|(old, _)| table.name == old);
            let tables = keyspace.tables.values().filter(|it| it.view().is_none() && is_named(it) && has_rows_of(it));
            let tables = tables.map(|table| (table.clone(), only.map_or(table.name.as_str(), |(_, new)| new).into()));
            KeyspaceRestore {
                saved: keyspace.clone(),
                name: name.into(),
                tables: tables.collect(),
                is_whole: only.is_none(),
            }
        };
        // A snapshot of some tables also has the definitions of all others.
        let is_there = |it: &KeyspaceRestore| !it.tables.is_empty() || it.is_whole && it.saved.tables.is_empty();
        let Some(Name { keyspace, table }) = &self.only else {
            if self.rename.is_some() {
                refuse!("--as needs the name of the keyspace or the table to restore");
            }
            let is_users =
                |it: &&Arc<Keyspace>| live.keyspaces.get(&it.name).is_none_or(|it| it.kind == KeyspaceKind::User);
            return Ok(saved
                .keyspaces
                .values()
                .filter(is_users)
                .map(|it| restore(it, &it.name, None))
                .filter(is_there)
                .collect());
        };
        let (name, new_table) = self.rename.as_ref().map_or((keyspace, None), |it| (&it.keyspace, it.table.as_deref()));
        if table.is_none() && new_table.is_some() {
            refuse!("a keyspace can be restored only as a keyspace");
        }
        let Some(saved) = saved.keyspaces.get(keyspace) else { return Ok(Vec::new()) };
        if let Some(view) = table.as_ref().and_then(|table| saved.view(table)?.view()) {
            refuse!("a view is restored with its table; name {keyspace}.{}", view.base);
        }
        let only = table.as_deref().map(|table| (table, new_table.unwrap_or(table)));
        Ok(Some(restore(saved, name, only)).into_iter().filter(is_there).collect())
    }
}
