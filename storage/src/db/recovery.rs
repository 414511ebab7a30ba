//! Makes a database's first version from its manifest, or the manifest of a new database.
//!
//! It opens no SSTable, so its time follows the size of the manifest. The exception is the first start on data of format
//! version 1, which reads the summary of each file.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::cache::{CacheGeneration, TableIncarnation};
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::format::{MANIFEST_EDITS, SSTABLE};
use crate::manifest::{MANIFEST_NAME, Manifest, TableEntry, TreePositions};
use crate::model::TableId;
use crate::sstable::{FileId, Run, RunId, Source, SsTable, SsTableContext};
use crate::tree::{Tree, VersionSet};

/// The manifest is a database's first file, so other files without one mean that it was lost.
pub(super) fn create(data_dir: &Dir, others: [&Dir; 2], id: u64) -> Result<Manifest> {
    for dir in [data_dir, &data_dir.with_extension(MANIFEST_EDITS.extension)].into_iter().chain(others) {
        if let Some(&number) = dir.numbers()?.first() {
            let problem = format!("it is missing, though {} exists", dir.path_of(number).display());
            return Err(Error::corrupt(&data_dir.path().join(MANIFEST_NAME), problem));
        }
    }
    let mut manifest = Manifest { database: id, ..Manifest::default() };
    manifest.positions.next_file = 1;
    manifest.write(data_dir)?;
    Ok(manifest)
}

pub(super) fn open_trees(context: &Arc<SsTableContext>, manifest: &Manifest) -> Result<VersionSet> {
    let versions = VersionSet::default();
    versions.edit(|version| {
        version.last_command = manifest.positions.last_command;
        manifest.metadata.iter().for_each(|(name, value)| version.set_metadata(name, Some(value)));
        for (&table, entry) in &manifest.tables {
            let TreePositions { created_at, cached_since, flushed } = entry.positions;
            let generation = CacheGeneration::new(TableIncarnation { table, since: cached_since }, flushed);
            let mut tree = Tree { created_at, ..versions.create_tree(generation, entry.options.clone()) };
            for (id, sstables) in runs_of(context, table, entry)? {
                tree.set_run(id, Run::new(id, entry.merges.get(&id).copied(), sstables));
            }
            version.insert(tree);
        }
        Ok(())
    })?;
    Ok(versions)
}

fn runs_of(context: &Arc<SsTableContext>, table: TableId, entry: &TableEntry) -> Result<BTreeMap<RunId, Vec<SsTable>>> {
    let (mut files, mut runs) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
    for (run, range, info) in entry.sstables() {
        let file = match files.entry(info.id.number) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) if info.header.version > SSTABLE.version => {
                let path = context.dir_of(info.id.is_fast).path_of(*new.key());
                return Err(Error::NewerFormat { path, version: info.header.version });
            }
            Entry::Vacant(new) => new.insert(Source::Described(info.clone()).load(context, table)?),
        };
        runs.entry(run).or_default().extend(SsTable::whole(file.clone()).clipped(&range));
    }
    for &id in &entry.undescribed {
        runs.insert(id.number, vec![SsTable::whole(Source::Undescribed(id).open(context, table)?)]);
    }
    Ok(runs)
}

/// Fails if a file that the manifest lists is missing. Otherwise removes those that a crash left unfinished or replaced,
/// and returns a number above all that are in use.
pub(super) fn check_files(context: &SsTableContext, manifest: &Manifest) -> Result<u64> {
    let dirs = [(false, &context.dir)].into_iter().chain(context.fast_dir.iter().map(|dir| (true, dir)));
    let mut unlisted = BTreeSet::new();
    for (is_fast, dir) in dirs {
        unlisted.extend(dir.numbers()?.into_iter().map(|number| (number, is_fast)));
    }
    let runs = manifest.tables.values().flat_map(|it| it.sstables.keys().map(|(run, _)| run).chain(it.merges.values()));
    let highest = runs.copied().max().max(unlisted.last().map(|&(number, _)| number));
    for id in manifest.files().map(|file| file.id()) {
        if !unlisted.remove(&(id.number, id.is_fast)) {
            return Err(Error::corrupt(&context.dir_of(id.is_fast).path_of(id.number), "it is missing"));
        }
    }
    for (number, is_fast) in unlisted {
        let path = context.dir_of(is_fast).path_of(number);
        tracing::info!(?path, "removing an SSTable that was unfinished or replaced");
        context.discard(FileId { number, is_fast });
    }
    Ok(manifest.positions.next_file.max(highest.map_or(0, |highest| highest + 1)))
}
