//! The schema as it is kept among storage's metadata.
//!
//! ```text
//! schema/head             the host id, the schema version and the next table id
//! schema/keyspace/<name>  a keyspace's options, and its user-defined types, each after those it uses
//! schema/table/<id>       a table's columns, options and indexes
//!
//! entry = format:u8 JSON
//! ```
//!
//! Types are kept as CQL text. System tables are not kept at all: each release brings its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use terrace_storage::{Change, ColumnId, Metadata, TableId};
use uuid::Uuid;

use super::{
    Column, ColumnKind, DroppedColumn, Index, IndexKind, IndexTarget, Keyspace, KeyspaceKind, OptionMap, Table,
    TableOptions,
};
use crate::syntax::ast::Order;
use crate::syntax::parse_type;
use crate::types::{Field, Type, UserType};
use crate::{Error, Result, invalid};

const FORMAT: u8 = 1;
const HEAD: &str = "schema/head";
const KEYSPACES: &str = "schema/keyspace/";
const TABLES: &str = "schema/table/";

/// What is kept of the schema as a whole.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Head {
    pub host_id: Uuid,
    pub version: Uuid,
    pub next_table_id: u64,
}

#[derive(Serialize, Deserialize)]
struct KeyspaceRecord {
    name: String,
    replication: OptionMap,
    durable_writes: bool,
    /// The name of each type, and the name and type of each of its fields.
    types: Vec<(String, Vec<(String, String)>)>,
}

#[derive(Serialize, Deserialize)]
struct TableRecord {
    id: u64,
    uuid: Uuid,
    keyspace: String,
    name: String,
    altered: bool,
    columns: Vec<ColumnRecord>,
    dropped_columns: Vec<DroppedRecord>,
    indexes: Vec<IndexRecord>,
    options: TableOptions,
}

