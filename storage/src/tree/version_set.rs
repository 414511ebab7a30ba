//! The current [`Version`] of all trees, and how logged records change it.
//!
//! The log stands beside the trees: they apply a record at a position, and each remembers the position that it has
//! flushed. Applying reads neither clock nor disk and cannot fail, so recovery repeats it exactly.
//! Writes commute, so several threads may apply theirs at once. A command is applied alone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use smallvec::SmallVec;

use super::version::{Changes, Tree, Version};
use crate::cache::{CacheGeneration, TableIncarnation};
use crate::command::{Change, Command, TableOptions};
use crate::diagnostics::{PerTable, TableTimers};
use crate::index::{IndexDefinition, IndexId, IndexSet};
use crate::memtable::{AllMemtables, Memtable};
use crate::model::{LogPosition, Namespace, TableId};
use crate::mutation::{Mutation, Update};
use crate::prefetch::Round;
use crate::record::Record;

const APPLIED_TOGETHER: usize = 16;

/// Owns the current [`Version`], and is the only way to change it.
#[derive(Default)]
pub(crate) struct VersionSet {
    version: ArcSwap<Version>,
    /// Held while a new version is made.
    editing: Mutex<Unseen>,
    /// The position of the last record admitted. Writers hold the read lock while they apply, so under the write lock
    /// all records up to that position are applied.
    applied: RwLock<AtomicU64>,
    /// The trees that have writes in memtables.
    dirty: Mutex<BTreeSet<TableId>>,
    /// Whether the next checkpoint would free the files of a dropped or truncated table.
    frees_files: AtomicBool,
    memtables: Arc<AllMemtables>,
    pub timers: PerTable<TableTimers>,
}

/// The changes that others have yet to look at.
#[derive(Default)]
struct Unseen {
    by_manifest: Changes,
    by_compaction: BTreeSet<TableId>,
}

/// A version, at a moment when no write was being applied.
pub(crate) struct AppliedVersion {
    pub version: Arc<Version>,
    /// The position up to which it has applied the log.
    pub applied: LogPosition,
    /// The position of the first write that is in no SSTable.
    pub first_unflushed: LogPosition,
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

    /// The current version, to be kept across an edit.
    pub fn version_owned(&self) -> Arc<Version> {
        self.version.load_full()
    }

    /// The memory that all memtables take, those that only readers still hold included.
    pub fn memtable_bytes(&self) -> usize {
        self.memtables.size.get()
    }

    /// Whether any memtable has been asked to be flushed.
    pub fn has_flush_requests(&self) -> bool {
        self.memtables.want_flush()
    }

    /// Sets a table's indexes, or forgets them. Its memtables that lack a part are to be flushed.
    pub fn define_indexes(&self, table: TableId, indexes: Option<IndexSet>) {
        // A memtable takes its indexes at its first write, so none may be on its way.
        let _applied = self.applied.write();
        self.edit(|version| match indexes.clone() {
            Some(indexes) => version.indexes.insert(table, indexes),
            None => version.indexes.remove(&table),
        });
        let (version, terms) =
            (self.version(), || indexes.iter().flat_map(|all| all.iter()).filter(|it| !it.is_of_vectors()));
        let trees = version.trees_of(&[table]);
        for tree in trees.iter().filter_map(|&tree| version.get(tree)).filter(|tree| !tree.is_cache_only()) {
            if terms().any(|index| tree.active.part_of(index.id).is_none()) {
                tree.active.ask_for_flush();
            }
        }
        self.touch(trees);
    }

    /// Whether an index is defined, and all of its table's memtables and files have their parts.
    pub fn is_index_built(&self, table: TableId, id: IndexId) -> bool {
        let version = self.version();
        let is_built = |index: &IndexDefinition, tree: &Tree| {
            let has_part =
                |it: &Memtable| index.is_of_vectors() || it.first_position().is_none() || it.part_of(id).is_some();
            tree.is_cache_only()
                || tree.memtables().all(has_part) && tree.sstables().all(|it| it.file.part_of(id).is_some())
        };
        let index = version.indexes_of(table).and_then(|indexes| indexes.iter().find(|index| index.id == id));
        let trees = || version.trees_of(&[table]).into_iter().filter_map(|tree| version.get(tree));
        index.is_some_and(|index| trees().all(|tree| is_built(index, tree)))
    }

