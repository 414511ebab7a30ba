//! This node's database, as its replicas share it.
//!
//! Each replica has an area, with a tree for each table that it has been written. A table's own tree stays empty, and
//! carries its options. The groups' logs know no common order, so a write may come before the schema that has its
//! table, or after the one that drops it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};

use arc_swap::{ArcSwap, Guard};
use terrace_storage::{Area, Change, Command, Database, Mutation, Record, TableId, TableOptions, Timestamp};
use tokio::sync::{Mutex, MutexGuard};

use crate::journal::{Durability, Journal, Note, Stopped};
use crate::layout::Layout;

/// The metadata entry with the layout. Like those of the schema, it is the same on all nodes.
pub const LAYOUT: &str = "cluster/layout";
/// The one that says which node this is.
pub const IDENTITY: &str = "cluster/node";
/// The start of those that say when a table was last truncated. Its id follows.
pub const TRUNCATED: &str = "cluster/truncated/";
/// The table of the logged batches that are under way. No schema has it.
pub const BATCHES: TableId = TableId(u32::MAX as u64);

pub fn truncation_key(table: TableId) -> String {
    format!("{TRUNCATED}{}", table.0)
}

pub struct Depot {
    pub database: Database,
    pub journal: Journal,
    layout: ArcSwap<Layout>,
    planting: Mutex<()>,
    last_area: AtomicU32,
    latest: AtomicI64,
}

impl Depot {
    pub fn start(database: Database, last_area: u32) -> std::io::Result<Arc<Self>> {
        let last_area = database.tables().into_iter().map(|tree| tree.area().number()).fold(last_area, Ord::max).into();
        let journal = Journal::start(database.clone())?;
        let (layout, planting, latest) = Default::default();
        Ok(Arc::new(Self { database, journal, layout, planting, last_area, latest }))
    }

    #[inline]
    pub fn layout(&self) -> Guard<Arc<Layout>> {
        self.layout.load()
    }

    /// The layout, to be kept for a while.
    pub fn layout_full(&self) -> Arc<Layout> {
        self.layout.load_full()
    }

    pub fn set_layout(&self, layout: Layout) {
        self.layout.store(Arc::new(layout));
    }

    /// The time, which never steps back.
    #[inline]
    pub fn now(&self) -> Timestamp {
        let now = self.database.env().clock.now();
        now.max(self.latest.fetch_max(now, Relaxed))
    }

    pub fn new_area(&self, is_hollow: bool) -> Area {
        let area = Area(self.last_area.fetch_add(1, Relaxed) + 1);
        if is_hollow { area.hollow() } else { area }
    }

    /// To be held from looking at the trees until a command that depends on that has been applied.
    pub async fn lock_trees(&self) -> MutexGuard<'_, ()> {
        self.planting.lock().await
    }

    pub fn trees_in(&self, area: Area) -> Vec<TableId> {
        self.database.tables().into_iter().filter(|tree| tree.area() == area).collect()
    }

    /// The command that removes all rows of an area.
    pub fn clearing(&self, area: Area) -> Record {
        Record::Command(Command(self.trees_in(area).into_iter().map(Change::DropTable).collect()))
    }

    pub async fn clear(&self, area: Area) -> Result<(), Stopped> {
        let _trees = self.lock_trees().await;
        self.journal.record(vec![self.clearing(area)], None, Durability::Applied).await
    }

    /// Gives an area the trees of these tables.
    pub async fn plant(&self, area: Area, tables: impl Iterator<Item = TableId>) -> Result<(), Stopped> {
        let is_missing = |table: TableId| {
            area != Area::NONE && !self.database.has_table(table.within(area)) && !self.layout().has_dropped(table)
        };
        for table in tables.filter(|&table| is_missing(table)) {
            let _trees = self.lock_trees().await;
            let options = match table {
                BATCHES => TableOptions {
                    name: "system.batches".into(),
                    cached: false,
                    gc_grace_seconds: 0,
                    ..TableOptions::default()
                },
                _ => self.database.table_options(table).unwrap_or_default(),
            };
            let command =
                Command(is_missing(table).then(|| Change::PutTable(table.within(area), options)).into_iter().collect());
            self.journal.record(vec![Record::Command(command)], None, Durability::Applied).await?;
        }
        Ok(())
    }

    /// Writes rows to an area that is no replica's yet.
    pub async fn stage(&self, area: Area, mutation: Arc<Mutation>) -> Result<(), Stopped> {
        self.plant(area, mutation.tables()).await?;
        let record = Note::Staged(area, mutation.clone()).with(vec![(area, mutation)]);
        self.journal.record(vec![record], None, Durability::Applied).await
    }

    /// The command that makes changes to the schema, carries them to every area, and stores the layout that they lead to.
    pub fn adopting(&self, mut changes: Vec<Change>, layout: &Layout) -> Command {
        for tree in self.database.tables() {
            let options = changes.iter().find_map(|change| match change {
                Change::PutTable(table, options) if *table == tree.whole() => Some(options.clone()),
                _ => None,
            });
            if layout.has_dropped(tree.whole()) {
                changes.push(Change::DropTable(tree));
                changes.extend((tree.area() == Area::NONE).then(|| Change::DeleteMetadata(truncation_key(tree))));
            } else if let Some(options) = options.filter(|_| tree.area() != Area::NONE) {
                changes.push(Change::PutTable(tree, options));
            }
        }
        changes.push(Change::PutMetadata(LAYOUT.into(), crate::encode_stored(layout, 0)));
        Command(changes)
    }

    /// The schema and the layout, as the changes that would give them to an empty database.
    pub fn description(&self) -> Vec<Change> {
        let entries = self.database.metadata().into_iter().filter(|(key, _)| key != IDENTITY);
        let table = |id| Some(Change::PutTable(id, self.database.table_options(id)?));
        let tables = self.trees_in(Area::NONE).into_iter().filter_map(table);
        entries.map(|(key, value)| Change::PutMetadata(key, value)).chain(tables).collect()
    }
}
