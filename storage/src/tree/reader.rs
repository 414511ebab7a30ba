//! The one read path. A read merges the memtables over stored data, and ends at the first stage that has that data:
//!
//! | Stage | Stored data | Runs on |
//! |---|---|---|
//! | [`TreeReader::peek_tree`] | A partition's main entry in the RAM tier, or none by the Bloom filters | The caller's thread |
//! | [`TreeReader::stored`] | A clustering range in the RAM tier | The caller's thread |
//! | [`TreeReader::lookup_on_ssd`] | The SSD tier | io_uring, or the SSD's threads |
//! | [`TreeReader::fetch`] | The SSTables, or the [`Origin`] of a cache-only tree | The disk's threads |
//!
//! `peek` and `try_read` stop after the first stage. So does `peek_rows`, which for a table that is not cached takes what
//! the operating system has of its SSTables. Each device has its own threads, so a slow disk cannot hold up hits on the SSD.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::cache_only::Origin;
use super::disk_reader::{DiskReader, SMALL_READ_ROWS};
use super::merge::{
    MemtableEntries, memtables_change, merge_alone, merge_in_place, merge_leading, merger, read_tree, want,
};
use super::scan::{self, PartitionVisitor};
use super::single_flight::{BaseData, FlightKey, SingleFlight};
use super::version::Tree;
use super::version_set::VersionSet;
use crate::cache::{Lookup, RowCache, SsdAccess};
use crate::cursor::{MergingCursor, PartitionRange, READ_BUDGET, WantedRange};
use crate::diagnostics::{Count, Histogram, Profile, TableTimers, Wait};
use crate::env::{Clock, Ring};
use crate::error::{Error, Result};
use crate::memory_budget::{MemoryBudget, Reservation};
use crate::memtable::Memtable;
use crate::metrics::Metrics;
use crate::model::{KeyRef, Partition, Span, TableId, join};
use crate::prefetch::Round;
use crate::request::{Intent, Piece, Read, RowSelection, Scan, ScanPage};
use crate::sstable::Purpose;
use crate::thread_pool::{Pool, PoolStatus};

/// A partition's main entry, and one of its parts.
const ENTRIES_OF_A_HIT: usize = 2;

/// Serves reads and scans, and owns the threads that read the devices.
pub(crate) struct TreeReader {
    versions: Arc<VersionSet>,
    cache: Arc<RowCache>,
    clock: Arc<dyn Clock>,
    metrics: Arc<Metrics>,
    single_flight: SingleFlight,
    ring: Ring,
    ssd_reads: Pool,
    disk: DiskReader,
}

/// Records the time until it is dropped, so that a read which is given up counts too.
struct ReadTimer<'a> {
    versions: &'a VersionSet,
    table: TableId,
    histogram: fn(&TableTimers) -> &Histogram,
    start: Instant,
}

impl Drop for ReadTimer<'_> {
    fn drop(&mut self) {
        self.versions.timers.with(self.table, |timers| (self.histogram)(timers).record_time(self.start.elapsed(), 1));
    }
}

