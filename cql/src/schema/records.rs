//! The schema as it is kept among storage's metadata.
//!
//! ```text
//! schema/head             the host id, the schema version and the next table id
//! schema/keyspace/<name>  a keyspace's options, and its user-defined types, each after those it uses
//! schema/table/<id>       the columns, options and indexes of a table or a view
//!
//! entry = format:u8 JSON
//! ```
//!
//! The first two, which a cluster reads too, are defined in `terrace_storage::store::schema`.
//!
//! Types are kept as CQL text. System tables are not kept at all: each release brings its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{KEYSPACE_PREFIX, KeyspaceRecord, SchemaHead, decode, put, unreadable};
use terrace_storage::{Change, ColumnId, Command, Metadata, TableId};
use uuid::Uuid;

use super::{
    Column, ColumnKind, Draft, DroppedColumn, Index, IndexKind, IndexTarget, Keyspace, KeyspaceKind, Mask, OptionMap,
    StoredTables, Table, TableOptions, View,
};
use crate::syntax::ast::Order;
use crate::syntax::parse_type;
use crate::types::{Field, Type, UserType};
use crate::{Result, ensure, invalid};

const TABLE_PREFIX: &str = "schema/table/";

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    view: Option<View>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    compact: bool,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    masks: BTreeMap<u32, Mask>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_load: Option<Uuid>,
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

pub(super) fn put_keyspace(keyspace: &Keyspace) -> Change {
    let fields = |ty: &UserType| ty.fields.iter().map(|field| (field.name.clone(), field.ty.to_string())).collect();
    let record = KeyspaceRecord {
        name: keyspace.name.clone(),
        replication: keyspace.replication.clone(),
        durable_writes: keyspace.durable_writes,
        types: keyspace.sorted_types().into_iter().map(|ty| (ty.name.clone(), fields(ty))).collect(),
    };
    put(format!("{KEYSPACE_PREFIX}{}", keyspace.name), &record)
}

pub(super) fn delete_keyspace(name: &str) -> Change {
    Change::DeleteMetadata(format!("{KEYSPACE_PREFIX}{name}"))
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
        view: table.view.clone(),
        compact: table.is_compact,
        masks: table.masks.iter().map(|(id, mask)| (id.0, mask.clone())).collect(),
        last_load: table.last_load,
    };
    put(format!("{TABLE_PREFIX}{}", table.id), &record)
}

pub(super) fn delete_table(table: &Table) -> Change {
    Change::DeleteMetadata(format!("{TABLE_PREFIX}{}", table.id))
}

/// Adds what `metadata` holds to `keyspaces`, which start as the system's. A new database has no head.
pub(super) fn load(metadata: &Metadata, keyspaces: &mut BTreeMap<String, Keyspace>) -> Result<Option<SchemaHead>> {
    let head = SchemaHead::load(metadata)?;
    // Keyspaces sort before tables, which need their types.
    for (key, entry) in metadata {
        let loaded = match key.as_str() {
            key if key.starts_with(KEYSPACE_PREFIX) => decode(entry).and_then(|record: KeyspaceRecord| {
                let keyspace = keyspaces.entry(record.name.clone()).or_insert_with(|| new_keyspace(&record.name));
                load_keyspace(record, keyspace)
            }),
            key if key.starts_with(TABLE_PREFIX) => decode(entry).and_then(|record: TableRecord| {
                let keyspace = keyspaces.get_mut(&record.keyspace);
                load_table(record, keyspace)
            }),
            _ => Ok(()),
        };
        loaded.map_err(|error| unreadable(key, &error))?;
    }
    Ok(head)
}

/// The keyspace that a command changes, if any. `tables` are those before it.
pub(super) fn keyspace_in(command: &Command, tables: &StoredTables) -> Option<String> {
    command.0.iter().find_map(|change| match change {
        Change::PutMetadata(key, entry) if key.starts_with(TABLE_PREFIX) => {
            decode(entry).ok().map(|record: TableRecord| record.keyspace)
        }
        Change::PutMetadata(key, _) | Change::DeleteMetadata(key) => match key.strip_prefix(KEYSPACE_PREFIX) {
            Some(name) => Some(name.to_owned()),
            None => table_under(key, tables).map(|table| table.keyspace.clone()),
        },
        _ => None,
    })
}

/// Makes the edits that another node has logged as `command`, and returns the head that it has stored, if any. Fails if
/// the command concerns another keyspace than the draft's.
pub(super) fn replay(command: &Command, tables: &StoredTables, draft: &mut Draft<'_>) -> Result<Option<SchemaHead>> {
    let (own, mut others) = (draft.name.clone(), Metadata::new());
    let check_keyspace = |name: &str| {
        ensure!(name == own, "one command changes both {own} and {name}");
        Ok(())
    };
    for change in &command.0 {
        match change {
            Change::PutMetadata(key, entry) if key.starts_with(KEYSPACE_PREFIX) => {
                let record: KeyspaceRecord = decode(entry)?;
                check_keyspace(&record.name)?;
                load_keyspace(record, draft.keyspace().get_or_insert_with(|| new_keyspace(&own)))?;
            }
            Change::PutMetadata(key, entry) if key.starts_with(TABLE_PREFIX) => {
                let record: TableRecord = decode(entry)?;
                check_keyspace(&record.keyspace)?;
                let keyspace = draft.keyspace_for(&record.name).as_mut();
                load_table(record, keyspace)?;
            }
            Change::PutMetadata(key, entry) => drop(others.insert(key.clone(), entry.clone())),
            Change::DeleteMetadata(key) => {
                if let Some(name) = key.strip_prefix(KEYSPACE_PREFIX) {
                    check_keyspace(name)?;
                    *draft.whole_keyspace() = None;
                } else if let Some(table) = table_under(key, tables) {
                    check_keyspace(&table.keyspace)?;
                    draft.keyspace_for(&table.name).iter_mut().for_each(|it| drop(it.tables.remove(&table.name)));
                }
            }
            _ => {}
        }
    }
    SchemaHead::load(&others)
}

fn table_under<'a>(key: &str, tables: &'a StoredTables) -> Option<&'a Arc<Table>> {
    tables.get(TableId(key.strip_prefix(TABLE_PREFIX)?.parse().ok()?))
}

fn new_keyspace(name: &str) -> Keyspace {
    Keyspace::new(name, KeyspaceKind::User, OptionMap::new())
}

fn load_type(text: &str, keyspace: &Keyspace) -> Result<Type> {
    keyspace.resolve_type(&parse_type(text)?)
}

fn load_keyspace(record: KeyspaceRecord, keyspace: &mut Keyspace) -> Result<()> {
    keyspace.types.clear();
    (keyspace.replication, keyspace.durable_writes) = (record.replication, record.durable_writes);
    for (name, fields) in record.types {
        let fields = fields.into_iter().map(|(name, ty)| Ok(Field { name, ty: load_type(&ty, keyspace)? }));
        let fields = fields.collect::<Result<_>>()?;
        keyspace.types.insert(name.clone(), Arc::new(UserType { keyspace: keyspace.name.clone(), name, fields }));
    }
    Ok(())
}

fn load_table(record: TableRecord, keyspace: Option<&mut Keyspace>) -> Result<()> {
    let keyspace = keyspace.ok_or_else(|| invalid!("its keyspace is missing"))?;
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
    (table.options, table.view, table.is_compact) = (record.options, record.view, record.compact);
    table.masks = record.masks.into_iter().map(|(id, mask)| (ColumnId(id), mask)).collect();
    table.last_load = record.last_load;
    keyspace.put_table(table);
    Ok(())
}
