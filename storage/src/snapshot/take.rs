//! Takes a snapshot while writes go on.
//!
//! The memtables of all its tables are frozen at one position of the log. What they and the SSTables of that moment
//! hold is the snapshot, whatever is written, compacted or dropped before it is finished.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::descriptor::{Descriptor, SnapshotInfo};
use super::store::{Snapshot, SnapshotStore, is_name_char};
use crate::env::Clock;
use crate::error::{Error, Result};
use crate::flush::Flusher;
use crate::free_space::FreeSpace;
use crate::manifest::{Manifest, TableEntry};
use crate::model::{Namespace, Seconds, TableId};
use crate::options::Options;
use crate::sstable::SsTableContext;
use crate::tree::{Version, VersionSet};

/// The most bytes of an automatic snapshot's name that say why it was taken.
const MAX_CAUSE: usize = 160;

/// Takes snapshots into a [`SnapshotStore`].
pub(crate) struct Snapshotter {
    pub store: Arc<SnapshotStore>,
    pub database_id: u64,
    pub versions: Arc<VersionSet>,
    pub flusher: Arc<Flusher>,
    pub context: Arc<SsTableContext>,
    pub free_space: Arc<FreeSpace>,
    pub clock: Arc<dyn Clock>,
    pub options: Arc<Options>,
}

impl Snapshotter {
    pub fn snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<Snapshot> {
        let trees = self.versions.version().trees_of(tables);
        self.write_snapshot(name, &trees, ttl)?;
        let version = self.versions.version_owned();
        let snapshot = self.store.get(name, trees.iter().filter_map(|&table| version.get(table)));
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
        let mut trees = version.trees_of(tables).into_iter().filter_map(|table| version.get(table));
        self.options.auto_snapshot && trees.any(|tree| !tree.runs.is_empty() || tree.first_unflushed().is_some())
    }

    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.store.refresh();
        self.store.list(&self.versions.version())
    }

    fn write_snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<()> {
        let (draft, taken) = (self.store.begin(name)?, self.clock.seconds());
        // Holding the runs keeps their files on disk, and their column sets in the catalogue.
        let (mut manifest, runs) = self.flusher.freeze_and_flush(tables, |frozen| self.manifest_of(frozen))?;
        let sstables = runs.values().flatten().flat_map(|run| &run.sstables);
        let files: BTreeMap<_, _> = sstables.map(|sstable| (sstable.file.number(), &sstable.file.info)).collect();
        for (&number, info) in &files {
            draft.dir.link_or_copy_in(self.context.dir_of(info.id.is_fast), number, !info.id.is_fast)?;
        }

        manifest.positions.next_file = self.context.next_file.load(Relaxed);
        let mut names = Vec::new();
        for (id, entry) in manifest.tables.iter_mut().filter(|(id, _)| runs.contains_key(id)) {
            *entry = TableEntry::copy_of(entry.options.clone(), &runs[id]);
            names.extend((id.namespace() == Namespace::NONE).then(|| entry.options.name.clone()));
        }
        let files = files.into_iter().map(|(number, info)| (number, info.size)).collect();
        let info = SnapshotInfo { taken, ttl: ttl.map(|ttl| ttl.max(1)), tables: names, files };
        let sets = runs.keys().flat_map(|&table| self.context.catalogue.entries_of(table)).collect();
        draft.finish(Descriptor { info, sets, manifest })?;
        tracing::info!(name, "took a snapshot");
        Ok(())
    }

    /// A manifest of a version, which lists no SSTables yet.
    fn manifest_of(&self, version: &Version) -> Manifest {
        Manifest {
            database: self.database_id,
            metadata: version.metadata().map(|(name, value)| (name.into(), value.into())).collect(),
            tables: version.trees().map(|tree| (tree.id, TableEntry::copy_of(tree.options.clone(), &[]))).collect(),
            ..Manifest::default()
        }
    }
}
