//! The current [`Version`] of all trees, and how logged records change it.
//!
//! The log stands beside the trees: they apply a record at a position, and each remembers the position that it has
//! flushed. Applying reads neither clock nor disk and cannot fail, so recovery repeats it exactly.
//! Writes commute, so several threads may apply theirs at once. A command is applied alone.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::version::{Tree, Version};
use crate::cache::{CacheGeneration, TableIncarnation};
use crate::command::{Change, Command, TableOptions};
use crate::memtable::Memtable;
use crate::model::{KeyRef, LogPosition, Namespace, TableId};
use crate::mutation::Mutation;
use crate::record::Record;
use crate::sstable::SsTable;

/// Owns the current [`Version`], and is the only way to change it.
#[derive(Default)]
pub(crate) struct VersionSet {
    version: ArcSwap<Version>,
    /// Held while a new version is made.
    editing: Mutex<()>,
    /// The position of the last record admitted. Writers hold the read lock while they apply, so under the write lock
    /// all records up to that position are applied.
    applied: RwLock<AtomicU64>,
    /// SSTables that have left the version. Their files go once a manifest without them is durable.
    retired: Mutex<Vec<Arc<SsTable>>>,
    memtable_bytes: Arc<AtomicUsize>,
}

/// Held while writes are applied; blocks memtable rotation and commands.
pub(crate) struct ApplyGuard<'a> {
    versions: &'a VersionSet,
    first: LogPosition,
    records: &'a [Record],
    _shared: RwLockReadGuard<'a, AtomicU64>,
}

impl ApplyGuard<'_> {
    pub fn apply(self) {
        self.versions.apply_each(self.first, self.records);
    }
}

impl VersionSet {
    #[inline]
    pub fn version(&self) -> Guard<Arc<Version>> {
        self.version.load()
    }

    /// The memory that all memtables take, those that only readers still hold included.
    pub fn memtable_bytes(&self) -> usize {
        self.memtable_bytes.load(Relaxed)
    }

    /// Publishes a changed version. The SSTables that `change` puts in its second argument are retired.
    pub fn edit<R>(&self, change: impl FnOnce(&mut Version, &mut Vec<Arc<SsTable>>) -> R) -> R {
        let _editing = self.editing.lock();
        let mut version = Version::clone(&self.version());
        let result = change(&mut version, &mut self.retired.lock());
        self.version.store(Arc::new(version));
        result
    }

    /// Like [`VersionSet::edit`], at a moment when no write is being applied.
    pub fn edit_between_writes<R>(&self, change: impl FnOnce(&mut Version, &mut Vec<Arc<SsTable>>) -> R) -> R {
        let _applied = self.applied.write();
        self.edit(change)
    }

    /// The current version, the position up to which it has applied the log, and how many SSTables retired before it.
    pub fn applied_version(&self) -> (Arc<Version>, LogPosition, usize) {
        let (applied, _editing) = (self.applied.write(), self.editing.lock());
        (self.version.load_full(), LogPosition(applied.load(Relaxed)), self.retired.lock().len())
    }

    /// The SSTables that retired first, once a manifest without them is durable.
    pub fn take_retired(&self, count: usize) -> Vec<Arc<SsTable>> {
        self.retired.lock().drain(..count).collect()
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.lock().is_empty()
    }

    /// An empty tree, which ignores the writes that `generation` says are flushed.
    pub fn create_tree(&self, generation: CacheGeneration, options: Arc<TableOptions>) -> Tree {
        let active = Memtable::new(&self.memtable_bytes);
        Tree {
            id: generation.incarnation.table,
            options,
            active,
            flushing: None,
            sstables: Vec::new(),
            generation,
            purges: Vec::new(),
            counters: Arc::default(),
        }
    }

    /// A copy of a tree without its data, for long work to hold: enough to find the tree's successor, and pinning no
    /// memory or files.
    pub fn empty_copy(&self, tree: &Tree) -> Tree {
        self.create_tree(tree.generation.clone(), tree.options.clone())
    }

    /// Applies consecutive records, the first of which is at `first`. Records that the version already has are skipped.
    pub fn apply(&self, first: LogPosition, records: &[Record]) {
        let applied = self.applied.write();
        applied.store(first.0 + records.len() as u64 - 1, Relaxed);
        self.apply_each(first, records);
    }

