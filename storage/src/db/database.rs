//! [`Database`], the public handle. It owns the components and their threads, and passes each call to one of them.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::components::Components;
use super::status::{SsTableStatus, Status, TableStatus};
use super::workers;
use crate::cache_options::Admission;
use crate::command::{Command, Metadata, TableOptions};
use crate::compaction::CompactionLimits;
use crate::compaction::ExportWriter;
use crate::cursor::{PartitionRange, WantedRange};
use crate::env::Env;
use crate::error::{Error, Result};
use crate::index::{IndexDefinition, IndexId, Nearest, Search, SearchPage};
use crate::log::LogSegment;
use crate::model::{KeyRef, LogPosition, Namespace, Partition, Seconds, Span, TableId, Token};
use crate::mutation::Mutation;
use crate::options::{Options, SyncMode};
use crate::record::{Record, RecordDecoder};
use crate::repair;
use crate::request::{Intent, Piece, Read, Scan, ScanPage};
use crate::segmented_log::LogOffset;
use crate::snapshot::Snapshot;
use crate::transfer::{CachedRows, Download, Export, ExportSource, Ingester, LoadFolder, RunEditor};
use crate::tree::{AppliedVersion, Origin, PartitionVisitor, Searcher, Tree, TreeReader};

/// A handle to an open database. Clones share it. Its futures need no particular runtime.
///
/// Dropping the last handle without [`Database::close`] is like a crash: the next start replays the log.
#[derive(Clone)]
pub struct Database(Arc<Inner>);

/// The sizes of the caches, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSizes {
    /// [`Options::ram_cache_size`].
    pub ram: usize,
    /// [`Options::ssd_cache_size`], which cannot exceed what it was when the database was opened.
    pub ssd: u64,
    /// [`Options::index_cache_size`].
    pub index: usize,
}

struct Inner {
    parts: Components,
    reader: TreeReader,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        workers::stop(&self.parts, &self.threads);
    }
}

/// Opening and closing.
impl Database {
    /// Opens the database in the directories of `options`, or creates one. Install the metrics recorder first.
    pub fn open(options: Options, env: Env) -> Result<Self> {
        Self::open_with(options, env, None)
    }

    /// Like [`Database::open`], for a database whose log may hold external records. It keeps all of those until
    /// [`Database::keep_external_records_from`] is called.
    pub fn open_with(options: Options, env: Env, decoder: Option<RecordDecoder<'_>>) -> Result<Self> {
        let keeps_log = decoder.is_some();
        Self::open_parts(options, env, decoder, keeps_log)
    }

    /// Like [`Database::open`], for a database whose log is [archived](crate::store::Archivable). It keeps all of the log
    /// until told otherwise.
    pub fn open_archived(options: Options, env: Env) -> Result<Self> {
        Self::open_parts(options, env, None, true)
    }

    fn open_parts(options: Options, env: Env, decoder: Option<RecordDecoder<'_>>, keeps_log: bool) -> Result<Self> {
        let read_threads = if options.background { options.read_threads.max(1) } else { 0 };
        let parts = Components::open(options, env, decoder, keeps_log)?;
        let reader = TreeReader::new(
            read_threads,
            parts.versions.clone(),
            parts.cache.clone(),
            parts.read_memory.clone(),
            parts.env.clock.clone(),
            parts.metrics.clone(),
        );
        let inner = Inner { parts, reader, threads: Mutex::default() };
        if inner.parts.options.background {
            workers::start(&inner.parts, &mut inner.threads.lock())?;
        }
        Ok(Self(Arc::new(inner)))
    }

    /// An empty database in memory, for tests. It has no threads, so every future is ready at once.
    pub fn in_memory() -> Result<Self> {
        Self::open(Options { background: false, ssd_cache_size: 0, ..Options::new("data") }, Env::in_memory())
    }

    /// The files, clock and seed that it was opened with.
    pub fn env(&self) -> &Env {
        &self.0.parts.env
    }

