//! A compaction that has begun, as a tree records it, and the range of keys for its next step.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{KeyRange, Position};
use crate::sstable::{Run, RunId};
use crate::tree::Tree;

/// A step claims about this many files' worth of input, though it ends with its first. Another thread starts beyond.
const FILES_PER_CLAIM: u64 = 8;

pub(super) struct Job {
    /// The id of the output run.
    pub id: RunId,
    /// What is left of the inputs, the newest first. There is some.
    pub inputs: Vec<Arc<Run>>,
    /// `None` until a step has written something.
    pub output: Option<Arc<Run>>,
}

impl Job {
    /// `None` if it has ended.
    pub fn of(tree: &Tree, id: RunId) -> Option<Self> {
        let inputs: Vec<_> = tree.runs.iter().filter(|run| run.merging_into == Some(id)).cloned().collect();
        (!inputs.is_empty()).then(|| Self { id, inputs, output: tree.run(id).cloned() })
    }

    /// The jobs of a tree, the one with the least left to do first.
    pub fn all_of(tree: &Tree) -> Vec<Self> {
        let ids: BTreeSet<_> = tree.runs.iter().filter_map(|run| run.merging_into).collect();
        let mut jobs: Vec<_> = ids.into_iter().filter_map(|id| Self::of(tree, id)).collect();
        jobs.sort_by_key(Self::size_left);
        jobs
    }

    /// Whether a run is one of its inputs, or its output.
    pub fn has(&self, run: &Run) -> bool {
        run.id == self.id || run.merging_into == Some(self.id)
    }

    pub fn size_left(&self) -> u64 {
        self.inputs.iter().map(|run| run.size()).sum()
    }

    pub fn size(&self) -> u64 {
        self.size_left() + self.output.as_ref().map_or(0, |output| output.size())
    }

    pub fn share_left(&self) -> f64 {
        self.size_left() as f64 / self.size().max(1) as f64
    }

    /// The first range that has input, and that is outside the `busy` ranges of other steps.
    pub fn next_range(&self, busy: &[&KeyRange], file_size: u64) -> Option<KeyRange> {
        let mut start = Position::MIN;
        loop {
            let firsts = self.inputs.iter().filter_map(|run| run.after(&start).first());
            start = firsts.map(|first| &first.range.start).min()?.max(&start).clone();
            let Some(taken) = busy.iter().find(|range| range.contains(&start)) else { break };
            start = taken.end.clone();
        }
        let largest = self.inputs.iter().max_by_key(|run| run.size())?;
        let mut allowance =
            (FILES_PER_CLAIM * file_size) as f64 * largest.size() as f64 / self.size_left().max(1) as f64;
        let beyond = largest.after(&start).iter().find(|sstable| {
            let is_spent = allowance <= 0.0;
            allowance -= sstable.size() as f64;
            is_spent
        });
        let written = self.output.iter().filter_map(|output| output.after(&start).first());
        let limits = beyond.into_iter().chain(written).map(|sstable| &sstable.range.start);
        let end = limits.chain(busy.iter().map(|range| &range.start)).filter(|&limit| *limit > start).min();
        Some(KeyRange { end: end.cloned().unwrap_or(Position::MAX), start })
    }
}
