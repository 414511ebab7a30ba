//! Changes a tree's runs in a way that no logged write explains: an ingest adds rows, and a removal takes them away.
//!
//! The tree's entries in the row cache are then out of date. They are not looked for: the tree gets new cache keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::cache::{CacheGeneration, TableIncarnation};
use crate::command::Command;
use crate::error::{Error, Result};
use crate::flush::Flusher;
use crate::log::Pipeline;
use crate::model::{KeyRange, TableId, Token};
use crate::record::Record;
use crate::sstable::Run;
use crate::tree::Tree;

/// What becomes of a tree's rows in the cache when a range of tokens is removed from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CachedRows {
    /// All are dropped, those outside the range too.
    Drop,
    /// All stay, so the range must never be read again.
    Keep,
}

pub(crate) struct RunEditor<'a> {
    pub pipeline: &'a Pipeline,
    pub flusher: &'a Flusher,
}

impl RunEditor<'_> {
    /// Adds runs, in place of all that the tree has within the `replaced` tokens.
    pub fn add(&self, tree: &Tree, runs: &[Arc<Run>], replaced: Option<&KeyRange>) -> Result<()> {
        if replaced.is_some() {
            self.flusher.flush(&[tree.id])?;
        }
        let add = |tree: &mut Tree| {
            replaced.inspect(|range| clip(tree, range));
            runs.iter().for_each(|run| tree.set_run(run.id, Some(run.clone())));
            // The new rows may be older than a tombstone that a compaction is purging.
            tree.purges.iter().for_each(|purge| purge.note_conflict());
        };
        if !self.edit_with_new_cache_keys(tree, &add)? {
            return Err(Error::Refused("the table was dropped or truncated during the ingest".into()));
        }
        self.finish()
    }

    /// Flushes these trees, and clips a range of tokens off their SSTables.
    pub fn remove(&self, trees: &[TableId], tokens: &RangeInclusive<Token>, cached: CachedRows) -> Result<()> {
        let (versions, range) = (&self.flusher.versions, KeyRange::of_tokens(tokens));
        let clip = |tree: &mut Tree| clip(tree, &range);
        self.flusher.flush(trees)?;
        for &id in trees {
            let has_some = |tree: &&Arc<Tree>| tree.runs.iter().any(|run| !run.overlapping(&range).is_empty());
            // A compaction's output may span the range, but has no rows in it unless an input has.
            let tree = versions.version().get(id).filter(has_some).map(|tree| versions.empty_copy(tree));
            match (tree, cached) {
                (Some(tree), CachedRows::Drop) => drop(self.edit_with_new_cache_keys(&tree, &clip)?),
                (Some(tree), CachedRows::Keep) => drop(versions.edit(|it| it.successor_mut(&tree).map(clip))),
                (None, _) => {}
            }
        }
        self.finish()
    }

    fn finish(&self) -> Result<()> {
        self.flusher.checkpointer.checkpoint().map_err(Error::in_doubt)?;
        self.flusher.progress.notify();
        Ok(())
    }

    /// Returns false if the table has been dropped or truncated.
    fn edit_with_new_cache_keys(&self, tree: &Tree, edit: &dyn Fn(&mut Tree)) -> Result<bool> {
        let flusher = self.flusher;
        loop {
            // A command gives a position that no cache key has had, and that is not used again after a power cut. A flush
            // may have to make room for it, so the tree is not claimed yet.
            self.pipeline.commit_direct(&[Record::Command(Command::default())])?;
            // A flush that is running would publish the old cache generation again.
            let _claim = flusher.claims.claim(&[tree.id]);
            let since = flusher.versions.version().last_command;
            flusher.log.sync()?;
            let outcome = flusher.versions.edit_between_writes(|version| {
                let Some(tree) = version.successor_mut(tree) else { return Some(false) };
                // Another edit may have taken the position.
                (since > tree.generation.incarnation.since).then(|| {
                    edit(tree);
                    let incarnation = TableIncarnation { table: tree.id, since };
                    tree.generation = CacheGeneration::new(incarnation, tree.generation.flushed);
                    true
                })
            });
            if let Some(is_edited) = outcome {
                return Ok(is_edited);
            }
        }
    }
}

fn clip(tree: &mut Tree, range: &KeyRange) {
    for run in tree.runs.clone().into_iter().filter(|run| !run.overlapping(range).is_empty()) {
        tree.set_run(run.id, Run::new(run.id, run.merging_into, run.without(range)));
    }
    tree.removals += 1;
}
