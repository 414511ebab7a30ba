//! The read path: memtables merged over the first of RAM tier, SSD tier and SSTables that knows the partition.
//!
//! What needs no device is done on the caller's thread. Each device has its own threads, so a slow disk cannot hold up
//! hits on the SSD.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::flights::Flight;
use super::version::Tree;
use super::{Database, Origin};
use crate::cache::{Lookup, Reach};
use crate::cursor::{Covered, Cursor, Merger, READ_BUDGET, Single, Want};
use crate::error::{Error, Result};
use crate::memory_budget::Reservation;
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{Cell, KeyRef, Partition, PartitionBuf, PartitionKey, Row, Seconds, Span, TableId, join};
use crate::request::{Piece, Read, Scan, ScanPage, Slice};
use crate::sstable::{Purpose, SsTableCursor};

/// What a partition in a scan's page takes beyond its rows.
const SCANNED_OVERHEAD: usize = size_of::<(PartitionKey, Piece)>();
/// A partition's main entry, and one of its parts.
const ENTRIES_OF_A_HIT: usize = 2;

/// What a read gets from the cache, the SSTables or an origin.
pub(super) enum Base {
    /// The memtables go over it.
    Stored(Arc<Covered>),
    /// An origin's answer, which has all the writes that came before the read. The memtables must not go over it, so
    /// it serves no later read.
    Complete(Arc<Covered>),
}

