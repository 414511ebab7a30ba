//! Keeps indexes in step with writes and with the schema.
//!
//! A write enters an epoch before it looks for indexes, and a build lets the current epoch end before it starts. So
//! each row is either seen by the build or written with its entries. In a cluster one node builds, and a fence
//! does the same for the writes of the others.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use imbl::{OrdMap, OrdSet};
use parking_lot::Mutex;
use terrace_storage::{KeyRef, Mutation, Span, TableId};
use tokio::sync::Semaphore;

use super::arrival_time::ArrivalClock;
use super::build::{self, Progress};
use super::entry::{Entries, Source};
use super::epoch::{Epoch, Epochs};
use super::update::edits_for;
use super::{check_vector, similarity_of};
use crate::keys;
use crate::schema::{Index, IndexKind, SchemaRegistry, StoredTables, Table};
use crate::topology::Topology;
use crate::{Error, LatchGuard, Result, Store, WriteOptions, ensure};

/// How many builds may hold a page of their tables at once. A page has at least one row, however large.
const BUILD_PAGES: usize = 2;

/// The state of all indexes. `backlog` is held while `indexed` or `built` is replaced, and never across an await.
pub(crate) struct Indexes {
    store: Arc<dyn Store>,
    topology: Arc<dyn Topology>,
    indexed: ArcSwap<Indexed>,
    built: ArcSwap<OrdSet<TableId>>,
    backlog: Mutex<Backlog>,
    build_pages: Semaphore,
    arrivals: ArrivalClock,
    epochs: Epochs,
    /// One permit. A cleanup that finds it taken is left to a later search.
    cleanup: Arc<Semaphore>,
}

/// The tables that have an index, in one version of the schema.
#[derive(Clone, Default)]
struct Indexed {
    tables: OrdMap<TableId, Arc<Table>>,
    next_table_id: u64,
}

/// What is left to do for the indexes of one version of the schema.
#[derive(Default)]
struct Backlog {
    tables: Arc<StoredTables>,
    /// The indexes that are not known to be built, by id.
    unbuilt: BTreeMap<TableId, (Arc<Table>, Index)>,
    building: HashSet<TableId>,
    /// The dropped indexes that may still have a record of their build.
    dropped: HashSet<TableId>,
}

impl Indexes {
    /// Call [`Self::sync_with`] next.
    pub fn open(store: Arc<dyn Store>, topology: Arc<dyn Topology>, registry: &SchemaRegistry) -> Result<Arc<Self>> {
        let schema = registry.current();
        let existing: HashSet<_> = schema.tables().flat_map(|table| table.stored_ids()).collect();
        let is_dropped = |id: &TableId| id.0 < schema.next_table_id && !existing.contains(id);
        let dropped = build::recorded_ids(&*store)?.into_iter().filter(is_dropped).collect();
        Ok(Arc::new(Self {
            store,
            topology,
            indexed: ArcSwap::default(),
            built: ArcSwap::default(),
            backlog: Mutex::new(Backlog { dropped, ..Backlog::default() }),
            build_pages: Semaphore::new(BUILD_PAGES),
            arrivals: ArrivalClock::default(),
            epochs: Epochs::new(),
            cleanup: Arc::new(Semaphore::new(1)),
        }))
    }

    /// Whether an index has entries for every row.
    pub fn is_built(&self, index: &Index) -> bool {
        self.built.load().contains(&index.id)
    }

    /// Adopts the current schema: writes maintain its indexes from now on, and those that are not built start building.
    pub async fn sync_with(self: &Arc<Self>, registry: &SchemaRegistry) -> Result<()> {
        let dropped: Vec<_> = {
            let backlog = &mut *self.backlog.lock();
            self.adopt(backlog, registry.tables());
            for (table, index) in Vec::from_iter(backlog.unbuilt.values().cloned()) {
                if build::progress(&*self.store, &index)? == Some(Progress::Built) {
                    self.mark_built(backlog, index.id);
                } else if self.topology.is_index_builder() && backlog.building.insert(index.id) {
                    tokio::spawn(self.clone().build(table, index));
                }
            }
            backlog.dropped.retain(|&id| build::has_record(&*self.store, id));
            backlog.dropped.iter().copied().filter(|_| self.topology.is_index_builder()).collect()
        };
        match build::forget(&*self.store, dropped.into_iter()).await {
            // A full disk or a lost majority must not stop a start or a DROP. The next call deletes these records.
            Err(Error::Overloaded(_) | Error::Shortfall(_)) => Ok(()),
            result => result,
        }
    }

    /// Follows the tables that have changed since the last call.
    fn adopt(&self, backlog: &mut Backlog, tables: Arc<StoredTables>) {
        let mut indexed = Indexed { next_table_id: tables.next_table_id, ..Indexed::clone(&self.indexed.load()) };
        for change in tables.changes_since(&backlog.tables) {
            let table = change.table();
            for id in change.dropped_ids().filter(|&id| id != table.id) {
                backlog.unbuilt.remove(&id);
                backlog.dropped.insert(id);
            }
            if change.new.is_none() || table.indexes.is_empty() {
                indexed.tables.remove(&table.id);
                continue;
            }
            indexed.tables.insert(table.id, table.clone());
            let unbuilt = table.indexes.iter().filter(|index| !self.is_built(index));
            backlog.unbuilt.extend(unbuilt.map(|index| (index.id, (table.clone(), index.clone()))));
        }
        self.indexed.store(Arc::new(indexed));
        backlog.tables = tables;
    }

    fn mark_built(&self, backlog: &mut Backlog, id: TableId) {
        backlog.unbuilt.remove(&id);
        self.built.store(Arc::new(self.built.load().update(id)));
    }

    async fn build(self: Arc<Self>, table: Arc<Table>, index: Index) {
        self.epochs.advance().await;
        let has_it = |table: &Arc<Table>| table.indexes.iter().any(|it| it.id == index.id);
        let exists = || self.indexed.load().tables.get(&table.id).is_some_and(has_it);
        let is_wanted = || self.topology.is_index_builder() && exists();
        let outcome = build::run(&*self.topology, &table, &index, &self.build_pages, &self.arrivals, is_wanted).await;
        let backlog = &mut *self.backlog.lock();
        backlog.building.remove(&index.id);
        // The build may have written its record after the index was dropped.
        backlog.dropped.extend((!exists()).then_some(index.id));
        match outcome {
            Ok(()) => self.mark_built(backlog, index.id),
            Err(error) if is_wanted() => tracing::warn!(
                "building the index {}.{} failed, so its queries scan the table until it is tried again: {error}",
                table.keyspace,
                index.name
            ),
            Err(_) => {}
        }
    }

    /// A build that begins later waits until the result is dropped.
    pub fn enter_epoch(&self) -> Arc<Epoch> {
        self.epochs.enter()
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