impl TreeReader {
    /// Each device gets up to `threads` threads. With none, the caller's thread reads.
    pub fn new(
        threads: usize,
        versions: Arc<VersionSet>,
        cache: Arc<RowCache>,
        memory: Arc<MemoryBudget>,
        clock: Arc<dyn Clock>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            single_flight: SingleFlight::default(),
            ring: Ring::new(threads, metrics.clone()),
            ssd_reads: Pool::new("ssd-read", threads),
            disk: DiskReader::new(threads, memory),
            versions,
            cache,
            clock,
            metrics,
        }
    }

    /// Shows `visit` a partition, if RAM alone has all of it.
    #[inline]
    pub fn peek<R>(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        visit: impl FnOnce(Partition<'_>) -> R,
    ) -> Option<R> {
        self.peek_whole(self.versions.version().get(table)?, key, span, visit)
    }

    /// Shows `visit` the leading rows of `want` and the span that they are all the rows of, if that takes no waiting.
    #[inline]
    pub fn peek_rows<R>(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        visit: impl FnOnce(Partition<'_>, Span<'_>) -> R,
    ) -> Option<R> {
        let version = self.versions.version();
        let tree = version.get(table)?;
        if self.is_cached(tree) || tree.is_cache_only() || tree.runs.is_empty() || want.rows > SMALL_READ_ROWS {
            return self.peek_tree(tree, key, |entries, stored| merge_leading(entries, stored, want, visit));
        }
        let stored = self.disk.try_read(|purpose, memory| tree.read_sstables(&key.into(), want, purpose, memory))?;
        let stored = (stored.partition.view(), stored.range.span());
        merge_leading(&entries_of(tree, key), stored, want, visit).inspect(|_| tree.counters.count_read())
    }

    /// Shows `visit` the next partitions of a table, if the scan is short and takes no waiting. After `None`, it may have
    /// been shown some.
    pub fn peek_scan(&self, scan: &Scan, visit: PartitionVisitor<'_>) -> Option<()> {
        let version = self.versions.version();
        let tree = version.get(scan.table).filter(|tree| !tree.is_cache_only())?;
        (scan::is_short(tree, scan) && scan::fits_one_read(tree, scan)).then_some(())?;
        let is_done =
            self.disk.try_read(|purpose, memory| scan::lend_partitions(tree, scan, purpose, memory, visit))?;
        is_done.then(|| tree.counters.count_read())
    }

    /// What [`TreeReader::read`] would give for `table`, if its first stage has the answer.
    pub fn try_read(&self, table: TableId, read: &Read) -> Option<Piece> {
        let start = Instant::now();
        let piece = self.try_read_tree(self.versions.version().get(table)?, read)?;
        self.versions.timers.with(table, |timers| timers.reads.record_time(start.elapsed(), 1));
        Some(piece)
    }

    /// Reads the next piece of a partition. A cache-only tree needs an `origin`.
    pub async fn read(&self, read: Read, origin: Option<&dyn Origin>) -> Result<Piece> {
        let _timer = self.time(read.table, |timers| &timers.reads);
        let tree = {
            let version = self.versions.version();
            let tree = version.tree(read.table)?;
            if (origin.is_some() || !tree.is_cache_only())
                && let Some(piece) = self.try_read_tree(tree, &read)
            {
                return Ok(piece);
            }
            tree.clone()
        };
        tree.counters.count_read();
        let (mut piece, lacks_head) = self.piece(&tree, &read, origin).await?;
        if read.slice.with_head && lacks_head {
            if piece.partition.size() > 2 * READ_BUDGET && !tree.is_cache_only() {
                // The head row may have to wait for memory, and nothing large may be held meanwhile.
                drop(piece);
                return Box::pin(self.disk.read(None, move |purpose, memory| read_tree(&tree, &read, purpose, memory)))
                    .await;
            }
            let read = Read { slice: RowSelection { range: Span::HEAD.into(), ..RowSelection::default() }, ..read };
            let (head, _) = Box::pin(self.piece(&tree, &read, origin)).await?;
            piece.partition = join([head.partition.view(), piece.partition.view()].into_iter());
        }
        Ok(piece)
    }

    /// Reads the start of what [`TreeReader::read`] would, with the rest of the cached range or the blocks in which
    /// that lies.
    pub async fn read_around(&self, read: Read) -> Result<PartitionRange> {
        let tree = self.versions.version().tree(read.table)?.clone();
        tree.counters.count_read();
        let want = want(&read);
        let collect = |merger: &mut MergingCursor<'_>, known: Span<'_>| {
            merger.collect(WantedRange { span: want.span.intersect(known), ..want }, known)
        };
        self.merge_over_stored(&tree, &read, None, collect).await
    }

    /// Reads the next partitions of a table.
    pub async fn scan(&self, scan: Scan) -> Result<ScanPage> {
        let _timer = self.time(scan.table, |timers| &timers.scans);
        let tree = self.versions.version().tree(scan.table)?.clone();
        tree.counters.count_read();
        let is_slow_to_sort = tree.memtables().any(|memtable| memtable.is_slow_to_scan(scan.from.token()));
        if tree.is_cache_only() {
            return Err(Error::Hollow);
        } else if tree.runs.is_empty() && !is_slow_to_sort {
            Profile::count(Count::RamReads, 1);
            return scan::copy_partitions(&tree, &scan, Purpose::Query, &Reservation::unlimited());
        }
        let rows = if is_slow_to_sort { usize::MAX } else { scan.slice.rows };
        self.disk.read(Some(rows), move |purpose, memory| scan::copy_partitions(&tree, &scan, purpose, memory)).await
    }

    #[inline]
    fn time(&self, table: TableId, histogram: fn(&TableTimers) -> &Histogram) -> ReadTimer<'_> {
        ReadTimer { versions: &self.versions, table, histogram, start: Instant::now() }
    }

    /// The threads that read the data disk, and those that read the SSD.
    pub fn pools(&self) -> [PoolStatus; 2] {
        [self.disk.pool_status(), self.ssd_reads.status()]
    }

    pub(super) fn disk(&self) -> &DiskReader {
        &self.disk
    }

    /// How many reads are waiting for the data disk.
    pub fn disk_reads(&self) -> usize {
        self.disk.in_flight()
    }

    /// Fetches into the processor's cache what the next few reads and writes will use. It goes in two rounds, so that
    /// no load is waited for: first the slots of all the keys, then what those point to.
    pub fn prefetch(&self, intents: &[Intent<'_>]) {
        let version = self.versions.version();
        let (mut cached, mut recent) = (SmallVec::<[_; 16]>::new(), SmallVec::<[_; 32]>::new());
        for Intent { table, key, reads } in intents {
            let Some(tree) = version.get(*table) else { continue };
            cached.extend((*reads && tree.options.cached).then(|| self.cache.hash(&tree.generation, key)));
            if tree.first_unflushed().is_none() {
                continue;
            }
            let key = KeyRef::new(key);
            recent.extend(tree.memtables().filter_map(|memtable| Some((memtable, memtable.locate(key)?))));
        }
        for round in [Round::Slot, Round::Contents] {
            cached.iter().for_each(|&hash| self.cache.prefetch(hash, round));
            recent.iter().for_each(|&(memtable, slot)| memtable.prefetch(slot, round));
        }
    }

    #[inline]
    fn is_cached(&self, tree: &Tree) -> bool {
        tree.options.cached && !self.cache.is_off()
    }

    /// The first stage: calls `merge` with the memtables' entries, and with stored data and the span that it is of.
    #[inline]
    fn peek_tree<R>(
        &self,
        tree: &Tree,
        key: KeyRef<'_>,
        merge: impl FnOnce(&MemtableEntries<'_>, (Partition<'_>, Span<'_>)) -> Option<R>,
    ) -> Option<R> {
        // The lock order puts memtables before the cache. Their locks are released as soon as `merge` has run.
        let mut pending = Some((entries_of(tree, key), merge));
        let mut over = |stored: Partition<'_>, known: Span<'_>| {
            let (entries, merge) = pending.take()?;
            merge(&entries, (stored, known)).inspect(|_| tree.counters.count_read())
        };
        if tree.options.cached
            && let Some(answer) = self.cache.peek(&tree.generation, key.bytes, &mut over)
        {
            return Some(answer);
        }
        tree.is_known_to_lack_on_disk(key).then(|| over(Partition::default(), Span::ALL))?
    }

    /// The first stage, if it has the whole partition.
    #[inline]
    fn peek_whole<R>(
        &self,
        tree: &Tree,
        key: KeyRef<'_>,
        span: Span<'_>,
        visit: impl FnOnce(Partition<'_>) -> R,
    ) -> Option<R> {
        self.peek_tree(tree, key, |entries, (stored, known)| {
            known.is_all().then(|| merge_in_place(entries, stored, span, visit))?
        })
    }

    /// The first stage, for a read of a whole partition that may use the cache.
    fn try_read_tree(&self, tree: &Tree, read: &Read) -> Option<Piece> {
        (read.slice.range.span().is_all() && !read.bypass_cache).then_some(())?;
        self.peek_whole(tree, read.key.as_ref(), Span::ALL, |partition| {
            Profile::count(Count::RamReads, 1);
            Piece { partition: partition.into(), rest: None }
        })
    }

    /// The first piece of a read, and whether that piece lacks the head row because it starts after it.
    fn piece(
        &self,
        tree: &Arc<Tree>,
        read: &Read,
        origin: Option<&dyn Origin>,
    ) -> impl Future<Output = Result<(Piece, bool)>> {
        self.merge_over_stored(tree, read, origin, |merger, known| {
            Ok((merger.gather(&read.slice, read.slice.rows, known)?, !known.start.is_empty()))
        })
    }

    /// Calls `merge` on the memtables and the stored range in which the read begins, and tells it the bounds of that
    /// range.
    async fn merge_over_stored<T>(
        &self,
        tree: &Arc<Tree>,
        read: &Read,
        origin: Option<&dyn Origin>,
        merge: impl Fn(&mut MergingCursor<'_>, Span<'_>) -> Result<T>,
    ) -> Result<T> {
        let fresh = match self.stored(tree, read, origin).await? {
            BaseData::Complete(complete) => return merge_alone(&read.key, &complete, merge),
            BaseData::Stored(stored) => {
                let memory = Reservation::unlimited();
                let mut merger = merger(&read.key, &stored, tree, &memory);
                if tree.options.cached && !read.bypass_cache {
                    merger = merger.over_copy();
                }
                let merged = merge(&mut merger, stored.range.span())?;
                let is_stale = |memtable: &Memtable| memtable.may_be_stale(read.key.as_ref());
                if !(merger.may_be_stale() || tree.is_cache_only() && tree.memtables().any(is_stale)) {
                    return Ok(merged);
                }
                // A tombstone has shadowed a recent write, and only the SSTables know whether it has been purged. This
                // read is not shared: one in flight may be of the SSD tier, or of the SSTables from before the purge.
                self.metrics.shadowed_reads.increment(1);
                Box::pin(self.fetch(tree, read, Lookup::Miss { partial: false }, origin))
            }
        };
        match fresh.await? {
            BaseData::Stored(stored) if !tree.is_cache_only() => {
                merge(&mut merger(&read.key, &stored, tree, &Reservation::unlimited()), stored.range.span())
            }
            BaseData::Stored(complete) | BaseData::Complete(complete) => merge_alone(&read.key, &complete, merge),
        }
    }

    /// What the SSTables hold in a range in which the read begins.
    async fn stored(&self, tree: &Arc<Tree>, read: &Read, origin: Option<&dyn Origin>) -> Result<BaseData> {
        let cached = tree.options.cached && !read.bypass_cache;
        if tree.is_cache_only() && !(cached && origin.is_some()) {
            return Err(Error::Hollow);
        }
        if let Some(range) = tree.deleted_on_disk(read.key.as_ref(), want(read)) {
            return Ok(BaseData::Stored(PartitionRange { range, ..PartitionRange::absent() }.into()));
        }
        let mut lookup = Lookup::Miss { partial: false };
        if cached {
            lookup = self.cache.lookup(&tree.generation, read.key.bytes(), want(read), SsdAccess::Fetched(&[]));
        }
        match lookup {
            Lookup::Hit(stored) => {
                Profile::count(Count::RamReads, 1);
                Ok(BaseData::Stored(stored.into()))
            }
            Lookup::Miss { .. } if tree.is_known_to_lack_on_disk(read.key.as_ref()) => {
                Profile::count(Count::RamReads, 1);
                let entries =
                    tree.memtables().filter(|_| cached).filter_map(|memtable| memtable.entry(read.key.as_ref()));
                entries.for_each(|entry| entry.mark_read());
                Ok(BaseData::Stored(PartitionRange::absent().into()))
            }
            _ if !cached => {
                let (tree, read) = (tree.clone(), read.clone());
                let read = move |purpose, memory: &_| tree.read_sstables(&read.key, want(&read), purpose, memory);
                Box::pin(self.disk.read(None, read)).await.map(|stored| BaseData::Stored(stored.into()))
            }
            _ => {
                let flight = FlightKey::new(&tree.generation, &read.key, want(read));
                // Boxed, or every hit would carry the size of a miss's future.
                let fetch = Box::pin(self.fetch(tree, read, lookup, origin));
                let wait = Profile::wait(Wait::Disk);
                let (stored, was_shared) = Box::pin(self.single_flight.share(flight, fetch)).await?;
                wait.keep_if(was_shared);
                self.metrics.shared_reads.increment(was_shared.into());
                Ok(stored)
            }
        }
    }

    /// Goes on from a `lookup` in RAM: to the SSD tier, then to the SSTables.
    async fn fetch(
        &self,
        tree: &Arc<Tree>,
        read: &Read,
        mut lookup: Lookup,
        origin: Option<&dyn Origin>,
    ) -> Result<BaseData> {
        if matches!(lookup, Lookup::OnSsd(_)) {
            let (start, _wait) = (Instant::now(), Profile::wait(Wait::Ssd));
            lookup = self.lookup_on_ssd(tree, read, lookup).await;
            self.cache.waited_for_ssd(start.elapsed());
        }
        match lookup {
            Lookup::Hit(stored) => {
                Profile::count(Count::SsdReads, 1);
                return Ok(BaseData::Stored(stored.into()));
            }
            Lookup::Miss { partial } => self.metrics.partial_misses.increment(partial.into()),
            Lookup::OnSsd(_) => {}
        }
        let (cache, tree, read, start) = (self.cache.clone(), tree.clone(), read.clone(), Instant::now());
        let fill = move |tree: &Tree, read: &Read, stored: &PartitionRange| {
            cache.fill(&tree.generation, read.key.bytes(), cache.admission(&tree.options), stored);
            cache.waited_for_disk(start.elapsed());
        };
        if let Some(origin) = origin.filter(|_| tree.is_cache_only()) {
            let fetched = origin.fetch(read.clone()).await.ok_or(Error::Hollow)?;
            // A write in a memtable may be one that the origin has deleted, and purged together with the tombstone.
            if memtables_change(&tree, &read.key, &fetched, self.clock.seconds())? {
                return Ok(BaseData::Complete(fetched.into()));
            }
            fill(&tree, &read, &fetched);
            return Ok(BaseData::Stored(fetched.into()));
        }
        let read_and_fill = move |purpose, memory: &_| {
            tree.read_sstables(&read.key, want(&read), purpose, memory).inspect(|stored| fill(&tree, &read, stored))
        };
        self.disk.read(None, read_and_fill).await.map(|stored| BaseData::Stored(stored.into()))
    }

    /// Fetches what a `lookup` asks for through io_uring, or else leaves it to a thread that may block.
    async fn lookup_on_ssd(&self, tree: &Arc<Tree>, read: &Read, mut lookup: Lookup) -> Lookup {
        let (cache, mut fetched) = (&self.cache, SmallVec::<[_; ENTRIES_OF_A_HIT]>::new());
        while let (&Lookup::OnSsd(location), Some(ssd)) = (&lookup, cache.ssd())
            && fetched.len() < ENTRIES_OF_A_HIT
            && let Some(window) = ssd.fetch(&self.ring, location).await
        {
            fetched.push(window);
            lookup = cache.lookup(&tree.generation, read.key.bytes(), want(read), SsdAccess::Fetched(&fetched));
        }
        if !matches!(lookup, Lookup::OnSsd(_)) {
            return lookup;
        }
        let (cache, tree, read) = (self.cache.clone(), tree.clone(), read.clone());
        self.ssd_reads
            .run(move || cache.lookup(&tree.generation, read.key.bytes(), want(&read), SsdAccess::Device))
            .await
    }
}

#[inline]
fn entries_of<'a>(tree: &'a Tree, key: KeyRef<'_>) -> MemtableEntries<'a> {
    [tree.flushing.as_ref().and_then(|(memtable, _)| memtable.entry(key)), tree.active.entry(key)]
}
