//! An immutable view of the database: which memtables and SSTables make each table.
//!
//! A reader loads the current [`Version`] without a lock, and what it sees stays readable for as long as it holds it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pending_purge::PendingPurge;
use super::table_metrics::TableCounters;
use crate::cache::CacheGeneration;
use crate::command::{Metadata, TableOptions};
use crate::cursor::{Cursor, MergingCursor, PartitionRange, WantedRange};
use crate::error::{Error, Result};
use crate::memory_budget::Reservation;
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{ClusteringRange, KeyRef, LogPosition, PartitionKey, Span, TableId};
use crate::sstable::{Purpose, SsTable, SsTableCursor};

#[derive(Clone, Default)]
pub(crate) struct Version {
    pub trees: BTreeMap<TableId, Arc<Tree>>,
    pub metadata: Arc<Metadata>,
    /// The position of the last command applied.
    pub last_command: LogPosition,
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
    /// The SSTables, in no order: timestamps alone decide what wins.
    pub sstables: Vec<Arc<SsTable>>,
    /// When the table was created or truncated, up to where its SSTables hold its writes, and what this view may do
    /// with the cache.
    pub generation: CacheGeneration,
    /// The purges of the tree's running compactions, with which each write is compared.
    pub purges: Vec<Arc<PendingPurge>>,
    pub counters: Arc<TableCounters>,
}

impl Version {
    pub fn tree(&self, table: TableId) -> Result<&Arc<Tree>> {
        self.trees.get(&table).ok_or(Error::UnknownTable(table))
    }

    /// The SSTables of all trees.
    pub fn sstables(&self) -> impl Iterator<Item = &Arc<SsTable>> {
        self.trees.values().flat_map(|tree| &tree.sstables)
    }

    /// These trees, and those of these tables in every namespace.
    pub fn trees_of(&self, tables: &[TableId]) -> Vec<TableId> {
        let tables = BTreeSet::from_iter(tables);
        self.trees
            .keys()
            .copied()
            .filter(|id| tables.contains(id) || tables.contains(&id.without_namespace()))
            .collect()
    }

    /// The position of the first write that is in no SSTable, when the log has been `applied` this far.
    pub fn first_unflushed(&self, applied: LogPosition) -> LogPosition {
        self.trees.values().filter_map(|tree| tree.first_unflushed()).fold(applied.next(), Ord::min)
    }

    /// The later state of `tree`, unless the table has been truncated or dropped.
    pub fn successor(&self, tree: &Tree) -> Option<&Arc<Tree>> {
        self.trees.get(&tree.id).filter(|now| now.generation.incarnation == tree.generation.incarnation)
    }

    /// Like [`Version::successor`], to change it.
    pub fn successor_mut(&mut self, tree: &Tree) -> Option<&mut Tree> {
        self.successor(tree)?;
        self.trees.get_mut(&tree.id).map(Arc::make_mut)
    }
}

impl Tree {
    #[inline]
    pub fn is_cache_only(&self) -> bool {
        self.id.namespace().is_cache_only()
    }

    pub fn is_known_to_lack_on_disk(&self, key: KeyRef<'_>) -> bool {
        !self.is_cache_only() && self.sstables.iter().all(|sstable| sstable.is_known_to_lack(key))
    }

    /// A range in which `want` begins, if a tombstone in a memtable is newer than all that the SSTables hold there.
    pub fn deleted_on_disk(&self, key: KeyRef<'_>, want: WantedRange<'_>) -> Option<ClusteringRange> {
        let tombstones = self.memtables().filter_map(|memtable| memtable.get(key)?.tombstone_at(want));
        let (timestamp, range) = tombstones.max_by_key(|(timestamp, _)| *timestamp)?;
        let is_older = |sstable: &Arc<SsTable>| sstable.stats().newest < timestamp || sstable.is_known_to_lack(key);
        (!self.is_cache_only() && self.sstables.iter().all(is_older)).then_some(range)
    }

    /// Merges the leading part of `want` from the SSTables, with all else that the blocks read hold of it. Blocks.
    pub fn read_sstables(
        &self,
        key: &PartitionKey,
        want: WantedRange<'_>,
        purpose: Purpose,
        memory: &Reservation,
    ) -> Result<PartitionRange> {
        MergingCursor::new(self.sstable_cursors(key, want, purpose, memory)?, memory).collect(want, Span::ALL)
    }

    pub(super) fn sstable_cursors<'a>(
        &'a self,
        key: &PartitionKey,
        want: WantedRange<'_>,
        purpose: Purpose,
        memory: &'a Reservation,
    ) -> Result<Vec<Box<dyn Cursor + 'a>>> {
        let find = |sstable: &'a Arc<_>| SsTableCursor::find(sstable, key, want, purpose, memory).transpose();
        self.sstables.iter().filter_map(find).map(|cursor| Ok(Box::new(cursor?) as Box<dyn Cursor>)).collect()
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

    /// The tree's SSTables, by the time window of their newest timestamps. Most tables have only one window.
    pub fn windows(&self) -> BTreeMap<i64, Vec<Arc<SsTable>>> {
        let mut windows = BTreeMap::<_, Vec<_>>::new();
        for sstable in &self.sstables {
            windows.entry(self.options.window_of(sstable.stats().newest)).or_default().push(sstable.clone());
        }
        windows
    }

    /// The size of the tree's SSTables on the fast device.
    pub fn written_back_bytes(&self) -> u64 {
        self.sstables.iter().filter(|sstable| sstable.id().is_fast).map(|sstable| sstable.size()).sum()
    }

    /// The position of the tree's first write that is in no SSTable.
    pub fn first_unflushed(&self) -> Option<LogPosition> {
        self.memtables().find_map(Memtable::first_position)
    }
}
