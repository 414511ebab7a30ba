//! Takes a snapshot while writes go on.
//!
//! The memtables of all its tables are frozen at one position of the log. What they and the SSTables of that moment
//! hold is the snapshot, whatever is written, compacted or dropped before it is finished.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::descriptor::{Descriptor, SnapshotInfo};
use super::store::{Snapshot, SnapshotStore, is_name_char};
use crate::env::{Clock, Dir};
use crate::error::{Error, Result};
use crate::flush::Flusher;
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::manifest::{Manifest, TableEntry};
use crate::model::{LogPosition, Namespace, Seconds, TableId};
use crate::options::Options;
use crate::sstable::{FileId, SsTable, SsTableContext};
use crate::tree::{Tree, VersionSet};

/// The most bytes of an automatic snapshot's name that say why it was taken.
const MAX_CAUSE: usize = 160;

/// An SSTable of the snapshot. Holding it keeps its file readable, and its column sets in the catalogue.
struct Member {
    table: TableId,
    sstable: Arc<SsTable>,
    is_linked: bool,
}

/// Takes snapshots into a [`SnapshotStore`].
pub(crate) struct Snapshotter {
    pub store: Arc<SnapshotStore>,
    pub database_id: u64,
    pub versions: Arc<VersionSet>,
    pub flusher: Arc<Flusher>,
    pub context: Arc<SsTableContext>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
    pub clock: Arc<dyn Clock>,
    pub options: Arc<Options>,
}

impl Snapshotter {
    pub fn snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<Snapshot> {
        let trees = self.versions.version().trees_of(tables);
        self.write_snapshot(name, &trees, ttl)?;
        let snapshot = self.snapshots().into_iter().find(|snapshot| snapshot.name == name);
        snapshot.ok_or_else(|| Error::Refused(format!("the snapshot {name} was removed as soon as it was taken")))
    }

    pub fn auto_snapshot(&self, cause: &str, tables: &[TableId]) -> Result<Option<Snapshot>> {
        if !self.needs_auto_snapshot(tables) {
            return Ok(None);
        }
        self.free_space.measure()?;
        let cause: String = cause.chars().filter(|&c| is_name_char(c)).take(MAX_CAUSE).collect();
        let mut millis = self.clock.now() / 1000;
        while self.store.has(&format!("{cause}-{millis}")) {
            millis += 1;
        }
        self.snapshot(&format!("{cause}-{millis}"), tables, self.options.auto_snapshot_ttl).map(Some)
    }

    pub fn needs_auto_snapshot(&self, tables: &[TableId]) -> bool {
        let version = self.versions.version();
        let mut trees = version.trees_of(tables).into_iter().filter_map(|table| version.trees.get(&table));
        self.options.auto_snapshot && trees.any(|tree| !tree.sstables.is_empty() || tree.first_unflushed().is_some())
    }

    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.store.refresh();
        self.store.list(&self.versions.version())
    }

    fn write_snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<()> {
        let (draft, taken) = (self.store.begin(name)?, self.clock.seconds());
        let (mut manifest, members) = self.freeze_and_flush(tables, &draft.dir)?;
        // A file cannot be linked if it is on the fast device, or if compaction has just replaced it.
        for Member { sstable, .. } in members.iter().filter(|member| !member.is_linked) {
            draft.dir.copy_in(sstable.file(), sstable.id().number)?;
        }

        manifest.next_file = self.context.next_file.load(Relaxed);
        for Member { table, sstable, .. } in &members {
            if let Ok(index) = manifest.tables.binary_search_by_key(table, |entry| entry.id) {
                manifest.tables[index].sstables.push(FileId { is_fast: false, ..sstable.id() });
            }
        }
        let chosen = || manifest.tables.iter().filter(|entry| tables.contains(&entry.id));
        let info = SnapshotInfo {
            taken,
            ttl: ttl.map(|ttl| ttl.max(1)),
            tables: chosen()
                .filter(|it| it.id.namespace() == Namespace::NONE)
                .map(|it| it.options.name.clone())
                .collect(),
            files: members.iter().map(|member| (member.sstable.id().number, member.sstable.size())).collect(),
        };
        let sets = chosen().flat_map(|entry| self.context.catalogue.entries_of(entry.id)).collect();
        draft.finish(Descriptor { info, sets, manifest })?;
        tracing::info!(name, "took a snapshot");
        Ok(())
    }

    /// Freezes the memtables at one log position, and flushes them. Returns a manifest for that position, which lists
    /// no SSTables yet, and the SSTables.
    fn freeze_and_flush(&self, tables: &[TableId], dir: &Dir) -> Result<(Manifest, Vec<Member>)> {
        let _flushing = self.flusher.flushing.lock();
        self.health.check()?;
        tables.iter().try_for_each(|&table| self.flusher.finish_failed_flush(table))?;
        let frozen = self.versions.freeze(tables);
        let entry = |tree: &Arc<Tree>| TableEntry {
            id: tree.id,
            options: tree.options.clone(),
            created_at: LogPosition::default(),
            flushed: LogPosition::default(),
            sstables: Vec::new(),
        };
        let manifest = Manifest {
            database: self.database_id,
            metadata: frozen.metadata.clone(),
            tables: frozen.trees.values().map(entry).collect(),
            ..Manifest::default()
        };
        let trees: Vec<_> = frozen.trees.values().filter(|tree| tables.contains(&tree.id)).cloned().collect();
        // Each memtable is to be freed as soon as it is flushed.
        drop(frozen);

        let link = |table, sstable: Arc<SsTable>| {
            let is_linked = !sstable.id().is_fast && dir.link_in(sstable.file(), sstable.id().number)?;
            Ok(Member { table, sstable, is_linked })
        };
        let old = trees.iter().flat_map(|tree| tree.sstables.iter().map(|sstable| link(tree.id, sstable.clone())));
        let mut members = old.collect::<Result<Vec<_>>>()?;
        for tree in trees {
            let table = tree.id;
            members.extend(self.flusher.flush_frozen(tree)?.map(|sstable| link(table, sstable)).transpose()?);
        }
        Ok((manifest, members))
    }
}
