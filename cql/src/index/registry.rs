//! Keeps storage's definitions of indexes in step with the schema, and checks what is written to indexed columns.

use std::sync::Arc;

use arc_swap::ArcSwap;
use imbl::OrdMap;
use parking_lot::Mutex;
use terrace_storage::{Mutation, Span, TableId};

use super::{Terms, check_vector, similarity_of};
use crate::keys::MAX_KEY_LENGTH;
use crate::schema::{Index, IndexKind, SchemaRegistry, StoredTables, Table};
use crate::{Result, Store, ensure};

pub(crate) struct Indexes {
    store: Arc<dyn Store>,
    /// The tables that have an index.
    indexed: ArcSwap<OrdMap<TableId, Arc<Table>>>,
    /// The tables that storage has been told of. It is held while `indexed` is replaced.
    defined: Mutex<Arc<StoredTables>>,
}

impl Indexes {
    /// Call [`Self::sync_with`] next.
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, indexed: ArcSwap::default(), defined: Mutex::default() }
    }

    /// Adopts the current schema. New indexes answer at once, and storage builds them in the background.
    pub fn sync_with(&self, registry: &SchemaRegistry) {
        let mut defined = self.defined.lock();
        let (tables, mut indexed) = (registry.tables(), OrdMap::clone(&self.indexed.load()));
        for change in tables.changes_since(&defined) {
            let table = change.table();
            let had_indexes = indexed.remove(&table.id).is_some();
            let definitions = (0..table.indexes.len()).filter_map(|position| Terms::definition(table, position));
            if let Some(store) = self.store.indexed().filter(|_| had_indexes || !table.indexes.is_empty()) {
                store.define_indexes(table.id, change.new.is_some().then(|| definitions.collect()));
            }
            if change.new.is_some() && !table.indexes.is_empty() {
                indexed.insert(table.id, table.clone());
            }
        }
        self.indexed.store(indexed.into());
        *defined = tables;
    }

    /// Whether an index has all the rows that this node has of its table.
    pub fn is_built(&self, table: &Table, index: &Index) -> bool {
        let terms = Terms::of(table, index);
        terms.shape().is_none() || self.store.indexed().is_some_and(|store| store.is_index_built(table.id, terms.id()))
    }

    /// The table that has an index.
    pub fn table_of(&self, index: &Index) -> Option<Arc<Table>> {
        self.indexed.load().values().find(|table| table.indexes.iter().any(|it| it.id == index.id)).cloned()
    }

    /// Refuses a value that Cassandra would not let into an index. Only a legacy index limits its size.
    #[inline]
    pub fn check(&self, mutation: &Mutation) -> Result<()> {
        let indexed = self.indexed.load();
        for update in mutation.updates().take_while(|_| !indexed.is_empty()) {
            let Some(table) = indexed.get(&update.table) else { continue };
            let may_be_too_long = mutation.encoded().len() >= MAX_KEY_LENGTH / 2;
            for terms in table.indexes.iter().map(|index| Terms::of(table, index)) {
                if terms.is_vector() || (may_be_too_long && terms.index.kind == IndexKind::Legacy) {
                    let mut outcome = Ok(());
                    for row in update.partition.rows(Span::ALL) {
                        terms.for_each_value(update.key, Some(&row), |key, value| {
                            outcome = outcome.clone().and_then(|()| check_value(table, &terms, key, value));
                        });
                    }
                    outcome?;
                }
            }
        }
        Ok(())
    }
}

fn check_value(table: &Table, terms: &Terms<'_>, key: Option<&[u8]>, value: &[u8]) -> Result<()> {
    if terms.is_vector() {
        return if value.is_empty() { Ok(()) } else { check_vector(similarity_of(table, terms.column), value) };
    }
    let (column, index, size) =
        (&terms.column.name, &terms.index.name, key.map_or(0, |key| key.len() + 6) + value.len());
    ensure!(
        size < MAX_KEY_LENGTH,
        "a value of {column} has {size} bytes, and the index {index} takes less than 64 KiB; shorten the value"
    );
    Ok(())
}