impl Database {
    /// Shows `visit` a partition, if RAM alone can give it: no I/O, no waiting and, unless it was written lately, no copy.
    /// On `None`, use [`Database::read`].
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
        let shared = self.shared();
        let version = shared.forest.version();
        let tree = version.trees.get(&table)?;
        let mut visit = Some(visit);
        let mut over = |stored: Partition<'_>| {
            peek_over(tree, key, stored, span, visit.take()?).inspect(|_| tree.traffic.count_read())
        };
        if tree.options.cached
            && let Some(answer) = shared.cache.peek(&tree.pass, key.bytes, &mut over)
        {
            return Some(answer);
        }
        tree.is_known_to_lack_on_disk(key).then(|| over(Partition::default()))?
    }

    /// Reads the next piece of a partition.
    pub fn read(&self, read: Read) -> impl Future<Output = Result<Piece>> {
        self.read_with(read, None)
    }

    /// Reads the start of what [`Database::read`] would, with all else of the partition that is at hand with it.
    pub async fn read_around(&self, read: Read) -> Result<Covered> {
        let tree = self.shared().forest.version().tree(read.table)?.clone();
        tree.traffic.count_read();
        let want = want(&read);
        let collect = |merger: &mut Merger<'_>, known: Span<'_>| {
            merger.collect(Want { span: want.span.intersect(known), ..want }, known)
        };
        self.merge_over_stored(&tree, &read, None, collect).await
    }

    /// The reads that are waiting for the data disk.
    pub fn disk_reads(&self) -> usize {
        self.0.disk.in_flight()
    }

    pub(super) async fn read_with(&self, read: Read, origin: Option<&dyn Origin>) -> Result<Piece> {
        let tree = self.shared().forest.version().tree(read.table)?.clone();
        tree.traffic.count_read();
        let (mut piece, lacks_head) = self.piece(&tree, &read, origin).await?;
        if read.slice.with_head && lacks_head {
            if piece.partition.size() > 2 * READ_BUDGET && !tree.is_hollow() {
                // The head row may have to wait for memory, and nothing large may be held meanwhile.
                drop(piece);
                return Box::pin(
                    self.0.disk.read(None, move |purpose, memory| read_tree(&tree, &read, purpose, memory)),
                )
                .await;
            }
            let read = Read { slice: Slice { range: Span::HEAD.into(), ..Slice::default() }, ..read };
            let (head, _) = Box::pin(self.piece(&tree, &read, origin)).await?;
            piece.partition = join([head.partition.view(), piece.partition.view()].into_iter());
        }
        Ok(piece)
    }

    /// The start of a read, and whether that lies too far from the head row to have it.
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

    /// Has `merge` put the memtables over what is stored where the read begins. It is told how far that is known.
    async fn merge_over_stored<T>(
        &self,
        tree: &Arc<Tree>,
        read: &Read,
        origin: Option<&dyn Origin>,
        merge: impl Fn(&mut Merger<'_>, Span<'_>) -> Result<T>,
    ) -> Result<T> {
        let fresh = match self.stored(tree, read, origin).await? {
            Base::Complete(complete) => return merge_alone(&read.key, &complete, merge),
            Base::Stored(stored) => {
                let memory = Reservation::unlimited();
                let mut merger = merger(&read.key, &stored, tree, &memory);
                if tree.options.cached && !read.bypass_cache {
                    merger = merger.over_copy();
                }
                let merged = merge(&mut merger, stored.range.span())?;
                let is_stale = |memtable: &Memtable| memtable.may_be_stale(read.key.as_ref());
                if !(merger.may_be_stale() || tree.is_hollow() && tree.memtables().any(is_stale)) {
                    return Ok(merged);
                }
                // A tombstone has shadowed a recent write, and only the SSTables know whether it has been purged. This
                // read is not shared: one in flight may be of the SSD tier, or of the SSTables from before the purge.
                self.shared().metrics.shadowed_reads.increment(1);
                Box::pin(self.fetch(tree, read, Lookup::Miss { partial: false }, origin))
            }
        };
        match fresh.await? {
            Base::Stored(stored) if !tree.is_hollow() => {
                merge(&mut merger(&read.key, &stored, tree, &Reservation::unlimited()), stored.range.span())
            }
            Base::Stored(complete) | Base::Complete(complete) => merge_alone(&read.key, &complete, merge),
        }
    }

    /// What the SSTables hold in a range in which the read begins.
    async fn stored(&self, tree: &Arc<Tree>, read: &Read, origin: Option<&dyn Origin>) -> Result<Base> {
        let shared = self.shared();
        let cached = tree.options.cached && !read.bypass_cache;
        if tree.is_hollow() && !(cached && origin.is_some()) {
            return Err(Error::Hollow);
        }
        let mut lookup = Lookup::Miss { partial: false };
        if cached {
            lookup = shared.cache.lookup(&tree.pass, read.key.bytes(), want(read), Reach::Fetched(&[]));
        }
        match lookup {
            Lookup::Hit(stored) => Ok(Base::Stored(stored.into())),
            Lookup::Miss { .. } if tree.is_known_to_lack_on_disk(read.key.as_ref()) => {
                tree.memtables().filter(|_| cached).for_each(|memtable| drop(memtable.read(read.key.as_ref())));
                Ok(Base::Stored(Covered::absent().into()))
            }
            _ if !cached => {
                let (tree, read) = (tree.clone(), read.clone());
                let read = move |purpose, memory: &_| tree.read_sstables(&read.key, want(&read), purpose, memory);
                Box::pin(self.0.disk.read(None, read)).await.map(|stored| Base::Stored(stored.into()))
            }
            _ => {
                let flight = Flight::new(&tree.pass, &read.key, want(read));
                // Boxed, or every hit would carry the room for a miss.
                let fetch = Box::pin(self.fetch(tree, read, lookup, origin));
                let (stored, was_shared) = Box::pin(shared.flights.share(flight, fetch)).await?;
                shared.metrics.shared_reads.increment(was_shared.into());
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
    ) -> Result<Base> {
        if matches!(lookup, Lookup::OnSsd(_)) {
            let start = Instant::now();
            lookup = self.look_on_ssd(tree, read, lookup).await;
            self.shared().cache.waited_for_ssd(start.elapsed());
        }
        match lookup {
            Lookup::Hit(stored) => return Ok(Base::Stored(stored.into())),
            Lookup::Miss { partial } => self.shared().metrics.partial_misses.increment(partial.into()),
            Lookup::OnSsd(_) => {}
        }
        let (shared, tree, read, start) = (self.shared().clone(), tree.clone(), read.clone(), Instant::now());
        let fill = move |tree: &Tree, read: &Read, stored: &Covered| {
            shared.cache.fill(&tree.pass, read.key.bytes(), shared.cache.admission(&tree.options), stored);
            shared.cache.waited_for_disk(start.elapsed());
        };
        if let Some(origin) = origin.filter(|_| tree.is_hollow()) {
            let fetched = origin.fetch(read.clone()).await.ok_or(Error::Hollow)?;
            // A write in a memtable may be one that the origin has deleted, and purged together with the tombstone.
            if tree.memtables_change(&read.key, &fetched, self.env().clock.seconds())? {
                return Ok(Base::Complete(fetched.into()));
            }
            fill(&tree, &read, &fetched);
            return Ok(Base::Stored(fetched.into()));
        }
        let read_and_fill = move |purpose, memory: &_| {
            tree.read_sstables(&read.key, want(&read), purpose, memory).inspect(|stored| fill(&tree, &read, stored))
        };
        self.0.disk.read(None, read_and_fill).await.map(|stored| Base::Stored(stored.into()))
    }

    /// Fetches what a `lookup` asks for through the ring, or else leaves it to a thread that may block.
    async fn look_on_ssd(&self, tree: &Arc<Tree>, read: &Read, mut lookup: Lookup) -> Lookup {
        let (cache, mut fetched) = (&self.shared().cache, SmallVec::<[_; ENTRIES_OF_A_HIT]>::new());
        while let (&Lookup::OnSsd(location), Some(ssd)) = (&lookup, cache.ssd())
            && fetched.len() < ENTRIES_OF_A_HIT
            && let Some(window) = ssd.fetch(&self.0.ring, location).await
        {
            fetched.push(window);
            lookup = cache.lookup(&tree.pass, read.key.bytes(), want(read), Reach::Fetched(&fetched));
        }
        if !matches!(lookup, Lookup::OnSsd(_)) {
            return lookup;
        }
        let (shared, tree, read) = (self.shared().clone(), tree.clone(), read.clone());
        self.0
            .ssd_reads
            .run(move || shared.cache.lookup(&tree.pass, read.key.bytes(), want(&read), Reach::Device))
            .await
    }

    /// Reads the next partitions of a table.
    pub async fn scan(&self, scan: Scan) -> Result<ScanPage> {
        let tree = self.shared().forest.version().tree(scan.table)?.clone();
        tree.traffic.count_read();
        if tree.is_hollow() {
            return Err(Error::Hollow);
        } else if tree.sstables.is_empty() {
            return scan_tree(&tree, &scan, Purpose::Query, &Reservation::unlimited());
        }
        self.0.disk.read(Some(scan.slice.rows), move |purpose, memory| scan_tree(&tree, &scan, purpose, memory)).await
    }
}

impl Tree {
    #[inline]
    pub fn is_hollow(&self) -> bool {
        self.id.area().is_hollow()
    }

    pub fn is_known_to_lack_on_disk(&self, key: KeyRef<'_>) -> bool {
        !self.is_hollow() && self.sstables.iter().all(|sstable| sstable.is_known_to_lack(key))
    }

    /// Merges the leading part of `want` from the SSTables, with all else that the blocks read hold of it. Blocks.
    pub fn read_sstables(
        &self,
        key: &PartitionKey,
        want: Want<'_>,
        purpose: Purpose,
        memory: &Reservation,
    ) -> Result<Covered> {
        Merger::new(self.sstable_cursors(key, want, purpose, memory)?, memory).collect(want, Span::ALL)
    }

    /// Whether merging the memtables over `stored` changes what is live in it.
    fn memtables_change(&self, key: &PartitionKey, stored: &Covered, now: Seconds) -> Result<bool> {
        fn live(row: Row<'_>, now: Seconds) -> impl Iterator<Item = (&[u8], Option<Cell<'_>>)> {
            let marker = row.marker().filter(|marker| marker.is_live(now)).map(|_| None);
            marker.into_iter().chain(row.live_cells(now).map(Some)).map(move |cell| (row.clustering(), cell))
        }
        let (memory, mut rest) = (Reservation::unlimited(), stored.range.clone());
        let mut merger = merger(key, stored, self, &memory);
        while !rest.span().is_empty() && self.memtables().any(|memtable| memtable.get(key.as_ref()).is_some()) {
            let merged = merger.collect(Want { span: rest.span(), reversed: false, rows: usize::MAX }, rest.span())?;
            let [before, after] = [stored, &merged]
                .map(|it| it.partition.view().rows(merged.range.span()).flat_map(|row| live(row, now)));
            if !before.eq(after) {
                return Ok(true);
            }
            rest.start = merged.range.end.clone();
        }
        Ok(false)
    }

    fn sstable_cursors<'a>(
        &'a self,
        key: &PartitionKey,
        want: Want<'_>,
        purpose: Purpose,
        memory: &'a Reservation,
    ) -> Result<Vec<Box<dyn Cursor + 'a>>> {
        let find = |sstable: &'a Arc<_>| SsTableCursor::find(sstable, key, want, purpose, memory).transpose();
        self.sstables.iter().filter_map(find).map(|cursor| Ok(Box::new(cursor?) as Box<dyn Cursor>)).collect()
    }

    fn memtable_cursors<'a>(
        &'a self,
        key: &'a PartitionKey,
        memory: &'a Reservation,
    ) -> impl Iterator<Item = Box<dyn Cursor + 'a>> {
        let found = self.memtables().filter_map(|memtable| MemtableCursor::find(memtable, key, memory));
        found.map(|cursor| Box::new(cursor) as Box<dyn Cursor>)
    }
}