    /// Refuses further writes, ends the background threads, and flushes the 64 largest memtables, so that the next start
    /// has little to replay. Blocks until it is done. What a full disk has no room for stays in the log too.
    pub fn close(&self) -> Result<()> {
        let parts = &self.0.parts;
        workers::stop(parts, &self.0.threads);
        parts.log.sync_for_close()?;
        parts.free_space.spares.release(true);
        let emptied = self.empty_log();
        parts.free_space.spares.release(true);
        match emptied {
            Err(error @ Error::Full(_)) => tracing::warn!(%error, "the next start will replay the commit log"),
            emptied => emptied?,
        }
        Ok(())
    }

    fn empty_log(&self) -> Result<()> {
        self.0.parts.flusher.flush_for_close()?;
        self.0.parts.flusher.shrink_log()?;
        if let Some(Err(error)) = self.0.parts.cache.ssd().map(|ssd| ssd.close()) {
            tracing::warn!(%error, "the SSD tier will start empty");
        }
        self.0.parts.log.start_segment()?;
        self.0.parts.checkpointer.checkpoint()
    }
}

/// Reads.
impl Database {
    /// Shows `visit` a partition, if RAM alone can give it: no I/O, no waiting and, unless it was written recently, no
    /// copy. On `None`, use [`Database::read`].
    ///
    /// The partition holds its head row and the rows of `span`, and perhaps others. It is empty if it does not exist.
    /// `visit` runs under read locks: it must be quick, and must not call the database.
    #[inline]
    pub fn peek<R>(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        visit: impl FnOnce(Partition<'_>) -> R,
    ) -> Option<R> {
        self.0.reader.peek(table, key, span, visit)
    }

    /// Like [`Database::peek`], for the leading rows of a range, without the head row. `visit` is also given the span for
    /// which the partition is complete: all of the range, or a leading part that is likely to have the rows that are wanted.
    ///
    /// For a table that is not cached, it takes blocks that the operating system has in memory.
    #[inline]
    pub fn peek_rows<R>(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        visit: impl FnOnce(Partition<'_>, Span<'_>) -> R,
    ) -> Option<R> {
        self.0.reader.peek_rows(table, key, want, visit)
    }

    /// Shows `visit` the next whole partitions of a table, without copying them, until it has had enough or none is left.
    /// Of the scan's selection, only the hint counts.
    ///
    /// It never waits, and gives up at a wide partition and in a long scan. On `None`, forget what was shown, and use
    /// [`Database::scan`]. `visit` must not call the database.
    pub fn peek_scan(&self, scan: &Scan, visit: PartitionVisitor<'_>) -> Option<()> {
        self.0.reader.peek_scan(scan, visit)
    }

    /// The first stage of [`Database::read`], for the table's tree in `namespace`: a copy of the piece, if the read is
    /// of a whole partition and RAM alone has that. It never waits. On `None`, use [`Database::read`].
    pub fn try_read(&self, namespace: Namespace, read: &Read) -> Option<Piece> {
        self.0.reader.try_read(read.table.within(namespace), read)
    }

    /// Reads the next piece of a partition.
    pub fn read(&self, read: Read) -> impl Future<Output = Result<Piece>> {
        self.0.reader.read(read, None)
    }

    /// Reads the next piece of a partition of a cache-only tree.
    pub async fn read_through(&self, read: Read, origin: &dyn Origin) -> Result<Piece> {
        self.0.reader.read(read, Some(origin)).await
    }

    /// Reads the start of what [`Database::read`] would, with the rest of the cached range or the blocks in which that
    /// lies.
    pub async fn read_around(&self, read: Read) -> Result<PartitionRange> {
        self.0.reader.read_around(read).await
    }

    /// Reads the next partitions of a table.
    pub async fn scan(&self, scan: Scan) -> Result<ScanPage> {
        self.0.reader.scan(scan).await
    }

    /// Hints that these partitions are about to be used, so that the processor can fetch them. It changes nothing but
    /// speed.
    pub fn prefetch(&self, intents: &[Intent<'_>]) {
        self.0.reader.prefetch(intents);
    }

    /// Whether a table exists, and its rows go in the row cache.
    #[inline]
    pub fn caches(&self, table: TableId) -> bool {
        self.0.parts.versions.version().get(table).is_some_and(|tree| tree.options.cached)
    }

    /// Whether either tier of the cache seems to have some of a partition.
    pub fn has_cached(&self, table: TableId, key: &[u8]) -> bool {
        let version = self.0.parts.versions.version();
        version.get(table).is_some_and(|tree| self.0.parts.cache.has(&tree.generation, key))
    }

    /// Whether the RAM tier seems to have some of a partition.
    #[inline]
    pub fn has_in_ram(&self, table: TableId, key: &[u8]) -> bool {
        let version = self.0.parts.versions.version();
        version.get(table).is_some_and(|tree| self.0.parts.cache.has_in_ram(&tree.generation, key))
    }

    /// Whether a partition is known to have had no write before the last flush.
    pub fn is_new(&self, table: TableId, key: KeyRef<'_>) -> bool {
        self.0.parts.versions.version().get(table).is_some_and(|tree| tree.is_known_to_lack_on_disk(key))
    }
}

/// Secondary indexes.
impl Database {
    /// Gives a table these indexes and no others, in every namespace and until the database is closed. They answer at once,
    /// and are built in the background. With `None`, or until the first call, the table's files keep the parts that they have.
    pub fn define_indexes(&self, table: TableId, indexes: Option<Vec<IndexDefinition>>) {
        let unique = |mut indexes: Vec<IndexDefinition>| {
            indexes.sort_by_key(|index| index.id);
            indexes.dedup_by_key(|index| index.id);
            indexes.into()
        };
        self.0.parts.versions.define_indexes(table, indexes.map(unique));
        self.0.parts.progress.notify();
    }

    /// Whether all of a table is in an index. Until it is, searches scan the rest.
    pub fn is_index_built(&self, table: TableId, index: IndexId) -> bool {
        self.0.parts.versions.is_index_built(table, index)
    }

    /// Finds the next rows that meet some conditions. `None` if no index of those is defined.
    pub async fn search(&self, search: Search) -> Result<Option<SearchPage>> {
        self.searcher().search(search).await
    }

    /// Finds the rows with the nearest vectors, and a few more. It may miss some. `None` if the index is not defined.
    pub async fn nearest(&self, nearest: Nearest) -> Result<Option<SearchPage>> {
        self.searcher().nearest(nearest).await
    }

    fn searcher(&self) -> Searcher<'_> {
        let Components { versions, progress, context, metrics, .. } = &self.0.parts;
        Searcher { reader: &self.0.reader, versions, progress, files: &context.files, metrics }
    }
}

/// Writes.
impl Database {
    /// Makes a write. When this returns, it is as durable as [`SyncMode`] says, and reads see it.
    ///
    /// If the future is dropped, the write is made whole or not at all.
    pub async fn write(&self, mutation: Mutation) -> Result<()> {
        self.0.parts.pipeline.submit(Record::Mutation(mutation), None).await
    }

