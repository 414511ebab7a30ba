//! The stored tables of one schema by id, in maps whose versions share their unchanged parts. Two versions are
//! compared in proportion to their differences.

use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use terrace_storage::TableId;
use uuid::Uuid;

use super::{Schema, Table};

/// Every table but the system's.
#[derive(Clone, Default)]
pub(crate) struct StoredTables {
    by_id: OrdMap<TableId, ByAddress>,
    by_uuid: OrdMap<Uuid, TableId>,
    /// The [`Schema::next_table_id`] of their schema.
    pub next_table_id: u64,
}

/// One table before and after a change. At least one side exists.
pub(crate) struct TableChange {
    pub old: Option<Arc<Table>>,
    pub new: Option<Arc<Table>>,
}

#[derive(Clone)]
struct ByAddress(Arc<Table>);

impl PartialEq for ByAddress {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl StoredTables {
    pub(super) fn of(schema: &Schema) -> Self {
        let mut tables = Self { next_table_id: schema.next_table_id, ..Self::default() };
        schema.tables().filter(|table| !table.is_virtual).for_each(|table| tables.insert(table));
        tables
    }

    pub fn with_uuid(&self, uuid: Uuid) -> Option<&Arc<Table>> {
        self.get(*self.by_uuid.get(&uuid)?)
    }

    pub fn get(&self, id: TableId) -> Option<&Arc<Table>> {
        self.by_id.get(&id).map(|table| &table.0)
    }

    pub(super) fn apply(&mut self, TableChange { old, new }: &TableChange) {
        if let Some(old) = old {
            self.by_id.remove(&old.id);
            self.by_uuid.remove(&old.uuid);
        }
        new.iter().for_each(|new| self.insert(new));
    }

    fn insert(&mut self, table: &Arc<Table>) {
        self.by_id.insert(table.id, ByAddress(table.clone()));
        self.by_uuid.insert(table.uuid, table.id);
    }

    /// The changes that turn `earlier` into these. A table that was loaded again counts as changed.
    pub fn changes_since(&self, earlier: &Self) -> Vec<TableChange> {
        let change = |item: DiffItem<'_, '_, TableId, ByAddress>| match item {
            DiffItem::Add(_, new) => TableChange { old: None, new: Some(new.0.clone()) },
            DiffItem::Update { old, new } => TableChange { old: Some(old.1.0.clone()), new: Some(new.1.0.clone()) },
            DiffItem::Remove(_, old) => TableChange { old: Some(old.0.clone()), new: None },
        };
        earlier.by_id.diff(&self.by_id).map(change).collect()
    }
}

impl TableChange {
    /// The table after the change, or before it if it was dropped.
    pub fn table(&self) -> &Arc<Table> {
        self.new.as_ref().or(self.old.as_ref()).expect("a change has at least one side")
    }

    /// The table, if it was dropped.
    pub fn dropped(&self) -> Option<&Arc<Table>> {
        self.old.as_ref().filter(|_| self.new.is_none())
    }

    /// The ids of the trees that no longer exist.
    pub fn dropped_ids(&self) -> impl Iterator<Item = TableId> {
        let is_kept = |id| self.new.iter().flat_map(|new| new.stored_ids()).any(|kept| kept == id);
        self.old.iter().flat_map(|old| old.stored_ids()).filter(move |&id| !is_kept(id))
    }
}
