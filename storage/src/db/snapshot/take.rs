//! Takes a snapshot while writes go on.
//!
//! The memtables of all its tables are set aside at one position of the log. What they and the SSTables of that moment
//! hold is the snapshot, whatever is written, compacted or dropped before it is finished.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::descriptor::{Descriptor, Label};
use crate::db::manifest::{Manifest, TableEntry};
use crate::db::shared::Shared;
use crate::db::version::Tree;
use crate::env::Dir;
use crate::error::Result;
use crate::model::{Area, LogPosition, Seconds, TableId};
use crate::sstable::{FileId, SsTable};

/// An SSTable of the snapshot. Holding it keeps its file readable, and its column sets in the catalogue.
struct Member {
    table: TableId,
    sstable: Arc<SsTable>,
    is_linked: bool,
}

impl Shared {
    pub(super) fn take_snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<()> {
        let (draft, taken) = (self.album.begin(name)?, self.env.clock.seconds());
        let (mut manifest, members) = self.gather(tables, &draft.dir)?;
        // One on the fast device, or one that compaction has just replaced.
        for Member { sstable, .. } in members.iter().filter(|member| !member.is_linked) {
            draft.dir.copy_in(sstable.file(), sstable.id().number)?;
        }

        manifest.next_file = self.next_file.load(Relaxed);
        for Member { table, sstable, .. } in &members {
            if let Ok(index) = manifest.tables.binary_search_by_key(table, |entry| entry.id) {
                manifest.tables[index].sstables.push(FileId { is_fast: false, ..sstable.id() });
            }
        }
        let chosen = || manifest.tables.iter().filter(|entry| tables.contains(&entry.id));
        let label = Label {
            taken,
            ttl: ttl.map(|ttl| ttl.max(1)),
            tables: chosen().filter(|it| it.id.area() == Area::NONE).map(|it| it.options.name.clone()).collect(),
            files: members.iter().map(|member| (member.sstable.id().number, member.sstable.size())).collect(),
        };
        let sets = chosen().flat_map(|entry| self.shelf.catalogue.entries_of(entry.id)).collect();
        draft.finish(Descriptor { label, sets, manifest })?;
        tracing::info!(name, "took a snapshot");
        Ok(())
    }

    /// Fixes the moment, and flushes up to it. Returns a manifest of that moment, with no SSTables yet, and those.
    fn gather(&self, tables: &[TableId], dir: &Dir) -> Result<(Manifest, Vec<Member>)> {
        let _flushing = self.flushing.lock();
        self.health.check()?;
        tables.iter().try_for_each(|&table| self.finish_failed_flush(table))?;
        let moment = self.forest.freeze(tables);
        let entry = |tree: &Arc<Tree>| TableEntry {
            id: tree.id,
            options: tree.options.clone(),
            born: LogPosition::default(),
            flushed: LogPosition::default(),
            sstables: Vec::new(),
        };
        let manifest = Manifest {
            database: self.id,
            metadata: moment.metadata.clone(),
            tables: moment.trees.values().map(entry).collect(),
            ..Manifest::default()
        };
        let trees: Vec<_> = moment.trees.values().filter(|tree| tables.contains(&tree.id)).cloned().collect();
        // Each memtable is to be freed as soon as it is flushed.
        drop(moment);

        let link = |table, sstable: Arc<SsTable>| {
            let is_linked = !sstable.id().is_fast && dir.link_in(sstable.file(), sstable.id().number)?;
            Ok(Member { table, sstable, is_linked })
        };
        let old = trees.iter().flat_map(|tree| tree.sstables.iter().map(|sstable| link(tree.id, sstable.clone())));
        let mut members = old.collect::<Result<Vec<_>>>()?;
        for tree in trees {
            let table = tree.id;
            members.extend(self.flush_frozen(tree)?.map(|sstable| link(table, sstable)).transpose()?);
        }
        Ok((manifest, members))
    }
}
