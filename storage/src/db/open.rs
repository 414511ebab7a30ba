//! Opens a database: locks, manifest, catalogue, SSTables, then the commit log.
//!
//! A file that is missing or damaged stops the start. Nothing is removed on a guess.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::forest::Forest;
use super::manifest::{self, Manifest};
use super::notes::Interpreter;
use super::queue::Queue;
use super::record::Record;
use super::shared::Shared;
use super::snapshot::Album;
use super::space::Room;
use crate::cache::{Pass, RowCache, Space, SsdTier};
use crate::catalogue::Catalogue;
use crate::env::{Dir, Env};
use crate::error::{Error, Result};
use crate::format::{CATALOGUE, COMMIT_LOG, SSTABLE};
use crate::log::{Log, LogFiles, Spares};
use crate::memory_budget::MemoryBudget;
use crate::metrics::Metrics;
use crate::options::{Options, SyncMode};
use crate::sstable::{PageCache, Shelf, SsTable};

pub(super) fn open(options: Options, env: Env, interpreter: Option<Interpreter<'_>>) -> Result<Shared> {
    let data_dir = Dir::lock(&env.fs, &options.data_dir, SSTABLE.extension)?;
    let log_dir = Dir::lock(&env.fs, &options.log_dir, COMMIT_LOG.extension)?;
    let catalogue_dir = Dir::lock(&env.fs, &options.catalogue_dir, CATALOGUE.extension)?;
    let metrics = Arc::new(Metrics::register());

    let manifest = match Manifest::read(&data_dir)? {
        Some(manifest) => manifest,
        None => create(&data_dir, [&log_dir, &catalogue_dir], env.seed)?,
    };
    // After a crash of the process alone, the manifest's name may not be durable yet.
    data_dir.sync()?;
    let id = manifest.database;
    let log = LogFiles { dir: log_dir.clone(), format: COMMIT_LOG, owner: id };
    let spares = Arc::new(Spares::new(log.clone(), options.sync == SyncMode::Group)?);
    let room = Room::new([data_dir.clone(), log_dir, catalogue_dir.clone()], spares);
    let catalogue = LogFiles { dir: catalogue_dir, format: CATALOGUE, owner: id };
    let shelf = Shelf {
        dir: data_dir,
        fast_dir: lock_fast_dir(&options, &env, &manifest)?,
        catalogue: Catalogue::open(catalogue, manifest.catalogue_start)?,
        pages: Arc::new(PageCache::new(options.index_cache_size)),
        metrics: metrics.clone(),
    };
    let forest = open_trees(&shelf, &manifest)?;
    let next_file = sweep(&shelf, &manifest)?;
    let ssd = SsdTier::open(&options, &env, manifest.cache, metrics.clone())?;

    let shared = Shared {
        id,
        cache: RowCache::new(&options, ssd, id, metrics.clone()),
        read_memory: MemoryBudget::new(options.read_memory_size(), metrics.clone()),
        queue: Queue::new(options.queue_capacity()),
        next_file: next_file.into(),
        album: Album::open(&shelf.dir),
        options,
        env,
        metrics,
        forest,
        shelf,
        room,
        health: Default::default(),
        log: Default::default(),
        log_files: log.clone(),
        log_bytes: Default::default(),
        notes_start: interpreter.as_ref().map_or(u64::MAX, |_| manifest.log_start.map_or(1, |start| start.0)).into(),
        committing: Default::default(),
        flushing: Default::default(),
        checkpointing: Default::default(),
        tasks: Default::default(),
        claims: Default::default(),
        flights: Default::default(),
        refills: Default::default(),
        proven_journal: Default::default(),
        is_tended: Default::default(),
        progress: Default::default(),
        log_grew: Default::default(),
    };
    replay(&shared, log, &manifest, interpreter)?;
    unless_full(shared.checkpoint())?;
    shared.tend_disks()?;
    Ok(shared)
}

/// What a full disk has no room for is done later.
fn unless_full<T>(result: Result<T>) -> Result<()> {
    match result {
        Ok(_) | Err(Error::Full(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Write-back's directory is named after the database, so that no other can take its files for leftovers.
pub(super) fn lock_fast_dir(options: &Options, env: &Env, manifest: &Manifest) -> Result<Option<Dir>> {
    let is_needed = manifest.tables.iter().flat_map(|table| &table.sstables).any(|id| id.is_fast);
    let path = options.ssd_cache_dir.join(format!("write-back-{:016x}", manifest.database));
    match (is_needed || options.write_back_size > 0).then(|| Dir::lock(&env.fs, &path, SSTABLE.extension)).transpose() {
        Err(error) if !is_needed => {
            tracing::error!(%error, "write-back is off until the next start");
            Ok(None)
        }
        dir => dir,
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
            let pass = Pass::new(Space { table: table.id, born: table.born }, table.flushed);
            let mut tree = forest.plant(pass, table.options.clone());
            for &id in &table.sstables {
                tree.sstables.push(Arc::new(SsTable::open(shelf, table.id, id)?));
            }
            version.trees.insert(table.id, Arc::new(tree));
        }
        Ok(())
    })?;
    Ok(forest)
}

/// Removes the SSTables that a crash left unfinished or replaced. Returns a number above all that were there.
fn sweep(shelf: &Shelf, manifest: &Manifest) -> Result<u64> {
    let live: BTreeSet<_> = manifest.tables.iter().flat_map(|table| &table.sstables).map(|id| id.number).collect();
    let mut next_file = manifest.next_file;
    for dir in [&shelf.dir].into_iter().chain(&shelf.fast_dir) {
        for number in dir.numbers()? {
            next_file = next_file.max(number + 1);
            if !live.contains(&number) {
                tracing::info!(path = ?dir.path_of(number), "removing an SSTable that was unfinished or replaced");
                dir.discard(number);
            }
        }
    }
    Ok(next_file)
}

/// Applies the log, flushing on the way if the memtables now have a smaller budget than they had.
fn replay(
    shared: &Shared,
    files: LogFiles,
    manifest: &Manifest,
    mut interpreter: Option<Interpreter<'_>>,
) -> Result<()> {
    // The active segment and a spare fit in the margin of a small disk.
    let segment_size = (shared.options.log_segment_size as u64).min((files.dir.space().total / 64).max(4 << 10));
    let log = Log::open(
        files,
        segment_size,
        Some(shared.room.spares.clone()),
        manifest.log_start,
        &mut |(position, place), bytes| {
            if Some(position) < manifest.log_start {
                return Ok(true);
            }
            let Some(mut record) = Record::decode(bytes) else { return Ok(false) };
            if let Record::Note(note) = &mut record {
                let interpret =
                    interpreter.as_mut().ok_or_else(|| Error::Clustered(shared.options.data_dir.clone()))?;
                let Some(writes) = interpret(place, &note.bytes) else { return Ok(false) };
                note.writes = writes;
            }
            shared.forest.apply(position, &[record]);
            if shared.forest.memtable_bytes() > shared.options.memtable_size {
                unless_full(shared.flush_what_is_due())?;
            }
            Ok(true)
        },
    )?;

    let reached = manifest.reached();
    if log.next_position() <= reached {
        let problem = format!("it ends before record {}, which the manifest knows of", reached.0);
        return Err(Error::corrupt(&shared.options.log_dir, problem));
    }
    shared.cache.ssd().inspect(|ssd| ssd.check_against_log(log.next_position()));
    shared.forest.apply(log.next_position(), &[]);
    *shared.log.lock() = Some(log);
    Ok(())
}
