//! Decides which compactions begin, and hands out their steps.
//!
//! Only trees that have changed, or whose time has come, are looked at. Those with work take turns, a step each, so no
//! table holds up another. Within a tree the smallest compaction goes first, as it removes runs at the least cost.
//!
//! When the runs that may overwrite others take a good part of the free disk space, the tree with the greatest share of
//! them is merged, whatever its strategy says.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use super::assessment::{Assessment, Candidate, EXPIRY_RETRY};
use super::indexing;
use super::job::Job;
use super::joining;
use super::merge::MergeWriter;
use super::quarantine::Quarantine;
use crate::compaction_options::{CompactionOptions, MAX_RUNS};
use crate::error::{Error, Result};
use crate::free_space::FreeSpace;
use crate::log::Throttle;
use crate::model::{KeyRange, Seconds, TableId};
use crate::sstable::{Run, RunId, SsTable, SsTableContext, Totals};
use crate::tree::{Tree, Version, VersionSet};

/// How soon a tree is looked at again, if its work found no room on the disk.
const SPACE_RETRY: Seconds = 1;
/// A merge for disk space must be able to free this part of what it reads.
const MIN_GAIN: u64 = 64;
/// The most trees that one search for disk space looks into.
const MAX_TRIED_FOR_SPACE: usize = 16;

/// What compaction may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompactionLimits {
    /// How many threads compact at once, up to the number of cores or 2. Those that are asked to compact come on top.
    pub threads: usize,
    /// How many bytes they may read in a second, all together.
    pub bytes_per_second: Option<u64>,
}

impl Default for CompactionLimits {
    /// Half of the cores, at any rate.
    fn default() -> Self {
        Self { threads: (max_threads() / 2).clamp(2, 8), bytes_per_second: None }
    }
}

/// How many compaction threads there are.
pub(crate) fn max_threads() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get).clamp(2, 32)
}

/// Gives the bytes of some runs that snapshots share, and that a merge would therefore not free.
pub(crate) type SharedBytes = Box<dyn Fn(&[Arc<Run>]) -> u64 + Send + Sync>;

pub(crate) struct Scheduler {
    state: Mutex<State>,
    pub quarantine: Quarantine,
    writer: Arc<MergeWriter>,
    versions: Arc<VersionSet>,
    context: Arc<SsTableContext>,
    free_space: Arc<FreeSpace>,
    throttle: Arc<Throttle>,
    shared_bytes: SharedBytes,
}

#[derive(Default)]
struct State {
    limits: CompactionLimits,
    /// The trees that may have work, in the order of their turns.
    queue: VecDeque<TableId>,
    /// What is known of each tree that has anything but the default.
    trees: BTreeMap<TableId, TreeState>,
    timers: BTreeSet<(Seconds, TableId)>,
    /// The sums of the trees' fields of these names.
    overlay_size: u64,
    promised: u64,
    /// The greatest backlog of any tree.
    backlog: f64,
    running: Vec<Running>,
    /// The runs that are kept for a compaction that was asked for, or from which expired SSTables are being dropped.
    reserved: BTreeSet<RunId>,
    started: BTreeMap<(TableId, RunId), JobStart>,
    /// The tables of which nothing is compacted unasked.
    paused: BTreeSet<TableId>,
    /// While there are any, no step is handed out.
    holds: usize,
    /// When jobs for disk space were last looked for, and `overlay_size` then.
    last_search_for_space: Option<(Seconds, u64)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct TreeState {
    is_queued: bool,
    pending: usize,
    check_at: Option<Seconds>,
    /// Until then, no SSTable is dropped unread.
    expiry_paused_until: Option<Seconds>,
    /// Of the merge that may free the most: what it may free, and what it reads.
    overlay_size: u64,
    merge_size: u64,
    /// The disk space that its unfinished jobs may yet take.
    promised: u64,
}

/// A job at its first step since the database was opened.
#[derive(Clone, Copy)]
pub(super) struct JobStart {
    pub at: Instant,
    pub input_size: u64,
    pub output_size: u64,
}

/// No step is handed out until this is dropped.
pub(super) struct Hold<'a>(&'a Scheduler);

