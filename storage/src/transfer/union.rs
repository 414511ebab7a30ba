//! Joins the exports of several token ranges of one table, perhaps from several nodes, into one.
//!
//! Runs that do not overlap become one run. So a table that was exported in a thousand ranges is ingested with as few runs
//! as each range had, and needs no compaction to be quick to read.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use super::listing::{ExportListing, LISTING_NAME};
use crate::catalogue::{SetId, SetIds};
use crate::error::{Error, Result};
use crate::model::{ColumnId, KeyRange, Token};
use crate::sstable::{FileId, FileInfo, RunId};

type Clips = Vec<(KeyRange, Arc<FileInfo>)>;

/// A listing that is being put together. The caller names each file by a key, which is the same wherever the file is.
pub struct ExportUnion<K> {
    listing: ExportListing,
    files: BTreeMap<K, Arc<FileInfo>>,
    set_ids: BTreeMap<Box<[ColumnId]>, SetId>,
    /// The runs of each time window.
    runs: BTreeMap<i64, Vec<RunId>>,
    last_run: RunId,
}

impl<K> Default for ExportUnion<K> {
    fn default() -> Self {
        let (listing, files, set_ids, runs) = Default::default();
        Self { listing, files, set_ids, runs, last_run: 0 }
    }
}

impl<K: Ord> ExportUnion<K> {
    /// Adds what an export has within these tokens. `key_of` is given the number of a file in that export.
    pub fn add(
        &mut self,
        other: &ExportListing,
        tokens: &RangeInclusive<Token>,
        key_of: impl Fn(u64) -> Option<K>,
    ) -> Result<()> {
        let (wanted, mut runs) = (KeyRange::of_tokens(tokens), BTreeMap::<RunId, Clips>::new());
        let incomplete = || Error::corrupt(Path::new(LISTING_NAME), "it lacks a file or a column set");
        for (run, range, info) in other.table.sstables() {
            let range = range.intersect(&wanted).intersect(&info.range());
            if !range.is_empty() {
                let info =
                    key_of(info.id.number).and_then(|key| self.adopt(key, info, other)).ok_or_else(incomplete)?;
                runs.entry(run).or_default().push((range, info));
            }
        }
        let mut runs: Vec<_> = runs.into_values().collect();
        runs.sort_by_key(|run| Reverse(run.iter().fold(0u64, |sum, (_, info)| sum.saturating_add(info.size))));
        for run in runs {
            let newest = run.iter().map(|(_, info)| info.stats.newest).max().unwrap_or_default();
            self.place(run, other.table.options.window_of(newest));
        }
        Ok(())
    }

    /// The listing, and the key of each of its files by number.
    pub fn finish(self) -> (ExportListing, BTreeMap<u64, K>) {
        (self.listing, self.files.into_iter().map(|(key, info)| (info.id.number, key)).collect())
    }

    /// Gives a file a number and column sets of this listing.
    fn adopt(&mut self, key: K, theirs: &FileInfo, other: &ExportListing) -> Option<Arc<FileInfo>> {
        let number = self.files.len() as u64 + 1;
        let new = match self.files.entry(key) {
            Entry::Occupied(known) => return Some(known.get().clone()),
            Entry::Vacant(new) => new,
        };
        let intern = |id| {
            let (columns, next) = (other.sets.get(&id)?, self.set_ids.len() as SetId + 1);
            let id = *self.set_ids.entry(columns.clone()).or_insert(next);
            self.listing.sets.entry(id).or_insert_with(|| columns.clone());
            Some(id)
        };
        let info = FileInfo {
            id: FileId { number, is_fast: false },
            sets: SetIds::of(theirs.sets.iter().map(intern).collect::<Option<Vec<_>>>()?),
            foreign_sets: Some(theirs.foreign_sets.clone().unwrap_or_else(|| theirs.sets.clone())),
            ..theirs.clone()
        };
        Some(new.insert(info.into()).clone())
    }

    /// Adds clips to the first run of their window that has nothing from the first of them to the last.
    fn place(&mut self, clips: Clips, window: i64) {
        let (Some((first, _)), Some((last, _))) = (clips.first(), clips.last()) else { return };
        let (table, runs) = (&mut self.listing.table, self.runs.entry(window).or_default());
        let has_room = |&run: &RunId| {
            let before = table.sstables.range(..(run, last.end.clone())).next_back();
            before.is_none_or(|((of, _), (end, _))| *of != run || *end <= first.start)
        };
        let run = runs.iter().copied().find(has_room).unwrap_or_else(|| {
            self.last_run += 1;
            runs.push(self.last_run);
            self.last_run
        });
        clips.into_iter().for_each(|(range, info)| table.add(run, range, info));
    }
}
