//! The storage command that takes a keyspace from one state to another.
//!
//! Statements only edit a copy of their keyspace. What must be logged follows from the difference,
//! so the schema's entries and storage's tables cannot come apart.

use terrace_storage::store::schema::TreeName;
use terrace_storage::{Change, CompactionOptions, TableId, TableOptions as StorageOptions};

use super::draft::KeyspaceChange;
use super::{Index, Table, TableChange, records};

/// The changes that turn the keyspace before `change` into the one after it; none if they are the same.
pub(super) fn difference(change: &KeyspaceChange) -> Vec<Change> {
    let mut changes = Vec::new();
    match &change.after {
        _ if !change.redefines_keyspace() => {}
        Some(after) => changes.push(records::put_keyspace(after)),
        None => changes.push(records::delete_keyspace(&change.name)),
    }
    for table in change.tables.iter().filter(|table| table.old != table.new) {
        changes.extend(table.dropped_ids().map(Change::DropTable));
        changes.extend(compaction_entries(table));
        match &table.new {
            Some(new) => {
                changes.extend([Change::PutTable(new.id, table_options(new)), records::put_table(new)]);
                changes.extend(new.indexes.iter().map(|index| Change::PutTable(index.id, index_options(new, index))));
            }
            None => changes.push(records::delete_table(table.table())),
        }
    }
    changes
}

/// The changes after which the [`CompactionOptions`] of a table and of its indexes are those that the schema has.
pub(super) fn compaction_entries(table: &TableChange) -> Vec<Change> {
    let mut changes: Vec<_> =
        table.dropped_ids().map(|id| Change::DeleteMetadata(CompactionOptions::key(id))).collect();
    if let Some(new) = &table.new {
        let options = new.options.compaction_options();
        changes.extend(new.stored_ids().map(|id| options.change(id)));
    }
    changes
}

/// If a change drops a keyspace or a table: its name, and the ids of its tables and indexes.
pub(super) fn dropped(change: &KeyspaceChange) -> Option<(String, Vec<TableId>)> {
    let tables = || change.tables.iter().filter_map(TableChange::dropped);
    let first = tables().next()?;
    let name = if change.after.is_some() { format!("{}.{}", change.name, first.name) } else { change.name.clone() };
    Some((name, tables().flat_map(|table| table.stored_ids()).collect()))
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