    /// Like [`Database::write`], and drops `guard` only when the write is visible or has failed, even if the future
    /// is dropped before. This is how a latch is held across a read and the write that depends on it.
    pub async fn write_holding(&self, mutation: Mutation, guard: Box<dyn Send>) -> Result<()> {
        self.0.parts.pipeline.submit(Record::Mutation(mutation), Some(guard)).await
    }

    /// Changes tables and metadata. It is logged and ordered like a write.
    pub async fn command(&self, command: Command) -> Result<()> {
        self.0.parts.pipeline.submit(Record::Command(command), None).await
    }

    /// When a write is acknowledged.
    pub fn sync_mode(&self) -> SyncMode {
        self.0.parts.options.sync
    }

    /// For a write that will be [recorded](Database::record): delays it as [`Database::write`] would while flushes or
    /// compactions are behind, and then does what [`Database::check_free_space`] does.
    pub async fn admit(&self, mutation: &Mutation) -> Result<()> {
        self.0.parts.pipeline.admit(mutation).await
    }

    /// Fails if writes have stopped, or a disk is too full for them.
    pub fn check_writes(&self) -> Result<()> {
        self.0.parts.health.check().and_then(|()| self.check_free_space())
    }

    /// Fails while a disk is too full for more writes.
    #[inline]
    pub fn check_free_space(&self) -> Result<()> {
        self.0.parts.free_space.check()
    }
}

/// The commit log as a node of a cluster uses it: for the Raft logs of all its replicas.
///
/// A Raft entry is logged once, in an external record. A later one of a few bytes says that the entry was applied, and
/// brings its writes to the trees. So flushes, snapshots, the cache and recovery work as they do on a standalone node.
impl Database {
    /// Logs records that survive a crash together or not at all, and applies them. It does not sync. Blocks.
    pub fn record(&self, records: &[Record]) -> Result<LogOffset> {
        self.0.parts.pipeline.commit_direct(records)
    }

