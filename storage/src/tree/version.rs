//! An immutable view of the database: which memtables and SSTables make each table.
//!
//! A reader loads the current [`Version`] without a lock, and what it sees stays readable for as long as it holds it.
//! Its maps are persistent, so a new version costs what has changed, however many tables there are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};

use super::pending_purge::PendingPurge;
use super::table_metrics::TableCounters;
use crate::cache::CacheGeneration;
use crate::command::TableOptions;
use crate::compaction_options::CompactionOptions;
use crate::cursor::{Cursor, MergingCursor, PartitionRange, WantedRange};
use crate::error::{Error, Result};
use crate::index::IndexSet;
use crate::memory_budget::Reservation;
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{ClusteringRange, KeyRef, LogPosition, Namespace, PartitionKey, Span, TableId};
use crate::sstable::{self, Purpose, ReadOptions, Run, RunId, SsTable, Totals};

#[derive(Clone, Default)]
pub(crate) struct Version {
    /// By [`tree_key`], so that the trees of a table are neighbours.
    trees: OrdMap<u64, Arc<Tree>>,
    /// The ids of the same trees, in whose order those of a namespace are neighbours.
    ids: OrdSet<TableId>,
    metadata: OrdMap<Arc<str>, Arc<[u8]>>,
    /// The indexes of the tables that have been given any, or none. They are not stored.
    pub(super) indexes: OrdMap<TableId, IndexSet>,
    /// The position of the last command applied.
    pub last_command: LogPosition,
    /// What an edit has touched so far. It is empty in a published version.
    pub(super) changes: Changes,
}

/// The trees and metadata entries that may differ from those of an earlier version.
#[derive(Clone, Default)]
pub(crate) struct Changes {
    pub trees: BTreeSet<TableId>,
    pub metadata: BTreeSet<Arc<str>>,
    /// Whether a table has been dropped or truncated that had files.
    pub frees_files: bool,
}

/// One table's LSM tree.
#[derive(Clone)]
pub(crate) struct Tree {
    pub id: TableId,
    pub options: Arc<TableOptions>,
    /// The memtable that takes the writes.
    pub active: Arc<Memtable>,
    /// The memtable that is being flushed, and the position up to which it holds the table's writes.
    pub flushing: Option<(Arc<Memtable>, LogPosition)>,
    /// The sorted runs, by falling newest timestamp. That order only saves reads: timestamps alone decide what wins.
    pub runs: Vec<Arc<Run>>,
    /// The position at which the table was created or last truncated.
    pub created_at: LogPosition,
    /// Up to where the SSTables hold the table's writes, and what this view may do with the cache.
    pub generation: CacheGeneration,
    /// The purges of the tree's running compactions, with which each write is compared.
    pub purges: Vec<Arc<PendingPurge>>,
    /// Counts the removals of token ranges since the start. A compaction that began before one publishes nothing.
    pub removals: u64,
    pub counters: Arc<TableCounters>,
}

#[inline]
fn tree_key(table: TableId) -> u64 {
    table.0.rotate_left(32)
}

impl Changes {
    pub fn absorb(&mut self, other: Self) {
        self.trees.extend(other.trees);
        self.metadata.extend(other.metadata);
        self.frees_files |= other.frees_files;
    }
}

impl Version {
    #[inline]
    pub fn get(&self, table: TableId) -> Option<&Arc<Tree>> {
        self.trees.get(&tree_key(table))
    }

    #[inline]
    pub fn tree(&self, table: TableId) -> Result<&Arc<Tree>> {
        self.get(table).ok_or(Error::UnknownTable(table))
    }

    pub fn trees(&self) -> impl Iterator<Item = &Arc<Tree>> {
        self.trees.values()
    }

    pub fn trees_in(&self, namespace: Namespace) -> impl Iterator<Item = TableId> {
        self.ids.range(TableId(0).within(namespace)..=TableId(u32::MAX.into()).within(namespace)).copied()
    }

