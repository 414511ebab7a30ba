//! Makes the current version durable, and frees the files that this leaves unneeded.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::file::{Manifest, TableEntry};
use crate::cache::RowCache;
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::log::CommitLog;
use crate::sstable::SsTableContext;
use crate::tree::{Tree, VersionSet};

/// Writes manifests, and then removes the SSTables and log segments that they no longer need.
pub(crate) struct Checkpointer {
    pub state: CheckpointState,
    pub database_id: u64,
    pub versions: Arc<VersionSet>,
    pub log: Arc<CommitLog>,
    pub context: Arc<SsTableContext>,
    pub cache: Arc<RowCache>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
}

#[derive(Default)]
pub(crate) struct CheckpointState {
    /// Held during a checkpoint: there is one at a time.
    checkpointing: Mutex<()>,
    /// Set while the manifest lags because the disk is full. Nothing is compacted meanwhile.
    is_overdue: AtomicBool,
    /// The journal of the SSD tier that the manifest names.
    proven_journal: Mutex<Option<u64>>,
    /// Whether a background thread syncs that journal. If not, a checkpoint does.
    has_ssd_thread: AtomicBool,
}

impl Checkpointer {
    pub fn set_has_ssd_thread(&self, is_running: bool) {
        self.state.has_ssd_thread.store(is_running, Relaxed);
    }

    /// Whether the last checkpoint failed.
    pub fn is_overdue(&self) -> bool {
        self.state.is_overdue.load(Relaxed)
    }

    /// Writes the current version as the manifest, then removes the files that it no longer needs.
    ///
    /// If that fails, either manifest may be the one on disk. So nothing is removed, and writes stop. A full disk
    /// is the exception: the old manifest is then known to stand, and the checkpoint is overdue.
    pub fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.state.checkpointing.lock();
        self.health.check()?;
        let mut result = self.write_manifest();
        if let Err(Error::Full(_)) = result {
            self.free_space.release();
            result = self.write_manifest();
        }
        self.state.is_overdue.store(result.is_err(), Relaxed);
        result.inspect_err(|error| self.free_space.stop_unless_full(error))
    }

    /// Whether a new manifest would free files, or let a restart trust the SSD tier.
    pub fn is_useful(&self) -> bool {
        let journal = self.cache.ssd().and_then(|ssd| ssd.journal());
        let frees_segment = self.log.has_obsolete_segment();
        self.is_urgent() || frees_segment || journal.is_some() && journal != *self.state.proven_journal.lock()
    }

    /// Whether files wait to be freed, or the last checkpoint found no room.
    pub fn is_urgent(&self) -> bool {
        self.versions.has_retired() || self.is_overdue()
    }

    fn write_manifest(&self) -> Result<()> {
        // Read before the version: it was chosen for an earlier version, and a later one needs no more of the log.
        let external_start = self.log.external_start();
        let purges = self.cache.ssd().map_or(0, |ssd| ssd.purges());
        let (version, applied, retired) = self.versions.applied_version();
        let unflushed = version.first_unflushed(applied);
        let log_start = unflushed.min(external_start);

        // A manifest may not get ahead of the log, or a power cut would have positions used twice.
        self.log.sync()?;
        let catalogue_start = self.context.catalogue.sync()?;
        let manifest = Manifest {
            database: self.database_id,
            next_file: self.context.next_file.load(Relaxed),
            log_start: Some(log_start),
            catalogue_start: Some(catalogue_start),
            last_command: version.last_command,
            cache: self.cache.ssd().and_then(|ssd| ssd.prove(self.state.has_ssd_thread.load(Relaxed))),
            metadata: version.metadata.clone(),
            tables: version.trees.values().map(|tree| table_entry(tree)).collect(),
        };
        self.free_space.set_manifest_size(manifest.write(&self.context.dir)?);
        self.cache.ssd().inspect(|ssd| ssd.note_durable(purges));
        *self.state.proven_journal.lock() = manifest.cache.map(|proof| proof.journal);

        let retired = self.versions.take_retired(retired).into_iter().map(|sstable| sstable.id());
        retired.for_each(|id| self.context.dir_of(id.is_fast).discard(id.number));
        self.log.trim(unflushed, log_start)?;
        self.context.catalogue.reclaim(catalogue_start)
    }
}

fn table_entry(tree: &Tree) -> TableEntry {
    let sstables = tree.sstables.iter().map(|sstable| sstable.id()).collect();
    TableEntry {
        id: tree.id,
        options: tree.options.clone(),
        created_at: tree.generation.incarnation.created_at,
        flushed: tree.generation.flushed,
        sstables,
    }
}
