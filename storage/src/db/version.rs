//! An immutable picture of the database: which memtables and SSTables make each table.
//!
//! A reader loads the current [`Version`] without a lock, and what it sees stays readable for as long as it holds it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pending_purge::PendingPurge;
use super::traffic::Traffic;
use crate::cache::Pass;
use crate::command::{Metadata, TableOptions};
use crate::error::{Error, Result};
use crate::memtable::Memtable;
use crate::model::{LogPosition, TableId};
use crate::sstable::SsTable;

#[derive(Clone, Default)]
pub(super) struct Version {
    pub trees: BTreeMap<TableId, Arc<Tree>>,
    pub metadata: Arc<Metadata>,
    /// The position of the last command applied.
    pub commanded: LogPosition,
}

/// One table's LSM tree.
#[derive(Clone)]
pub(super) struct Tree {
    pub id: TableId,
    pub options: Arc<TableOptions>,
    /// Takes the writes.
    pub active: Arc<Memtable>,
    /// The memtable that is being flushed, and the position up to which it holds the table's writes.
    pub flushing: Option<(Arc<Memtable>, LogPosition)>,
    /// In no order: timestamps alone decide what wins.
    pub sstables: Vec<Arc<SsTable>>,
    /// Says since when the table has been this one, and up to where its SSTables hold its writes.
    pub pass: Pass,
    /// Those of its running compactions, with which each write is compared.
    pub purges: Vec<Arc<PendingPurge>>,
    pub traffic: Arc<Traffic>,
}

impl Version {
    pub fn tree(&self, table: TableId) -> Result<&Arc<Tree>> {
        self.trees.get(&table).ok_or(Error::UnknownTable(table))
    }

    /// Those of all trees.
    pub fn sstables(&self) -> impl Iterator<Item = &Arc<SsTable>> {
        self.trees.values().flat_map(|tree| &tree.sstables)
    }

    /// These trees, and those of these tables in every area.
    pub fn trees_of(&self, tables: &[TableId]) -> Vec<TableId> {
        let tables = BTreeSet::from_iter(tables);
        self.trees.keys().copied().filter(|id| tables.contains(id) || tables.contains(&id.whole())).collect()
    }

    /// The position of the first write that is in no SSTable, when the log has been `applied` this far.
    pub fn first_unflushed(&self, applied: LogPosition) -> LogPosition {
        self.trees.values().filter_map(|tree| tree.first_unflushed()).fold(applied.next(), Ord::min)
    }

    /// The later state of `tree`, unless the table has been truncated or dropped.
    pub fn successor(&self, tree: &Tree) -> Option<&Arc<Tree>> {
        self.trees.get(&tree.id).filter(|now| now.pass.space == tree.pass.space)
    }

    /// Like [`Version::successor`], to change it.
    pub fn successor_mut(&mut self, tree: &Tree) -> Option<&mut Tree> {
        self.successor(tree)?;
        self.trees.get_mut(&tree.id).map(Arc::make_mut)
    }
}

impl Tree {
    #[inline]
    pub fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        self.flushing.iter().map(|(memtable, _)| &**memtable).chain([&*self.active])
    }

    pub fn memtable_bytes(&self) -> usize {
        self.memtables().map(Memtable::size).sum()
    }

    /// Its SSTables, by the time window of their newest timestamps. Most tables have only one window.
    pub fn windows(&self) -> BTreeMap<i64, Vec<Arc<SsTable>>> {
        let mut windows = BTreeMap::<_, Vec<_>>::new();
        for sstable in &self.sstables {
            windows.entry(self.options.window_of(sstable.stats().newest)).or_default().push(sstable.clone());
        }
        windows
    }

    /// The size of its SSTables on the fast device.
    pub fn written_back_bytes(&self) -> u64 {
        self.sstables.iter().filter(|sstable| sstable.id().is_fast).map(|sstable| sstable.size()).sum()
    }

    /// The position of its first write that is in no SSTable.
    pub fn first_unflushed(&self) -> Option<LogPosition> {
        self.memtables().find_map(Memtable::first_position)
    }
}
