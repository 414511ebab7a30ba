//! The storage command that takes a keyspace from one state to another.
//!
//! Statements only edit a copy of their keyspace. What must be logged follows from the difference,
//! so the schema's entries and storage's tables cannot come apart.

use terrace_storage::store::schema::{TreeName, reset_index_builds};
use terrace_storage::{Change, CompactionOptions, TableId, TableOptions as StorageOptions};

use super::draft::KeyspaceChange;
use super::{Keyspace, Table, TableChange, records};
use crate::Store;

/// The least seconds for which a view keeps its tombstones, since an update that was derived earlier may arrive later.
const VIEW_GRACE: u32 = 864_000;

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
        // A view that is renewed keeps its name and gets a new id.
        let gone = table.old.iter().filter(|old| table.new.as_ref().is_none_or(|new| new.id != old.id));
        changes.extend(gone.map(|old| records::delete_table(old)));
        if let Some(new) = &table.new {
            changes.extend([Change::PutTable(new.id, table_options(new)), records::put_table(new)]);
        }
    }
    changes
}

/// The changes that give an empty store one table.
pub(crate) fn definition(keyspace: &Keyspace, table: &Table) -> Vec<Change> {
    vec![records::put_keyspace(keyspace), Change::PutTable(table.id, table_options(table)), records::put_table(table)]
}

/// The changes after which the [`CompactionOptions`] of a table are those that the schema has.
pub(super) fn compaction_entries(table: &TableChange) -> Vec<Change> {
    let mut changes: Vec<_> =
        table.dropped_ids().map(|id| Change::DeleteMetadata(CompactionOptions::key(id))).collect();
    if let Some(new) = &table.new {
        let options = new.options.compaction_options();
        changes.extend(new.stored_ids().map(|id| options.change(id)));
    }
    changes
}

/// If a change drops a keyspace or a table: its name, and the ids of its tables.
pub(super) fn dropped(change: &KeyspaceChange) -> Option<(String, Vec<TableId>)> {
    let tables = || change.tables.iter().filter_map(TableChange::dropped);
    let first = tables().next()?;
    let name = if change.after.is_some() { format!("{}.{}", change.name, first.name) } else { change.name.clone() };
    Some((name, tables().flat_map(|table| table.stored_ids()).collect()))
}

pub(super) fn table_options(table: &Table) -> StorageOptions {
    let name_length = |name: &str| u16::try_from(name.len()).unwrap_or(u16::MAX);
    let cell_columns = table.columns().iter().filter(|column| !column.is_primary_key());
    let (read_threshold, write_threshold) = table.options.thresholds();
    StorageOptions {
        name: TreeName { keyspace: &table.keyspace, table: &table.name, index: None }.to_string(),
        cached: table.options.is_cached(),
        read_threshold,
        write_threshold,
        gc_grace_seconds: table.options.gc_grace_seconds.unsigned_abs().max(table.view().map_or(0, |_| VIEW_GRACE)),
        time_window: table.options.time_window(),
        name_lengths: cell_columns.map(|column| (column.id, name_length(&column.name))).collect(),
        dropped_columns: table.dropped_columns.iter().map(|column| (column.id, column.dropped_at)).collect(),
    }
}

/// The changes that remove the hidden tables in which format 1 kept indexes, and the records of their builds.
pub(super) fn drop_index_tables(tables: &[TableChange], store: &dyn Store) -> Vec<Change> {
    let mut changes = reset_index_builds(&store.metadata());
    for index in tables.iter().flat_map(|change| &change.table().indexes) {
        changes.extend([Change::DropTable(index.id), Change::DeleteMetadata(CompactionOptions::key(index.id))]);
    }
    changes
}