    /// These trees, and those of these tables in every namespace, in the order of their ids.
    pub fn trees_of(&self, tables: &[TableId]) -> Vec<TableId> {
        let keys_of = |table: TableId| match table == table.without_namespace() {
            true => tree_key(table)..=tree_key(table) | u64::from(u32::MAX),
            false => tree_key(table)..=tree_key(table),
        };
        let trees = tables.iter().flat_map(|&table| self.trees.range(keys_of(table)));
        trees.map(|(_, tree)| tree.id).collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn get_mut(&mut self, table: TableId) -> Option<&mut Tree> {
        self.get(table)?;
        self.changes.trees.insert(table);
        self.trees.get_mut(&tree_key(table)).map(Arc::make_mut)
    }

    pub fn insert(&mut self, tree: Tree) {
        self.changes.trees.insert(tree.id);
        self.ids.insert(tree.id);
        self.trees.insert(tree_key(tree.id), Arc::new(tree));
    }

    pub fn remove(&mut self, table: TableId) -> Option<Arc<Tree>> {
        let removed = self.trees.remove(&tree_key(table))?;
        self.changes.trees.insert(table);
        self.ids.remove(&table);
        self.changes.frees_files |= !removed.runs.is_empty();
        Some(removed)
    }

    /// The later state of `tree`, unless the table has been truncated or dropped.
    pub fn successor(&self, tree: &Tree) -> Option<&Arc<Tree>> {
        self.get(tree.id).filter(|now| now.created_at == tree.created_at)
    }

    /// Like [`Version::successor`], to change it.
    pub fn successor_mut(&mut self, tree: &Tree) -> Option<&mut Tree> {
        self.successor(tree)?;
        self.get_mut(tree.id)
    }

    pub fn metadata(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.metadata.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn metadata_entry(&self, name: &str) -> Option<&[u8]> {
        self.metadata.get(name).map(|value| &**value)
    }

    /// Sets an entry of the metadata, or removes it.
    pub fn set_metadata(&mut self, name: &str, value: Option<&[u8]>) {
        match value {
            Some(value) => self.metadata.insert(name.into(), value.into()),
            None => self.metadata.remove(name),
        };
        self.changes.metadata.insert(name.into());
        if let Some(table) = CompactionOptions::table_of(name) {
            self.changes.trees.extend(self.trees_of(&[table]));
        }
    }

    pub fn indexes_of(&self, tree: TableId) -> Option<&IndexSet> {
        self.indexes.get(&tree.without_namespace()).filter(|_| !tree.namespace().is_cache_only())
    }

    pub fn compaction_options(&self, table: TableId) -> CompactionOptions {
        self.metadata_entry(&CompactionOptions::key(table)).map(CompactionOptions::decode).unwrap_or_default()
    }
}

impl Tree {
    #[inline]
    pub fn is_cache_only(&self) -> bool {
        self.id.namespace().is_cache_only()
    }

    pub fn run(&self, id: RunId) -> Option<&Arc<Run>> {
        self.runs.iter().find(|run| run.id == id)
    }

    /// Adds a run, or replaces the one with this id. `None` removes it.
    pub fn set_run(&mut self, id: RunId, run: Option<Arc<Run>>) {
        self.runs.retain(|old| old.id != id);
        if let Some(run) = run {
            let order = |run: &Run| Reverse((run.totals.newest, run.id));
            self.runs.insert(self.runs.partition_point(|other| order(other) < order(&run)), run);
        }
    }

    pub fn sstables(&self) -> impl Iterator<Item = &SsTable> {
        self.runs.iter().flat_map(|run| &run.sstables)
    }

    pub fn totals(&self) -> Totals {
        Totals::of_runs(&self.runs)
    }

    /// The SSTables whose ranges have a part of this partition.
    #[inline]
    pub fn touching(&self, key: KeyRef<'_>) -> impl Iterator<Item = &SsTable> {
        self.runs.iter().flat_map(move |run| run.touching(key))
    }

    pub fn is_known_to_lack_on_disk(&self, key: KeyRef<'_>) -> bool {
        !self.is_cache_only() && self.touching(key).all(|sstable| sstable.file.is_known_to_lack(key))
    }

    /// A range in which `want` begins, if a tombstone in a memtable is newer than all that the SSTables hold there.
    pub fn deleted_on_disk(&self, key: KeyRef<'_>, want: WantedRange<'_>) -> Option<ClusteringRange> {
        let tombstones = self.memtables().filter_map(|memtable| memtable.get(key)?.tombstone_at(want));
        let (timestamp, range) = tombstones.max_by_key(|(timestamp, _)| *timestamp)?;
        let is_older = |sstable: &SsTable| sstable.stats().newest < timestamp || sstable.file.is_known_to_lack(key);
        (!self.is_cache_only() && self.touching(key).all(is_older)).then_some(range)
    }

    /// Merges the leading part of `want` from the SSTables, with all else that the blocks read hold of it. Blocks.
    pub fn read_sstables(
        &self,
        key: &PartitionKey,
        want: WantedRange<'_>,
        purpose: Purpose,
        memory: &Reservation,
    ) -> Result<PartitionRange> {
        let cursors = sstable::find(&self.runs, key, want, ReadOptions::new(purpose, memory))?;
        if cursors.is_empty() {
            return Ok(PartitionRange::absent());
        }
        MergingCursor::new(cursors, memory).collect(want, Span::ALL)
    }

    pub(super) fn memtable_cursors<'a>(
        &'a self,
        key: &'a PartitionKey,
        memory: &'a Reservation,
    ) -> impl Iterator<Item = Box<dyn Cursor + 'a>> {
        let found = self.memtables().filter_map(|memtable| MemtableCursor::find(memtable, key, memory));
        found.map(|cursor| Box::new(cursor) as Box<dyn Cursor>)
    }

    #[inline]
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        self.flushing.iter().map(|(memtable, _)| &**memtable).chain([&*self.active])
    }

    pub fn memtable_bytes(&self) -> usize {
        self.memtables().map(Memtable::size).sum()
    }

    /// The tree's runs, by the time window of their newest timestamps. Most tables have only one window.
    pub fn windows(&self) -> BTreeMap<i64, Vec<Arc<Run>>> {
        let mut windows = BTreeMap::<_, Vec<_>>::new();
        for run in &self.runs {
            windows.entry(self.options.window_of(run.totals.newest)).or_default().push(run.clone());
        }
        windows
    }

    /// The position of the tree's first write that is in no SSTable.
    pub fn first_unflushed(&self) -> Option<LogPosition> {
        self.memtables().find_map(Memtable::first_position)
    }
}
