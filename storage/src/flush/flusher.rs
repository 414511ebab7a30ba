//! Writes memtables out as runs: the largest when memory runs short, and the oldest when the log grows long.
//!
//! Small memtables are flushed in batches, which share one sync of the log and one edit of the manifest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::claims::{FlushClaim, FlushClaims};
use super::idle::IdleTrees;
use super::refill::{RefillJob, Refiller};
use crate::cache::{self, RowCache};
use crate::compaction::{Compactor, MergeWriter};
use crate::error::Result;
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::log::CommitLog;
use crate::manifest::Checkpointer;
use crate::metrics::Metrics;
use crate::model::{KeyRef, LogPosition, TableId};
use crate::options::Options;
use crate::signal::Signal;
use crate::sstable::Run;
use crate::tree::{Tree, Version, VersionSet};

/// The most trees in a batch.
const BATCH: usize = 32;
/// A clean stop flushes no more trees than this. The writes of the others stay in the log.
const MAX_FLUSHED_AT_CLOSE: usize = 64;
/// A memtable of this size takes too long to free for a thread that serves connections.
const SLOW_TO_FREE: usize = 4 << 20;
/// How many times, and for how long, a flush waits for the readers of such a one.
const READER_WAITS: (usize, Duration) = (10, Duration::from_millis(1));

type RunsByTree = BTreeMap<TableId, Vec<Arc<Run>>>;

/// Picks and runs flushes, on whichever threads call it.
pub(crate) struct Flusher {
    pub claims: FlushClaims,
    pub idle: Mutex<IdleTrees>,
    pub refiller: Refiller,
    pub writer: Arc<MergeWriter>,
    pub compactor: Arc<Compactor>,
    pub checkpointer: Arc<Checkpointer>,
    pub versions: Arc<VersionSet>,
    pub log: Arc<CommitLog>,
    pub cache: Arc<RowCache>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
    pub progress: Arc<Signal>,
    pub options: Arc<Options>,
    pub metrics: Arc<Metrics>,
}

impl Flusher {
    /// Does one batch of flushes or a checkpoint, if one is due.
    pub fn flush_if_due(&self) -> Result<bool> {
        // Only a manifest frees the files of a dropped table, and a flush may need their space.
        if self.checkpointer.is_urgent() {
            return self.checkpointer.checkpoint().map(|()| true);
        }
        let (trim_before, mut size, mut is_alone) = (self.log.trim_point()?, 0, false);
        let claim = self.claims.try_claim(|claimed| {
            let batch = self.pick(claimed, trim_before);
            (size, is_alone) = (batch.iter().map(|tree| tree.memtable_bytes() as u64).sum(), claimed.is_empty());
            batch.iter().map(|tree| tree.id).collect()
        });
        if let Some(claim) = claim {
            self.free_space.check_fits(size)?;
            self.flush_claimed(&claim)?;
        } else if trim_before.is_some() && is_alone || self.checkpointer.is_useful() {
            self.checkpointer.checkpoint()?;
        } else {
            let now = self.writer.context.env.clock.seconds();
            let due = self.idle.try_lock().map(|mut idle| idle.find_due(&self.versions, now)).unwrap_or_default();
            return self.flush(&due).map(|()| !due.is_empty());
        }
        Ok(true)
    }

    /// The trees to flush next, for memory or else so that the log can be trimmed before a position, or for searches.
    fn pick(&self, claimed: &BTreeSet<TableId>, trim_before: Option<LogPosition>) -> Vec<Arc<Tree>> {
        let (threshold, used) = (self.threshold(), self.versions.memtable_bytes());
        if used <= threshold && trim_before.is_none() && !self.versions.has_flush_requests() {
            return Vec::new();
        }
        let mut dirty = self.versions.dirty_trees();
        dirty.retain(|tree| !claimed.contains(&tree.id));
        let unclaimed: usize = dirty.iter().map(|tree| tree.memtable_bytes()).sum();
        // A second flush starts only if the first is not going to free enough in time.
        if unclaimed > threshold || used > threshold + threshold / 2 && unclaimed > threshold / 4 {
            dirty.sort_by_cached_key(|tree| Reverse(tree.memtable_bytes()));
        } else {
            dirty.retain(|tree| tree.first_unflushed() < trim_before || tree.active.wants_flush());
            dirty.sort_by_cached_key(|tree| tree.first_unflushed());
        }
        let mut taken = 0;
        let has_room = |tree: &Arc<Tree>| {
            let had_room = taken <= threshold / 4;
            taken += tree.memtable_bytes();
            had_room
        };
        dirty.into_iter().take(BATCH).take_while(has_room).collect()
    }

