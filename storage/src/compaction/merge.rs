//! Merges sources into new files of bounded size, within fixed memory. This is the work of both flush and compaction.
//!
//! A file ends between two partitions if it can, and otherwise between two rows.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::large_rows;
use super::tasks::{TaskGuard, Tasks};
use crate::compaction_options::CompactionOptions;
use crate::cursor::{MergingCursor, READ_BUDGET, WantedRange};
use crate::error::{Error, Result};
use crate::health::Health;
use crate::index::IndexDefinition;
use crate::memory_budget::{Charge, MemoryBudget};
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{
    Clustering, ClusteringRange, KeyRange, Partition, PartitionKey, Position, Purge, Seconds, Span, TableId, Timestamp,
    Token, merge,
};
use crate::sstable::{
    AttachmentBuilder, Compression, Loan, Purpose, ReadOptions, Run, RunCursor, RunId, SsTable, SsTableContext,
    SsTableWriter, WriteOptions,
};
use crate::tree::{PendingPurge, Tree, VersionSet};

/// A run has about this many files, as far as their size is within these bounds.
const FILES_PER_RUN: u64 = 32;
const FILE_SIZE: (u64, u64) = (16 << 20, 256 << 20);
const VECTOR_FILE_SIZE: u64 = 512 << 20;
/// The disk holds at least this many files, so that the few that a compaction needs room for are a small part of it.
const FILES_PER_DISK: u64 = 128;
/// A file ends when its index parts take the memory for reads divided by this, and what the index cache lends for graphs.
const ATTACHMENT_DIVISOR: usize = 4;
/// The bits that a filter has for each key. A read consults every run, and most keys are in the largest. So the other
/// runs can have better filters for little room.
const FILTER_BITS_OF_WHOLE_TREE: usize = 10;
const FILTER_BITS: usize = 16;
/// A memtable is asked for about this many rows at once, so that a file can end soon after it is full.
const ROWS_PER_PIECE: usize = 16;
/// A compaction checks that it is still wanted after this many pieces.
const CHECK_INTERVAL: u32 = 64;

/// Why a file is written.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    /// A flush, which compresses lightly since its output will soon be compacted; perhaps to the fast device.
    Flush { is_fast: bool },
    /// A step of a compaction, to the data directory. With a [`PendingPurge`] it purges what it can, and records that
    /// there. It gives up when the database closes, the table is dropped, a write conflicts with the purge, or there have been
    /// more than so many `stops`.
    Compaction { job: RunId, purge: Option<&'a PendingPurge>, is_whole_tree: bool, stops: u64 },
}

/// What was written of a range, from its start up to `end`.
pub(super) struct Output {
    /// `None` if nothing was left to write.
    pub sstable: Option<SsTable>,
    pub end: Position,
}

/// Writes the files of flushes and compactions.
pub(crate) struct MergeWriter {
    /// The merges that are running.
    pub tasks: Tasks,
    pub block_size: usize,
    pub context: Arc<SsTableContext>,
    pub versions: Arc<VersionSet>,
    pub read_memory: Arc<MemoryBudget>,
    pub health: Arc<Health>,
}

/// The writing of one file.
struct FileMerge<'a> {
    shared: &'a MergeWriter,
    tree: &'a Tree,
    target: Target<'a>,
    range: &'a KeyRange,
    file_size: u64,
    now: Seconds,
    writer: SsTableWriter<'a>,
    merged: Vec<u8>,
    charge: Charge<'a>,
    loan: Loan<'a>,
    pieces: u32,
}

/// How far a partition was written.
enum Reached {
    End,
    /// The file is full, and ends before this clustering key.
    Row(Clustering),
    GaveUp,
}

impl MergeWriter {
    /// The size at which the files of a run of this size end. A search for vectors walks a graph in each file, so a table
    /// that has them gets few and large ones.
    pub fn file_size(&self, table: TableId, options: &CompactionOptions, run_size: u64) -> u64 {
        let size = if self.has_vectors(table) {
            VECTOR_FILE_SIZE
        } else {
            (run_size / FILES_PER_RUN).clamp(FILE_SIZE.0, FILE_SIZE.1)
        };
        let wanted = options.sstable_size.unwrap_or(size);
        wanted.min(self.context.dir.space().total / FILES_PER_DISK).clamp(1, 1 << 40)
    }

