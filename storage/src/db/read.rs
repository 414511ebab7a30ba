//! The read path: memtables merged over the first of RAM tier, SSD tier and SSTables that knows the partition.
//!
//! What needs no device is done on the caller's thread. Each device has its own pool, so a slow disk cannot hold up
//! hits on the SSD.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Database;
use super::shared::Shared;
use super::version::Tree;
use crate::cursor::{Cursor, Merger, READ_BUDGET, Single, Want};
use crate::error::Result;
use crate::memtable::MemtableCursor;
use crate::model::{KeyRef, Partition, PartitionBuf, PartitionKey, Span, TableId};
use crate::request::{Piece, Read, Scan, ScanPage};
use crate::sstable::{Purpose, SsTableCursor};

/// What a partition in a scan's page takes beyond its rows.
const SCANNED_OVERHEAD: usize = size_of::<(PartitionKey, Piece)>();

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
        let (tree, owned) = (version.trees.get(&table)?, PartitionKey::from(key));
        let mut visit = Some(visit);
        let mut over = |stored: Partition<'_>| peek_over(tree, &owned, stored, span, visit.take()?);
        if tree.options.cached
            && let Some(answer) = shared.cache.peek(&tree.pass, shared.cache.key(&tree.pass, key.bytes), &mut over)
        {
            return Some(answer);
        }
        tree.is_known_to_lack_on_disk(&owned).then(|| over(Partition::default()))?
    }

    /// Reads the next piece of a partition.
    pub async fn read(&self, read: Read) -> Result<Piece> {
        let shared = self.shared();
        let tree = shared.forest.version().tree(read.table)?.clone();
        let cached = tree.options.cached && !read.bypass_cache;
        let key = shared.cache.key(&tree.pass, read.key.bytes());

        if cached && let Some(stored) = shared.cache.peek(&tree.pass, key, |stored| Some(stored.into())) {
            return finish(&tree, &read, vec![single(&read, stored)]);
        }
        if cached && let Some(location) = shared.cache.locate(key) {
            let (shared, pass, key) = (shared.clone(), tree.pass.clone(), read.key.clone());
            let fetch = move || shared.cache.fetch(&pass, shared.cache.key(&pass, key.bytes()), location);
            if let Some(stored) = self.0.ssd_reads.run(fetch).await {
                return finish(&tree, &read, vec![single(&read, stored)]);
            }
        }
        if tree.is_known_to_lack_on_disk(&read.key) {
            return finish(&tree, &read, Vec::new());
        }
        shared.metrics.cache_misses.increment(cached.into());
        let shared = shared.clone();
        self.0.disk_reads.run(move || read_sstables(&shared, &tree, &read, cached)).await
    }

    /// Reads the next partitions of a table.
    pub async fn scan(&self, scan: Scan) -> Result<ScanPage> {
        let tree = self.shared().forest.version().tree(scan.table)?.clone();
        if tree.sstables.is_empty() {
            return scan_tree(&tree, &scan);
        }
        self.0.disk_reads.run(move || scan_tree(&tree, &scan)).await
    }
}

impl Tree {
    fn is_known_to_lack_on_disk(&self, key: &PartitionKey) -> bool {
        self.sstables.iter().all(|sstable| sstable.is_known_to_lack(key))
    }
}

/// Merges the memtables over `stored`. `None` if one of them holds the partition in pieces.
#[inline]
fn peek_over<R>(
    tree: &Tree,
    key: &PartitionKey,
    stored: Partition<'_>,
    span: Span<'_>,
    visit: impl FnOnce(Partition<'_>) -> R,
) -> Option<R> {
    let (flushing, active) = (tree.flushing.as_ref().and_then(|(memtable, _)| memtable.get(key)), tree.active.get(key));
    let mut inputs = SmallVec::<[Partition<'_>; 3]>::new();
    for recent in [&flushing, &active].into_iter().flatten() {
        inputs.push(recent.whole()?);
    }
    Some(match inputs[..] {
        [] => visit(stored),
        [only] if stored.is_empty() => visit(only),
        _ => {
            inputs.push(stored);
            // From the start, for the sake of the head row.
            visit(PartitionBuf::merged(&inputs, Span { end: span.end.max(Span::HEAD.end), ..Span::ALL }).view())
        }
    })
}

fn single<'a>(read: &Read, stored: PartitionBuf) -> Box<dyn Cursor + 'a> {
    Box::new(Single(Some(read.key.clone()), stored))
}

/// Merges the memtables over the `sources` that stand for the SSTables.
fn finish<'a>(tree: &'a Tree, read: &Read, mut sources: Vec<Box<dyn Cursor + 'a>>) -> Result<Piece> {
    let recent = tree.memtables().filter_map(|memtable| MemtableCursor::find(memtable, &read.key));
    sources.extend(recent.map(|cursor| Box::new(cursor) as Box<dyn Cursor>));
    Merger::new(sources).gather(&read.slice, read.slice.rows)
}

/// Blocks. A partition that no SSTable has cut into pieces is offered to the cache.
fn read_sstables(shared: &Arc<Shared>, tree: &Tree, read: &Read, cached: bool) -> Result<Piece> {
    let span = Some(read.slice.range.span()).filter(|span| !span.is_empty()).unwrap_or(Span::HEAD);
    let want = Want { span, reversed: read.slice.reversed, rows: read.slice.rows };
    let (mut sources, mut whole) = (Vec::<Box<dyn Cursor>>::new(), true);
    for sstable in &tree.sstables {
        if let Some(cursor) = SsTableCursor::find(sstable, &read.key, want)? {
            whole &= cursor.is_whole();
            sources.push(Box::new(cursor));
        }
    }
    if cached && whole {
        let mut merger = Merger::new(sources);
        let stored = PartitionBuf::merged(&merger.step(Want { span: Span::ALL, ..want })?.0, Span::ALL);
        shared.cache.fill(&tree.pass, shared.cache.key(&tree.pass, read.key.bytes()), stored.view());
        sources = vec![single(read, stored)];
    }
    finish(tree, read, sources)
}

/// Blocks, unless the tree has no SSTables.
fn scan_tree(tree: &Tree, scan: &Scan) -> Result<ScanPage> {
    let mut sources = Vec::<Box<dyn Cursor>>::new();
    for sstable in &tree.sstables {
        sources.push(Box::new(SsTableCursor::seek(sstable, &scan.from, Purpose::Query)?));
    }
    for memtable in tree.memtables() {
        sources.push(Box::new(MemtableCursor::seek(memtable, &scan.from)));
    }

    let mut merger = Merger::new(sources);
    let (mut partitions, mut rows, mut bytes) = (Vec::new(), 0, 0);
    while let Some(key) = merger.key().filter(|key| key.token() <= scan.last_token).cloned() {
        let piece = merger.gather(&scan.slice, scan.slice.rows - rows)?;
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