/// A read of no rows may still be after the head row.
fn want(read: &Read) -> Want<'_> {
    let span = Some(read.slice.range.span()).filter(|span| !span.is_empty()).unwrap_or(Span::HEAD);
    Want { span, reversed: read.slice.reversed, rows: read.slice.rows }
}

/// Merges the memtables over `stored`. `None` if one of them holds the partition in pieces, or if the result may
/// be stale.
#[inline]
fn peek_over<R>(
    tree: &Tree,
    key: KeyRef<'_>,
    stored: Partition<'_>,
    span: Span<'_>,
    visit: impl FnOnce(Partition<'_>) -> R,
) -> Option<R> {
    let (flushing, active) =
        (tree.flushing.as_ref().and_then(|(memtable, _)| memtable.read(key)), tree.active.read(key));
    if flushing.is_none() && active.is_none() {
        return Some(visit(stored));
    }
    let mut inputs = SmallVec::<[Partition<'_>; 3]>::new();
    for recent in [&flushing, &active].into_iter().flatten() {
        inputs.push(recent.stored.whole().filter(|_| !recent.may_be_stale)?);
    }
    Some(match inputs[..] {
        [only] if stored.is_empty() => visit(only),
        _ => {
            inputs.push(stored);
            // From the start, for the sake of the head row.
            let span = Span { end: span.end.max(Span::HEAD.end), ..Span::ALL };
            visit(PartitionBuf::merged_with_copy(&inputs, span)?.view())
        }
    })
}

/// Merges the memtables over what is `stored`.
fn merger<'a>(key: &'a PartitionKey, stored: &'a Covered, tree: &'a Tree, memory: &'a Reservation) -> Merger<'a> {
    let mut sources: Vec<Box<dyn Cursor>> = vec![Box::new(Single(Some(key), stored))];
    sources.extend(tree.memtable_cursors(key, memory));
    Merger::new(sources, memory)
}

/// Gives `merge` an origin's answer as its only source.
fn merge_alone<T>(
    key: &PartitionKey,
    answer: &Covered,
    merge: impl Fn(&mut Merger<'_>, Span<'_>) -> Result<T>,
) -> Result<T> {
    let memory = Reservation::unlimited();
    merge(&mut Merger::new(vec![Box::new(Single(Some(key), answer))], &memory), answer.range.span())
}

/// Reads a piece from the SSTables and the memtables at once, without the cache. Blocks.
fn read_tree(tree: &Tree, read: &Read, purpose: Purpose, memory: &Reservation) -> Result<Piece> {
    let mut sources = tree.sstable_cursors(&read.key, want(read), purpose, memory)?;
    sources.extend(tree.memtable_cursors(&read.key, memory));
    Merger::new(sources, memory).gather(&read.slice, read.slice.rows, Span::ALL)
}

/// Blocks, unless the tree has no SSTables.
fn scan_tree(tree: &Tree, scan: &Scan, purpose: Purpose, memory: &Reservation) -> Result<ScanPage> {
    let mut sources = Vec::<Box<dyn Cursor>>::new();
    for sstable in &tree.sstables {
        sources.push(Box::new(SsTableCursor::seek(sstable, &scan.from, purpose, memory)?));
    }
    for memtable in tree.memtables() {
        sources.push(Box::new(MemtableCursor::seek(memtable, &scan.from, memory)));
    }

    let mut merger = Merger::new(sources, memory);
    let (mut partitions, mut rows, mut bytes) = (Vec::new(), 0, 0);
    while let Some(key) = merger.key().filter(|key| key.token() <= scan.last_token).cloned() {
        let piece = merger.gather(&scan.slice, scan.slice.rows - rows, Span::ALL)?;
        rows += piece.partition.view().row_count();
        bytes += piece.partition.size() + key.bytes().len() + SCANNED_OVERHEAD;
        let is_full = piece.rest.is_some() || rows >= scan.slice.rows || bytes >= READ_BUDGET;
        partitions.push((key, piece));
        if is_full {
            return Ok(ScanPage { partitions, done: false });
        }
        merger.advance()?;
    }
    Ok(ScanPage { partitions, done: true })
}
