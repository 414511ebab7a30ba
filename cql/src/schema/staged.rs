//! The tables that a restore is filling. Storage has them and the schema does not, so no statement reaches them.
//!
//! One metadata entry lists them all. It changes only with the schema, and so never twice at once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{decode, put};
use terrace_storage::{Change, TableId, TableOptions};
use uuid::Uuid;

use super::{Table, command};
use crate::{Result, Store};

const KEY: &str = "restore/staged";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StagedTables(BTreeMap<u64, StagedTable>);

#[derive(Serialize, Deserialize)]
pub(crate) struct StagedTable {
    pub keyspace: String,
    /// The node that runs the restore.
    pub host_id: Uuid,
}

impl StagedTables {
    pub fn load(store: &dyn Store) -> Result<Self> {
        store.metadata_entry(KEY).map_or_else(|| Ok(Self::default()), |entry| decode(&entry))
    }

    pub fn iter(&self) -> impl Iterator<Item = &StagedTable> {
        self.0.values()
    }

    /// The changes that create trees for these tables. They keep all tombstones, since older rows may be on their way.
    pub fn add(mut self, tables: &[Table], host_id: Uuid) -> Vec<Change> {
        let mut changes = Vec::new();
        for table in tables {
            let options = command::table_options(table);
            let name = format!("{} (restoring)", options.name);
            changes.push(Change::PutTable(table.id, TableOptions { name, gc_grace_seconds: u32::MAX, ..options }));
            self.0.insert(table.id.0, StagedTable { keyspace: table.keyspace.clone(), host_id });
        }
        changes.push(self.entry());
        changes
    }

    /// The change that leaves these trees to the schema. `None` if one has been discarded.
    pub fn hand_over(mut self, mut ids: impl Iterator<Item = TableId>) -> Option<Change> {
        ids.try_for_each(|id| self.0.remove(&id.0).map(drop)).map(|()| self.entry())
    }

    /// The changes that drop the trees which pass a test; none if none does.
    pub fn discard(mut self, test: impl Fn(&StagedTable) -> bool) -> Vec<Change> {
        let dropped = self.0.extract_if(.., |_, table| test(table));
        let mut changes: Vec<_> = dropped.map(|(id, _)| Change::DropTable(TableId(id))).collect();
        changes.extend((!changes.is_empty()).then(|| self.entry()));
        changes
    }

    fn entry(&self) -> Change {
        if self.0.is_empty() { Change::DeleteMetadata(KEY.into()) } else { put(KEY.into(), self) }
    }
}
