//! Builds the components of a database, and recovers its state: locks, manifest, catalogue, SSTables, then the commit
//! log.
//!
//! A file that is missing or damaged stops the start. Nothing is removed on a guess.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::cache::{CacheGeneration, RowCache, SsdTier, TableIncarnation};
use crate::catalogue::Catalogue;
use crate::compaction::{Compactor, MergeWriter, Quarantine, Tasks};
use crate::env::{Dir, Env};
use crate::error::{Error, Result};
use crate::flush::{Flusher, Refiller};
use crate::format::{CATALOGUE, COMMIT_LOG, SSTABLE};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::log::{CommitLog, InlineFlush, Pipeline, Queue};
use crate::manifest::{CheckpointState, Checkpointer, MANIFEST_NAME, Manifest};
use crate::memory_budget::MemoryBudget;
use crate::metrics::Metrics;
use crate::model::LogPosition;
use crate::options::{Options, SyncMode};
use crate::record::{Record, RecordDecoder};
use crate::segmented_log::{Log, LogFiles, Spares};
use crate::signal::Signal;
use crate::snapshot::{SnapshotStore, Snapshotter};
use crate::sstable::{IndexCache, SsTable, SsTableContext};
use crate::tree::VersionSet;

/// The parts of an open database. Only this folder sees them together: each part holds just the others that it uses.
pub(super) struct Components {
    pub pipeline: Arc<Pipeline>,
    pub snapshotter: Snapshotter,
    pub flusher: Arc<Flusher>,
    pub compactor: Arc<Compactor>,
    pub checkpointer: Arc<Checkpointer>,
    pub log: Arc<CommitLog>,
    pub free_space: Arc<FreeSpace>,
    pub versions: Arc<VersionSet>,
    pub cache: Arc<RowCache>,
    pub context: Arc<SsTableContext>,
    pub read_memory: Arc<MemoryBudget>,
    pub health: Arc<Health>,
    /// Notified when a flush or a compaction may be due, and when one has ended.
    pub progress: Arc<Signal>,
    pub options: Arc<Options>,
    pub env: Env,
    pub metrics: Arc<Metrics>,
}

impl Components {
    pub fn open(options: Options, env: Env, decoder: Option<RecordDecoder<'_>>) -> Result<Self> {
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
        let database_id = manifest.database;
        let log_files = LogFiles { dir: log_dir.clone(), format: COMMIT_LOG, owner: database_id };
        let spares = Arc::new(Spares::new(log_files.clone(), options.sync == SyncMode::Group)?);
        let dirs = [data_dir.clone(), log_dir, catalogue_dir.clone()];
        let catalogue = LogFiles { dir: catalogue_dir, format: CATALOGUE, owner: database_id };
        let context = Arc::new(SsTableContext {
            dir: data_dir,
            fast_dir: manifest.lock_fast_dir(&options, &env)?,
            next_file: manifest.next_file.into(),
            catalogue: Catalogue::open(catalogue, manifest.catalogue_start)?,
            pages: Arc::new(IndexCache::new(options.index_cache_size)),
            metrics: metrics.clone(),
        });
        let versions = Arc::new(open_trees(&context, &manifest)?);
        context.next_file.store(remove_orphans(&context, &manifest)?, Relaxed);
        let ssd = SsdTier::open(&options, &env, manifest.cache, metrics.clone())?;
        let cache = Arc::new(RowCache::new(&options, ssd, database_id, metrics.clone()));

        let (options, clock) = (Arc::new(options), &env.clock);
        let (health, progress) = (Arc::new(Health::default()), Arc::new(Signal::default()));
        let read_memory = MemoryBudget::new(options.read_memory_size(), metrics.clone());
        let free_space = Arc::new(FreeSpace::new(dirs, spares, versions.clone(), health.clone(), progress.clone()));
        let external_start = match decoder {
            Some(_) => manifest.log_start.unwrap_or(LogPosition(1)),
            None => LogPosition(u64::MAX),
        };
        let log = Arc::new(CommitLog::new(
            log_files.clone(),
            &options,
            external_start,
            free_space.clone(),
            health.clone(),
            metrics.clone(),
        ));
        let checkpointer = Arc::new(Checkpointer {
            state: CheckpointState::default(),
            database_id,
            versions: versions.clone(),
            log: log.clone(),
            context: context.clone(),
            cache: cache.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
        });
        let writer = Arc::new(MergeWriter {
            tasks: Tasks::default(),
            block_size: options.block_size,
            context: context.clone(),
            versions: versions.clone(),
            read_memory: read_memory.clone(),
            health: health.clone(),
            clock: clock.clone(),
        });
        let compactor = Arc::new(Compactor {
            claims: Mutex::default(),
            quarantine: Quarantine::default(),
            writer: writer.clone(),
            versions: versions.clone(),
            checkpointer: checkpointer.clone(),
            context: context.clone(),
            cache: cache.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
            progress: progress.clone(),
            clock: clock.clone(),
            metrics: metrics.clone(),
        });
        let refiller = Refiller {
            jobs: Mutex::default(),
            has_ssd_thread: options.background,
            versions: versions.clone(),
            cache: cache.clone(),
            read_memory: read_memory.clone(),
            health: health.clone(),
        };
        let flusher = Arc::new(Flusher {
            flushing: Arc::default(),
            refiller,
            writer,
            compactor: compactor.clone(),
            checkpointer: checkpointer.clone(),
            versions: versions.clone(),
            log: log.clone(),
            cache: cache.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
            progress: progress.clone(),
            options: options.clone(),
            metrics: metrics.clone(),
        });
        let inline_flush = (!options.background).then(|| {
            let flusher = flusher.clone();
            Box::new(move || flusher.flush_if_due()) as InlineFlush
        });
        let pipeline = Arc::new(Pipeline {
            queue: Queue::new(options.queue_capacity()),
            committing: Mutex::default(),
            inline_flush,
            flushing: flusher.flushing.clone(),
            log: log.clone(),
            versions: versions.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
            progress: progress.clone(),
            options: options.clone(),
            metrics: metrics.clone(),
        });
        let snapshotter = Snapshotter {
            store: Arc::new(SnapshotStore::open(&context.dir)),
            database_id,
            versions: versions.clone(),
            flusher: flusher.clone(),
            context: context.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
            clock: clock.clone(),
            options: options.clone(),
        };

        let parts = Self {
            pipeline,
            snapshotter,
            flusher,
            compactor,
            checkpointer,
            log,
            free_space,
            versions,
            cache,
            context,
            read_memory,
            health,
            progress,
            options,
            env,
            metrics,
        };
        parts.replay(log_files, &manifest, decoder)?;
        unless_full(parts.checkpointer.checkpoint())?;
        parts.log.maintain(&*parts.env.clock)?;
        Ok(parts)
    }

