//! Runs the steps of compactions, on whichever thread calls it, and publishes each in one edit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::expiry;
use super::job::Job;
use super::merge::{MergeWriter, Output, Target};
use super::scheduler::{Progress, ReservedRuns, Scheduler, Step, Work};
use super::tasks::FinishedCompaction;
use crate::cache::RowCache;
use crate::cursor::{Cursor, MergingCursor};
use crate::error::{Error, Result};
use crate::health::Health;
use crate::manifest::Checkpointer;
use crate::metrics::Metrics;
use crate::model::{KeyRange, PartitionKey, TableId, Token};
use crate::signal::Signal;
use crate::sstable::{Listing, Purpose, ReadOptions, Run, RunCursor, RunId, SsTable};
use crate::tree::{PendingPurge, PurgeGuard, Tree, VersionSet};

const POLL: Duration = Duration::from_millis(100);
/// The least and the most that is read of an input at once.
const READ_SIZE: (usize, usize) = (64 << 10, 2 << 20);

pub(crate) struct Compactor {
    pub scheduler: Scheduler,
    /// Held from reading the runs that a step changes until it has published them.
    pub publishing: Mutex<()>,
    pub writer: Arc<MergeWriter>,
    pub versions: Arc<VersionSet>,
    pub checkpointer: Arc<Checkpointer>,
    pub cache: Arc<RowCache>,
    pub health: Arc<Health>,
    pub progress: Arc<Signal>,
    pub metrics: Arc<Metrics>,
}

/// New states of some runs. `None` removes one.
type RunChanges = Vec<(RunId, Option<Arc<Run>>)>;

impl Compactor {
    /// Does one step of a compaction, if one is due.
    pub fn compact_if_due(&self) -> Result<bool> {
        self.health.check()?;
        // The files that a step replaces are freed only by a checkpoint.
        match (!self.checkpointer.is_overdue()).then(|| self.scheduler.next_work()).flatten() {
            Some(Work::Step(step)) => self.run(step)?,
            Some(Work::Expiry(runs)) => self.drop_expired(runs)?,
            None => return Ok(false),
        }
        Ok(true)
    }

    /// Merges those runs of each tree that are `wanted` into one for each window. Background threads may help.
    pub fn compact(&self, trees: &[TableId], wanted: impl Fn(&Run) -> bool) -> Result<()> {
        let stops = self.stops();
        trees.iter().try_for_each(|&tree| self.compact_windows(tree, &wanted, stops))
    }

    /// Ends the compactions that have begun. What each has merged stays so, and the rest of its inputs are runs as before.
    pub fn stop(&self) -> Result<()> {
        let _hold = self.scheduler.hold();
        self.writer.tasks.stops.fetch_add(1, Relaxed);
        self.writer.context.io.without_rate(|| {
            loop {
                let seen = self.progress.epoch();
                if self.scheduler.abandon_jobs() {
                    return self.checkpointer.checkpoint();
                }
                self.wait(seen)?;
            }
        })
    }

    fn stops(&self) -> u64 {
        self.writer.tasks.stops.load(Relaxed)
    }

    fn compact_windows(&self, table: TableId, wanted: impl Fn(&Run) -> bool, stops: u64) -> Result<()> {
        let tree =
            self.versions.version().get(table).filter(|it| !it.runs.is_empty()).map(|it| self.versions.empty_copy(it));
        let Some(tree) = tree else { return Ok(()) };
        let mut reserved = loop {
            let seen = self.progress.epoch();
            match self.scheduler.reserve(&tree, &wanted) {
                Some(reserved) => break reserved,
                None => self.wait(seen)?,
            }
        };
        let is_unlisted = |tree: &Arc<Tree>| tree.runs.iter().any(|run| !run.sstables[0].file.is(Listing::Listed));
        let is_unlisted = self.versions.version().successor(&tree).is_some_and(is_unlisted);
        if is_unlisted || self.checkpointer.is_overdue() {
            self.checkpointer.checkpoint()?;
        }
        let mut merged = BTreeSet::new();
        loop {
            self.health.check()?;
            if self.stops() > stops {
                return Err(Error::Refused("the compaction has been stopped".into()));
            }
            let seen = self.progress.epoch();
            match reserved.next_step(&mut merged)? {
                Progress::Step(step) => self.run(*step)?,
                Progress::Wait => self.wait(seen)?,
                Progress::Done => return Ok(()),
            }
        }
    }