struct Running {
    table: TableId,
    job: RunId,
    range: KeyRange,
    file_size: u64,
}

pub(super) enum Work<'a> {
    Step(Step<'a>),
    /// Drop the expired SSTables of these runs.
    Expiry(ReservedRuns<'a>),
}

/// One step of a job. No other is given any of its range until it is dropped.
pub(super) struct Step<'a> {
    scheduler: &'a Scheduler,
    /// Without its data.
    pub tree: Tree,
    pub job: RunId,
    pub job_size: u64,
    pub start: JobStart,
    /// How often compactions had been told to stop when it was handed out.
    pub stops: u64,
    pub range: KeyRange,
    pub file_size: u64,
    /// Whether the job has all the runs of its tree.
    pub is_whole_tree: bool,
}

/// Runs of one tree with which no compaction begins unasked, until this is dropped.
pub(super) struct ReservedRuns<'a> {
    scheduler: &'a Scheduler,
    /// Without its data.
    pub tree: Tree,
    pub runs: BTreeSet<RunId>,
}

/// The next thing to do for a compaction that was asked for.
pub(super) enum Progress<'a> {
    Step(Box<Step<'a>>),
    /// Other threads are doing what is left.
    Wait,
    Done,
}

impl Scheduler {
    pub fn new(
        writer: Arc<MergeWriter>,
        free_space: Arc<FreeSpace>,
        throttle: Arc<Throttle>,
        shared_bytes: SharedBytes,
    ) -> Self {
        let (versions, context) = (writer.versions.clone(), writer.context.clone());
        Self {
            state: Mutex::default(),
            quarantine: Quarantine::default(),
            writer,
            versions,
            context,
            free_space,
            throttle,
            shared_bytes,
        }
    }

    pub fn limits(&self) -> CompactionLimits {
        self.state.lock().limits
    }

    pub fn set_limits(&self, limits: CompactionLimits) {
        self.state.lock().limits = limits;
        self.context.io.set_rate(limits.bytes_per_second);
    }

    pub fn paused(&self) -> Vec<TableId> {
        self.state.lock().paused.iter().copied().collect()
    }

    pub fn set_paused(&self, tables: &[TableId], is_paused: bool) {
        let paused = &mut self.state.lock().paused;
        tables.iter().for_each(|table| _ = if is_paused { paused.insert(*table) } else { paused.remove(table) });
        self.versions.touch(self.versions.version_owned().trees_of(tables));
    }