    /// Publishes a changed version.
    pub fn edit<R>(&self, change: impl FnOnce(&mut Version) -> R) -> R {
        let mut unseen = self.editing.lock();
        let mut version = Version::clone(&self.version());
        let result = change(&mut version);
        let (changes, version) = (std::mem::take(&mut version.changes), Arc::new(version));
        let replaced = self.version.swap(version.clone());

        let is_clean = |&&table: &&TableId| version.get(table).is_none_or(|tree| tree.first_unflushed().is_none());
        let mut dirty = self.dirty.lock();
        changes.trees.iter().filter(is_clean).for_each(|table| _ = dirty.remove(table));
        self.frees_files.fetch_or(changes.frees_files, Relaxed);
        unseen.by_compaction.extend(&changes.trees);
        unseen.by_manifest.absorb(changes);
        // Freeing a memtable takes a while.
        drop((dirty, unseen, replaced));
        result
    }

    /// Like [`VersionSet::edit`], at a moment when no write is being applied.
    pub fn edit_between_writes<R>(&self, change: impl FnOnce(&mut Version) -> R) -> R {
        let _applied = self.applied.write();
        self.edit(change)
    }

    pub fn applied_version(&self) -> AppliedVersion {
        self.applied_version_with(|_| ()).0
    }

    /// The current version, and how it differs from the one that the last call gave.
    pub fn version_for_manifest(&self) -> (AppliedVersion, Changes) {
        self.applied_version_with(|unseen| {
            self.frees_files.store(false, Relaxed);
            std::mem::take(&mut unseen.by_manifest)
        })
    }

    /// Gives back changes that did not get into the manifest.
    pub fn return_changes(&self, changes: Changes) {
        self.editing.lock().by_manifest.absorb(changes);
    }

    fn applied_version_with<R>(&self, also: impl FnOnce(&mut Unseen) -> R) -> (AppliedVersion, R) {
        let (guard, mut unseen) = (self.applied.write(), self.editing.lock());
        let (version, applied, dirty) = (self.version.load_full(), LogPosition(guard.load(Relaxed)), self.dirty_ids());
        let other = also(&mut unseen);
        drop((unseen, guard));
        let firsts = dirty.into_iter().filter_map(|table| version.get(table)?.first_unflushed());
        (AppliedVersion { first_unflushed: firsts.fold(applied.next(), Ord::min), version, applied }, other)
    }

    /// The trees that have changed, or have been [touched](VersionSet::touch), since the last call.
    pub fn take_changed_trees(&self) -> BTreeSet<TableId> {
        std::mem::take(&mut self.editing.lock().by_compaction)
    }

    /// Has compaction look at these trees again.
    pub fn touch(&self, tables: impl IntoIterator<Item = TableId>) {
        self.editing.lock().by_compaction.extend(tables);
    }

    pub fn frees_files(&self) -> bool {
        self.frees_files.load(Relaxed)
    }

    /// The trees that have writes in memtables.
    pub fn dirty_trees(&self) -> Vec<Arc<Tree>> {
        let (dirty, version) = (self.dirty_ids(), self.version());
        let trees = dirty.into_iter().filter_map(|table| version.get(table));
        trees.filter(|tree| tree.first_unflushed().is_some()).cloned().collect()
    }

    fn dirty_ids(&self) -> Vec<TableId> {
        self.dirty.lock().iter().copied().collect()
    }

    /// An empty tree, which ignores the writes that `generation` says are flushed.
    pub fn create_tree(&self, generation: CacheGeneration, options: Arc<TableOptions>) -> Tree {
        let active = Memtable::new(&self.memtables);
        Tree {
            id: generation.incarnation.table,
            options,
            active,
            flushing: None,
            runs: Vec::new(),
            created_at: generation.incarnation.since,
            generation,
            purges: Vec::new(),
            removals: 0,
            counters: Arc::default(),
        }
    }