#[derive(Serialize, Deserialize)]
struct ColumnRecord {
    id: u32,
    name: String,
    r#type: String,
    kind: ColumnKind,
    position: usize,
    descending: bool,
    dropped_at: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct DroppedRecord {
    id: u32,
    name: String,
    r#type: String,
    kind: ColumnKind,
    dropped_at: i64,
}

#[derive(Serialize, Deserialize)]
struct IndexRecord {
    id: u64,
    name: String,
    column: u32,
    target: IndexTarget,
    kind: IndexKind,
    options: OptionMap,
}

pub(crate) fn put(key: String, record: &impl Serialize) -> Change {
    let mut entry = vec![FORMAT];
    serde_json::to_writer(&mut entry, record).expect("records are plain data with text for keys");
    Change::PutMetadata(key, entry)
}

pub(super) fn put_head(head: &Head) -> Change {
    put(HEAD.into(), head)
}

pub(super) fn put_keyspace(keyspace: &Keyspace) -> Change {
    let fields = |ty: &UserType| ty.fields.iter().map(|field| (field.name.clone(), field.ty.to_string())).collect();
    let record = KeyspaceRecord {
        name: keyspace.name.clone(),
        replication: keyspace.replication.clone(),
        durable_writes: keyspace.durable_writes,
        types: keyspace.sorted_types().into_iter().map(|ty| (ty.name.clone(), fields(ty))).collect(),
    };
    put(format!("{KEYSPACES}{}", keyspace.name), &record)
}

pub(super) fn delete_keyspace(keyspace: &Keyspace) -> Change {
    Change::DeleteMetadata(format!("{KEYSPACES}{}", keyspace.name))
}

pub(super) fn put_table(table: &Table) -> Change {
    let columns = table.columns().iter().map(|column| ColumnRecord {
        id: column.id.0,
        name: column.name.clone(),
        r#type: column.ty.to_string(),
        kind: column.kind,
        position: column.position,
        descending: column.is_descending(),
        dropped_at: column.dropped_at,
    });
    let dropped = table.dropped_columns.iter().cloned().map(|DroppedColumn { id, name, ty, kind, dropped_at }| {
        DroppedRecord { id: id.0, name, r#type: ty.to_string(), kind, dropped_at }
    });
    let indexes = table.indexes.iter().cloned().map(|Index { id, name, column, target, kind, options }| IndexRecord {
        id: id.0,
        name,
        column: column.0,
        target,
        kind,
        options,
    });
    let record = TableRecord {
        id: table.id.0,
        uuid: table.uuid,
        keyspace: table.keyspace.clone(),
        name: table.name.clone(),
        altered: table.is_altered,
        columns: columns.collect(),
        dropped_columns: dropped.collect(),
        indexes: indexes.collect(),
        options: table.options.clone(),
    };
    put(format!("{TABLES}{}", table.id), &record)
}

pub(super) fn delete_table(table: &Table) -> Change {
    Change::DeleteMetadata(format!("{TABLES}{}", table.id))
}

/// If a change sets the options of a keyspace: its name, and the number of copies that it asks for.
pub fn replication_in(change: &Change) -> Option<(String, u32)> {
    let Change::PutMetadata(key, entry) = change else { return None };
    let record: KeyspaceRecord = decode(key.starts_with(KEYSPACES).then_some(entry)?).ok()?;
    Some((record.name, crate::ddl::copies(&record.replication)))
}

/// Adds what `metadata` holds to `keyspaces`, which start as the system's. A new database has no head.
pub(super) fn load(metadata: &Metadata, keyspaces: &mut BTreeMap<String, Keyspace>) -> Result<Option<Head>> {
    let mut head = None;
    // Keyspaces sort before tables, which need their types.
    for (key, entry) in metadata {
        let loaded = match key.as_str() {
            HEAD => decode(entry).map(|record| head = Some(record)),
            key if key.starts_with(KEYSPACES) => decode(entry).and_then(|record| load_keyspace(record, keyspaces)),
            key if key.starts_with(TABLES) => decode(entry).and_then(|record| load_table(record, keyspaces)),
            _ => Ok(()),
        };
        loaded.map_err(|error| Error::Server(format!("cannot read the metadata entry {key}: {error}")))?;
    }
    Ok(head)
}

pub(crate) fn decode<T: DeserializeOwned>(entry: &[u8]) -> Result<T> {
    match entry {
        [FORMAT, json @ ..] => serde_json::from_slice(json).map_err(|error| invalid!("{error}")),
        [format, ..] => Err(invalid!("it has format {format}, and this release of Terrace reads format {FORMAT}")),
        [] => Err(invalid!("it is empty")),
    }
}

fn load_type(text: &str, keyspace: &Keyspace) -> Result<Type> {
    keyspace.resolve_type(&parse_type(text)?)
}

fn load_keyspace(record: KeyspaceRecord, keyspaces: &mut BTreeMap<String, Keyspace>) -> Result<()> {
    let new = Keyspace::new(&record.name, KeyspaceKind::User, OptionMap::new());
    let keyspace = keyspaces.entry(record.name).or_insert(new);
    (keyspace.replication, keyspace.durable_writes) = (record.replication, record.durable_writes);
    for (name, fields) in record.types {
        let fields = fields.into_iter().map(|(name, ty)| Ok(Field { name, ty: load_type(&ty, keyspace)? }));
        let fields = fields.collect::<Result<_>>()?;
        keyspace.types.insert(name.clone(), Arc::new(UserType { keyspace: keyspace.name.clone(), name, fields }));
    }
    Ok(())
}

fn load_table(record: TableRecord, keyspaces: &mut BTreeMap<String, Keyspace>) -> Result<()> {
    let keyspace = keyspaces.get_mut(&record.keyspace).ok_or_else(|| invalid!("its keyspace is missing"))?;
    let columns = record.columns.into_iter().map(|column| {
        let ColumnRecord { id, name, r#type, kind, position, descending, dropped_at } = column;
        let order = if descending { Order::Descending } else { Order::Ascending };
        Ok(Column { id: ColumnId(id), name, ty: load_type(&r#type, keyspace)?, kind, position, order, dropped_at })
    });
    let dropped = record.dropped_columns.into_iter().map(|DroppedRecord { id, name, r#type, kind, dropped_at }| {
        Ok(DroppedColumn { id: ColumnId(id), name, ty: load_type(&r#type, keyspace)?, kind, dropped_at })
    });
    let indexes = record.indexes.into_iter().map(|IndexRecord { id, name, column, target, kind, options }| Index {
        id: TableId(id),
        name,
        column: ColumnId(column),
        target,
        kind,
        options,
    });
    let columns = columns.collect::<Result<_>>()?;
    let mut table = Table::new(TableId(record.id), record.uuid, &record.keyspace, &record.name, columns);
    table.is_altered = record.altered;
    table.dropped_columns = dropped.collect::<Result<_>>()?;
    table.indexes = indexes.collect();
    table.options = record.options;
    keyspace.put_table(table);
    Ok(())
}