    /// Like [`Database::record`], unless that would wait for memory, a lock or the device.
    pub fn try_record(&self, records: &[Record]) -> Option<Result<LogOffset>> {
        self.0.parts.pipeline.try_commit_direct(records)
    }

    /// Makes all that has been recorded durable. Blocks; with [`SyncMode::Group`], more can be recorded meanwhile.
    pub fn sync(&self) -> Result<()> {
        self.0.parts.log.sync_concurrently()
    }

    /// Visits the external records that start within `length` bytes from `offset`, in its segment. Blocks.
    pub fn read_external_records(&self, offset: LogOffset, length: u64, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.0.parts.log.read_external(offset, length, visit)
    }

    /// Visits the next external records from `offset` on. Returns where to go on, or `None` if the log ends at `offset`.
    /// Blocks.
    pub fn read_external_from(&self, offset: LogOffset, visit: &mut dyn FnMut(&[u8])) -> Result<Option<LogOffset>> {
        self.read_log_from(offset, &mut |_, record| Record::external_bytes(record).into_iter().for_each(&mut *visit))
    }

    pub(crate) fn read_log_from(
        &self,
        offset: LogOffset,
        visit: &mut dyn FnMut(LogPosition, &[u8]),
    ) -> Result<Option<LogOffset>> {
        self.0.parts.log.read_from(offset, visit)
    }

    /// The first segment to keep, so that the log has about `budget` bytes. While a disk is full, that is the last. Blocks.
    pub fn log_horizon(&self, budget: u64) -> LogPosition {
        self.0.parts.log.horizon(budget)
    }

    /// The segments of the log, oldest first.
    pub fn log_segments(&self) -> Vec<LogSegment> {
        self.0.parts.log.segments()
    }

    /// Like [`Database::log_segments`], unless that would wait for the device.
    pub fn try_log_segments(&self) -> Option<Vec<LogSegment>> {
        self.0.parts.log.try_segments()
    }

    /// Allows the external records before this position to be removed. The [`RecordDecoder`] must be able to do without
    /// them.
    pub fn keep_external_records_from(&self, position: LogPosition) {
        self.0.parts.log.advance_external_start(position);
    }

    /// The position that the next record gets, and that of the first write that is in no SSTable.
    pub fn first_unflushed(&self) -> (LogPosition, LogPosition) {
        let AppliedVersion { applied, first_unflushed, .. } = self.0.parts.versions.applied_version();
        (applied.next(), first_unflushed)
    }
}

/// Maintenance and snapshots.
impl Database {
    /// Writes out the memtables of these tables. Blocks until it is done. Unknown tables are skipped.
    pub fn flush(&self, tables: &[TableId]) -> Result<()> {
        self.0.parts.flusher.flush(&self.trees_of(tables))?;
        self.0.parts.flusher.shrink_log()
    }

