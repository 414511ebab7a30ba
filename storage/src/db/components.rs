//! Builds the components of a database, and recovers its state: locks, manifest, catalogue, SSTables, then the commit
//! log.
//!
//! A file that is missing or damaged stops the start. Nothing is removed on a guess.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::recovery;
use crate::cache::{RowCache, SsdTier};
use crate::catalogue::Catalogue;
use crate::compaction::{Compactor, MergeWriter, Scheduler, SharedBytes, Tasks};
use crate::env::{Dir, Env};
use crate::error::{Error, Result};
use crate::flush::{FlushClaims, Flusher, Refiller};
use crate::format::{CATALOGUE, COMMIT_LOG, SSTABLE};
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::io_scheduler::IoScheduler;
use crate::log::{CommitLog, InlineFlush, Pipeline, Queue, Throttle};
use crate::manifest::{CheckpointState, Checkpointer, Manifest, ManifestWriter};
use crate::memory_budget::MemoryBudget;
use crate::metrics::Metrics;
use crate::model::LogPosition;
use crate::options::{Options, SyncMode};
use crate::record::{Record, RecordDecoder};
use crate::repair::Scrubber;
use crate::segmented_log::{Log, LogFiles, Spares};
use crate::signal::Signal;
use crate::snapshot::{SnapshotStore, Snapshotter};
use crate::sstable::{IndexCache, IndexCopies, LiveFiles, Source, SsTableContext};
use crate::tree::{IndexLoader, VersionSet};

/// The parts of an open database. Only this folder sees them together: each part holds just the others that it uses.
pub(super) struct Components {
    pub pipeline: Arc<Pipeline>,
    pub snapshotter: Snapshotter,
    pub flusher: Arc<Flusher>,
    pub compactor: Arc<Compactor>,
    pub checkpointer: Arc<Checkpointer>,
    pub index_loader: Arc<IndexLoader>,
    pub scrubber: Arc<Scrubber>,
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
    /// With `keeps_log`, no part of the log is removed until the layer above allows it.
    pub fn open(options: Options, env: Env, decoder: Option<RecordDecoder<'_>>, keeps_log: bool) -> Result<Self> {
        let data_dir = Dir::lock(&env.fs, &options.data_dir, SSTABLE.extension)?;
        let log_dir = Dir::lock(&env.fs, &options.log_dir, COMMIT_LOG.extension)?;
        let catalogue_dir = Dir::lock(&env.fs, &options.catalogue_dir, CATALOGUE.extension)?;
        let metrics = Arc::new(Metrics::register());

        let manifest = match Manifest::read(&data_dir)? {
            Some(manifest) => manifest,
            None => recovery::create(&data_dir, [&log_dir, &catalogue_dir], env.seed)?,
        };
        let manifest_writer = ManifestWriter::open(&data_dir, &manifest)?;
        let (database_id, positions) = (manifest.database, manifest.positions);
        let (health, progress) = (Arc::new(Health::default()), Arc::new(Signal::default()));
        let log_files = LogFiles { dir: log_dir.clone(), format: COMMIT_LOG, owner: database_id };
        let spares = Arc::new(Spares::new(log_files.clone(), options.sync == SyncMode::Group)?);
        let dirs = [data_dir.clone(), log_dir, catalogue_dir.clone()];
        let catalogue = LogFiles { dir: catalogue_dir, format: CATALOGUE, owner: database_id };
        let index_size = |file| match file {
            Source::Described(info) => Some((info.id.number, info.size - info.index_start)),
            Source::Undescribed(_) => None,
        };
        let index_sizes: BTreeMap<_, _> = manifest.files().filter_map(index_size).collect();
        let context = Arc::new(SsTableContext {
            dir: data_dir,
            fast_dir: manifest.lock_fast_dir(&options, &env)?,
            next_file: positions.next_file.into(),
            catalogue: Catalogue::open(catalogue, positions.catalogue_start)?,
            block_cache: Arc::default(),
            index_cache: IndexCache::new(options.index_cache_size),
            index_copies: IndexCopies::open(&options, &env, |number| index_sizes.get(&number).copied()),
            io: IoScheduler::new(options.background, health.clone(), metrics.clone()),
            files: LiveFiles::new(options.background),
            env: env.clone(),
            metrics: metrics.clone(),
        });
        let versions = Arc::new(recovery::open_trees(&context, &manifest)?);
        context.next_file.store(recovery::check_files(&context, &manifest)?, Relaxed);
        context.files.release(context.catalogue.tables());
        let ssd = SsdTier::open(&options, &env, positions.cache, metrics.clone())?;
        let cache = Arc::new(RowCache::new(&options, ssd, &context.block_cache, database_id, metrics.clone()));

        let index_loader = Arc::new(IndexLoader::new(&versions.version(), context.clone(), cache.clone()));
        let (options, clock, throttle) = (Arc::new(options), &env.clock, Arc::new(Throttle::default()));
        let read_memory = MemoryBudget::new(options.read_memory_size(), metrics.clone());
        let free_space =
            Arc::new(FreeSpace::new(dirs, spares, versions.clone(), context.clone(), health.clone(), progress.clone()));
        let external_start = match keeps_log {
            true => manifest.positions.log_start.unwrap_or(LogPosition(1)),
            false => LogPosition(u64::MAX),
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
            state: CheckpointState::new(manifest_writer, &versions),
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
        });
        let snapshots = Arc::new(SnapshotStore::open(&context.dir));
        let store = snapshots.clone();
        let shared_bytes: SharedBytes = Box::new(move |runs| store.shared_bytes(runs));
        let compactor = Arc::new(Compactor {
            scheduler: Scheduler::new(writer.clone(), free_space.clone(), throttle.clone(), shared_bytes),
            publishing: Mutex::default(),
            writer: writer.clone(),
            versions: versions.clone(),
            checkpointer: checkpointer.clone(),
            cache: cache.clone(),
            health: health.clone(),
            progress: progress.clone(),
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
            claims: FlushClaims::default(),
            idle: Mutex::default(),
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
            let (flusher, throttle) = (flusher.clone(), throttle.clone());
            let flush = move || {
                while throttle.has_backlog() && flusher.compactor.compact_if_due()? {}
                flusher.flush_if_due()
            };
            Box::new(flush) as InlineFlush
        });
        let pipeline = Arc::new(Pipeline {
            queue: Queue::new(options.queue_capacity()),
            committing: Mutex::default(),
            inline_flush,
            is_flushing: flusher.claims.is_busy.clone(),
            throttle,
            clock: clock.clone(),
            log: log.clone(),
            versions: versions.clone(),
            free_space: free_space.clone(),
            health: health.clone(),
            progress: progress.clone(),
            options: options.clone(),
            metrics: metrics.clone(),
        });
        let snapshotter = Snapshotter {
            store: snapshots,
            database_id,
            versions: versions.clone(),
            flusher: flusher.clone(),
            context: context.clone(),
            free_space: free_space.clone(),
            clock: clock.clone(),
            options: options.clone(),
        };

        let parts = Self {
            scrubber: Arc::new(Scrubber::new(compactor.clone())),
            pipeline,
            snapshotter,
            flusher,
            compactor,
            checkpointer,
            index_loader,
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
            manifest.positions.log_start,
            &mut |(position, offset), bytes| {
                if Some(position) < manifest.positions.log_start {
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
