//! The storage command that takes a keyspace from one state to another.
//!
//! Statements only edit a copy of their keyspace. What must be logged follows from the difference,
//! so the schema's entries and storage's tables cannot come apart.

use std::sync::Arc;

use terrace_storage::store::schema::TreeName;
use terrace_storage::{Change, TableId, TableOptions as StorageOptions};

use super::{Index, Keyspace, Table, records};

/// The changes that turn `before` into `after`; none if they are the same.
pub(super) fn difference(before: Option<&Keyspace>, after: Option<&Keyspace>) -> Vec<Change> {
    let mut changes = Vec::new();
    match (before.map(records::put_keyspace), after.map(records::put_keyspace)) {
        (old, new) if old == new => {}
        (_, Some(put)) => changes.push(put),
        (_, None) => changes.extend(before.map(records::delete_keyspace)),
    }
    for old in before.iter().flat_map(|keyspace| keyspace.tables.values()) {
        let new = same_table(after, old);
        let kept = |index: &&Index| new.is_some_and(|new| new.indexes.iter().any(|other| other.id == index.id));
        changes.extend(old.indexes.iter().filter(|index| !kept(index)).map(|index| Change::DropTable(index.id)));
        if new.is_none() {
            changes.extend([Change::DropTable(old.id), records::delete_table(old)]);
        }
    }
    for new in after.iter().flat_map(|keyspace| keyspace.tables.values()) {
        if !same_table(before, new).is_some_and(|old| Arc::ptr_eq(old, new) || old == new) {
            changes.extend([Change::PutTable(new.id, table_options(new)), records::put_table(new)]);
            changes.extend(new.indexes.iter().map(|index| Change::PutTable(index.id, index_options(new, index))));
        }
    }
    changes
}

/// If the change from `before` to `after` drops a keyspace or a table: its name, and the ids of its tables and indexes.
pub(super) fn dropped(before: Option<&Keyspace>, after: Option<&Keyspace>) -> Option<(String, Vec<TableId>)> {
    let keyspace = before?;
    let tables: Vec<_> = keyspace.tables.values().filter(|old| same_table(after, old).is_none()).collect();
    let first = tables.first()?;
    let name = if after.is_some() { format!("{}.{}", keyspace.name, first.name) } else { keyspace.name.clone() };
    Some((name, tables.iter().flat_map(|table| table.stored_ids()).collect()))
}

fn same_table<'a>(keyspace: Option<&'a Keyspace>, table: &Table) -> Option<&'a Arc<Table>> {
    keyspace?.tables.get(&table.name).filter(|other| other.id == table.id)
}

fn table_options(table: &Table) -> StorageOptions {
    let name_length = |name: &str| u16::try_from(name.len()).unwrap_or(u16::MAX);
    let cell_columns = table.columns().iter().filter(|column| !column.is_primary_key());
    let (read_threshold, write_threshold) = table.options.thresholds();
    StorageOptions {
        name: TreeName { keyspace: &table.keyspace, table: &table.name, index: None }.to_string(),
        cached: table.options.is_cached(),
        read_threshold,
        write_threshold,
        gc_grace_seconds: table.options.gc_grace_seconds.unsigned_abs(),
        time_window: table.options.time_window(),
        name_lengths: cell_columns.map(|column| (column.id, name_length(&column.name))).collect(),
        dropped_columns: table.dropped_columns.iter().map(|column| (column.id, column.dropped_at)).collect(),
    }
}

fn index_options(table: &Table, index: &Index) -> StorageOptions {
    StorageOptions {
        name: TreeName { keyspace: &table.keyspace, table: &table.name, index: Some(&index.name) }.to_string(),
        cached: table.options.is_cached(),
        gc_grace_seconds: table.options.gc_grace_seconds.unsigned_abs(),
        ..StorageOptions::default()
    }
}
