//! Finds the steps that take the manifest from one state of a tree to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::edit::Steps;
use super::state::TreePositions;
use crate::command::TableOptions;
use crate::model::TableId;
use crate::sstable::{Run, RunId, SsTable, SsTableFile};
use crate::tree::Tree;

/// What the manifest records of a tree. Holding it keeps the files, and their column sets in the catalogue.
pub(super) struct RecordedTree {
    options: Arc<TableOptions>,
    positions: TreePositions,
    runs: Vec<Arc<Run>>,
}

/// An edit, and the files that it concerns.
#[derive(Default)]
pub(super) struct Diff {
    pub steps: Steps,
    /// The files of the SSTables that it adds.
    pub added: Vec<Arc<SsTableFile>>,
    /// The files that it leaves no SSTable of.
    pub removed: Vec<Arc<SsTableFile>>,
    /// Whether it tells of later positions of the commit log.
    pub advances: bool,
}

impl RecordedTree {
    pub fn of(tree: &Tree) -> Self {
        Self { options: tree.options.clone(), positions: TreePositions::of(tree), runs: tree.runs.clone() }
    }

    fn merges(&self) -> BTreeMap<RunId, RunId> {
        self.runs.iter().filter_map(|run| Some((run.id, run.merging_into?))).collect()
    }

    fn has_file(&self, file: &Arc<SsTableFile>) -> bool {
        let range = file.info.range();
        self.runs.iter().flat_map(|run| run.overlapping(&range)).any(|sstable| Arc::ptr_eq(&sstable.file, file))
    }
}

impl Diff {
    pub fn tree(&mut self, table: TableId, old: Option<&RecordedTree>, new: Option<&RecordedTree>) {
        let Some(new) = new else {
            if let Some(old) = old {
                self.steps.drop_table(table);
                self.removed.extend(old.runs.iter().flat_map(|run| &run.sstables).map(|it| it.file.clone()));
            }
            return;
        };
        if old.is_none_or(|old| old.options != new.options) {
            self.steps.options(table, &new.options);
        }
        if old.is_none_or(|old| old.positions != new.positions) {
            self.steps.positions(table, new.positions);
            self.advances = true;
        }
        let mut before: BTreeMap<_, _> = old.into_iter().flat_map(|old| &old.runs).map(|run| (run.id, run)).collect();
        for run in &new.runs {
            match before.remove(&run.id) {
                Some(old) if Arc::ptr_eq(old, run) => {}
                old => self.run((table, run.id), old.map_or(&[], |old| &old.sstables), &run.sstables, new),
            }
        }
        before.into_iter().for_each(|(id, gone)| self.run((table, id), &gone.sstables, &[], new));
        if old.map(RecordedTree::merges).unwrap_or_default() != new.merges() {
            self.steps.merges(table, &new.merges());
        }
    }

    fn run(&mut self, (table, run): (TableId, RunId), old: &[SsTable], new: &[SsTable], tree: &RecordedTree) {
        for gone in missing_from(new, old) {
            self.steps.remove_sstable(table, run, &gone.range.start);
            self.removed.extend((!tree.has_file(&gone.file)).then(|| gone.file.clone()));
        }
        for added in missing_from(old, new) {
            self.steps.add_sstable(table, run, &added.range, &added.file.info);
            self.added.push(added.file.clone());
        }
    }
}

/// Those of `sstables` that are not in `others`. Both are in order.
fn missing_from<'a>(others: &'a [SsTable], sstables: &'a [SsTable]) -> impl Iterator<Item = &'a SsTable> {
    let mut others = others.iter().peekable();
    sstables.iter().filter(move |sstable| {
        while others.next_if(|other| other.range.start < sstable.range.start).is_some() {}
        others.peek().is_none_or(|other| other.range != sstable.range || !Arc::ptr_eq(&other.file, &sstable.file))
    })
}
