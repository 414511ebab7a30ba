//! This node's database, as its replicas share it.
//!
//! Each replica is in a namespace, with a tree for each table that it has had a write to. A table's own tree stays empty,
//! and carries its options. The groups' logs have no common order, so a write may come before the schema that has its
//! table, or after the one that drops it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

use arc_swap::{ArcSwap, Guard};
use terrace_storage::{CachedRows, Change, Command, Database, Mutation, Namespace, Record, TableId, Timestamp};
use tokio::sync::{Mutex, MutexGuard};

use super::keys::{NODE_ID_KEY, is_of_placement, truncation_key};
use super::log_writer::{Durability, LogWriter, Stopped};
use super::namespaces::{Namespaces, gaps};
use super::recent_commands::RecentCommands;
use super::record::RaftRecord;
use super::stored_layout::{put_layout, put_whole_layout};
use super::{BatchTable, Blocking};
use crate::host::Host;
use crate::ids::GroupId;
use crate::layout::Layout;

pub struct NodeStore {
    pub database: Database,
    pub blocking: Blocking,
    pub log_writer: LogWriter,
    pub namespaces: Namespaces,
    pub recent_commands: RecentCommands,
    layout: ArcSwap<Layout>,
    trees_lock: Mutex<()>,
    last_namespace: AtomicU32,
    latest_time: AtomicI64,
}

impl NodeStore {
    pub fn start(database: Database, host: Arc<dyn Host>, last_namespace: u32) -> Arc<Self> {
        let last_namespace =
            database.tables().into_iter().map(|tree| tree.namespace().number()).fold(last_namespace, Ord::max).into();
        let blocking = Blocking { database: database.clone(), host };
        let log_writer = LogWriter::start(blocking.clone());
        let (namespaces, recent_commands, layout, trees_lock, latest_time) = Default::default();
        Arc::new(Self {
            database,
            blocking,
            log_writer,
            namespaces,
            recent_commands,
            layout,
            trees_lock,
            last_namespace,
            latest_time,
        })
    }

    #[inline]
    pub fn layout(&self) -> Guard<Arc<Layout>> {
        self.layout.load()
    }

    /// The layout, to be kept across a wait.
    pub fn layout_owned(&self) -> Arc<Layout> {
        self.layout.load_full()
    }

    pub fn set_layout(&self, layout: Layout) {
        self.layout.store(Arc::new(layout));
    }

    /// The time, which never steps back.
    #[inline]
    pub fn now(&self) -> Timestamp {
        let now = self.database.env().clock.now();
        now.max(self.latest_time.fetch_max(now, Relaxed))
    }

    pub fn new_namespace(&self, is_cache_only: bool) -> Namespace {
        let namespace = Namespace(self.last_namespace.fetch_add(1, Relaxed) + 1);
        if is_cache_only { namespace.cache_only() } else { namespace }
    }

