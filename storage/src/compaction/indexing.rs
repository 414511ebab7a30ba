//! The compactions that indexes call for: of files that lack a part, and of runs whose parts have gone stale.

use std::sync::Arc;

use super::assessment::Candidate;
use crate::index::IndexDefinition;
use crate::sstable::{Run, SsTable};

/// Runs are merged once searches have met a stale candidate for every so many of their rows, and at least so many.
const ROWS_PER_STALE: u64 = 8;
const MIN_STALE: u64 = 256;

/// Whether an SSTable is to be written again, for the sake of these indexes.
pub(super) fn is_outdated(sstable: &SsTable, indexes: &[IndexDefinition]) -> bool {
    let file = &sstable.file;
    file.has_damaged_attachment() || file.info.attachment.is_outdated(indexes, file.info.size)
}

/// The merge of a run with those that may have overwritten it, if its stale candidates have cost as much as that would.
/// `runs` are the idle ones of a window, the smallest first.
pub(super) fn merge_for_staleness(runs: &[Arc<Run>], max_runs: usize) -> Option<Candidate> {
    runs.iter().find_map(|run| {
        let stale = run.sstables.iter().map(|sstable| sstable.file.count_stale(0)).sum::<u64>();
        (stale >= MIN_STALE).then_some(())?;
        let may_overwrite = |other: &&Arc<Run>| other.id != run.id && other.totals.newest >= run.totals.oldest;
        let mut merged: Vec<_> = runs.iter().filter(may_overwrite).take(max_runs - 1).chain([run]).cloned().collect();
        merged.sort_by_key(|run| run.size());
        let rows = merged.iter().map(|run| run.totals.rows).sum::<u64>();
        (merged.len() > 1 && stale * ROWS_PER_STALE >= rows).then_some(Candidate { runs: merged, is_for_space: true })
    })
}
