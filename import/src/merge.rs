//! Merges inputs into Terrace's partitions, in order. It holds one row of each input, and one piece of the result.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::RangeInclusive;

use terrace_storage::{Deletion, PartitionBuilder, PartitionKey, Seconds, Span, Timestamp, Token};

use crate::cells::{RowDeletion, RowMerger};
use crate::cursor::Cursor;
use crate::error::{Error, Result, Step};
use crate::input::Input;
use crate::marks::Marks;
use crate::sstable::Entry;

/// A piece ends at the first key after it has so many bytes.
const PIECE_SIZE: usize = 128 << 10;
/// What the inputs read ahead together, as far as each reads within these bounds.
const READ_AHEAD: u64 = 32 << 20;
const READ_SIZE: (u64, u64) = (16 << 10, 1 << 20);

/// An input that has been checked.
pub struct MergeInput<'a> {
    /// The input.
    pub input: Input<'a>,
    /// What its check has written.
    pub marks: Marks,
    /// Whether it has been imported before. It is then read only for the partitions of the others, as counters need.
    pub is_old: bool,
}

/// What a partition has within a span. The pieces of a partition come in order, and tile it.
pub struct Piece<'a> {
    /// The partition's key.
    pub key: &'a PartitionKey,
    /// The clustering keys that the piece covers.
    pub span: Span<'a>,
    /// Its rows and tombstones.
    pub edits: &'a PartitionBuilder,
}

struct Source<'a> {
    cursor: Cursor<'a>,
    input: &'a MergeInput<'a>,
    /// The range tombstone that the cursor is within.
    open: Option<Deletion>,
}

/// The merge of one range of tokens.
pub struct Merge<'a> {
    sources: Vec<Source<'a>>,
    /// The new sources that are between partitions, by the next key of each.
    waiting: BinaryHeap<Reverse<(PartitionKey, usize)>>,
    old: Vec<usize>,
    last_token: Token,
    now: Seconds,
    round: i64,
    /// The current partition: its key, its tombstone, and the sources that have more of it.
    key: PartitionKey,
    deletion: Option<Deletion>,
    active: Vec<usize>,
    /// The current piece. It ends where the next starts.
    edits: PartitionBuilder,
    span: [Vec<u8>; 2],
    /// The rows so far, deleted ones included.
    pub rows: u64,
    /// The greatest timestamp of those.
    pub newest: Option<Timestamp>,
}