    /// A copy of a tree without its data, for long work to hold: enough to find the tree's successor, and pinning no
    /// memory or files.
    pub fn empty_copy(&self, tree: &Tree) -> Tree {
        Tree { created_at: tree.created_at, ..self.create_tree(tree.generation.clone(), tree.options.clone()) }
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
        let mut updates = mutation.updates().filter(|update| !update.partition.is_empty()).peekable();
        while let Some(table) = updates.peek().map(|update| update.table) {
            let of_table = std::iter::from_fn(|| updates.next_if(|update| update.table == table));
            match version.get(table.within(namespace)).filter(|tree| position > tree.generation.flushed) {
                Some(tree) => self.apply_updates(position, tree, of_table),
                None => of_table.for_each(drop),
            }
        }
    }

    /// Goes a few updates at a time, whose partitions are prefetched together.
    fn apply_updates<'m>(&self, position: LogPosition, tree: &Tree, mut updates: impl Iterator<Item = Update<'m>>) {
        let indexes = || self.version().indexes_of(tree.id).cloned().unwrap_or_default();
        let (mut writer, is_first) = tree.active.writer(position, indexes);
        if is_first {
            self.dirty.lock().insert(tree.id);
        }
        let (mut chunk, mut count) = (SmallVec::<[_; APPLIED_TOGETHER]>::new(), 0);
        let sample = self.timers.with(tree.id, |timers| timers.writes.sample()).map(|times| (times, Instant::now()));
        loop {
            chunk.extend(updates.by_ref().take(APPLIED_TOGETHER).map(|it| (writer.hashed(it.key), it.partition)));
            for round in [Round::Slot, Round::Contents].into_iter().filter(|_| chunk.len() > 1) {
                chunk.iter().for_each(|&(key, _)| writer.prefetch(key, round));
            }
            for &(key, update) in &chunk {
                if tree.is_cache_only() {
                    writer.apply_to_copy(key, update, tree.flushing.as_ref().map(|(memtable, _)| &**memtable));
                } else {
                    writer.apply(key, update);
                }
                tree.purges.iter().for_each(|purge| purge.note_write(key.key.token, update));
            }
            count += chunk.len();
            if chunk.len() < APPLIED_TOGETHER {
                break;
            }
            chunk.clear();
        }
        tree.counters.count_writes(count);
        if let Some((times, start)) = sample {
            let each = start.elapsed() / count.max(1) as u32;
            self.timers.with(tree.id, |timers| timers.writes.record_time(each, times * count as u64));
        }
    }

    fn apply_command(&self, position: LogPosition, command: &Command) {
        if position <= self.version().last_command {
            return;
        }
        self.edit(|version| {
            version.last_command = position;
            command.0.iter().for_each(|change| self.apply_change(position, change, version));
        });
    }

    fn apply_change(&self, position: LogPosition, change: &Change, version: &mut Version) {
        let new = |table| CacheGeneration::new(TableIncarnation { table, since: position }, position);
        match change {
            Change::PutTable(id, options) => match version.get_mut(*id) {
                Some(tree) => tree.options = Arc::new(options.clone()),
                None => version.insert(self.create_tree(new(*id), Arc::new(options.clone()))),
            },
            Change::TruncateTable(id) => {
                let Some(old) = version.remove(*id) else { return };
                version
                    .insert(Tree { counters: old.counters.clone(), ..self.create_tree(new(*id), old.options.clone()) });
            }
            Change::DropTable(id) => drop(version.remove(*id)),
            Change::PutMetadata(name, value) => version.set_metadata(name, Some(value)),
            Change::DeleteMetadata(name) => version.set_metadata(name, None),
        }
    }

    /// Freezes the active memtables of these tables for flushing, all at one position of the log. Skips empty
    /// memtables, and tables that have a frozen one already. Returns the new version.
    pub fn freeze(&self, tables: &[TableId]) -> Version {
        let applied = self.applied.write();
        self.edit(|version| {
            let is_due = |tree: &Arc<Tree>| tree.flushing.is_none() && tree.active.first_position().is_some();
            for &table in tables {
                if version.get(table).is_some_and(is_due)
                    && let Some(tree) = version.get_mut(table)
                {
                    let frozen = std::mem::replace(&mut tree.active, Memtable::new(&self.memtables));
                    tree.flushing = Some((frozen, LogPosition(applied.load(Relaxed))));
                }
            }
            version.clone()
        })
    }
}
