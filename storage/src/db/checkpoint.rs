//! Makes the current version durable, and frees the files that this leaves unneeded.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::manifest::{Manifest, TableEntry};
use super::shared::Shared;
use super::version::Tree;
use crate::error::{Error, Result};
use crate::model::LogPosition;

impl Shared {
    /// Writes the current version as the manifest, then removes the files that it no longer needs.
    ///
    /// If that fails, either manifest may be the one on disk. So nothing is removed, and writes stop. A full disk
    /// is the exception: the old manifest is then known to stand, and the checkpoint is owed.
    pub fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.health.check()?;
        let mut result = self.write_manifest();
        if let Err(Error::Full(_)) = result {
            self.room.release();
            result = self.write_manifest();
        }
        self.health.owes_checkpoint.store(result.is_err(), Relaxed);
        result.inspect_err(|error| self.stop_unless_full(error))
    }

    /// Whether a new manifest would free files, or let a restart trust the SSD tier.
    pub fn needs_checkpoint(&self) -> bool {
        let journal = self.cache.ssd().and_then(|ssd| ssd.journal());
        let wanted = LogPosition(self.notes_start.load(Relaxed));
        let frees_notes = self.log.lock().as_ref().is_some_and(|log| log.keeps_before(wanted));
        self.is_checkpoint_urgent() || frees_notes || journal.is_some() && journal != *self.proven_journal.lock()
    }

    /// Whether files wait to be freed, or the last checkpoint found no room.
    pub fn is_checkpoint_urgent(&self) -> bool {
        self.forest.has_retired() || self.health.owes_checkpoint.load(Relaxed)
    }

    fn write_manifest(&self) -> Result<()> {
        // It was chosen for an earlier version than this one, which needs no more of the log than that did.
        let notes_start = LogPosition(self.notes_start.load(Acquire));
        let purges = self.cache.ssd().map_or(0, |ssd| ssd.purges());
        let (version, applied, retired) = self.forest.moment();
        let unflushed = version.first_unflushed(applied);
        let log_start = unflushed.min(notes_start);

        // A manifest may not get ahead of the log, or a power cut would have positions used twice.
        self.with_log(|log| self.sync_log(log))?;
        let catalogue_start = self.shelf.catalogue.sync()?;
        let manifest = Manifest {
            database: self.id,
            next_file: self.next_file.load(Relaxed),
            log_start: Some(log_start),
            catalogue_start: Some(catalogue_start),
            commanded: version.commanded,
            cache: self.cache.ssd().and_then(|ssd| ssd.prove(self.is_tended.load(Relaxed))),
            metadata: version.metadata.clone(),
            tables: version.trees.values().map(|tree| table_entry(tree)).collect(),
        };
        self.room.manifest_size.store(manifest.write(&self.shelf.dir)?, Relaxed);
        self.cache.ssd().inspect(|ssd| ssd.note_durable(purges));
        *self.proven_journal.lock() = manifest.cache.map(|proof| proof.journal);

        let retired = self.forest.take_retired(retired).into_iter().map(|sstable| sstable.id());
        retired.for_each(|id| self.shelf.dir_of(id.is_fast).discard(id.number));
        self.with_log(|log| {
            log.trim_keeping(unflushed, log_start);
            Ok(())
        })?;
        self.shelf.catalogue.reclaim(catalogue_start)
    }
}

fn table_entry(tree: &Tree) -> TableEntry {
    let sstables = tree.sstables.iter().map(|sstable| sstable.id()).collect();
    TableEntry {
        id: tree.id,
        options: tree.options.clone(),
        born: tree.pass.space.born,
        flushed: tree.pass.flushed,
        sstables,
    }
}