    /// Merges each of these tables into one sorted run, or one for each of its time windows. Blocks until it is
    /// done. Unknown tables are skipped.
    pub fn compact(&self, tables: &[TableId]) -> Result<()> {
        self.0.parts.compactor.compact(&self.trees_of(tables), |_| true)
    }

    /// Moves what write-back has put on the fast device to the data directory. Blocks until it is done.
    pub fn destage(&self, tables: &[TableId]) -> Result<()> {
        self.0.parts.compactor.compact(&self.trees_of(tables), |run| run.totals.fast_bytes > 0)
    }

    /// Has nothing of these tables compacted unasked, or undoes that, until the database is closed. Steps that are running end
    /// first.
    pub fn pause_compactions(&self, tables: &[TableId], is_paused: bool) {
        self.0.parts.compactor.scheduler.set_paused(tables, is_paused);
        self.0.parts.progress.notify();
    }

    /// The tables whose compactions are paused.
    pub fn paused_tables(&self) -> Vec<TableId> {
        self.0.parts.compactor.scheduler.paused()
    }

    /// Ends all compactions that have begun, and fails the calls that asked for any. What they have merged stays so. Those that
    /// are due begin anew. Blocks.
    pub fn stop_compactions(&self) -> Result<()> {
        self.0.parts.compactor.stop()
    }

    /// Changes the sizes of the caches, until the database is closed. Blocks while memory is freed.
    pub fn resize_caches(&self, CacheSizes { ram, ssd, index }: CacheSizes) {
        self.0.parts.cache.resize(ram, ssd);
        self.0.parts.context.index_cache.resize(index);
    }

    /// What compaction may use.
    pub fn compaction_limits(&self) -> CompactionLimits {
        self.0.parts.compactor.scheduler.limits()
    }

    /// Changes what compaction may use, until the database is closed.
    pub fn set_compaction_limits(&self, limits: CompactionLimits) {
        self.0.parts.compactor.scheduler.set_limits(limits);
    }

    /// Changes the thresholds of the tables that do not set their own, until the database is closed.
    pub fn set_admission(&self, admission: Admission) {
        self.0.parts.cache.set_admission(admission);
    }

    /// Does one piece of the work of the background threads, for a database that has none. Returns whether any was due.
    pub fn step(&self) -> Result<bool> {
        let (parts, clock) = (&self.0.parts, &*self.0.parts.env.clock);
        // A failure of the cache device is counted, and concerns no caller.
        let worked = parts.cache.ssd().is_some_and(|ssd| ssd.maintain().unwrap_or(false));
        parts.cache.tick(clock.seconds());
        let worked = parts.log.maintain(clock)? || parts.snapshotter.store.expire(clock.seconds())? || worked;
        Ok(parts.flusher.flush_if_due()?
            || parts.flusher.refiller.refill()?
            || parts.compactor.compact_if_due()?
            || parts.index_loader.step()
            || parts.scrubber.step()?
            || worked)
    }

    /// Takes a snapshot that holds every write to these tables that was acknowledged before the call, and no part of
    /// a write without the rest. It is removed after `ttl`. Blocks until it is durable.
    pub fn snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<Snapshot> {
        self.0.parts.snapshotter.snapshot(name, tables, ttl)
    }

    /// To be called before tables are dropped or emptied. If [`Options::auto_snapshot`](crate::Options) is set and
    /// they hold anything, it takes a snapshot that is named after the `cause` and the time. Blocks.
    ///
    /// It fails with [`Error::Full`] while writes are refused for lack of disk space.
    pub fn auto_snapshot(&self, cause: &str, tables: &[TableId]) -> Result<Option<Snapshot>> {
        self.0.parts.snapshotter.auto_snapshot(cause, tables)
    }