    fn has_vectors(&self, table: TableId) -> bool {
        self.versions.version().indexes_of(table).is_some_and(|it| it.iter().any(IndexDefinition::is_of_vectors))
    }

    /// Writes a memtable as a new run. `None` if it holds nothing.
    pub fn write_memtable(&self, tree: &Tree, memtable: &Memtable, is_fast: bool) -> Result<Option<Arc<Run>>> {
        let (size, memory) = (memtable.size() as u64, self.read_memory.for_background());
        let file_size = self.file_size(tree.id, &self.versions.version().compaction_options(tree.id), size);
        let task = self.tasks.begin("flush", &tree.options.name, (size, 0), Instant::now());
        let cursor = MemtableCursor::seek(memtable, &PartitionKey::before(Token::MIN), &memory);
        let (mut merger, mut rest, mut sstables) =
            (MergingCursor::new(vec![Box::new(cursor)], &memory), KeyRange::ALL, vec![]);
        while !rest.is_empty() {
            let output = self.write_file(tree, &mut merger, &rest, file_size, Target::Flush { is_fast }, &task)?;
            let Output { sstable, end } = output.ok_or_else(Error::closed)?;
            sstables.extend(sstable);
            rest.start = end;
        }
        Ok(sstables.first().map(|first| first.file.number()).and_then(|id| Run::new(id, None, sstables)))
    }

    /// Copies the rows within an SSTable's range to a file that belongs to no tree. `None` if there are none. An SSTable with
    /// vectors is returned as it is, since its graph would take longer to build than to send.
    pub fn copy_clip(&self, tree: &Tree, sstable: &SsTable) -> Result<Option<SsTable>> {
        if self.has_vectors(tree.id) {
            return Ok(Some(sstable.clone()));
        }
        let (memory, first) = (self.read_memory.for_background(), PartitionKey::before(Token::MIN));
        let task = self.tasks.begin("export", &tree.options.name, (sstable.size(), 1), Instant::now());
        let options = ReadOptions::new(Purpose::Compaction, &memory);
        let cursor = RunCursor::seek(std::slice::from_ref(sstable), sstable.stats().newest, &first, options)?;
        let merger = &mut MergingCursor::new(vec![Box::new(cursor)], &memory);
        let target =
            Target::Compaction { job: sstable.file.number(), purge: None, is_whole_tree: false, stops: u64::MAX };
        let output = self.write_file(tree, merger, &sstable.range, u64::MAX / 2, target, &task)?;
        Ok(output.ok_or(Error::UnknownTable(tree.id))?.sstable)
    }

