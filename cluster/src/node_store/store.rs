//! This node's database, as its replicas share it.
//!
//! Each replica has a namespace, with a tree for each table that it has had a write to. A table's own tree stays empty,
//! and carries its options. The groups' logs have no common order, so a write may come before the schema that has its
//! table, or after the one that drops it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

use arc_swap::{ArcSwap, Guard};
use terrace_storage::{Change, Command, Database, Mutation, Namespace, Record, TableId, TableOptions, Timestamp};
use tokio::sync::{Mutex, MutexGuard};

use super::keys::{LAYOUT_KEY, NODE_ID_KEY, truncation_key};
use super::log_writer::{Durability, LogWriter, Stopped};
use super::record::RaftRecord;
use crate::layout::Layout;

/// The table of the logged batches that are under way. No schema has it.
pub const BATCH_TABLE: TableId = TableId(u32::MAX as u64);

pub struct NodeStore {
    pub database: Database,
    pub log_writer: LogWriter,
    layout: ArcSwap<Layout>,
    trees_lock: Mutex<()>,
    last_namespace: AtomicU32,
    latest_time: AtomicI64,
}

impl NodeStore {
    pub fn start(database: Database, last_namespace: u32) -> std::io::Result<Arc<Self>> {
        let last_namespace =
            database.tables().into_iter().map(|tree| tree.namespace().number()).fold(last_namespace, Ord::max).into();
        let log_writer = LogWriter::start(database.clone())?;
        let (layout, trees_lock, latest_time) = Default::default();
        Ok(Arc::new(Self { database, log_writer, layout, trees_lock, last_namespace, latest_time }))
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
        self.database.tables().into_iter().filter(|tree| tree.namespace() == namespace).collect()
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
            let options = match table {
                BATCH_TABLE => TableOptions {
                    name: "system.batches".into(),
                    cached: false,
                    gc_grace_seconds: 0,
                    ..TableOptions::default()
                },
                _ => self.database.table_options(table).unwrap_or_default(),
            };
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
    pub fn schema_command(&self, mut changes: Vec<Change>, layout: &Layout) -> Command {
        for tree in self.database.tables() {
            let options = changes.iter().find_map(|change| match change {
                Change::PutTable(table, options) if *table == tree.without_namespace() => Some(options.clone()),
                _ => None,
            });
            if layout.has_dropped(tree.without_namespace()) {
                changes.push(Change::DropTable(tree));
                changes.extend(
                    (tree.namespace() == Namespace::NONE).then(|| Change::DeleteMetadata(truncation_key(tree))),
                );
            } else if let Some(options) = options.filter(|_| tree.namespace() != Namespace::NONE) {
                changes.push(Change::PutTable(tree, options));
            }
        }
        changes.push(Change::PutMetadata(LAYOUT_KEY.into(), crate::encode_stored(layout, 0)));
        Command(changes)
    }

    /// The schema and the layout, as the changes that would give them to an empty database.
    pub fn schema_changes(&self) -> Vec<Change> {
        let entries = self.database.metadata().into_iter().filter(|(key, _)| key != NODE_ID_KEY);
        let table = |id| Some(Change::PutTable(id, self.database.table_options(id)?));
        let tables = self.trees_in(Namespace::NONE).into_iter().filter_map(table);
        entries.map(|(key, value)| Change::PutMetadata(key, value)).chain(tables).collect()
    }
}
