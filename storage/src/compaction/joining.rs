//! Makes one run of ingested runs that have no keys in common, without writing anything.
//!
//! A restore or an import brings a table range by range. Merged by their sizes, those runs would be rewritten many times.

use std::sync::Arc;

use crate::sstable::{Listing, Run, SsTable};
use crate::tree::Tree;

/// Joins runs that are `is_idle`. One under `min_size` is left to be merged, so that small files do not pile up.
pub(super) fn join_ingested(tree: &mut Tree, min_size: u64, is_idle: impl Fn(&Run) -> bool) {
    let outputs: Vec<_> = tree.runs.iter().filter_map(|run| run.merging_into).collect();
    for mut runs in tree.windows().into_values() {
        runs.retain(|run| is_joinable(run, min_size) && !outputs.contains(&run.id) && is_idle(run));
        runs.sort_by_key(|run| run.size());
        while let Some(mut joined) = runs.pop() {
            let id = joined.id;
            runs.retain(|run| {
                let Some(both) = join(&joined, run) else { return true };
                tree.set_run(run.id, None);
                tree.set_run(id, Some(both.clone()));
                joined = both;
                false
            });
        }
    }
}

pub(super) fn is_joinable(run: &Run, min_size: u64) -> bool {
    let is_ingested = |sstable: &SsTable| sstable.file.info.foreign_sets.is_some() && sstable.file.is(Listing::Listed);
    run.merging_into.is_none() && run.size() >= min_size && run.sstables.iter().all(is_ingested)
}

fn join(large: &Run, small: &Run) -> Option<Arc<Run>> {
    small.sstables.iter().all(|sstable| large.overlapping(&sstable.range).is_empty()).then_some(())?;
    let mut sstables = [&large.sstables[..], &small.sstables].concat();
    sstables.sort_by(|a, b| a.range.start.cmp(&b.range.start));
    Run::new(large.id, None, sstables)
}