    /// Starts a file. Its index parts may take `for_graphs` bytes more than their usual share of memory.
    pub(super) fn create_file<'a>(
        &'a self,
        tree: &'a Tree,
        target: Target<'_>,
        for_graphs: usize,
    ) -> Result<SsTableWriter<'a>> {
        let (compression, is_fast, bits_per_key) = match target {
            Target::Flush { is_fast } => (Compression::Fast, is_fast, FILTER_BITS),
            Target::Compaction { is_whole_tree: true, .. } => (Compression::Small, false, FILTER_BITS_OF_WHOLE_TREE),
            Target::Compaction { .. } => (Compression::Small, false, FILTER_BITS),
        };
        let is_compaction = matches!(target, Target::Compaction { .. });
        let options = WriteOptions { block_size: self.block_size, compression, bits_per_key, is_fast, is_compaction };
        let mut writer = SsTableWriter::create(&self.context, (tree.id, &tree.options), options)?;
        if let Some(indexes) = self.versions.version().indexes_of(tree.id).filter(|indexes| !indexes.is_empty()) {
            let memory = self.read_memory.size() / ATTACHMENT_DIVISOR + for_graphs;
            let builder = AttachmentBuilder::new(indexes.clone(), memory, self.context.env.seed);
            // A flush must be quick, since writes wait for its memory.
            writer.attach(if is_compaction { builder.with_graphs(self.health.clone()) } else { builder });
        }
        Ok(writer)
    }

    /// Writes one file, from the start of a `range` in which the merger stands. `None` if a compaction gives up.
    pub(super) fn write_file(
        &self,
        tree: &Tree,
        merger: &mut MergingCursor<'_>,
        range: &KeyRange,
        file_size: u64,
        target: Target<'_>,
        task: &TaskGuard<'_>,
    ) -> Result<Option<Output>> {
        // A reservation apart from the merger's, or its cursors would take the writer's copies as a reason to release
        // their blocks.
        let memory = self.read_memory.for_background();
        // A code and its edges take about a third of the room that the row and its node take in the file.
        let has_graphs = matches!(target, Target::Compaction { .. }) && self.has_vectors(tree.id);
        let loan = self.context.index_cache.lend(if has_graphs { file_size as usize / 3 } else { 0 });
        let mut file = FileMerge {
            shared: self,
            tree,
            target,
            range,
            file_size,
            now: self.context.env.clock.seconds(),
            writer: self.create_file(tree, target, loan.limit())?,
            merged: Vec::new(),
            charge: memory.charge(),
            loan,
            pieces: 0,
        };
        let Some(end) = file.write(merger, task)? else { return Ok(None) };
        let written = KeyRange { start: range.start.clone(), end };
        let sstable = file.writer.finish()?.and_then(|file| SsTable::whole(file).clipped(&written));
        Ok(Some(Output { sstable, end: written.end }))
    }
}

