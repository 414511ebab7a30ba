//! Keeps indexes in step with writes and with the schema.
//!
//! A write enters an epoch before it looks for indexes, and a build lets the current epoch end before it starts. So
//! each row is either seen by the build or written with its entries. In a cluster one node builds, and a fence
//! does the same for the writes of the others.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use terrace_storage::{KeyRef, Mutation, Span, TableId};
use tokio::sync::Semaphore;

use super::arrival::ArrivalClock;
use super::build::{self, Progress};
use super::entry::{Entries, Source};
use super::epoch::Epochs;
use super::update::edits_for;
use super::{check_vector, similarity_of};
use crate::keys;
use crate::schema::{Index, IndexKind, SchemaRegistry, Table};
use crate::topology::Topology;
use crate::{Error, LatchGuard, Result, Store, WriteOptions, ensure};

/// How many builds may hold a page of their tables at once. A page has at least one row, however large.
const BUILD_PAGES: usize = 2;

/// The state of all indexes. `building` is held while `indexed` is replaced, and never across an await.
pub(crate) struct Indexes {
    store: Arc<dyn Store>,
    topology: Arc<dyn Topology>,
    indexed: ArcSwap<Indexed>,
    built: ArcSwap<HashSet<TableId>>,
    building: Mutex<HashSet<TableId>>,
    build_pages: Semaphore,
    arrivals: ArrivalClock,
    epochs: Epochs,
    /// One permit. A cleanup that finds it taken is left to a later search.
    cleanup: Arc<Semaphore>,
}

/// The tables that have an index, in one version of the schema.
#[derive(Default)]
struct Indexed {
    tables: HashMap<TableId, Arc<Table>>,
    next_table_id: u64,
}

impl Indexes {
    pub fn open(store: Arc<dyn Store>, topology: Arc<dyn Topology>) -> Arc<Self> {
        Arc::new(Self {
            store,
            topology,
            indexed: ArcSwap::default(),
            built: ArcSwap::default(),
            building: Mutex::default(),
            build_pages: Semaphore::new(BUILD_PAGES),
            arrivals: ArrivalClock::default(),
            epochs: Epochs::new(),
            cleanup: Arc::new(Semaphore::new(1)),
        })
    }

    /// Whether an index has entries for every row.
    pub fn is_built(&self, index: &Index) -> bool {
        self.built.load().contains(&index.id)
    }

    /// Adopts the current schema: writes maintain its indexes from now on, and those that are not built start building.
    pub async fn sync_with(self: &Arc<Self>, registry: &SchemaRegistry) -> Result<()> {
        let recorded = build::load(&*self.store, &registry.current())?;
        self.mark_built(recorded.iter().filter(|entry| *entry.1 == Progress::Built).map(|entry| *entry.0));
        let (existing, next_table_id): (HashSet<TableId>, _) = {
            let mut building = self.building.lock();
            let schema = registry.current();
            let tables = || schema.tables().filter(|table| !table.indexes.is_empty());
            let next_table_id = schema.next_table_id;
            let indexed = Indexed { tables: tables().map(|table| (table.id, table.clone())).collect(), next_table_id };
            self.indexed.store(Arc::new(indexed));
            if !self.topology.is_index_builder() {
                return Ok(());
            }
            let indexes = || tables().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
            for (table, index) in indexes().filter(|(_, index)| !self.is_built(index) && building.insert(index.id)) {
                tokio::spawn(self.clone().build(table.clone(), index.clone()));
            }
            (indexes().map(|(_, index)| index.id).collect(), next_table_id)
        };
        let dropped = recorded.into_keys().filter(|id| id.0 < next_table_id && !existing.contains(id));
        match build::forget(&*self.store, dropped).await {
            // A full disk or a lost majority must not stop a start or a DROP. The next call deletes these records.
            Err(Error::Overloaded(_) | Error::Shortfall(_)) => Ok(()),
            result => result,
        }
    }

    fn mark_built(&self, ids: impl Iterator<Item = TableId> + Clone) {
        self.built.rcu(|built| built.iter().copied().chain(ids.clone()).collect::<HashSet<_>>());
    }

    async fn build(self: Arc<Self>, table: Arc<Table>, index: Index) {
        self.epochs.advance().await;
        let has_it = |table: &Arc<Table>| table.indexes.iter().any(|it| it.id == index.id);
        let is_wanted =
            || self.topology.is_index_builder() && self.indexed.load().tables.get(&table.id).is_some_and(has_it);
        match build::run(&*self.topology, &table, &index, &self.build_pages, &self.arrivals, is_wanted).await {
            Ok(()) => self.mark_built([index.id].into_iter()),
            Err(error) if is_wanted() => tracing::warn!(
                "building the index {}.{} failed, so its queries scan the table until it is tried again: {error}",
                table.keyspace,
                index.name
            ),
            Err(_) => {}
        }
        self.building.lock().remove(&index.id);
    }

    /// Writes a client's mutation, after adding the entries that it calls for.
    pub async fn write(
        &self,
        mut mutation: Mutation,
        mut options: WriteOptions,
        latches: Option<Box<dyn LatchGuard>>,
    ) -> Result<()> {
        let _epoch = self.epochs.enter();
        options.schema = self.add_entries(&mut mutation)?;
        match latches {
            None => self.store.write(mutation, options, None).await,
            Some(latches) => latches.write(mutation, options).await,
        }
    }

    /// Adds to a mutation the index entries that it calls for. Returns the [`WriteOptions::schema`] of the result.
    pub fn add_entries(&self, mutation: &mut Mutation) -> Result<u64> {
        let (indexed, mut edits) = (self.indexed.load(), Vec::new());
        for update in mutation.updates().take_while(|_| !indexed.tables.is_empty()) {
            let Some(table) = indexed.tables.get(&update.table) else { continue };
            let arrival = self.arrivals.next(self.store.now());
            edits.extend(self.topology.index_anchor(table.id, update.key));
            for entries in table.indexes.iter().map(|index| Entries::of(table, index)) {
                for row in update.partition.rows(Span::ALL) {
                    let sources = entries.sources(update.key, &row)?;
                    sources.iter().try_for_each(|source| check(&entries, source))?;
                    edits.extend(edits_for(&entries, &sources, KeyRef::new(update.key), &row, arrival));
                }
            }
        }
        edits.iter().for_each(|(table, key, edits)| mutation.add(*table, key, edits));
        Ok(indexed.next_table_id)
    }

    /// Applies a mutation that only deletes obsolete entries, in the background or not at all.
    pub fn clean_up(&self, mutation: Mutation) {
        if let Ok(permit) = self.cleanup.clone().try_acquire_owned() {
            let store = self.store.clone();
            tokio::spawn(async move { store.write(mutation, WriteOptions::ENTRIES, Some(Box::new(permit))).await });
        }
    }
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
