//! Replaces SSTables by their merge. Inputs are picked and claimed in one step, and swapped out in one edit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::expiry::is_fully_expired;
use super::merge::{Job, MergeWriter};
use super::quarantine::Quarantine;
use super::strategy::pick;
use crate::cache::RowCache;
use crate::cursor::{Cursor, MergingCursor};
use crate::env::Clock;
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::manifest::Checkpointer;
use crate::metrics::Metrics;
use crate::model::{PartitionKey, TableId, Timestamp, Token};
use crate::signal::Signal;
use crate::sstable::{FileId, Purpose, SsTable, SsTableContext, SsTableCursor};
use crate::tree::{PendingPurge, PurgeGuard, Tree, Version, VersionSet};

/// Back-pressure: a table with this many SSTables in one window is not flushed until compaction has caught up.
const MAX_SSTABLES: usize = 48;
const POLL: Duration = Duration::from_millis(100);

/// Picks, claims and runs compactions, on whichever thread calls it.
pub(crate) struct Compactor {
    /// The file numbers of the SSTables that are being compacted.
    pub claims: Mutex<BTreeSet<u64>>,
    pub quarantine: Quarantine,
    pub writer: Arc<MergeWriter>,
    pub versions: Arc<VersionSet>,
    pub checkpointer: Arc<Checkpointer>,
    pub context: Arc<SsTableContext>,
    pub cache: Arc<RowCache>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
    pub progress: Arc<Signal>,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
}

/// A claim on SSTables, which keeps other compactions off them.
pub(crate) struct Claim<'a> {
    compactor: &'a Compactor,
    pub tree: Tree,
    pub inputs: Vec<Arc<SsTable>>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.compactor.claims.lock().retain(|&number| self.inputs.iter().all(|input| input.id().number != number));
        self.compactor.progress.notify();
    }
}

impl Compactor {
    /// Does one compaction, if one is due. The table with the most files goes first.
    pub fn compact_if_due(&self) -> Result<bool> {
        self.health.check()?;
        if self.checkpointer.is_overdue() {
            return Ok(false);
        } else if self.drop_expired()? {
            return Ok(true);
        }
        let now = self.clock.seconds();
        let claim = self.claim(|version, claimed| {
            let is_idle = |number| !claimed.contains(&number) && !self.quarantine.contains(number, now);
            let due = version.trees.values().filter_map(|tree| {
                let mut windows = tree.windows().into_values().rev().enumerate();
                let inputs = windows.find_map(|(age, mut files)| {
                    files.retain(|sstable| is_idle(sstable.id().number));
                    let inputs = pick(files, age > 0, |sstable| sstable.size())?;
                    self.check_output_fits(version, claimed, &inputs).is_ok().then_some(inputs)
                });
                Some((tree.clone(), inputs?))
            });
            due.max_by_key(|(tree, _)| tree.sstables.len())
        });
        claim.map_or(Ok(false), |claim| self.compact(claim).map(|()| true))
    }

    /// How many windows have SSTables that are due for a compaction, and are in none.
    pub fn pending_compactions(&self) -> usize {
        let (claimed, version) = (self.claims.lock().clone(), self.versions.version());
        let windows = version.trees.values().flat_map(|tree| tree.windows().into_values().rev().enumerate());
        let due = windows.filter_map(|(age, mut files)| {
            files.retain(|sstable| !claimed.contains(&sstable.id().number));
            pick(files, age > 0, |sstable| sstable.size())
        });
        due.count()
    }

    /// Merges those of a table's SSTables that are `wanted` into one for each window.
    pub fn compact_windows(&self, table: TableId, wanted: impl Fn(&SsTable) -> bool) -> Result<()> {
        let tree = self.versions.version().trees.get(&table).map(|tree| (tree.options.clone(), tree.windows()));
        let Some((options, windows)) = tree else { return Ok(()) };
        let windows: Vec<_> = windows.into_keys().collect();
        windows.into_iter().try_for_each(|window| {
            self.compact_all(table, |sstable| options.window_of(sstable.stats().newest) == window && wanted(sstable))
        })
    }