    /// The size of all memtables at which flushes start.
    #[inline]
    fn threshold(&self) -> usize {
        self.free_space.limit(self.options.flush_threshold() as u64) as usize
    }

    /// Flushes all that these trees hold in memory now.
    pub fn flush(&self, tables: &[TableId]) -> Result<()> {
        tables.chunks(BATCH).try_for_each(|batch| self.flush_claimed(&self.claims.claim(batch)))
    }

    /// Flushes the largest memtables, so that the next start has little to replay.
    pub fn flush_for_close(&self) -> Result<()> {
        let mut dirty: Vec<_> =
            self.versions.dirty_trees().iter().map(|it| (Reverse(it.memtable_bytes()), it.id)).collect();
        dirty.sort_unstable();
        self.flush(&dirty.into_iter().take(MAX_FLUSHED_AT_CLOSE).map(|(_, table)| table).collect::<Vec<_>>())
    }

    fn flush_claimed(&self, claim: &FlushClaim<'_>) -> Result<()> {
        self.health.check()?;
        self.finish_failed_flushes(claim)?;
        let frozen = self.versions.freeze(&claim.tables);
        let trees = claim.tables.iter().filter_map(|&table| frozen.get(table).cloned()).collect();
        drop(frozen);
        self.flush_frozen(claim, trees).map(drop)
    }

    /// Freezes these trees' memtables at one log position, shows `look` the version of that moment, and flushes them.
    /// Returns the runs that hold all that each tree then had, and nothing later.
    pub fn freeze_and_flush<R>(&self, tables: &[TableId], look: impl FnOnce(&Version) -> R) -> Result<(R, RunsByTree)> {
        let claim = self.claims.claim(tables);
        self.health.check()?;
        self.finish_failed_flushes(&claim)?;
        let frozen = self.versions.freeze(tables);
        let seen = look(&frozen);
        let trees: Vec<_> = tables.iter().filter_map(|&table| frozen.get(table).cloned()).collect();
        // Each memtable is to be freed as soon as it is flushed.
        drop(frozen);

        let mut runs: RunsByTree = trees.iter().map(|tree| (tree.id, tree.runs.clone())).collect();
        for (table, run) in self.flush_frozen_in_batches(claim, trees)? {
            runs.entry(table).or_default().push(run);
        }
        Ok((seen, runs))
    }

    /// Flushes the memtables that any number of claimed trees have frozen, and returns their runs. The largest go first,
    /// and each batch is released when it is done, so that a busy table can soon be flushed again.
    fn flush_frozen_in_batches(
        &self,
        mut all: FlushClaim<'_>,
        mut trees: Vec<Arc<Tree>>,
    ) -> Result<Vec<(TableId, Arc<Run>)>> {
        let ids = |trees: &[Arc<Tree>]| trees.iter().map(|tree| tree.id).collect::<Vec<_>>();
        trees.retain(|tree| tree.flushing.is_some());
        trees.sort_by_cached_key(|tree| tree.memtable_bytes());
        let mut claims: Vec<_> = trees.rchunks(BATCH).map(|batch| all.split_off(&ids(batch))).collect();
        drop(all);
        let mut runs = Vec::new();
        for claim in claims.drain(..) {
            runs.extend(self.flush_frozen(&claim, trees.drain(trees.len().saturating_sub(BATCH)..).rev().collect())?);
        }
        Ok(runs)
    }

    /// Flushes the memtables that a failure has left frozen, if there are any.
    fn finish_failed_flushes(&self, claim: &FlushClaim<'_>) -> Result<()> {
        let trees = claim.tables.iter().filter_map(|&table| self.versions.version().get(table).cloned());
        self.flush_frozen(claim, trees.collect()).map(drop)
    }