impl FileMerge<'_> {
    /// Returns where the file ends.
    fn write(&mut self, merger: &mut MergingCursor<'_>, task: &TaskGuard<'_>) -> Result<Option<Position>> {
        let mut last_token = None;
        while let Some(key) = merger.key().cloned() {
            if self.writer.has_reached(self.file_size) {
                let is_tie = last_token == Some(key.token());
                return Ok(Some(if is_tie {
                    Position::within(&key, Span::ALL.start)
                } else {
                    Position::before(key.token())
                }));
            }
            task.set_progress(key.token());
            match self.write_partition(merger, &key)? {
                Reached::End => merger.advance()?,
                Reached::Row(clustering) => return Ok(Some(Position::within(&key, &clustering))),
                Reached::GaveUp => return Ok(None),
            }
            last_token = Some(key.token());
        }
        Ok(Some(self.range.end.clone()))
    }

    fn write_partition(&mut self, merger: &mut MergingCursor<'_>, key: &PartitionKey) -> Result<Reached> {
        let Target::Compaction { job, purge: Some(pending), .. } = self.target else {
            return self.write_pieces(merger, key, None);
        };
        let (shared, tree, range) = (self.shared, self.tree, self.range);
        let oldest_now = || oldest_elsewhere(&shared.versions, tree, job, range, key);
        let oldest = OnceCell::new();
        let purge = Purge {
            now: self.now,
            grace_over_before: self.now - Seconds::from(tree.options.gc_grace_seconds),
            dropped_columns: &tree.options.dropped_columns,
            oldest_elsewhere: &|| *oldest.get_or_init(oldest_now),
            keeps_partition_tombstone: !range.span_of(key.as_ref()).is_all(),
            newest_purged: None.into(),
            has_purged_partition_tombstone: false.into(),
        };
        let reached = self.write_pieces(merger, key, Some(&purge))?;
        if let Some(newest) = purge.newest_purged.get() {
            pending.note_purge(key.token(), key.token(), newest);
            if oldest_now().is_some_and(|oldest| oldest <= newest) {
                pending.note_conflict();
            }
        }
        Ok(reached)
    }

    /// Writes the part of a partition that lies in the range. The file is given empty pieces for the rest.
    fn write_pieces(
        &mut self,
        merger: &mut MergingCursor<'_>,
        key: &PartitionKey,
        purge: Option<&Purge<'_>>,
    ) -> Result<Reached> {
        let mut rest = ClusteringRange::from(self.range.span_of(key.as_ref()));
        if !rest.start.is_empty() {
            self.writer.add(key, Span { end: &rest.start, ..Span::ALL }, Partition::default())?;
        }
        let mut reached = Reached::End;
        while !rest.span().is_empty() {
            if self.gives_up()? {
                return Ok(Reached::GaveUp);
            }
            rest.start = self.write_piece(merger, key, rest.span(), purge)?;
            // A partition's tombstone is purged from all of it in one step, or not at all.
            let may_end = !rest.span().is_empty() && purge.is_none_or(|it| !it.has_purged_partition_tombstone.get());
            if may_end && self.writer.has_reached(self.file_size + self.file_size / 4) {
                reached = Reached::Row(rest.start.clone());
                break;
            }
        }
        if *rest.start != *Span::ALL.end {
            self.writer.add(key, Span { start: &rest.start, ..Span::ALL }, Partition::default())?;
        }
        Ok(reached)
    }

    /// Writes the leading part of `span`, and returns where that ends.
    fn write_piece(
        &mut self,
        merger: &mut MergingCursor<'_>,
        key: &PartitionKey,
        span: Span<'_>,
        purge: Option<&Purge<'_>>,
    ) -> Result<Clustering> {
        merger.load(WantedRange { span, reversed: false, rows: ROWS_PER_PIECE }, span)?;
        let Self { shared, writer, merged, charge, loan, .. } = self;
        let mut reserve = |pieces: &[Partition<'_>], writer: &SsTableWriter<'_>| {
            let size = pieces.iter().map(|piece| piece.encoded().len()).sum();
            charge.resize(size + writer.memory_to_add(size) + loan.cover(writer.attachment_memory()))
        };
        let end = if merger.has_fragments() {
            let covered = ClusteringRange::from(merger.pieces(span).1);
            large_rows::merge_row(merger, covered.span(), writer.fragment_size(), |pieces| {
                shared.health.check_open().and_then(|()| reserve(pieces, writer))?;
                merged.clear();
                merge(pieces, covered.span(), purge, merged);
                writer.add_fragment(key, covered.span(), Partition::trusted(merged))
            })?;
            covered.end
        } else {
            let (pieces, covered) = merger.pieces(span);
            reserve(&pieces, writer)?;
            if let ([only], None, true) = (&pieces[..], purge, covered.is_all()) {
                writer.add(key, covered, *only)?;
            } else {
                merge(&pieces, covered, purge, merged);
                writer.add(key, covered, Partition::trusted(merged))?;
            }
            Clustering::from_slice(covered.end)
        };
        merged.clear();
        merged.shrink_to(READ_BUDGET);
        Ok(end)
    }

    #[inline]
    fn gives_up(&mut self) -> Result<bool> {
        let Target::Compaction { purge, stops, .. } = self.target else { return Ok(false) };
        self.pieces += 1;
        if self.shared.health.is_closing() {
            return Err(Error::closed());
        }
        let is_dropped = || self.shared.versions.version().successor(self.tree).is_none();
        Ok(self.shared.tasks.stops.load(Relaxed) > stops
            || self.pieces.is_multiple_of(CHECK_INTERVAL)
                && (is_dropped() || purge.is_some_and(PendingPurge::has_conflict)))
    }
}

/// A lower bound on the timestamps that a table holds for `key` within `range`, outside the inputs of a job, as of now.
fn oldest_elsewhere(
    versions: &VersionSet,
    tree: &Tree,
    job: RunId,
    range: &KeyRange,
    key: &PartitionKey,
) -> Option<Timestamp> {
    let (tree, key) = (versions.version().successor(tree)?.clone(), key.as_ref());
    let others = tree.runs.iter().filter(|run| run.merging_into != Some(job)).flat_map(|run| run.touching(key));
    let on_disk = others
        .filter(|other| !other.range.span_of(key).intersect(range.span_of(key)).is_empty())
        // A file whose filter cannot be read may hold anything.
        .filter(|other| other.file.may_hold(key, Purpose::Maintenance).unwrap_or(true))
        .map(|other| other.stats().oldest);
    on_disk.chain(tree.memtables().filter_map(|memtable| memtable.get(key)?.oldest_timestamp())).min()
}