    pub(super) fn hold(&self) -> Hold<'_> {
        self.state.lock().holds += 1;
        Hold(self)
    }

    /// Takes the marks off the inputs of all jobs. Returns false, and does nothing, while a step is running.
    pub(super) fn abandon_jobs(&self) -> bool {
        let state = self.state.lock();
        if !state.running.is_empty() {
            return false;
        }
        let version = self.versions.version_owned();
        for tree in version.trees().filter(|tree| tree.runs.iter().any(|run| run.merging_into.is_some())) {
            self.versions.edit(|version| {
                let Some(tree) = version.successor_mut(tree) else { return };
                let inputs: Vec<_> = tree.runs.iter().filter(|run| run.merging_into.is_some()).cloned().collect();
                inputs.into_iter().for_each(|run| tree.set_run(run.id, Some(run.merged_into(None))));
            });
        }
        true
    }

    /// Looks at the trees that have changed, so that writes are slowed as their backlog calls for.
    pub fn refresh(&self) {
        self.refresh_locked(&mut self.state.lock());
    }

    /// How many compactions are due or unfinished, and have no thread.
    pub fn pending(&self) -> usize {
        let state = &mut *self.state.lock();
        self.refresh_locked(state);
        let running: BTreeSet<_> = state.running.iter().map(|step| step.job).collect();
        state.trees.values().map(|tree| tree.pending).sum::<usize>().saturating_sub(running.len())
    }

    /// What is wrong with each file that compaction could not read.
    pub fn damage(&self) -> Vec<Error> {
        self.quarantine.damage()
    }

    /// The next piece of background work, if there is any and a thread may do it.
    pub(super) fn next_work(&self) -> Option<Work<'_>> {
        let state = &mut *self.state.lock();
        self.refresh_locked(state);
        if state.running.len() >= state.limits.threads.max(1) || state.holds > 0 {
            return None;
        }
        self.begin_jobs_for_space(state);
        while let Some(table) = state.queue.pop_front() {
            state.update(table, |tree| tree.is_queued = false);
            if let Some(work) = self.work_in(state, table) {
                state.enqueue(table);
                self.free_space.set_is_reclaiming(true);
                return Some(work);
            }
        }
        self.free_space.set_is_reclaiming(!state.running.is_empty());
        None
    }

    fn now(&self) -> Seconds {
        self.context.env.clock.seconds()
    }

    fn refresh_locked(&self, state: &mut State) {
        let (mut changed, now) = (self.versions.take_changed_trees(), self.now());
        changed.extend(state.timers.iter().take_while(|&&(at, _)| at <= now).map(|&(_, table)| table));
        for table in changed {
            if self.assess(state, table).is_some_and(|(_, _, found)| found.has_work()) {
                state.enqueue(table);
            }
        }
        self.context.io.set_urgency(state.backlog.max(self.free_space.shortage()));
    }

    /// Assesses a tree, and records what others need to know of that. `None` if the tree has gone.
    fn assess(&self, state: &mut State, table: TableId) -> Option<(Arc<Tree>, CompactionOptions, Assessment)> {
        let (version, now) = (self.versions.version(), self.now());
        let tree = version.get(table).filter(|tree| !tree.runs.is_empty());
        let options = tree.map(|_| version.compaction_options(table)).unwrap_or_default();
        let is_paused = state.is_paused(table);
        let damaged = self.quarantine.files_of(table, now);
        let is_excluded = |run: &Run| {
            state.reserved.contains(&run.id)
                || damaged.iter().any(|file| run.sstables.iter().any(|it| it.file.number() == *file))
        };
        let mut found = tree
            .map(|tree| Assessment::of(tree, (&options, version.indexes_of(table)), now, is_excluded))
            .unwrap_or_default();

        let paused_until =
            state.trees.get(&table).and_then(|tree| tree.expiry_paused_until).filter(|&until| until > now);
        if paused_until.is_some() {
            found.expired.clear();
        }
        if is_paused {
            (found.backlog, found.reclaimable) = (0.0, None);
        }
        let release_at = self.quarantine.next_release(table, now);
        state.update(table, |known| {
            known.promised = found.jobs.iter().map(|job| self.room_needed(table, &job.inputs, &options)).sum();
            known.pending = found.jobs.len() + found.due.len() + found.unindexed.len();
            known.check_at = [found.check_at, paused_until, release_at].into_iter().flatten().min();
            known.expiry_paused_until = paused_until;
            known.overlay_size = found.reclaimable.as_ref().map_or(0, Candidate::overlay_size);
            known.merge_size = found.reclaimable.as_ref().map_or(0, Candidate::size);
        });
        let jobs = state.started.range((table, 0)..=(table, RunId::MAX)).map(|(&key, _)| key).collect::<Vec<_>>();
        jobs.iter()
            .filter(|(_, id)| found.jobs.iter().all(|job| job.id != *id))
            .for_each(|key| _ = state.started.remove(key));
        state.backlog = self.throttle.set_backlog(table, found.backlog);
        Some((tree?.clone(), options, found))
    }

    fn work_in(&self, state: &mut State, table: TableId) -> Option<Work<'_>> {
        if state.is_paused(table) || !self.isolate_damage(state, table) {
            return None;
        }
        self.join_ingested(state, table);
        let (tree, options, found) = self.assess(state, table)?;
        if !found.expired.is_empty() {
            return Some(Work::Expiry(self.reserve_locked(state, &tree, found.expired)));
        }
        let mut lacks_room = false;
        for candidate in found.due {
            lacks_room |= self.begin_job(state, &tree, &options, candidate).is_none();
        }
        for run in found.unindexed.iter().filter_map(|&id| tree.run(id)) {
            lacks_room |= self.begin_indexing(state, &tree, &options, run).is_none();
        }
        let tree = self.versions.version().successor(&tree)?.clone();
        for job in Job::all_of(&tree) {
            match self.step_of(state, &tree, &options, &job) {
                Ok(Some(step)) => return Some(Work::Step(step)),
                Ok(None) => {}
                Err(_) => lacks_room = true,
            }
        }
        if lacks_room {
            let retry_at = self.now().saturating_add(SPACE_RETRY);
            state.update(table, |known| known.check_at = Some(known.check_at.map_or(retry_at, |at| at.min(retry_at))));
        }
        None
    }

    /// Moves each file that could not be read to a run of its own, so that compaction goes on with the rest. Returns
    /// false if that must wait for the tree's running steps.
    fn isolate_damage(&self, state: &State, table: TableId) -> bool {
        for number in self.quarantine.files_of(table, self.now()) {
            let is_damaged = |sstable: &SsTable| sstable.file.number() == number;
            let is_in_use = |run: &&Arc<Run>| run.merging_into.is_some() || run.totals.files > 1;
            let Some(tree) = self.versions.version().get(table).cloned() else { break };
            let Some(run) = tree.runs.iter().filter(is_in_use).find(|run| run.sstables.iter().any(is_damaged)) else {
                continue;
            };
            if state.running.iter().any(|step| step.table == table) || state.reserved.contains(&run.id) {
                return false;
            }
            let ((damaged, rest), id) = (run.sstables.iter().cloned().partition(is_damaged), self.context.new_number());
            self.versions.edit(|version| {
                let Some(tree) = unclipped(version, &tree) else { return };
                tree.set_run(run.id, Run::new(run.id, run.merging_into, rest));
                tree.set_run(id, Run::new(id, None, damaged));
            });
        }
        true
    }

    fn join_ingested(&self, state: &State, table: TableId) {
        let version = self.versions.version_owned();
        let Some(tree) = version.get(table) else { return };
        let (min_size, damaged) =
            (version.compaction_options(table).min_run_size, self.quarantine.files_of(table, self.now()));
        if tree.runs.iter().filter(|run| joining::is_joinable(run, min_size)).count() > 1 {
            let is_idle = |run: &Run| {
                !state.reserved.contains(&run.id) && run.sstables.iter().all(|it| !damaged.contains(&it.file.number()))
            };
            self.versions.edit(|version| {
                version.successor_mut(tree).map(|tree| joining::join_ingested(tree, min_size, is_idle))
            });
        }
    }

    /// If none could begin, it looks again only after a change, or in the next second.
    fn begin_jobs_for_space(&self, state: &mut State) {
        let is_tight = |state: &State| state.overlay_size > self.free_space.data_surplus() / 2;
        let situation = Some((self.now(), state.overlay_size));
        if !is_tight(state) || std::mem::replace(&mut state.last_search_for_space, situation) == situation {
            return;
        }
        let worthwhile =
            state.trees.iter().filter(|(_, it)| it.overlay_size > 0 && it.overlay_size >= it.merge_size / MIN_GAIN);
        let mut by_gain: Vec<_> =
            worthwhile.map(|(&table, it)| (it.overlay_size as f64 / it.merge_size as f64, table)).collect();
        by_gain.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (_, table) in by_gain.into_iter().take(MAX_TRIED_FOR_SPACE) {
            let Some((tree, options, found)) = is_tight(state).then(|| self.assess(state, table)).flatten() else {
                continue;
            };
            let mut has_work = found.has_work();
            if let Some(mut candidate) = found.reclaimable {
                candidate.runs.retain(|run| (self.shared_bytes)(std::slice::from_ref(run)) <= run.size() / 2);
                let is_worthwhile = candidate.runs.len() > 1 && candidate.overlay_size() >= candidate.size() / MIN_GAIN;
                // Smaller merges go first. One after another, they would keep a larger one from freeing its space.
                let is_larger = |job: &Job| job.size() > candidate.size() && self.can_spare_copies_of(&job.inputs);
                let is_worthwhile = is_worthwhile && !found.jobs.iter().any(is_larger);
                if is_worthwhile && self.begin_job(state, &tree, &options, candidate).is_some() {
                    self.assess(state, table);
                    has_work = true;
                }
            }
            has_work.then(|| state.enqueue(table));
        }
    }

    /// Whether the disk can spare what a merge of these runs would add for good, as snapshots keep its inputs.
    fn can_spare_copies_of(&self, runs: &[Arc<Run>]) -> bool {
        (self.shared_bytes)(runs) <= self.free_space.data_surplus() / 2
    }

    /// How much more room the merge of these runs may take. An input file is freed only once all of it has been passed.
    fn room_needed(&self, table: TableId, runs: &[Arc<Run>], options: &CompactionOptions) -> u64 {
        let (totals, files) = (Totals::of_runs(runs), runs.iter().map(|run| run.totals.largest_file).sum::<u64>());
        let passed = totals.disk_bytes.saturating_sub(totals.size);
        totals.size.min(files.saturating_sub(passed) + self.writer.file_size(table, options, totals.size))
    }

    /// The disk space that is free, and not promised to flushes or to running steps.
    fn room(&self, state: &State) -> u64 {
        self.free_space.room_for_compaction().saturating_sub(state.running.iter().map(|step| step.file_size).sum())
    }

    /// Marks as many of the runs as the disk has room to merge. Returns the id of the job, unless too few fit.
    fn begin_job(
        &self,
        state: &mut State,
        tree: &Tree,
        options: &CompactionOptions,
        candidate: Candidate,
    ) -> Option<RunId> {
        let (room, mut runs) =
            (self.free_space.room_for_compaction().saturating_sub(state.promised), &candidate.runs[..]);
        let needs = |runs: &[Arc<Run>]| self.room_needed(tree.id, runs, options);
        // Two runs may take all the room. More must leave some for the manifest and the log.
        let fits = |runs: &[Arc<Run>]| needs(runs) <= if runs.len() > 2 { room / 3 * 2 } else { room };
        while !(fits(runs) && self.can_spare_copies_of(runs)) {
            (runs.len() > 2).then_some(())?;
            runs = if candidate.is_for_space { &runs[1..] } else { &runs[..runs.len() - 1] };
        }
        state.update(tree.id, |known| known.promised += needs(runs));
        let id = self.context.new_number();
        let marked: Vec<_> = runs.iter().map(|run| run.merged_into(Some(id))).collect();
        self.versions.edit(|version| {
            let tree = unclipped(version, tree)?;
            marked.into_iter().for_each(|run| tree.set_run(run.id, Some(run)));
            Some(id)
        })
    }

    /// Moves a run's outdated files to a run of their own, as the input of a job whose output is the rest. So only those
    /// files are written again. `None` if the disk has no room.
    fn begin_indexing(&self, state: &mut State, tree: &Tree, options: &CompactionOptions, run: &Run) -> Option<()> {
        let indexes = self.versions.version().indexes_of(tree.id)?.clone();
        let (outdated, rest) = run.sstables.iter().cloned().partition(|it| indexing::is_outdated(it, &indexes));
        let input = [Run::new(self.context.new_number(), Some(run.id), outdated)?];
        let needed = self.room_needed(tree.id, &input, options);
        let room = self.free_space.room_for_compaction().saturating_sub(state.promised);
        (needed <= room && self.can_spare_copies_of(&input)).then_some(())?;
        state.update(tree.id, |known| known.promised += needed);
        self.versions.edit(|version| {
            let (tree, [input]) = (unclipped(version, tree)?, input);
            tree.set_run(run.id, Run::new(run.id, None, rest));
            tree.set_run(input.id, Some(input));
            Some(())
        })
    }

    /// `None` if other threads have what is left of the job. Fails if the disk has no room for a step.
    fn step_of(
        &self,
        state: &mut State,
        tree: &Tree,
        options: &CompactionOptions,
        job: &Job,
    ) -> Result<Option<Step<'_>>> {
        // A snapshot may have been taken since the job began.
        if self.free_space.shortage() > 0.0 && !self.can_spare_copies_of(&job.inputs) {
            return Err(self.free_space.data_disk_full());
        }
        let (file_size, room) = (self.writer.file_size(tree.id, options, job.size()), self.room(state));
        let busy: Vec<_> = state.running.iter().filter(|step| step.job == job.id).map(|step| &step.range).collect();
        // A second thread has a file of each input open too.
        let files = if busy.is_empty() { 1 } else { 4 * (job.inputs.len() as u64 + 1) };
        let file_size = match (room >= (files * file_size).min(job.size_left()), busy.is_empty()) {
            (true, _) => file_size,
            (false, false) => return Ok(None),
            // A smaller file may take the job past an input file, which frees that.
            (false, true) if room >= file_size / 4 => (room / 2).max(1),
            (false, true) => return Err(self.free_space.data_disk_full()),
        };
        let Some(range) = job.next_range(&busy, file_size) else { return Ok(None) };
        state.running.push(Running { table: tree.id, job: job.id, range: range.clone(), file_size });
        Ok(Some(Step {
            scheduler: self,
            tree: self.versions.empty_copy(tree),
            job: job.id,
            job_size: job.size(),
            start: *state.started.entry((tree.id, job.id)).or_insert_with(|| JobStart {
                at: Instant::now(),
                input_size: job.size_left(),
                output_size: job.size() - job.size_left(),
            }),
            stops: self.writer.tasks.stops.load(Relaxed),
            range,
            file_size,
            is_whole_tree: tree.runs.iter().all(|run| job.has(run)),
        }))
    }

    fn reserve_locked(
        &self,
        state: &mut State,
        tree: &Tree,
        runs: impl IntoIterator<Item = RunId>,
    ) -> ReservedRuns<'_> {
        let runs = BTreeSet::from_iter(runs);
        state.reserved.extend(&runs);
        ReservedRuns { scheduler: self, tree: self.versions.empty_copy(tree), runs }
    }

    /// Reserves the runs of a tree that are `wanted`, and the outputs of their jobs. `None` while one is reserved.
    pub(super) fn reserve(&self, tree: &Tree, wanted: impl Fn(&Run) -> bool) -> Option<ReservedRuns<'_>> {
        let (state, version) = (&mut *self.state.lock(), self.versions.version());
        let runs = version.successor(tree).into_iter().flat_map(|tree| &tree.runs).filter(|run| wanted(run));
        let ids: Vec<_> = runs.flat_map(|run| [Some(run.id), run.merging_into]).flatten().collect();
        ids.iter().all(|id| !state.reserved.contains(id)).then(|| self.reserve_locked(state, tree, ids))
    }
}

