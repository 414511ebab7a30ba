//! Opens a database: locks, manifest, catalogue, SSTables, then the commit log.
//!
//! A file that is missing or damaged stops the start. Nothing is removed on a guess.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::forest::Forest;
use super::manifest::{self, Manifest};
use super::queue::Queue;
use super::record::Record;
use super::shared::Shared;
use crate::cache::{RowCache, SsdTier};
use crate::catalogue::Catalogue;
use crate::env::{Dir, Env};
use crate::error::{Error, Result};
use crate::format::{CACHE_SEGMENT, CATALOGUE, COMMIT_LOG, SSTABLE};
use crate::log::{Log, LogFiles};
use crate::metrics::Metrics;
use crate::options::Options;
use crate::sstable::{PageCache, Shelf, SsTable};

pub(super) fn open(options: Options, env: Env) -> Result<Shared> {
    let data_dir = Dir::lock(&env.fs, &options.data_dir, SSTABLE.extension)?;
    let log_dir = Dir::lock(&env.fs, &options.log_dir, COMMIT_LOG.extension)?;
    let catalogue_dir = Dir::lock(&env.fs, &options.catalogue_dir, CATALOGUE.extension)?;
    let metrics = Arc::new(Metrics::register());
    let ssd = open_ssd_tier(&options, &env, &metrics)?;

    let manifest = match Manifest::read(&data_dir)? {
        Some(manifest) => manifest,
        None => create(&data_dir, [&log_dir, &catalogue_dir], env.seed)?,
    };
    // After a crash of the process alone, the manifest's name may not be durable yet.
    data_dir.sync()?;
    let id = manifest.database;
    let catalogue = LogFiles { dir: catalogue_dir, format: CATALOGUE, database: id };
    let shelf = Shelf {
        dir: data_dir,
        catalogue: Catalogue::open(catalogue, manifest.catalogue_start)?,
        pages: Arc::new(PageCache::new(options.index_cache_size)),
        metrics: metrics.clone(),
    };
    let forest = open_trees(&shelf, &manifest)?;
    let next_file = sweep(&shelf.dir, &manifest)?;

    let shared = Shared {
        id,
        cache: RowCache::new(options.ram_cache_size, ssd, env.seed, metrics.clone()),
        queue: Queue::new(options.queue_capacity()),
        next_file: next_file.into(),
        options,
        env,
        metrics,
        forest,
        shelf,
        health: Default::default(),
        log: Default::default(),
        log_bytes: Default::default(),
        committing: Default::default(),
        flushing: Default::default(),
        checkpointing: Default::default(),
        claims: Default::default(),
        progress: Default::default(),
    };
    replay(&shared, LogFiles { dir: log_dir, format: COMMIT_LOG, database: id }, &manifest)?;
    shared.checkpoint()?;
    Ok(shared)
}

/// A cache directory that cannot be used costs only speed, unless the reason is another Terrace.
fn open_ssd_tier(options: &Options, env: &Env, metrics: &Arc<Metrics>) -> Result<Option<SsdTier>> {
    if options.ssd_cache_size == 0 {
        return Ok(None);
    }
    let dir = Dir::lock(&env.fs, &options.ssd_cache_dir, CACHE_SEGMENT.extension);
    match dir.and_then(|dir| SsdTier::open(dir, options.ssd_cache_size, metrics.clone())) {
        Err(error) if !matches!(error, Error::Locked(_)) => {
            tracing::error!(%error, "the SSD tier of the row cache is off");
            metrics.ssd_errors.increment(1);
            Ok(None)
        }
        tier => tier,
    }
}

/// The manifest is a database's first file, so other files without one mean that it was lost.
fn create(data_dir: &Dir, others: [&Dir; 2], id: u64) -> Result<Manifest> {
    for dir in [data_dir].into_iter().chain(others) {
        if let Some(&number) = dir.numbers()?.first() {
            let problem = format!("it is missing, though {} exists", dir.path_of(number).display());
            return Err(Error::corrupt(&data_dir.path().join(manifest::NAME), problem));
        }
    }
    let manifest = Manifest { database: id, next_file: 1, ..Manifest::default() };
    manifest.write(data_dir)?;
    Ok(manifest)
}

fn open_trees(shelf: &Shelf, manifest: &Manifest) -> Result<Forest> {
    let forest = Forest::default();
    forest.edit(|version, _| {
        (version.metadata, version.commanded) = (manifest.metadata.clone(), manifest.commanded);
        for table in &manifest.tables {
            let mut tree = forest.plant(table.id, table.options.clone(), table.flushed);
            for &number in &table.sstables {
                tree.sstables.push(Arc::new(SsTable::open(shelf, table.id, number)?));
            }
            version.trees.insert(table.id, Arc::new(tree));
        }
        Ok(())
    })?;
    Ok(forest)
}

/// Removes the SSTables that a crash left unfinished or replaced. Returns a number above all that were there.
fn sweep(dir: &Dir, manifest: &Manifest) -> Result<u64> {
    let live: BTreeSet<_> = manifest.tables.iter().flat_map(|table| &table.sstables).collect();
    let found = dir.numbers()?;
    found.iter().filter(|number| !live.contains(number)).for_each(|&number| dir.discard(number));
    Ok(found.last().map_or(0, |last| last + 1).max(manifest.next_file))
}

/// Applies the log, flushing on the way if the memtables now have a smaller budget than they had.
fn replay(shared: &Shared, files: LogFiles, manifest: &Manifest) -> Result<()> {
    let segment_size = shared.options.log_segment_size as u64;
    let log = Log::open(files, segment_size, manifest.log_start, &mut |position, bytes| {
        if Some(position) < manifest.log_start {
            return Ok(true);
        }
        let Some(record) = Record::decode(bytes) else { return Ok(false) };
        shared.forest.apply(position, [&record].into_iter());
        if shared.forest.memtable_bytes() > shared.options.memtable_size {
            shared.flush_what_is_due()?;
        }
        Ok(true)
    })?;

    let reached = manifest.tables.iter().map(|table| table.flushed).fold(manifest.commanded, Ord::max);
    if log.next_position() <= reached {
        let problem = format!("it ends before record {}, which the manifest knows of", reached.0);
        return Err(Error::corrupt(&shared.options.log_dir, problem));
    }
    shared.forest.apply(log.next_position(), std::iter::empty());
    *shared.log.lock() = Some(log);
    Ok(())
}
