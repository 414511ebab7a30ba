//! Makes the current version durable, and frees the files that this leaves unneeded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::diff::{Diff, RecordedTree};
use super::files::ManifestWriter;
use super::state::Positions;
use crate::cache::RowCache;
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::log::CommitLog;
use crate::model::TableId;
use crate::sstable::{Listing, SsTableContext};
use crate::tree::{AppliedVersion, Changes, Version, VersionSet};

/// Edits the manifest, and then removes the SSTables and log segments that it no longer needs.
pub(crate) struct Checkpointer {
    pub state: CheckpointState,
    pub versions: Arc<VersionSet>,
    pub log: Arc<CommitLog>,
    pub context: Arc<SsTableContext>,
    pub cache: Arc<RowCache>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
}

pub(crate) struct CheckpointState {
    /// Held during a checkpoint: there is one at a time.
    recorded: Mutex<Recorded>,
    /// Set while the manifest lags because the disk is full. Nothing is compacted meanwhile.
    is_overdue: AtomicBool,
    /// The journal of the SSD tier that the manifest names.
    proven_journal: Mutex<Option<u64>>,
    /// Whether a background thread syncs that journal. If not, a checkpoint does.
    has_ssd_thread: AtomicBool,
}

/// What the manifest on disk says.
struct Recorded {
    writer: ManifestWriter,
    /// `None` until the first checkpoint.
    positions: Option<Positions>,
    trees: BTreeMap<TableId, RecordedTree>,
    /// Whether the last edit that was tried adds or removes files.
    moves_files: bool,
}

impl CheckpointState {
    /// `versions` must hold what the manifest says, and nothing more.
    pub fn new(writer: ManifestWriter, versions: &VersionSet) -> Self {
        let (AppliedVersion { version, .. }, _) = versions.version_for_manifest();
        let trees = version.trees().map(|tree| (tree.id, RecordedTree::of(tree))).collect();
        let (is_overdue, proven_journal, has_ssd_thread) = Default::default();
        Self {
            recorded: Mutex::new(Recorded { writer, positions: None, trees, moves_files: false }),
            is_overdue,
            proven_journal,
            has_ssd_thread,
        }
    }
}

impl Checkpointer {
    pub fn set_has_ssd_thread(&self, is_running: bool) {
        self.state.has_ssd_thread.store(is_running, Relaxed);
    }

    /// Whether the last checkpoint failed.
    pub fn is_overdue(&self) -> bool {
        self.state.is_overdue.load(Relaxed)
    }

    /// Brings the manifest up to the current version, then removes the files that it no longer needs.
    ///
    /// If that fails, either manifest may be the one on disk. So nothing is removed, and writes stop. A full disk
    /// is the exception: the old manifest is then known to stand, and the checkpoint is overdue.
    pub fn checkpoint(&self) -> Result<()> {
        let mut recorded = self.state.recorded.lock();
        self.health.check()?;
        let mut result = self.record_version(&mut recorded);
        // The reserve is kept for an edit that leads to free space.
        if matches!(result, Err(Error::Full(_))) && recorded.moves_files {
            self.free_space.release();
            result = self.record_version(&mut recorded);
        }
        self.state.is_overdue.store(result.is_err(), Relaxed);
        result.inspect_err(|error| self.free_space.stop_unless_full(error))?;
        drop(recorded);
        self.context.remove_some_obsolete();
        let _ = self.free_space.measure();
        Ok(())
    }

    /// Whether a new manifest would free files, or let a restart trust the SSD tier.
    pub fn is_useful(&self) -> bool {
        let journal = self.cache.ssd().and_then(|ssd| ssd.journal());
        let frees_segment = self.log.has_obsolete_segment();
        self.is_urgent() || frees_segment || journal.is_some() && journal != *self.state.proven_journal.lock()
    }

    /// Whether files wait to be freed, or the last checkpoint found no room.
    pub fn is_urgent(&self) -> bool {
        self.versions.frees_files() || self.is_overdue()
    }

