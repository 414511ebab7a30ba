//! The SSTables of one tree within a token range, held so that they can be read at leisure.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::ExportSource;
use super::listing::{ExportListing, LISTING_NAME};
use crate::compaction::MergeWriter;
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::format::SSTABLE;
use crate::manifest::TableEntry;
use crate::model::{KeyRange, Token};
use crate::sstable::{Run, SsTable, SsTableContext, SsTableFile};
use crate::tree::Tree;

/// A file is exported whole if over so many tenths of it are wanted.
const MAX_COPIED_TENTHS: u64 = 8;

/// SSTables as they were at one moment. Their files stay on disk until this is dropped, whatever becomes of the table.
pub struct Export {
    listing: Vec<u8>,
    files: BTreeMap<u64, Arc<SsTableFile>>,
    context: Arc<SsTableContext>,
}

/// One file of an [`Export`]. It may have rows outside the exported range, which an ingest leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExportedFile {
    /// Names the file within the export.
    pub number: u64,
    /// The file's size.
    pub size: u64,
    /// Names the file's contents wherever it has travelled. A file of format version 1 has no such name.
    pub identity: Option<u64>,
}

impl Export {
    pub(crate) fn of(tree: &Tree, tokens: &RangeInclusive<Token>, writer: &MergeWriter, copy_budget: &mut u64) -> Self {
        let (range, context) = (KeyRange::of_tokens(tokens), writer.context.clone());
        let mut trim = |sstable: SsTable| {
            if sstable.size() > (*copy_budget).min(sstable.file.info.size / 10 * MAX_COPIED_TENTHS) {
                return Some(sstable);
            }
            *copy_budget -= sstable.size();
            // Without room for a copy, the file itself will do. Damage to it is found by whoever ingests it.
            writer.copy_clip(tree, &sstable).unwrap_or(Some(sstable))
        };
        let trim_run =
            |run: &Arc<Run>| Run::new(run.id, None, run.clipped(&range).into_iter().filter_map(&mut trim).collect());
        let runs: Vec<_> = tree.runs.iter().filter_map(trim_run).collect();
        Self::of_runs(tree, &runs, context)
    }

    pub(crate) fn of_runs(tree: &Tree, runs: &[Arc<Run>], context: Arc<SsTableContext>) -> Self {
        let files = runs.iter().flat_map(|run| &run.sstables).map(|it| (it.file.number(), it.file.clone())).collect();
        let table = (tree.id, TableEntry::copy_of(tree.options.clone(), runs));
        Self { listing: ExportListing::encode(table, &context.catalogue.entries_of(tree.id)), files, context }
    }

    /// The export's files.
    pub fn files(&self) -> Vec<ExportedFile> {
        let describe = |file: &Arc<SsTableFile>| {
            let (size, header) = (file.info.size, file.info.header);
            ExportedFile { number: file.number(), size, identity: (header.version > 1).then_some(header.owner) }
        };
        self.files.values().map(describe).collect()
    }

    /// Reads a file, and fails unless its rows and its index pass their checksums. It gives way to queries. Blocks.
    pub fn check(&self, file: u64) -> Result<()> {
        self.file(file)?.check_checksums()
    }

    fn file(&self, number: u64) -> Result<&Arc<SsTableFile>> {
        self.files.get(&number).ok_or_else(|| Error::Refused(format!("the export has no file {number}")))
    }

    /// Links or copies the export into a new or empty folder, for [`ExportFolder`](super::ExportFolder). The listing
    /// comes last, so a folder that has one is whole. Blocks until it is durable.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let dir = Dir::unlocked(&self.context.env.fs, folder, SSTABLE.extension);
        dir.create_itself()?;
        if !dir.names()?.is_empty() {
            return Err(Error::Refused(format!("{} is not empty; export into another folder", folder.display())));
        }
        for (&number, file) in &self.files {
            dir.link_or_copy_in(self.context.dir_of(file.info.id.is_fast), number, !file.info.id.is_fast)?;
        }
        dir.sync()?;
        dir.replace(LISTING_NAME, &self.listing).map(drop)
    }
}

impl ExportSource for Export {
    fn listing(&self) -> Result<Vec<u8>> {
        Ok(self.listing.clone())
    }

    /// The read gives way to queries.
    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file(file)?.read_raw(buffer, offset)
    }

    fn path(&self, file: u64) -> Option<PathBuf> {
        self.files.get(&file).filter(|file| !file.info.id.is_fast).map(|file| file.path())
    }
}