    /// Whether [`Database::auto_snapshot`] has anything to do.
    pub fn needs_auto_snapshot(&self, tables: &[TableId]) -> bool {
        self.0.parts.snapshotter.needs_auto_snapshot(tables)
    }

    /// The snapshots, oldest first, as their folders are now. Blocks.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.0.parts.snapshotter.snapshots()
    }

    /// For each table of a snapshot: its name, and its share of [`Snapshot::bytes`] and [`Snapshot::own_bytes`]. Blocks.
    pub fn snapshot_tables(&self, name: &str) -> Result<Vec<(String, u64, u64)>> {
        self.0.parts.snapshotter.store.tables_of(name, &self.0.parts.versions.version_owned())
    }

    /// Removes a snapshot. Blocks.
    pub fn remove_snapshot(&self, name: &str) -> Result<()> {
        self.0.parts.snapshotter.store.remove(name)
    }

    /// These trees, and the trees of these tables in every namespace, as far as they exist.
    pub fn trees_of(&self, tables: &[TableId]) -> Vec<TableId> {
        self.0.parts.versions.version().trees_of(tables)
    }
}

/// Moving rows as files.
impl Database {
    /// Flushes one tree, and gives its SSTables within these tokens. They hold every write to it that was acknowledged
    /// before the call. Blocks.
    pub fn export(&self, tree: TableId, tokens: RangeInclusive<Token>) -> Result<Export> {
        self.export_all(&[tree], tokens, 0)?.pop().map(|(_, export)| export).ok_or(Error::UnknownTable(tree))
    }

    /// Like [`Database::export`], for those of several trees that exist. A file that reaches far beyond the tokens is
    /// replaced by a copy of the part within them, as long as such copies stay within `copy_budget` bytes.
    pub fn export_all(
        &self,
        trees: &[TableId],
        tokens: RangeInclusive<Token>,
        mut copy_budget: u64,
    ) -> Result<Vec<(TableId, Export)>> {
        let parts = &self.0.parts;
        parts.flusher.flush(trees)?;
        let version = parts.versions.version();
        let export = |tree: &Arc<Tree>| match tree.is_cache_only() {
            true => Err(Error::Hollow),
            false => Ok((tree.id, Export::of(tree, &tokens, &parts.flusher.writer, &mut copy_budget))),
        };
        trees.iter().filter_map(|&tree| version.get(tree)).map(export).collect()
    }

    /// Adds the rows and tombstones that an export has within these tokens to one tree, as if they were written with
    /// their own timestamps. The tree's columns must have the ids that they had in the exported one. Returns the size of
    /// the files taken. Blocks until it is durable; a crash before that leaves all of it or none.
    ///
    /// The tree's rows in the cache are dropped. An export that is damaged is refused, and changes nothing.
    pub fn ingest(&self, tree: TableId, source: &dyn ExportSource, tokens: RangeInclusive<Token>) -> Result<u64> {
        let Components { context, pipeline, flusher, .. } = &self.0.parts;
        Ingester { context, pipeline, flusher, checks_files: true, replaces: false }.ingest(tree, source, &tokens)
    }

    /// Like [`Database::ingest`], and removes in the same step what the tree had within the tokens, to which nothing may be
    /// written meanwhile.
    pub fn replace_range(
        &self,
        tree: TableId,
        source: &dyn ExportSource,
        tokens: RangeInclusive<Token>,
    ) -> Result<u64> {
        let Components { context, pipeline, flusher, .. } = &self.0.parts;
        Ingester { context, pipeline, flusher, checks_files: true, replaces: true }.ingest(tree, source, &tokens)
    }

