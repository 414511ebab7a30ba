//! What one tree needs of compaction. It is worked out from what is in memory, and changes nothing.

use std::sync::Arc;

use super::job::Job;
use super::{dead_data, expiry, indexing, strategy};
use crate::compaction_options::CompactionOptions;
use crate::index::IndexSet;
use crate::model::Seconds;
use crate::sstable::{Listing, Run, RunId};
use crate::tree::Tree;

/// Writes to a table are slowed once it has this many excess runs, and most at the second number.
const EXCESS_RUNS: (f64, f64) = (8.0, 40.0);
/// How soon an expired SSTable that could not be dropped is looked at again.
pub(super) const EXPIRY_RETRY: Seconds = 30;

/// Runs of one window that could be merged, the smallest first.
#[derive(Clone)]
pub(super) struct Candidate {
    pub runs: Vec<Arc<Run>>,
    /// Whether the merge is for the sake of the largest runs. If it does not fit on the disk, the smallest are left out.
    pub is_for_space: bool,
}

#[derive(Default)]
pub(super) struct Assessment {
    /// The compactions that have begun.
    pub jobs: Vec<Job>,
    /// Those that should begin.
    pub due: Vec<Candidate>,
    /// The runs that have SSTables to drop unread.
    pub expired: Vec<RunId>,
    /// The runs that have files to write again for the sake of indexes, and are in no compaction that is due.
    pub unindexed: Vec<RunId>,
    /// The merge that may free the most disk space.
    pub reclaimable: Option<Candidate>,
    /// How far compaction is behind, from 0 to 1.
    pub backlog: f64,
    /// When time alone may change all this.
    pub check_at: Option<Seconds>,
}

impl Candidate {
    /// The size of all runs but the largest: what the merge frees, if they overwrite that one.
    pub fn overlay_size(&self) -> u64 {
        self.runs.iter().rev().skip(1).map(|run| run.size()).sum()
    }

    pub fn size(&self) -> u64 {
        self.runs.iter().map(|run| run.size()).sum()
    }
}

impl Assessment {
    /// Nothing is planned for the runs that are `is_excluded`.
    pub fn of(
        tree: &Tree,
        (options, indexes): (&CompactionOptions, Option<&IndexSet>),
        now: Seconds,
        is_excluded: impl Fn(&Run) -> bool,
    ) -> Self {
        let mut found = Self { jobs: Job::all_of(tree), ..Self::default() };
        let mut excess = 0.0_f64;
        for (age, mut runs) in tree.windows().into_values().rev().enumerate() {
            runs.sort_by_key(|run| run.size());
            let weights: Vec<_> =
                runs.iter().filter(|run| !is_excluded(run)).map(|run| (run.size(), found.weight_of(run))).collect();
            excess = excess.max(strategy::excess(&weights, options));

            // Until the manifest lists a flushed run, a crash would bring its rows back from the log. If compaction
            // purged them with their tombstones before that, a cache filled meanwhile would let them show.
            let is_listed = |run: &Run| run.sstables[0].file.is(Listing::Listed);
            let count = runs.len();
            runs.retain(|run| is_listed(run) && !is_excluded(run) && !found.jobs.iter().any(|job| job.has(run)));
            if options.enabled {
                found.find_expired(tree, &runs, now);
                found.find_due(tree, options, &runs, (age > 0, runs.len() == count), now);
            }
            indexes.inspect(|indexes| found.find_unindexed(tree, options, indexes, runs));
        }
        let excess = if options.enabled { excess } else { 0.0 };
        found.backlog = ((excess - EXCESS_RUNS.0) / (EXCESS_RUNS.1 - EXCESS_RUNS.0)).clamp(0.0, 1.0);
        found
    }

    pub fn has_work(&self) -> bool {
        !(self.jobs.is_empty() && self.due.is_empty() && self.expired.is_empty() && self.unindexed.is_empty())
    }

    /// A run counts for less as a compaction passes over it.
    fn weight_of(&self, run: &Run) -> f64 {
        self.jobs.iter().find(|job| Some(job.id) == run.merging_into).map_or(1.0, Job::share_left)
    }

    fn check_by(&mut self, time: Seconds) {
        self.check_at = Some(self.check_at.map_or(time, |earlier| earlier.min(time)));
    }

    fn find_expired(&mut self, tree: &Tree, runs: &[Arc<Run>], now: Seconds) {
        for run in runs.iter().filter(|run| run.totals.has_purgeable) {
            for sstable in &run.sstables {
                match expiry::expires_at(tree, sstable) {
                    Some(at) if at > now => self.check_by(at),
                    Some(_) if expiry::is_droppable(tree, sstable, now) => {
                        self.expired.push(run.id);
                        break;
                    }
                    Some(_) => self.check_by(now.saturating_add(EXPIRY_RETRY)),
                    None => {}
                }
            }
        }
    }

    /// `runs` are the idle ones of a window. Indexes are built even where compaction is turned off.
    fn find_unindexed(
        &mut self,
        tree: &Tree,
        options: &CompactionOptions,
        indexes: &IndexSet,
        mut runs: Vec<Arc<Run>>,
    ) {
        let is_free = |due: &[Candidate], run: &Run| due.iter().flat_map(|it| &it.runs).all(|other| other.id != run.id);
        runs.retain(|run| is_free(&self.due, run));
        if options.enabled && !tree.memtables().any(|memtable| memtable.wants_flush()) {
            self.due.extend(indexing::merge_for_staleness(&runs, options.max_runs));
        }
        runs.retain(|run| is_free(&self.due, run) && run.sstables.iter().any(|it| indexing::is_outdated(it, indexes)));
        self.unindexed.extend(runs.iter().map(|run| run.id));
    }

    fn is_dead_enough(&mut self, tree: &Tree, options: &CompactionOptions, runs: &[Arc<Run>], now: Seconds) -> bool {
        let at = dead_data::due_at(runs, &tree.options, options, now);
        at.filter(|&at| at > now).into_iter().for_each(|at| self.check_by(at));
        at.is_some_and(|at| at <= now)
    }

    /// `runs` are the idle ones of a window.
    fn find_due(
        &mut self,
        tree: &Tree,
        options: &CompactionOptions,
        runs: &[Arc<Run>],
        (is_past, is_whole): (bool, bool),
        now: Seconds,
    ) {
        let largest =
            || Candidate { runs: runs[runs.len().saturating_sub(options.max_runs)..].to_vec(), is_for_space: true };
        let sizes: Vec<_> = runs.iter().map(|run| run.size()).collect();
        if let Some(picked) = strategy::pick(&sizes, options, is_past, is_whole) {
            self.due.push(Candidate { runs: runs[picked].to_vec(), is_for_space: false });
        } else if is_whole && self.is_dead_enough(tree, options, runs, now) {
            self.due.push(largest());
        } else if runs.len() > 1 || !is_whole {
            let alone = runs.chunks(1).find(|run| self.is_dead_enough(tree, options, run, now));
            self.due.extend(alone.map(|run| Candidate { runs: run.to_vec(), is_for_space: true }));
        }
        let best = self.reclaimable.as_ref().map_or(0, Candidate::overlay_size);
        if runs.len() > 1 && largest().overlay_size() > best {
            self.reclaimable = Some(largest());
        }
    }
}