/// The tree, unless a range has been removed from it since it was `seen`. Runs that were made of what was seen would bring that back.
fn unclipped<'v>(version: &'v mut Version, seen: &Tree) -> Option<&'v mut Tree> {
    version.successor_mut(seen).filter(|tree| tree.removals == seen.removals)
}

impl<'a> ReservedRuns<'a> {
    /// The next step in merging the runs of each window into one. Those that are `merged` need no merge of their own.
    pub fn next_step(&mut self, merged: &mut BTreeSet<RunId>) -> Result<Progress<'a>> {
        let scheduler = self.scheduler;
        let state = &mut *scheduler.state.lock();
        if state.holds > 0 {
            return Ok(Progress::Wait);
        }
        loop {
            scheduler.refresh_locked(state);
            let version = scheduler.versions.version_owned();
            let Some(tree) = version.successor(&self.tree) else { return Ok(Progress::Done) };
            let options = version.compaction_options(tree.id);
            if let Some(job) = Job::all_of(tree).into_iter().find(|job| self.runs.contains(&job.id)) {
                return match scheduler.step_of(state, tree, &options, &job) {
                    Err(full) if state.running.is_empty() => Err(full),
                    step => Ok(step.ok().flatten().map(Box::new).map_or(Progress::Wait, Progress::Step)),
                };
            }
            let mut windows = tree.windows().into_values().map(|mut runs| {
                runs.retain(|run| self.runs.contains(&run.id));
                runs.sort_by_key(|run| run.size());
                runs.truncate(MAX_RUNS);
                runs
            });
            let is_due = |runs: &Vec<Arc<Run>>| runs.len() > 1 || runs.iter().any(|run| !merged.contains(&run.id));
            let Some(runs) = windows.find(is_due) else { return Ok(Progress::Done) };
            match scheduler.begin_job(state, tree, &options, Candidate { runs, is_for_space: false }) {
                Some(id) => {
                    [&mut self.runs, &mut state.reserved, &mut *merged].into_iter().for_each(|set| _ = set.insert(id))
                }
                None if scheduler.versions.version().successor(tree).is_none() => return Ok(Progress::Done),
                None if scheduler.versions.version().successor(tree).is_some_and(|it| it.removals != tree.removals) => {
                }
                None if state.running.is_empty() => return Err(scheduler.free_space.data_disk_full()),
                None => return Ok(Progress::Wait),
            }
        }
    }

    /// Says that expired SSTables cannot be dropped for now.
    pub fn pause_expiry(&self) {
        let until = self.scheduler.now().saturating_add(EXPIRY_RETRY);
        self.scheduler.state.lock().update(self.tree.id, |tree| tree.expiry_paused_until = Some(until));
    }
}

