//! Adopts the SSTables of an export, all in one edit of the manifest or not at all.
//!
//! Each file is linked or copied in under a new number, and every block of it is checked
//! unless the caller has done that. Its bytes stay as they are: the
//! manifest maps the ids by which it names its columns to this database's catalogue.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use super::listing::{ExportListing, LISTING_NAME};
use super::{ExportSource, RunEditor};
use crate::catalogue::SetIds;
use crate::env::Access;
use crate::error::{Error, Result};
use crate::flush::Flusher;
use crate::log::Pipeline;
use crate::model::{KeyRange, TableId, Token};
use crate::sstable::{self, FileId, FileInfo, Listing, Run, RunId, SsTable, SsTableContext, SsTableFile};

pub(crate) struct Ingester<'a> {
    pub context: &'a Arc<SsTableContext>,
    pub pipeline: &'a Pipeline,
    pub flusher: &'a Flusher,
    pub checks_files: bool,
    /// Whether what the tree has within the tokens is removed in the same edit.
    pub replaces: bool,
}

impl Ingester<'_> {
    /// Returns the size of the files that it has taken.
    pub fn ingest(&self, table: TableId, source: &dyn ExportSource, tokens: &RangeInclusive<Token>) -> Result<u64> {
        let versions = &self.flusher.versions;
        let tree = versions.empty_copy(versions.version().tree(table)?);
        if tree.is_cache_only() {
            return Err(Error::Hollow);
        }
        let (listing, wanted) = (ExportListing::decode(&source.listing()?)?, KeyRange::of_tokens(tokens));
        let (mut files, mut runs) = (BTreeMap::new(), BTreeMap::<RunId, Vec<SsTable>>::new());
        for (run, range, info) in listing.table.sstables() {
            let range = range.intersect(&wanted).intersect(&info.range());
            if range.is_empty() {
                continue;
            }
            let file = match files.entry(info.id.number) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(self.adopt(table, source, &listing, info)?),
            };
            runs.entry(run).or_default().push(SsTable { file: file.clone(), range });
        }
        let runs: Vec<_> =
            runs.into_values().filter_map(|run| Run::new(self.context.new_number(), None, run)).collect();
        if !runs.is_empty() || self.replaces {
            let replaced = self.replaces.then_some(&wanted);
            RunEditor { pipeline: self.pipeline, flusher: self.flusher }.add(&tree, &runs, replaced)?;
        }
        let size = files.values().map(|file| file.info.size).sum();
        self.context.metrics.ingested.increment(size);
        Ok(size)
    }

    /// Brings a file into the data directory, and checks it. It is removed again if it is dropped unpublished.
    fn adopt(
        &self,
        table: TableId,
        source: &dyn ExportSource,
        listing: &ExportListing,
        theirs: &FileInfo,
    ) -> Result<Arc<SsTableFile>> {
        let (context, name) = (self.context, self.context.dir.name_of(theirs.id.number));
        self.flusher.health.check_open()?;
        let intern = |id| context.catalogue.intern_foreign(table, listing.sets.get(&id)?);
        let sets = theirs.sets.iter().map(intern).collect::<Option<Vec<_>>>();
        let sets =
            sets.ok_or_else(|| Error::corrupt(Path::new(LISTING_NAME), format!("it lacks column sets of {name}")))?;
        let info = FileInfo {
            id: FileId { number: context.new_number(), is_fast: false },
            sets: SetIds::of(sets.iter().map(|set| set.id)),
            foreign_sets: Some(theirs.foreign_sets.clone().unwrap_or_else(|| theirs.sets.clone())),
            ..theirs.clone()
        };
        let file = SsTableFile::new(context, table, info.into(), Listing::Unlisted)?;

        let path = source.path(theirs.id.number);
        if path.as_ref().map_or(Ok(false), |path| context.dir.link_in(path, file.number()))? {
            context.dir.open(file.number(), Access::ReadOnly)?.sync()?;
        } else if self.flusher.free_space.measure()? < theirs.size {
            return Err(self.flusher.free_space.data_disk_full());
        } else {
            context
                .dir
                .copy_in(file.number(), theirs.size, |part, offset| source.read_at(theirs.id.number, part, offset))?;
        }
        if !self.checks_files {
            return Ok(file);
        }
        let first_damage = sstable::scrub_file(&file, &mut |_, _, _| Ok(())).map(|found| found.into_iter().next());
        match first_damage.and_then(|found| found.map_or(Ok(()), |(error, _)| Err(error))) {
            Err(Error::Corrupt { problem, .. }) => Err(Error::corrupt(&path.unwrap_or_else(|| name.into()), problem)),
            checked => checked.map(|()| file),
        }
    }
}