    fn wait(&self, seen: u64) -> Result<()> {
        self.progress.wait(seen, POLL);
        self.health.check_open()
    }

    fn run(&self, step: Step<'_>) -> Result<()> {
        let result = self.merge(&step).and_then(|()| self.checkpointer.checkpoint());
        drop(step);
        self.writer.context.remove_some_obsolete();
        self.progress.notify();
        result
    }

    /// If a write conflicts with what the step has purged, it is done again without purging. So it always ends.
    fn merge(&self, step: &Step<'_>) -> Result<()> {
        let removals = self.versions.version().successor(&step.tree).map_or(0, |tree| tree.removals);
        let Some(job) = self.job_of(step) else { return Ok(()) };
        let inputs: Vec<_> = job.inputs.iter().map(|run| (run.clipped(&step.range), run.totals.newest)).collect();
        let files = job.inputs.iter().map(|run| run.totals.files).sum();
        drop(job);
        let sstables = || inputs.iter().flat_map(|(sstables, _)| sstables);
        let may_purge = !step.tree.options.dropped_columns.is_empty() || sstables().any(|it| it.stats().has_purgeable);
        let mut guard = may_purge.then(|| PurgeGuard::new(&self.versions, &step.tree));
        let task =
            self.writer.tasks.begin("compaction", &step.tree.options.name, (step.job_size, files), step.start.at);
        loop {
            let (purge, memory) = (guard.as_ref().map(|guard| &*guard.purge), self.writer.read_memory.for_background());
            let read_size = (self.writer.read_memory.size() / 4 / inputs.len()).clamp(READ_SIZE.0, READ_SIZE.1) as u64;
            let options = ReadOptions { read_size, ..ReadOptions::new(Purpose::Compaction, &memory) };
            let write = || {
                let first = PartitionKey::before(Token::MIN);
                let cursors =
                    inputs.iter().map(|(sstables, newest)| RunCursor::seek(sstables, *newest, &first, options));
                let cursors = cursors.map(|cursor| Ok(Box::new(cursor?) as Box<dyn Cursor>)).collect::<Result<_>>()?;
                let target =
                    Target::Compaction { job: step.job, purge, is_whole_tree: step.is_whole_tree, stops: step.stops };
                let merger = &mut MergingCursor::new(cursors, &memory);
                self.writer.write_file(&step.tree, merger, &step.range, step.file_size, target, &task)
            };
            let output = write().inspect_err(|error| {
                if let Some(cause) = sstables().find(|sstable| error.file() == Some(&sstable.file.path())) {
                    let now = self.writer.context.env.clock.seconds();
                    self.scheduler.quarantine.add(step.tree.id, &cause.file, now, error);
                }
            })?;
            if self.publish((step, removals), output, purge) || self.stops() > step.stops {
                return Ok(());
            }
            self.metrics.purge_conflicts.increment(1);
            guard = None;
        }
    }

    fn job_of(&self, step: &Step<'_>) -> Option<Job> {
        Job::of(self.versions.version().successor(&step.tree)?, step.job)
    }