    /// Like [`Database::ingest`], for files that were checked on their way into the folder. They are linked, and not read.
    pub fn ingest_load(&self, tree: TableId, load: &LoadFolder, tokens: RangeInclusive<Token>) -> Result<u64> {
        let Components { context, pipeline, flusher, .. } = &self.0.parts;
        Ingester { context, pipeline, flusher, checks_files: false, replaces: false }.ingest(tree, load, &tokens)
    }

    /// Calls `write` with a writer of SSTables for a tree, each of about `file_size` bytes. The tree does not get them.
    pub fn with_export_writer<T>(
        &self,
        tree: TableId,
        file_size: u64,
        write: impl FnOnce(&mut ExportWriter<'_>) -> T,
    ) -> Result<T> {
        let Components { versions, flusher, .. } = &self.0.parts;
        let tree = versions.version().tree(tree)?.clone();
        Ok(write(&mut ExportWriter::new(&flusher.writer, &tree, file_size)))
    }

    /// The folder of the bulk load with this id, which need not exist.
    pub fn load_folder(&self, id: u64) -> LoadFolder {
        LoadFolder::new(&self.0.parts.context.dir, id, self.0.parts.free_space.clone())
    }

    /// The ids of the bulk loads whose folders have not been removed. Blocks.
    pub fn loads(&self) -> Vec<u64> {
        LoadFolder::ids(&self.0.parts.context.dir)
    }

    /// Removes all that these trees have within a range of tokens, to which nothing may be written meanwhile. Blocks until
    /// it is durable; a crash before that leaves each tree with all of it or none.
    pub fn remove_range(&self, trees: &[TableId], tokens: RangeInclusive<Token>, cached: CachedRows) -> Result<()> {
        let Components { pipeline, flusher, .. } = &self.0.parts;
        RunEditor { pipeline, flusher }.remove(trees, &tokens, cached)
    }

    /// The download with this number, which has no files unless an earlier one left them.
    pub fn download(&self, number: u64) -> Download {
        Download::new(&self.0.parts.context.dir, number, self.0.parts.free_space.clone())
    }

    /// The numbers of the downloads that have not been removed. Blocks.
    pub fn downloads(&self) -> Vec<u64> {
        Download::numbers(&self.0.parts.context.dir)
    }
}

/// Finding damage.
impl Database {
    /// Has every SSTable read once in so many seconds, until the database is closed. At first, and with zero, none is.
    pub fn set_scrub_period(&self, period: Seconds) {
        self.0.parts.scrubber.set_period(period);
    }

    /// Reads all SSTables that these trees have within a range of tokens, and returns what is wrong with them. Blocks.
    pub fn scrub(&self, trees: &[TableId], tokens: RangeInclusive<Token>) -> Result<Vec<Error>> {
        self.0.parts.scrubber.scrub(trees, &tokens)
    }

    /// Takes the error of a read of a tree, and returns whether it shows one of the tree's SSTables to be damaged.
    pub fn note_read_failure(&self, tree: TableId, error: &Error) -> bool {
        self.0.parts.scrubber.note_failure(tree, error)
    }

    /// The tree and the tokens of each SSTable that a scrub, a compaction or a noted read has found damaged.
    pub fn damaged_ranges(&self) -> Vec<(TableId, RangeInclusive<Token>)> {
        self.0.parts.scrubber.damaged_ranges()
    }

    /// A checksum for each of these trees that has rows within `tokens` which are live at `now`. It is the same wherever the
    /// same writes were applied. Writes after the call of `on_frozen` are left out. Blocks.
    pub fn digests(
        &self,
        trees: &[TableId],
        tokens: RangeInclusive<Token>,
        now: Seconds,
        on_frozen: impl FnOnce(),
    ) -> Result<Vec<(TableId, u128)>> {
        let (Components { flusher, scrubber, .. }, mut digests) = (&self.0.parts, Vec::new());
        for (tree, runs) in flusher.freeze_and_flush(trees, |_| on_frozen())?.1 {
            let Some(options) = self.table_options(tree) else { continue };
            let digest = repair::digest(flusher, (&runs, &options), &tokens, now);
            digests.extend(digest.inspect_err(|error| _ = scrubber.note_failure(tree, error))?.map(|it| (tree, it)));
        }
        Ok(digests)
    }

