//! The parts of the stored schema that a cluster reads as well as the query engine, which writes them.
//!
//! ```text
//! schema/head             SchemaHead
//! schema/keyspace/<name>  KeyspaceRecord
//! index/<id>, folded/<id> in format 1 only, the progress of an index build
//!
//! record = format:u8 JSON
//! ```
//!
//! A cluster needs these before any engine is open, and on every node as it applies a command.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Error, Result, Store};
use crate::{Change, Command, Metadata};

const FORMAT: u8 = 1;
const HEAD_KEY: &str = "schema/head";
/// Followed by a keyspace's name, the key of its [`KeyspaceRecord`].
pub const KEYSPACE_PREFIX: &str = "schema/keyspace/";
/// Followed by an index's id, the key of its build's progress.
pub const INDEX_BUILD_PREFIX: &str = "index/";
/// Replaces [`INDEX_BUILD_PREFIX`] for an index that folds text.
pub const FOLDED_INDEX_BUILD_PREFIX: &str = "folded/";

/// The change that stores `record` under `key`.
pub fn put(key: String, record: &impl Serialize) -> Change {
    let mut entry = vec![FORMAT];
    serde_json::to_writer(&mut entry, record).expect("records are plain data with text for keys");
    Change::PutMetadata(key, entry)
}

/// Reads a record that [`put`] stored.
pub fn decode<T: DeserializeOwned>(entry: &[u8]) -> Result<T> {
    let record = match entry {
        [FORMAT, json @ ..] => serde_json::from_slice(json).map_err(|error| error.to_string()),
        [format, ..] => Err(format!("it has format {format}, and this release of Terrace reads format {FORMAT}")),
        [] => Err("it is empty".into()),
    };
    record.map_err(Error::Invalid)
}

/// The error for a metadata entry that cannot be loaded.
pub fn unreadable(key: &str, cause: &Error) -> Error {
    Error::Server(format!("cannot read the metadata entry {key}: {cause}"))
}

/// What is stored of the schema as a whole.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SchemaHead {
    /// Identifies a standalone node. The node that founds a cluster keeps it.
    pub host_id: Uuid,
    /// The version that drivers compare between nodes.
    pub version: Uuid,
    /// No table or index has had this id, or a greater one.
    pub next_table_id: u64,
}

impl SchemaHead {
    /// The stored head. A new database has none.
    pub fn load(metadata: &Metadata) -> Result<Option<Self>> {
        metadata.get(HEAD_KEY).map(|entry| decode(entry).map_err(|error| unreadable(HEAD_KEY, &error))).transpose()
    }

    /// Gives a new store its head, with a new host id.
    pub async fn create(store: &dyn Store) -> Result<Self> {
        let head = Self { host_id: Uuid::new_v4(), version: Uuid::new_v4(), next_table_id: 1 };
        store.command(Command(vec![head.put()])).await.map(|()| head)
    }

    /// The change that stores this head.
    pub fn put(&self) -> Change {
        put(HEAD_KEY.into(), self)
    }
}

/// The host id of a standalone database. A new database is given one.
pub async fn host_id(store: &dyn Store) -> Result<Uuid> {
    match SchemaHead::load(&store.metadata())? {
        Some(head) => Ok(head.host_id),
        None => Ok(SchemaHead::create(store).await?.host_id),
    }
}

/// What is stored of a keyspace, apart from its tables.
#[derive(Serialize, Deserialize)]
pub struct KeyspaceRecord {
    /// The keyspace's name.
    pub name: String,
    /// The `replication` option.
    pub replication: BTreeMap<String, String>,
    /// The `durable_writes` option.
    pub durable_writes: bool,
    /// The name of each user-defined type, and the name and type of each of its fields. A type follows those it uses.
    pub types: Vec<(String, Vec<(String, String)>)>,
}

/// If a change sets the options of a keyspace: the keyspace's name and its replication factor.
pub fn replication_in(change: &Change) -> Option<(String, u32)> {
    let Change::PutMetadata(key, entry) = change else { return None };
    let record: KeyspaceRecord = decode(key.starts_with(KEYSPACE_PREFIX).then_some(entry)?).ok()?;
    Some((record.name, replication_factor(&record.replication)))
}

/// The number of replicas that a stored `replication` option asks for.
pub fn replication_factor(replication: &BTreeMap<String, String>) -> u32 {
    replication.values().filter_map(|value| parse_replication_factor(value)).sum()
}

/// Reads `3`, or `3/0`: three replicas, none of them transient.
pub fn parse_replication_factor(text: &str) -> Option<u32> {
    text.strip_suffix("/0").unwrap_or(text).parse::<i32>().ok()?.try_into().ok()
}

/// The changes that delete the records of index builds, which format 1 kept.
pub fn reset_index_builds(metadata: &Metadata) -> Vec<Change> {
    let is_build = |key: &&String| key.starts_with(INDEX_BUILD_PREFIX) || key.starts_with(FOLDED_INDEX_BUILD_PREFIX);
    metadata.keys().filter(is_build).cloned().map(Change::DeleteMetadata).collect()
}

/// What a tree holds. It is stored as [`TableOptions::name`](crate::TableOptions::name): `keyspace.table`, or
/// `keyspace.table.index`. None of those names can have a dot in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeName<'a> {
    /// The table's keyspace.
    pub keyspace: &'a str,
    /// The table whose rows the tree holds or indexes.
    pub table: &'a str,
    /// The index's name, if the tree holds the entries of an index in format 1.
    pub index: Option<&'a str>,
}

impl<'a> TreeName<'a> {
    /// Reads a stored name.
    pub fn parse(name: &'a str) -> Self {
        let mut parts = name.splitn(3, '.');
        let (keyspace, table) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        Self { keyspace, table, index: parts.next() }
    }
}

impl fmt::Display for TreeName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.keyspace, self.table)?;
        self.index.map_or(Ok(()), |index| write!(f, ".{index}"))
    }
}