    fn record_version(&self, recorded: &mut Recorded) -> Result<()> {
        // Read before the version: it was chosen for an earlier version, and a later one needs no more of the log.
        let external_start = self.log.external_start();
        let purges = self.cache.ssd().map_or(0, |ssd| ssd.purges());
        let (AppliedVersion { version, first_unflushed, .. }, changes) = self.versions.version_for_manifest();
        let log_start = first_unflushed.min(external_start);
        let positions =
            Positions { log_start: Some(log_start), last_command: version.last_command, ..Positions::default() };
        let positions = match self.record_changes(recorded, &version, &changes, positions) {
            Ok(positions) => positions,
            Err(error) => {
                self.versions.return_changes(changes);
                return Err(error);
            }
        };
        drop(version);
        self.cache.ssd().inspect(|ssd| ssd.note_durable(purges));
        *self.state.proven_journal.lock() = positions.cache.map(|proof| proof.journal);
        self.free_space.set_manifest_size(recorded.writer.base_size());
        // Compaction takes only the runs that the manifest lists.
        self.versions.touch(changes.trees);

        self.log.trim(first_unflushed, log_start)?;
        self.context
            .catalogue
            .reclaim(positions.catalogue_start.unwrap_or_default(), self.context.files.take_released())
    }

    /// Makes durable all that the edit depends on, and then the edit. Returns `positions`, completed.
    fn record_changes(
        &self,
        recorded: &mut Recorded,
        version: &Version,
        changes: &Changes,
        mut positions: Positions,
    ) -> Result<Positions> {
        let trees: Vec<_> =
            changes.trees.iter().map(|&id| (id, version.get(id).map(|it| RecordedTree::of(it)))).collect();
        let mut diff = Diff::default();
        changes.metadata.iter().for_each(|name| diff.steps.metadata(name, version.metadata_entry(name)));
        trees.iter().for_each(|(id, new)| diff.tree(*id, recorded.trees.get(id), new.as_ref()));
        let new_files: Vec<_> = diff.added.iter().filter(|file| !file.is(Listing::Listed)).collect();

        recorded.moves_files = !(diff.added.is_empty() && diff.removed.is_empty());

        // A manifest may not get ahead of the log, or a power cut would have positions used twice.
        let in_log = |positions: Positions| (positions.log_start, positions.last_command);
        if diff.advances || recorded.positions.map(in_log) != Some(in_log(positions)) {
            self.log.sync()?;
        }
        if new_files.iter().any(|file| !file.info.id.is_fast) {
            self.context.dir.sync()?;
        }
        positions.catalogue_start = Some(self.context.catalogue.sync()?);
        positions.cache = self.cache.ssd().and_then(|ssd| ssd.prove(self.state.has_ssd_thread.load(Relaxed)));
        positions.next_file = self.context.next_file.load(Relaxed);

        new_files.iter().for_each(|file| file.set_listing(Listing::InDoubt));
        let written = write(&mut recorded.writer, &positions, &diff, version);
        if let Err(Error::Full(_)) = written {
            new_files.iter().for_each(|file| file.set_listing(Listing::Unlisted));
        }
        self.context.metrics.manifest_written.increment(written?);
        for file in new_files {
            file.set_listing(Listing::Listed);
            self.context.index_copies.want(file);
        }
        diff.removed.iter().for_each(|file| file.set_listing(Listing::Unlisted));
        for (id, tree) in trees {
            match tree {
                Some(tree) => recorded.trees.insert(id, tree),
                None => recorded.trees.remove(&id),
            };
        }
        recorded.positions = Some(positions);
        Ok(positions)
    }
}

/// Appends the edit, or else rewrites the manifest if that is due and there is room.
fn write(writer: &mut ManifestWriter, positions: &Positions, diff: &Diff, version: &Version) -> Result<u64> {
    if writer.is_rewrite_due() {
        let mut all = Diff::default();
        version.metadata().for_each(|(name, value)| all.steps.metadata(name, Some(value)));
        version.trees().for_each(|tree| all.tree(tree.id, None, Some(&RecordedTree::of(tree))));
        match writer.rewrite(positions, &all.steps) {
            Err(Error::Full(_)) if writer.takes_edits() => {}
            result => return result,
        }
    }
    writer.append(positions, &diff.steps)
}