    /// Flushes the memtables that these claimed trees have frozen, and returns their runs.
    fn flush_frozen(&self, _: &FlushClaim<'_>, mut trees: Vec<Arc<Tree>>) -> Result<Vec<(TableId, Arc<Run>)>> {
        trees.retain(|tree| tree.flushing.is_some());
        let (mut runs, mut is_log_synced) = (Vec::new(), false);
        if trees.is_empty() {
            return Ok(runs);
        }
        // Each memtable is freed as soon as it is written.
        let written = trees.into_iter().try_for_each(|tree| {
            runs.extend(self.write_frozen(&tree, &mut is_log_synced)?.map(|run| (tree.id, run)));
            self.free_frozen(tree);
            self.progress.notify();
            Ok(())
        });
        let recorded = if is_log_synced { self.checkpointer.checkpoint() } else { Ok(()) };
        self.writer.context.remove_some_obsolete();
        self.compactor.scheduler.refresh();
        self.progress.notify();
        written.and(recorded).map(|()| runs)
    }

    /// Drops a tree that has been flushed. Reads that began before are given a moment to end, so that it is seldom one of
    /// them that frees the memtable.
    fn free_frozen(&self, tree: Arc<Tree>) {
        let memtable = tree.flushing.as_ref().map(|(memtable, _)| memtable.clone());
        drop(tree);
        if let Some(memtable) = memtable.filter(|memtable| self.options.background && memtable.size() >= SLOW_TO_FREE) {
            let waits = (0..READER_WAITS.0).take_while(|_| Arc::strong_count(&memtable) > 1);
            waits.for_each(|_| std::thread::sleep(READER_WAITS.1));
        }
    }

    fn write_frozen(&self, tree: &Tree, is_log_synced: &mut bool) -> Result<Option<Arc<Run>>> {
        let Some((memtable, up_to)) = &tree.flushing else { return Ok(None) };
        let (start, write) = (Instant::now(), |is_fast| self.writer.write_memtable(tree, memtable, is_fast));
        let output = match self.fits_write_back(memtable.size()) {
            true => write(true).or_else(|error| {
                tracing::warn!(%error, "cannot flush to the fast device; flushing to the data directory");
                write(false)
            }),
            false => write(false),
        }?;
        self.metrics.flush_written.increment(output.as_ref().map_or(0, |run| run.totals.disk_bytes));

        // The SSD tier outlives a power cut, so it may hold only writes that do too.
        if !*is_log_synced {
            self.log.sync()?;
            *is_log_synced = true;
        }
        let mut admission = self.cache.admission(&tree.options);
        admission.write_threshold *= u8::from(tree.options.cached && !tree.is_cache_only());
        let is_new = |key: KeyRef<'_>| tree.options.cached && tree.is_known_to_lack_on_disk(key);
        let (generation, refills) =
            cache::apply_flush(&self.cache, &tree.generation, memtable, *up_to, admission, is_new);
        // A cache-only tree has written its run only for the refill.
        let kept = output.clone().filter(|_| !tree.is_cache_only());
        self.versions.edit(|version| {
            let Some(tree) = version.successor_mut(tree) else { return };
            kept.iter().for_each(|run| tree.set_run(run.id, Some(run.clone())));
            (tree.flushing, tree.generation) = (None, generation.clone());
        });
        if let Some(flushed) = output.filter(|_| !refills.is_empty()) {
            self.refiller.enqueue(RefillJob { generation, flushed, refills });
        }
        self.metrics.flushes.increment(1);
        self.metrics.flush_time.record(start.elapsed());
        Ok(kept)
    }

    fn fits_write_back(&self, bytes: usize) -> bool {
        let context = &self.writer.context;
        context.fast_dir.is_some() && context.files.fast_bytes() + bytes as u64 <= self.options.write_back_size
    }

    /// Frees the disk space that the log takes, if everything in it has been flushed.
    pub fn shrink_log(&self) -> Result<()> {
        if self.versions.dirty_trees().is_empty() && self.log.is_worth_shrinking()? {
            self.free_space.spares.release(true);
            self.log.start_segment()?;
            self.checkpointer.checkpoint()?;
            self.free_space.spares.release(true);
        }
        Ok(())
    }
}