impl State {
    fn is_paused(&self, table: TableId) -> bool {
        self.paused.contains(&table.without_namespace())
    }

    fn enqueue(&mut self, table: TableId) {
        if self.trees.get(&table).is_none_or(|tree| !tree.is_queued) {
            self.queue.push_back(table);
            self.update(table, |tree| tree.is_queued = true);
        }
    }

    /// Changes what is known of a tree, and keeps the timers and the sum in step.
    fn update(&mut self, table: TableId, change: impl FnOnce(&mut TreeState)) {
        let old = self.trees.remove(&table).unwrap_or_default();
        let mut new = old;
        change(&mut new);
        old.check_at.map(|at| self.timers.remove(&(at, table)));
        self.timers.extend(new.check_at.map(|at| (at, table)));
        self.overlay_size = self.overlay_size - old.overlay_size + new.overlay_size;
        self.promised = self.promised - old.promised + new.promised;
        self.trees.extend((new != TreeState::default()).then_some((table, new)));
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.state.lock().holds -= 1;
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        let mut state = self.scheduler.state.lock();
        state.running.retain(|step| step.job != self.job || step.range != self.range);
        state.enqueue(self.tree.id);
    }
}

impl Drop for ReservedRuns<'_> {
    fn drop(&mut self) {
        self.scheduler.state.lock().reserved.retain(|id| !self.runs.contains(id));
        self.scheduler.versions.touch([self.tree.id]);
    }
}