impl<'a> Merge<'a> {
    /// `round` counts the earlier merges into the table, if it has counters. Each total is that much newer than its cells.
    pub fn new(inputs: &'a [MergeInput<'a>], tokens: &RangeInclusive<Token>, now: Seconds, round: i64) -> Result<Self> {
        let read_size = (READ_AHEAD / inputs.len().max(1) as u64).clamp(READ_SIZE.0, READ_SIZE.1);
        let source =
            |input: &'a MergeInput<'a>| Source { cursor: Cursor::new(&input.input, read_size), input, open: None };
        let mut merge = Self {
            sources: inputs.iter().map(source).collect(),
            waiting: BinaryHeap::new(),
            old: (0..inputs.len()).filter(|&index| inputs[index].is_old).collect(),
            last_token: *tokens.end(),
            now,
            round,
            key: PartitionKey::before(*tokens.start()),
            deletion: None,
            active: Vec::new(),
            edits: PartitionBuilder::new(),
            span: [Vec::new(), Span::ALL.end.into()],
            rows: 0,
            newest: None,
        };
        for index in (0..inputs.len()).filter(|&index| !inputs[index].is_old) {
            merge.sources[index].seek(&merge.key)?;
            merge.wait(index);
        }
        Ok(merge)
    }

    /// The next piece, or `None` at the end.
    pub fn next_piece(&mut self) -> Result<Option<Piece<'_>>> {
        self.span.swap(0, 1);
        if self.span[0] == Span::ALL.end {
            if !self.start_partition()? {
                return Ok(None);
            }
            self.span[0].clear();
        }
        self.fill_piece()?;
        Ok(Some(Piece { key: &self.key, span: Span { start: &self.span[0], end: &self.span[1] }, edits: &self.edits }))
    }

    fn wait(&mut self, index: usize) {
        let cursor = &self.sources[index].cursor;
        if !cursor.is_at_end && cursor.key.token() <= self.last_token {
            self.waiting.push(Reverse((cursor.key.clone(), index)));
        }
    }

    fn start_partition(&mut self) -> Result<bool> {
        let Some(Reverse((key, first))) = self.waiting.pop() else { return Ok(false) };
        self.active.push(first);
        while self.waiting.peek().is_some_and(|Reverse((next, _))| *next == key) {
            self.active.extend(self.waiting.pop().map(|Reverse((_, index))| index));
        }
        for &index in &self.old {
            let source = &mut self.sources[index];
            source.seek(&key)?;
            self.active.extend((!source.cursor.is_at_end && source.cursor.key == key).then_some(index));
        }
        self.deletion = self.active.iter().filter_map(|&index| self.sources[index].cursor.deletion).max();
        (self.key, self.newest) = (key, self.newest.max(self.deletion.map(|it| it.timestamp)));
        self.advance(|_| true).map(|()| true)
    }

    /// Moves the chosen sources to their next entries, or else to their next partitions.
    fn advance(&mut self, is_chosen: impl Fn(&Cursor<'_>) -> bool) -> Result<()> {
        for place in (0..self.active.len()).rev() {
            let source = &mut self.sources[self.active[place]];
            if !is_chosen(&source.cursor) {
                continue;
            }
            if let Entry::Bound { opens, .. } = source.cursor.entry {
                source.open = opens;
            }
            if source.step(Cursor::next_entry)? == Entry::End {
                source.open = None;
                source.step(Cursor::next_partition)?;
                let (is_old, index) = (source.input.is_old, self.active.swap_remove(place));
                if !is_old {
                    self.wait(index);
                }
            }
        }
        Ok(())
    }

    fn active(&self) -> impl Iterator<Item = &Source<'a>> {
        self.active.iter().map(|&index| &self.sources[index])
    }

    /// Gathers rows and range tombstones from the start of the span, and sets its end.
    fn fill_piece(&mut self) -> Result<()> {
        self.edits.clear();
        let now = self.now;
        self.deletion.into_iter().for_each(|deletion| self.edits.delete(Deletion { at: now, ..deletion }));
        let mut open = self.active().filter_map(|it| it.open).max().map(|deletion| (self.span[0].clone(), deletion));
        let mut at = std::mem::take(&mut self.span[1]);
        loop {
            // At one key, bounds come before the row.
            let next = self
                .active()
                .map(|it| (&it.cursor.clustering.key[..], !matches!(it.cursor.entry, Entry::Bound { .. })));
            let (key, is_row) = next.min().unwrap_or((Span::ALL.end, true));
            let is_full =
                self.edits.size_hint() >= PIECE_SIZE && *key > *self.span[0] && *key != *at && key != Span::ALL.end;
            at.clear();
            at.extend_from_slice(key);
            if is_full || self.active.is_empty() {
                break;
            }
            let is_here =
                |it: &Cursor<'_>| it.clustering.key == at && matches!(it.entry, Entry::Bound { .. }) != is_row;
            if is_row {
                self.merge_row(&at, open.as_ref().map(|it| it.1).max(self.deletion))?;
            }
            self.advance(is_here)?;
            let cover = self.active().filter_map(|it| it.open).max();
            if cover != open.as_ref().map(|it| it.1) {
                self.close(std::mem::replace(&mut open, cover.map(|deletion| (at.clone(), deletion))), &at);
            }
        }
        self.close(open, &at);
        self.span[1] = at;
        Ok(())
    }

    fn close(&mut self, range: Option<(Vec<u8>, Deletion)>, end: &[u8]) {
        if let Some((start, deletion)) = range {
            self.edits.delete_range(Span { start: &start, end }, Deletion { at: self.now, ..deletion });
            self.newest = self.newest.max(Some(deletion.timestamp));
        }
    }

    fn merge_row(&mut self, key: &[u8], cover: Option<Deletion>) -> Result<()> {
        let sources =
            || self.active.iter().map(|&index| &self.sources[index]).filter(|it| it.cursor.clustering.key == key);
        let mut deletion = RowDeletion(cover.map(|it| it.timestamp));
        for source in sources().filter(|it| it.cursor.input.table.is_counter()) {
            source.cursor.visit_row(&mut deletion).map_err(|problem| source.error(problem))?;
        }
        let (row, counters, deleted_up_to) = (self.edits.row(key), Default::default(), deletion.0);
        let mut merger = RowMerger { row, columns: &[], now: self.now, deleted_up_to, counters, newest: None };
        if let Some(spelling) = sources().map(|it| &it.cursor.clustering.spelling).max() {
            merger.row.spell(spelling);
        }
        for source in sources() {
            merger.columns = &source.cursor.input.columns;
            source.cursor.visit_row(&mut merger).map_err(|problem| source.error(problem))?;
        }
        (self.rows, self.newest) = (self.rows + u64::from(merger.newest.is_some()), self.newest.max(merger.newest));
        merger.finish(self.round);
        Ok(())
    }
}

impl<'a> Source<'a> {
    fn error(&self, problem: crate::Problem) -> Error {
        problem.of(self.cursor.input.sstable.path())
    }

    fn step<T>(&mut self, step: impl FnOnce(&mut Cursor<'a>) -> Step<T>) -> Result<T> {
        step(&mut self.cursor).map_err(|problem| self.error(problem))
    }

    fn seek(&mut self, key: &PartitionKey) -> Result<()> {
        let marks = &self.input.marks;
        self.step(|cursor| cursor.seek(key, marks))
    }
}