    /// Held from looking at the trees until a command that depends on what was seen has been applied.
    pub async fn lock_trees(&self) -> MutexGuard<'_, ()> {
        self.trees_lock.lock().await
    }

    pub fn trees_in(&self, namespace: Namespace) -> Vec<TableId> {
        self.database.tables_in(namespace)
    }

    /// The trees of a namespace that have a schema's rows.
    pub fn row_trees_in(&self, namespace: Namespace) -> Vec<TableId> {
        let mut trees = self.trees_in(namespace);
        trees.retain(|tree| BatchTable::with_id(tree.without_namespace()).is_none());
        trees
    }

    pub fn batch_table(&self, group: GroupId) -> BatchTable {
        BatchTable::of(group, self.layout().slices)
    }

    /// The command for when a replica leaves a namespace, to be logged under [`NodeStore::lock_trees`]. If others stay, its
    /// rows are left for [`NodeStore::trim`].
    pub fn release_record(&self, group: GroupId, namespace: Namespace) -> Record {
        if namespace == Namespace::NONE {
            Record::Command(Command::default())
        } else if self.namespaces.is_shared(group, namespace) {
            self.namespaces.mark_untrimmed(group.keyspace, namespace);
            Record::Command(Command(vec![Change::DropTable(self.batch_table(group).0.within(namespace))]))
        } else {
            self.clear_record(namespace)
        }
    }

    /// Removes the rows that replicas have left in shared namespaces. What fails is tried again by the next call.
    pub async fn trim(&self) -> terrace_storage::Result<()> {
        // Under the lock, each replica that has left has logged so. The removal syncs that before it stores anything.
        let trees_lock = self.lock_trees().await;
        let (slices, untrimmed) = (self.layout().slices, self.namespaces.take_untrimmed());
        let with_gaps =
            |(keyspace, namespace)| (keyspace, namespace, gaps(slices, &self.namespaces.owners(keyspace, namespace)));
        let untrimmed: Vec<_> = untrimmed.into_iter().filter(|it| !it.1.is_cache_only()).map(with_gaps).collect();
        drop(trees_lock);
        let mut outcome = Ok(());
        for (keyspace, namespace, gaps) in untrimmed {
            let trees = self.row_trees_in(namespace);
            let trim = move |database: &Database| {
                database.sync()?;
                gaps.into_iter().try_for_each(|gap| database.remove_range(&trees, gap, CachedRows::Keep))
            };
            if let Err(error) = self.blocking.run(trim).await {
                self.namespaces.mark_untrimmed(keyspace, namespace);
                outcome = Err(error);
            }
        }
        outcome
    }

    /// The command that removes all rows of a namespace.
    pub fn clear_record(&self, namespace: Namespace) -> Record {
        Record::Command(Command(self.trees_in(namespace).into_iter().map(Change::DropTable).collect()))
    }

    pub async fn clear(&self, namespace: Namespace) -> Result<(), Stopped> {
        let _trees = self.lock_trees().await;
        self.log_writer.write(vec![self.clear_record(namespace)], None, Durability::Applied).await
    }

    /// Creates a namespace's trees of these tables, unless they exist or the tables have been dropped.
    pub async fn create_trees(
        &self,
        namespace: Namespace,
        tables: impl Iterator<Item = TableId>,
    ) -> Result<(), Stopped> {
        let is_missing = |table: TableId| {
            namespace != Namespace::NONE
                && !self.database.has_table(table.within(namespace))
                && !self.layout().has_dropped(table)
        };
        for table in tables.filter(|&table| is_missing(table)) {
            let _trees = self.lock_trees().await;
            let options = BatchTable::with_id(table).map(BatchTable::options);
            let options = options.or_else(|| self.database.table_options(table)).unwrap_or_default();
            let command = Command(
                is_missing(table).then(|| Change::PutTable(table.within(namespace), options)).into_iter().collect(),
            );
            self.log_writer.write(vec![Record::Command(command)], None, Durability::Applied).await?;
        }
        Ok(())
    }

    /// Writes rows to a namespace that is no replica's yet.
    pub async fn stage(&self, namespace: Namespace, mutation: Arc<Mutation>) -> Result<(), Stopped> {
        self.create_trees(namespace, mutation.tables()).await?;
        let record = RaftRecord::Staged(namespace, mutation.clone()).encode_with(vec![(namespace, mutation)]);
        self.log_writer.write(vec![record], None, Durability::Applied).await
    }

    /// The command that makes changes to the schema, carries them to every namespace, and stores the layout that they
    /// lead to.
    pub fn schema_command(&self, changes: Vec<Change>, layout: &Layout) -> Command {
        let mut changes = self.in_every_namespace(changes);
        changes.extend(put_layout(&self.database, &self.layout(), layout));
        Command(changes)
    }

    /// The command that replaces the schema and the layout with those of a [snapshot](Self::schema_snapshot).
    pub fn install_command(&self, snapshot: Vec<Change>, layout: &Layout) -> Command {
        let old = self.database.metadata().into_keys().filter(|key| key != NODE_ID_KEY).map(Change::DeleteMetadata);
        let tables: BTreeSet<_> = self.database.tables().into_iter().map(TableId::without_namespace).collect();
        let dropped = tables.into_iter().filter(|&table| layout.has_dropped(table)).map(Change::DropTable);
        Command(self.in_every_namespace(old.chain(snapshot).chain(dropped).collect()))
    }

    /// Adds to changes of tables the same changes of their trees.
    fn in_every_namespace(&self, mut changes: Vec<Change>) -> Vec<Change> {
        let trees_of = |table| self.database.trees_of(&[table]).into_iter().filter(move |&tree| tree != table);
        let mut added = Vec::new();
        for change in &changes {
            match change {
                Change::PutTable(table, options) => {
                    added.extend(trees_of(*table).map(|tree| Change::PutTable(tree, options.clone())));
                }
                Change::DropTable(table) => {
                    added.extend(trees_of(*table).map(Change::DropTable));
                    added.push(Change::DeleteMetadata(truncation_key(*table)));
                }
                _ => {}
            }
        }
        changes.append(&mut added);
        changes
    }

    /// The schema, as the changes that would give it to an empty database.
    pub fn schema_changes(&self) -> Vec<Change> {
        let entries = self.database.metadata().into_iter().filter(|(key, _)| !is_of_placement(key));
        let table = |id| Some(Change::PutTable(id, self.database.table_options(id)?));
        let tables = self.trees_in(Namespace::NONE).into_iter().filter_map(table);
        entries.map(|(key, value)| Change::PutMetadata(key, value)).chain(tables).collect()
    }

    /// The schema and the whole layout. No entry of the metadata group may be applied meanwhile.
    pub fn schema_snapshot(&self) -> Vec<Change> {
        self.schema_changes().into_iter().chain(put_whole_layout(&self.layout())).collect()
    }
}