    /// Writes, syncs and reads a small file in the data directory, to show that its device answers. Blocks.
    pub fn probe_disk(&self) -> Result<()> {
        self.0.parts.context.dir.probe()
    }

    /// Whether the database has threads of its own. Without them, no call waits for another thread.
    pub fn has_threads(&self) -> bool {
        self.0.parts.options.background
    }
}

/// Status.
impl Database {
    pub(super) fn parts(&self) -> (&Components, &TreeReader) {
        (&self.0.parts, &self.0.reader)
    }

    /// A random number that names the database for as long as its files exist.
    pub fn id(&self) -> u64 {
        self.0.parts.snapshotter.database_id
    }

    /// The metadata that commands have left.
    pub fn metadata(&self) -> Metadata {
        self.0.parts.versions.version().metadata().map(|(name, value)| (name.into(), value.into())).collect()
    }

    /// One entry of the metadata.
    pub fn metadata_entry(&self, name: &str) -> Option<Vec<u8>> {
        self.0.parts.versions.version().metadata_entry(name).map(<[u8]>::to_vec)
    }

    /// The size of all SSTables.
    pub fn sstable_bytes(&self) -> u64 {
        self.0.parts.context.files.bytes()
    }

    /// The size of the device that has the data directory.
    pub fn disk_size(&self) -> u64 {
        self.0.parts.context.dir.space().total
    }

    /// Whether a table, or its tree in a namespace, exists.
    #[inline]
    pub fn has_table(&self, table: TableId) -> bool {
        self.0.parts.versions.version().get(table).is_some()
    }

    /// The options of a table, if it exists.
    pub fn table_options(&self, table: TableId) -> Option<TableOptions> {
        self.0.parts.versions.version().get(table).map(|tree| TableOptions::clone(&tree.options))
    }

    /// The ids of all tables, and of their trees in namespaces.
    pub fn tables(&self) -> Vec<TableId> {
        let mut tables: Vec<_> = self.0.parts.versions.version().trees().map(|tree| tree.id).collect();
        tables.sort_unstable();
        tables
    }

    /// The ids of the trees in one namespace.
    pub fn tables_in(&self, namespace: Namespace) -> Vec<TableId> {
        self.0.parts.versions.version().trees_in(namespace).collect()
    }

    /// The size of a tree's SSTables, without what has been clipped off them.
    pub fn clipped_size(&self, tree: TableId) -> u64 {
        self.0.parts.versions.version().get(tree).map_or(0, |tree| tree.totals().size)
    }

    /// The state of one tree, if it exists.
    pub fn table_status(&self, table: TableId) -> Option<TableStatus> {
        self.0.parts.versions.version().get(table).map(|tree| TableStatus::of(tree))
    }

    /// What each SSTable of one tree holds, run by run. It may read their summaries, and so blocks.
    pub fn sstables(&self, tree: TableId) -> Result<Vec<SsTableStatus>> {
        let runs = self.0.parts.versions.version().tree(tree)?.runs.clone();
        runs.iter().flat_map(|run| run.sstables.iter().map(|sstable| SsTableStatus::of(run, sstable))).collect()
    }

    /// How many reads are waiting for the data disk.
    pub fn disk_reads(&self) -> usize {
        self.0.reader.disk_reads()
    }

    /// The state of the database.
    pub fn status(&self) -> Status {
        Status::of(&self.0.parts)
    }

    /// Brings the gauges, and the counts of the row cache, up to date. Call it before metrics are rendered.
    pub fn report_gauges(&self) -> Status {
        let status = self.status();
        status.report(&self.0.parts);
        status
    }
}