    /// The first half of [`VersionSet::apply`], for records that are not commands. Only this half need be in the log's
    /// order.
    pub fn begin_apply<'a>(&'a self, first: LogPosition, records: &'a [Record]) -> ApplyGuard<'a> {
        let applied = self.applied.read();
        applied.store(first.0 + records.len() as u64 - 1, Relaxed);
        ApplyGuard { versions: self, first, records, _shared: applied }
    }

    fn apply_each(&self, first: LogPosition, records: &[Record]) {
        for (position, record) in (first.0..).map(LogPosition).zip(records) {
            match record {
                Record::Mutation(mutation) => self.apply_mutation(position, Namespace::NONE, mutation),
                Record::Note(external) => {
                    external.writes.iter().for_each(|(namespace, it)| self.apply_mutation(position, *namespace, it))
                }
                Record::Command(command) => self.apply_command(position, command),
            }
        }
    }

    fn apply_mutation(&self, position: LogPosition, namespace: Namespace, mutation: &Mutation) {
        let version = self.version();
        for update in mutation.updates().filter(|update| !update.partition.is_empty()) {
            let tree = version.trees.get(&update.table.within(namespace));
            if let Some(tree) = tree.filter(|tree| position > tree.generation.flushed) {
                let key = KeyRef::new(update.key);
                if tree.is_cache_only() {
                    let flushing = tree.flushing.as_ref().map(|(memtable, _)| &**memtable);
                    tree.active.apply_to_copy(position, key, update.partition, flushing);
                } else {
                    tree.active.apply(position, key, update.partition);
                }
                tree.purges.iter().for_each(|purge| purge.note_write(key.token, update.partition));
                tree.counters.count_write();
            }
        }
    }

    fn apply_command(&self, position: LogPosition, command: &Command) {
        if position <= self.version().last_command {
            return;
        }
        self.edit(|version, retired| {
            version.last_command = position;
            command.0.iter().for_each(|change| self.apply_change(position, change, version, retired));
        });
    }

    fn apply_change(
        &self,
        position: LogPosition,
        change: &Change,
        version: &mut Version,
        retired: &mut Vec<Arc<SsTable>>,
    ) {
        let new = |table| CacheGeneration::new(TableIncarnation { table, created_at: position }, position);
        match change {
            Change::PutTable(id, options) => {
                let options = Arc::new(options.clone());
                let tree =
                    version.trees.entry(*id).or_insert_with(|| self.create_tree(new(*id), options.clone()).into());
                Arc::make_mut(tree).options = options;
            }
            Change::TruncateTable(id) | Change::DropTable(id) => {
                let Some(old) = version.trees.remove(id) else { return };
                retired.extend(old.sstables.iter().cloned());
                if matches!(change, Change::TruncateTable(_)) {
                    let tree =
                        Tree { counters: old.counters.clone(), ..self.create_tree(new(*id), old.options.clone()) };
                    version.trees.insert(*id, tree.into());
                }
            }
            Change::PutMetadata(name, value) => {
                Arc::make_mut(&mut version.metadata).insert(name.clone(), value.clone());
            }
            Change::DeleteMetadata(name) => {
                Arc::make_mut(&mut version.metadata).remove(name);
            }
        }
    }

    /// Freezes the active memtables of these tables for flushing, all at one position of the log. Skips empty
    /// memtables, and tables that have a frozen one already. Returns the new version.
    pub fn freeze(&self, tables: &[TableId]) -> Version {
        let applied = self.applied.write();
        self.edit(|version, _| {
            for table in tables {
                let is_due = |tree: &&mut Arc<Tree>| tree.flushing.is_none() && tree.active.first_position().is_some();
                if let Some(tree) = version.trees.get_mut(table).filter(is_due).map(Arc::make_mut) {
                    let frozen = std::mem::replace(&mut tree.active, Memtable::new(&self.memtable_bytes));
                    tree.flushing = Some((frozen, LogPosition(applied.load(Relaxed))));
                }
            }
            version.clone()
        })
    }
}
