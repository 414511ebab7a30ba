//! Writes rows that come in order as SSTables that belong to no tree, for a bulk load.

use std::sync::Arc;

use super::merge::{MergeWriter, Target};
use crate::error::Result;
use crate::model::{Partition, PartitionKey, Span, Token};
use crate::sstable::{Run, SsTable, SsTableWriter};
use crate::transfer::Export;
use crate::tree::Tree;

/// Makes an [`Export`] of the partitions that it is given. All calls block.
pub struct ExportWriter<'a> {
    shared: &'a MergeWriter,
    tree: &'a Tree,
    file_size: u64,
    file: Option<SsTableWriter<'a>>,
    last_token: Token,
    finished: Vec<SsTable>,
}

impl<'a> ExportWriter<'a> {
    pub(crate) fn new(shared: &'a MergeWriter, tree: &'a Tree, file_size: u64) -> Self {
        Self { shared, tree, file_size, file: None, last_token: Token::MIN, finished: Vec::new() }
    }

    /// Adds the part of a partition that covers `span`. Partitions come in order, and the parts of each tile it.
    pub fn add(&mut self, key: &PartitionKey, span: Span<'_>, part: Partition<'_>) -> Result<()> {
        if key.token() != self.last_token && self.file.as_ref().is_some_and(|file| file.has_reached(self.file_size)) {
            self.finish_file()?;
        }
        self.last_token = key.token();
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let target = Target::Compaction { job: 0, purge: None, is_whole_tree: true, stops: u64::MAX };
                none.insert(self.shared.create_file(self.tree, target, self.file_size as usize / 3)?)
            }
        };
        file.add(key, span, part)
    }

    /// The size of the files that are finished.
    pub fn size(&self) -> u64 {
        self.finished.iter().map(SsTable::size).sum()
    }

    fn finish_file(&mut self) -> Result<()> {
        let file = self.file.take().map(SsTableWriter::finish).transpose()?;
        self.finished.extend(file.flatten().map(SsTable::whole));
        Ok(())
    }

    /// All that has been added since the last call. Its files are removed when it is dropped.
    pub fn finish(&mut self) -> Result<Export> {
        self.finish_file()?;
        let context = &self.shared.context;
        let runs: Vec<Arc<Run>> =
            Run::new(context.new_number(), None, std::mem::take(&mut self.finished)).into_iter().collect();
        Ok(Export::of_runs(self.tree, &runs, context.clone()))
    }
}