    /// Applies the log, flushing on the way if the memtables now have a smaller budget than they had.
    fn replay(&self, files: LogFiles, manifest: &Manifest, mut decoder: Option<RecordDecoder<'_>>) -> Result<()> {
        // The active segment and a spare fit in the margin of a small disk.
        let segment_size = (self.options.log_segment_size as u64).min((files.dir.space().total / 64).max(4 << 10));
        let log = Log::open(
            files,
            segment_size,
            Some(self.free_space.spares.clone()),
            manifest.log_start,
            &mut |(position, offset), bytes| {
                if Some(position) < manifest.log_start {
                    return Ok(true);
                }
                let Some(mut record) = Record::decode(bytes) else { return Ok(false) };
                if let Record::Note(external) = &mut record {
                    let decode = decoder.as_mut().ok_or_else(|| Error::Clustered(self.options.data_dir.clone()))?;
                    let Some(writes) = decode(offset, &external.bytes) else { return Ok(false) };
                    external.writes = writes;
                }
                self.versions.apply(position, &[record]);
                if self.versions.memtable_bytes() > self.options.memtable_size {
                    unless_full(self.flusher.flush_if_due())?;
                }
                Ok(true)
            },
        )?;

        let reached = manifest.reached();
        if log.next_position() <= reached {
            let problem = format!("it ends before record {}, which the manifest knows of", reached.0);
            return Err(Error::corrupt(&self.options.log_dir, problem));
        }
        self.cache.ssd().inspect(|ssd| ssd.check_against_log(log.next_position()));
        self.versions.apply(log.next_position(), &[]);
        self.log.finish_replay(log);
        Ok(())
    }
}

/// What a full disk has no room for is done later.
fn unless_full<T>(result: Result<T>) -> Result<()> {
    match result {
        Ok(_) | Err(Error::Full(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// The manifest is a database's first file, so other files without one mean that it was lost.
fn create(data_dir: &Dir, others: [&Dir; 2], id: u64) -> Result<Manifest> {
    for dir in [data_dir].into_iter().chain(others) {
        if let Some(&number) = dir.numbers()?.first() {
            let problem = format!("it is missing, though {} exists", dir.path_of(number).display());
            return Err(Error::corrupt(&data_dir.path().join(MANIFEST_NAME), problem));
        }
    }
    let manifest = Manifest { database: id, next_file: 1, ..Manifest::default() };
    manifest.write(data_dir)?;
    Ok(manifest)
}

fn open_trees(context: &SsTableContext, manifest: &Manifest) -> Result<VersionSet> {
    let versions = VersionSet::default();
    versions.edit(|version, _| {
        (version.metadata, version.last_command) = (manifest.metadata.clone(), manifest.last_command);
        for table in &manifest.tables {
            let generation =
                CacheGeneration::new(TableIncarnation { table: table.id, created_at: table.created_at }, table.flushed);
            let mut tree = versions.create_tree(generation, table.options.clone());
            for &id in &table.sstables {
                tree.sstables.push(Arc::new(SsTable::open(context, table.id, id)?));
            }
            version.trees.insert(table.id, Arc::new(tree));
        }
        Ok(())
    })?;
    Ok(versions)
}

/// Removes the SSTables that a crash left unfinished or replaced. Returns a number above all that were there.
fn remove_orphans(context: &SsTableContext, manifest: &Manifest) -> Result<u64> {
    let live: BTreeSet<_> = manifest.tables.iter().flat_map(|table| &table.sstables).map(|id| id.number).collect();
    let mut next_file = manifest.next_file;
    for dir in [&context.dir].into_iter().chain(&context.fast_dir) {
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
