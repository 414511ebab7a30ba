//! Walks a tree's memtables and SSTables in token order. Scans use the block cache if they are short, and never the row
//! cache.

use super::disk_reader::SMALL_READ_ROWS;
use super::version::Tree;
use crate::cursor::{Cursor, MergingCursor, READ_BUDGET, WantedRange};
use crate::error::Result;
use crate::memory_budget::Reservation;
use crate::memtable::MemtableCursor;
use crate::model::{Partition, PartitionKey, Span, merge};
use crate::request::{Piece, Scan, ScanPage};
use crate::sstable::{self, Purpose, ReadOptions};

/// What a partition in a scan's page takes beyond its rows.
const SCANNED_OVERHEAD: usize = size_of::<(PartitionKey, Piece)>();

/// Is shown a partition's key and all its rows, and returns whether it wants another.
pub type PartitionVisitor<'a> = &'a mut dyn FnMut(&[u8], Partition<'_>) -> bool;

/// Whether a scan asks for few rows, and need not sort much of a memtable first.
pub(super) fn is_short(tree: &Tree, scan: &Scan) -> bool {
    scan.slice.rows <= SMALL_READ_ROWS && !tree.memtables().any(|memtable| memtable.is_slow_to_scan(scan.from.token()))
}

/// Whether as many partitions as a scan wants rows are likely to fit the budget of a read.
pub(super) fn fits_one_read(tree: &Tree, scan: &Scan) -> bool {
    let sum = |of: fn(&sstable::Totals) -> u64| tree.runs.iter().map(|run| of(&run.totals)).sum::<u64>();
    let mean_size = sum(|totals| totals.data_bytes) / sum(|totals| totals.partitions).max(1);
    (mean_size as usize + SCANNED_OVERHEAD).saturating_mul(scan.slice.rows) < READ_BUDGET
}

/// Copies the next partitions. Blocks, unless the tree has no SSTables.
pub(super) fn copy_partitions(tree: &Tree, scan: &Scan, purpose: Purpose, memory: &Reservation) -> Result<ScanPage> {
    let mut merger = seek(tree, scan, purpose, memory)?;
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

/// Shows `visit` the next partitions where they lie, until it has had enough or none is left. Returns false if it gave
/// up before that: at a partition that is stored in several pieces, or at the budget of a read.
pub(super) fn lend_partitions(
    tree: &Tree,
    scan: &Scan,
    purpose: Purpose,
    memory: &Reservation,
    visit: PartitionVisitor<'_>,
) -> Result<bool> {
    let whole = WantedRange { span: Span::ALL, reversed: false, rows: scan.slice.rows };
    let (mut merger, mut merged, mut bytes) = (seek(tree, scan, purpose, memory)?, Vec::new(), 0);
    while merger.key().is_some_and(|key| key.token() <= scan.last_token) {
        merger.load(whole, Span::ALL)?;
        let (pieces, covered) = merger.pieces(Span::ALL);
        bytes += pieces.iter().map(|piece| piece.encoded().len()).sum::<usize>() + SCANNED_OVERHEAD;
        let Some(key) = merger.key().filter(|_| covered.is_all() && bytes <= 2 * READ_BUDGET) else { return Ok(false) };
        let partition = match pieces[..] {
            [only] => only,
            _ => {
                merged.clear();
                merge(&pieces, Span::ALL, None, &mut merged);
                Partition::trusted(&merged)
            }
        };
        if !visit(key.bytes(), partition) {
            break;
        }
        drop(pieces);
        merger.advance()?;
    }
    Ok(true)
}

fn seek<'a>(tree: &'a Tree, scan: &Scan, purpose: Purpose, memory: &'a Reservation) -> Result<MergingCursor<'a>> {
    let caches_blocks = tree.options.cached && scan.slice.rows <= SMALL_READ_ROWS;
    seek_from(tree, &scan.from, ReadOptions { caches_blocks, ..ReadOptions::new(purpose, memory) })
}

/// A cursor over all of a tree, on its first partition at or after `from`.
pub(super) fn seek_from<'a>(
    tree: &'a Tree,
    from: &PartitionKey,
    options: ReadOptions<'a>,
) -> Result<MergingCursor<'a>> {
    let mut sources = Vec::<Box<dyn Cursor>>::new();
    for memtable in tree.memtables() {
        sources.push(Box::new(MemtableCursor::seek(memtable, from, options.memory)));
    }
    sources.extend(sstable::seek(&tree.runs, from, options)?);
    Ok(MergingCursor::new(sources, options.memory))
}
