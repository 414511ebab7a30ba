//! Keeps indexes in step with writes and with the schema.
//!
//! A write enters an epoch before it looks for indexes, and a build lets the current epoch end before it starts. So
//! each row is either seen by the build or written with its entries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use terrace_storage::{KeyRef, Mutation, PartitionBuilder, Row, Span, TableId};
use tokio::sync::Semaphore;

use super::build::{self, Progress};
use super::entry::{Entries, Source};
use super::epoch::Epochs;
use super::{check_vector, similarity_of};
use crate::restrictions::keys;
use crate::schema::{Catalog, Index, IndexKind, Table};
use crate::{Error, Result, Store, ensure};

/// The state of all indexes.
pub(crate) struct Indexes {
    store: Arc<dyn Store>,
    /// The tables that have an index.
    tables: ArcSwap<HashMap<TableId, Arc<Table>>>,
    built: ArcSwap<HashSet<TableId>>,
    building: Mutex<HashSet<TableId>>,
    epochs: Epochs,
    /// One permit: tidying that finds it taken is left to a later search.
    tidying: Arc<Semaphore>,
}

impl Indexes {
    pub fn open(store: Arc<dyn Store>) -> Result<Arc<Self>> {
        let progress = build::load(&*store)?;
        let built = progress.into_iter().filter(|entry| entry.1 == Progress::Built).map(|entry| entry.0).collect();
        Ok(Arc::new(Self {
            store,
            tables: ArcSwap::default(),
            built: ArcSwap::from_pointee(built),
            building: Mutex::default(),
            epochs: Epochs::new(),
            tidying: Arc::new(Semaphore::new(1)),
        }))
    }

    /// Whether an index has entries for every row.
    pub fn is_built(&self, index: &Index) -> bool {
        self.built.load().contains(&index.id)
    }

    /// Takes up the current schema: writes keep its indexes from now on, and those that are not built start building.
    pub async fn follow(self: &Arc<Self>, catalog: &Catalog) -> Result<()> {
        let recorded = build::load(&*self.store)?;
        let existing: HashSet<TableId> = {
            let mut building = self.building.lock();
            let schema = catalog.current();
            let tables = || schema.tables().filter(|table| !table.indexes.is_empty());
            self.tables.store(Arc::new(tables().map(|table| (table.id, table.clone())).collect()));
            let indexes = || tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
            for (table, index) in indexes().filter(|(_, index)| !self.is_built(index) && building.insert(index.id)) {
                tokio::spawn(self.clone().build(table.clone(), index.clone()));
            }
            indexes().map(|(_, index)| index.id).collect()
        };
        match build::forget(&*self.store, recorded.into_keys().filter(|id| !existing.contains(id))).await {
            // A full disk must not stop a start or a DROP. The next call forgets them.
            Err(Error::Overloaded(_)) => Ok(()),
            result => result,
        }
    }

    async fn build(self: Arc<Self>, table: Arc<Table>, index: Index) {
        self.epochs.advance().await;
        let is_wanted =
            || self.tables.load().get(&table.id).is_some_and(|now| now.indexes.iter().any(|it| it.id == index.id));
        match build::run(&*self.store, &table, &index, is_wanted).await {
            Ok(()) => drop(self.built.rcu(|built| built.iter().copied().chain([index.id]).collect::<HashSet<_>>())),
            Err(error) if is_wanted() => tracing::warn!(
                "building the index {}.{} failed, so its queries scan the table until the next start: {error}",
                table.keyspace,
                index.name
            ),
            Err(_) => {}
        }
        self.building.lock().remove(&index.id);
    }

    /// Writes a client's mutation, after adding the entries that it calls for.
    pub async fn write(&self, mut mutation: Mutation, latch: Option<Box<dyn Send>>) -> Result<()> {
        let _epoch = self.epochs.enter();
        for (index, partition, edits) in self.entries_for(&mutation)? {
            mutation.add(index, &partition, &edits);
        }
        self.store.write(mutation, latch).await
    }

    fn entries_for(&self, mutation: &Mutation) -> Result<Vec<Edit>> {
        let (tables, mut edits) = (self.tables.load(), Vec::new());
        for update in mutation.updates().take_while(|_| !tables.is_empty()) {
            let Some(table) = tables.get(&update.table) else { continue };
            for entries in table.indexes.iter().map(|index| Entries::of(table, index)) {
                for row in update.partition.rows(Span::ALL) {
                    let sources = entries.sources(update.key, &row)?;
                    sources.iter().try_for_each(|source| check(&entries, source))?;
                    edits.extend(edits_for(&entries, &sources, KeyRef::new(update.key), &row));
                }
            }
        }
        Ok(edits)
    }

    /// Applies a mutation that only deletes obsolete entries, in the background or not at all.
    pub(super) fn tidy(&self, mutation: Mutation) {
        if let Ok(permit) = self.tidying.clone().try_acquire_owned() {
            let store = self.store.clone();
            tokio::spawn(async move { store.write(mutation, Some(Box::new(permit))).await });
        }
    }
}

/// One entry: the table of its index, its partition key, and its row.
pub(super) type Edit = (TableId, Vec<u8>, PartitionBuilder);

pub(super) fn edits_for(entries: &Entries<'_>, sources: &[Source<'_>], key: KeyRef<'_>, row: &Row<'_>) -> Vec<Edit> {
    let edit = |source: &Source<'_>| {
        let ((partition, clustering), mut edits) =
            (entries.locate(source, key, row.clustering()), PartitionBuilder::new());
        edits.row(&clustering).cell(source.cell);
        (entries.index.id, partition, edits)
    };
    sources.iter().filter(|_| !entries.is_vector()).map(edit).collect()
}

/// Refuses a value that Cassandra would not let into the index. Only a legacy index limits its size.
fn check(entries: &Entries<'_>, source: &Source<'_>) -> Result<()> {
    let (column, index) = (&entries.column.name, &entries.index.name);
    let size = source.key.as_ref().map_or(0, |key| key.len() + 6) + source.value.len();
    ensure!(
        entries.index.kind == IndexKind::Sai || size < keys::MAX_KEY_LENGTH,
        "a value of {column} has {size} bytes, and the index {index} takes less than 64 KiB; shorten the value"
    );
    if entries.is_vector() && !source.value.is_empty() {
        check_vector(similarity_of(entries.table, entries.column), &source.value)?;
    }
    Ok(())
}