    /// Moves what a step has passed from the job's inputs to its output. If a write has conflicted with the `purge`, it
    /// does not, and returns false.
    fn publish(
        &self,
        (step, removals): (&Step<'_>, u64),
        output: Option<Output>,
        purge: Option<&PendingPurge>,
    ) -> bool {
        let _publishing = self.publishing.lock();
        let Some(job) = self.job_of(step) else { return true };
        let Some(Output { sstable, end }) = output else { return false };
        let passed = KeyRange { start: step.range.start.clone(), end };
        let touched = job.inputs.iter().filter(|run| !run.overlapping(&passed).is_empty());
        let mut changes: RunChanges =
            touched.map(|run| (run.id, Run::new(run.id, run.merging_into, run.without(&passed)))).collect();
        let is_finished = changes.len() == job.inputs.len() && changes.iter().all(|(_, run)| run.is_none());
        let read = job.inputs.iter().flat_map(|run| run.clipped(&passed)).map(|sstable| sstable.size()).sum();
        let written = job.output.as_ref().map_or(0, |run| run.size()) + sstable.as_ref().map_or(0, SsTable::size);
        if let Some(sstable) = sstable {
            self.metrics.compaction_written.increment(sstable.file.info.size);
            let mut sstables = job.output.map_or_else(Vec::new, |output| output.sstables.clone());
            sstables.insert(sstables.partition_point(|other| other.range.start < sstable.range.start), sstable);
            changes.push((job.id, Run::new(job.id, None, sstables)));
        }
        if !self.replace((&step.tree, removals), changes, purge) {
            return false;
        }
        self.metrics.compaction_read.increment(read);
        if is_finished {
            self.metrics.compactions.increment(1);
            self.metrics.compaction_time.record(step.start.at.elapsed());
            self.writer.tasks.add_to_history(FinishedCompaction {
                table: step.tree.options.name.clone(),
                at: self.writer.context.env.clock.now(),
                millis: step.start.at.elapsed().as_millis() as u64,
                bytes_in: step.start.input_size,
                bytes_out: written.saturating_sub(step.start.output_size),
            });
        }
        true
    }

    /// Changes runs, unless a write has conflicted with the `purge`. Returns whether none has. The changes are dropped if the
    /// tree no longer has so many [`Tree::removals`].
    fn replace(&self, (tree, removals): (&Tree, u64), changes: RunChanges, purge: Option<&PendingPurge>) -> bool {
        // The old runs are freed once writes go on again.
        let _old = self.versions.version().successor(tree).map(|tree| tree.runs.clone());
        self.versions.edit_between_writes(|version| {
            let has_conflict = purge.is_some_and(PendingPurge::has_conflict);
            let tree = version.successor_mut(tree).filter(|tree| !has_conflict && tree.removals == removals);
            let Some(tree) = tree else { return !has_conflict };
            if purge.is_some_and(|purge| !purge.is_empty()) {
                self.cache.ssd().inspect(|ssd| ssd.note_purge());
            }
            changes.into_iter().for_each(|(id, run)| tree.set_run(id, run));
            true
        })
    }

    fn drop_expired(&self, reserved: ReservedRuns<'_>) -> Result<()> {
        match self.try_to_drop_expired(&reserved) {
            Some(count) => self.metrics.expired_sstables.increment(count as u64),
            None => reserved.pause_expiry(),
        }
        drop(reserved);
        self.progress.notify();
        self.checkpointer.checkpoint()
    }

    /// Returns how many SSTables were dropped, if any.
    fn try_to_drop_expired(&self, reserved: &ReservedRuns<'_>) -> Option<usize> {
        let (guard, now) = (PurgeGuard::new(&self.versions, &reserved.tree), self.writer.context.env.clock.seconds());
        let current = || self.versions.version().successor(&reserved.tree).cloned();
        let runs_of = |tree: &Tree| reserved.runs.iter().filter_map(|&id| tree.run(id).cloned()).collect::<Vec<_>>();
        let tree = current()?;
        let (runs, removals) = (runs_of(&tree), tree.removals);
        let expired = runs.iter().flat_map(|run| &run.sstables).filter(|it| expiry::is_droppable(&tree, it, now));
        let newest = expired.map(|sstable| sstable.stats().newest).max()?;
        guard.purge.note_purge(Token::MIN, Token::MAX, newest);

        // A write may have come before that, and may have been flushed.
        let tree = current().filter(|tree| !expiry::shadows_memtables(tree, newest, now))?;
        let stays = |it: &&SsTable| it.stats().newest > newest || !expiry::is_droppable(&tree, it, now);
        let (mut changes, mut count) = (RunChanges::new(), 0);
        for run in &runs {
            let kept: Vec<_> = run.sstables.iter().filter(stays).cloned().collect();
            count += run.sstables.len() - kept.len();
            changes.push((run.id, Run::new(run.id, None, kept)));
        }
        (count > 0 && self.replace((&reserved.tree, removals), changes, Some(&guard.purge))).then_some(count)
    }
}