    /// Merges those of a table's SSTables that are `wanted` into one, after the compactions of them that are running.
    fn compact_all(&self, table: TableId, wanted: impl Fn(&SsTable) -> bool) -> Result<()> {
        // No compaction starts while a checkpoint is overdue, and the disk may have room for it by now.
        if self.checkpointer.is_overdue() {
            self.checkpointer.checkpoint()?;
        }
        loop {
            self.health.check()?;
            let (seen, mut is_busy, mut space) = (self.progress.epoch(), false, Ok(()));
            let claim = self.claim(|version, claimed| {
                let tree = version.trees.get(&table)?;
                let inputs: Vec<_> = tree.sstables.iter().filter(|sstable| wanted(sstable)).cloned().collect();
                is_busy = inputs.iter().any(|sstable| claimed.contains(&sstable.id().number));
                (!is_busy && !inputs.is_empty()).then_some(())?;
                space = self.check_output_fits(version, claimed, &inputs);
                Some((tree.clone(), inputs))
            });
            if !is_busy {
                return space.and_then(|()| claim.map_or(Ok(()), |claim| self.compact(claim)));
            }
            self.progress.wait(seen, POLL);
        }
    }

    pub fn claim(
        &self,
        choose: impl FnOnce(&Version, &BTreeSet<u64>) -> Option<(Arc<Tree>, Vec<Arc<SsTable>>)>,
    ) -> Option<Claim<'_>> {
        let mut claimed = self.claims.lock();
        let (tree, inputs) = choose(&self.versions.version(), &claimed)?;
        claimed.extend(inputs.iter().map(|input| input.id().number));
        Some(Claim { compactor: self, tree: self.versions.empty_copy(&tree), inputs })
    }

    fn compact(&self, claim: Claim<'_>) -> Result<()> {
        let files: Vec<_> = claim.inputs.iter().map(|input| input.id()).collect();
        self.merge(claim).inspect_err(|error| {
            let is_cause = |id: &&FileId| error.file() == Some(&self.context.dir_of(id.is_fast).path_of(id.number));
            if let Some(id) = files.iter().find(is_cause) {
                self.quarantine.add(id.number, self.clock.seconds(), error);
            }
        })
    }

    /// If a write conflicts with what the merge has purged, the merge is done again without purging. So it always ends.
    fn merge(&self, claim: Claim<'_>) -> Result<()> {
        let (start, Claim { tree, inputs, .. }) = (Instant::now(), &claim);
        let may_purge =
            !tree.options.dropped_columns.is_empty() || inputs.iter().any(|input| input.stats().has_purgeable);
        let mut guard = may_purge.then(|| PurgeGuard::new(&self.versions, tree));
        loop {
            let purge = guard.as_ref().map(|guard| &*guard.purge);
            let output = self.merge_inputs(&claim, purge)?;
            self.metrics.compaction_written.increment(output.as_ref().map_or(0, |sstable| sstable.size()));
            if self.replace(&claim, output, purge) {
                break;
            }
            self.metrics.purge_conflicts.increment(1);
            guard = None;
        }
        self.metrics.compaction_read.increment(inputs.iter().map(|input| input.size()).sum());
        self.metrics.compactions.increment(1);
        self.metrics.compaction_time.record(start.elapsed());
        drop(guard);
        drop(claim);
        self.checkpointer.checkpoint()
    }

    fn merge_inputs(&self, claim: &Claim<'_>, purge: Option<&PendingPurge>) -> Result<Option<Arc<SsTable>>> {
        let (first, memory) = (PartitionKey::before(Token::MIN), self.writer.read_memory.for_background());
        let open =
            |input| Ok(Box::new(SsTableCursor::seek(input, &first, Purpose::Background, &memory)?) as Box<dyn Cursor>);
        let sources = claim.inputs.iter().map(|input| open(input)).collect::<Result<_>>()?;
        self.writer.write_sstable(
            &claim.tree,
            MergingCursor::new(sources, &memory),
            Job::Compaction(&claim.inputs, purge),
        )
    }

    /// Swaps claimed SSTables for what is left of them. If a write has conflicted with the `purge`, it discards the
    /// output instead, and returns false.
    fn replace(&self, claim: &Claim<'_>, output: Option<Arc<SsTable>>, purge: Option<&PendingPurge>) -> bool {
        let Claim { tree, inputs, .. } = claim;
        self.versions.edit_between_writes(|version, retired| {
            let has_conflict = purge.is_some_and(PendingPurge::has_conflict);
            let Some(tree) = version.successor_mut(tree).filter(|_| !has_conflict) else {
                retired.extend(output);
                return !has_conflict;
            };
            if purge.is_some_and(|purge| !purge.is_empty()) {
                self.cache.ssd().inspect(|ssd| ssd.note_purge());
            }
            retired.extend(tree.sstables.extract_if(.., |old| inputs.iter().any(|input| Arc::ptr_eq(input, old))));
            tree.sstables.extend(output);
            true
        })
    }

    /// Drops the expired SSTables of one table, if any has some.
    fn drop_expired(&self) -> Result<bool> {
        let now = self.clock.seconds();
        let claim = self.claim(|version, claimed| {
            version.trees.values().find_map(|tree| {
                let idle = tree.sstables.iter().filter(|sstable| !claimed.contains(&sstable.id().number));
                let expired: Vec<_> = idle.filter(|sstable| is_fully_expired(tree, sstable, now)).cloned().collect();
                (!expired.is_empty()).then(|| (tree.clone(), expired))
            })
        });
        let Some(claim) = claim else { return Ok(false) };

        let guard = PurgeGuard::new(&self.versions, &claim.tree);
        let newest = claim.inputs.iter().map(|sstable| sstable.stats().newest).fold(Timestamp::MIN, Ord::max);
        guard.purge.note_purge(Token::MIN, Token::MAX, newest);
        // A write may have come before the guard.
        let tree = self.versions.version().successor(&claim.tree).cloned();
        let is_still_due =
            tree.is_some_and(|tree| claim.inputs.iter().all(|sstable| is_fully_expired(&tree, sstable, now)));
        if !(is_still_due && self.replace(&claim, None, Some(&guard.purge))) {
            return Ok(false);
        }
        self.metrics.expired_sstables.increment(claim.inputs.len() as u64);
        drop(guard);
        drop(claim);
        self.checkpointer.checkpoint().map(|()| true)
    }

    /// Fails unless the output of a compaction is sure to fit, beside those of the `running` ones and of flushes.
    fn check_output_fits(&self, version: &Version, running: &BTreeSet<u64>, inputs: &[Arc<SsTable>]) -> Result<()> {
        let all = version.sstables();
        let sizes = all.filter(|sstable| running.contains(&sstable.id().number)).chain(inputs).map(|s| s.size());
        match self.checkpointer.is_overdue() {
            true => Err(Error::Full(self.context.dir.path().to_owned())),
            false => self.free_space.check_fits(sizes.sum::<u64>() + self.versions.memtable_bytes() as u64),
        }
    }

    /// Holds a flush while its table has too many SSTables. That in turn holds writes, once the memtables fill.
    pub fn wait_for_compaction(&self, table: TableId) -> Result<()> {
        let is_crowded = |tree: &Arc<Tree>| tree.windows().values().any(|files| files.len() >= MAX_SSTABLES);
        let is_behind = || self.versions.version().trees.get(&table).is_some_and(is_crowded);
        loop {
            let seen = self.progress.epoch();
            if !is_behind() {
                return Ok(());
            } else if self.health.is_closing() {
                return Err(Error::closed());
            } else if let Some(failure) = self.health.compaction_failure.lock().clone() {
                return Err(failure);
            }
            // Compact on this thread rather than sit idle. With nothing to pick and nothing running, waiting would not
            // help.
            if !self.compact_if_due()? {
                if self.claims.lock().is_empty() {
                    return Ok(());
                }
                self.progress.wait(seen, POLL);
            }
        }
    }
}
