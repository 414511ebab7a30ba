//! Finds the rows that may satisfy a condition, in the order of a table scan and in bounded memory.
//!
//! The entries of one term are in that order already. Those of a range of terms are not: each batch takes a pass over
//! all of them and keeps the first positions. Where that would be too long a pass, so many rows match that a scan of
//! the table finds them sooner.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use terrace_storage::{
    Cell, ClusteringRange, Deletion, KeyRef, Mutation, PartitionBuilder, PartitionKey, Piece, Read, Row, RowSelection,
    Span, Token,
};

use crate::context::Context;
use crate::index::{Entries, FoundEntry, Target, preferred_kind, seconds, serving, token_in, token_prefix};
use crate::pacer::Pacer;
use crate::restrictions::{Check, Condition};
use crate::schema::Table;
use crate::{ReadOptions, Result};

/// The most bytes of entries in a batch.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// A pass over a range is abandoned for a scan after at least `MIN_PASS` entries, and at most `MAX_PASS`.
const MIN_PASS: usize = 1000;
const MAX_PASS: usize = 500_000;
/// The most obsolete cells that one search clears. Most entries have two.
const MAX_CLEARED: usize = 8192;

pub(super) struct Search<'a> {
    cx: &'a Context<'a>,
    entries: Entries<'a>,
    /// The partition of the index to read.
    partition: PartitionKey,
    terms: Terms,
    /// The positions that are left.
    positions: ClusteringRange,
    batches: u32,
    /// This node's term as leader when the last batch was found; see `Topology::leader_term`.
    leader_term: Option<u64>,
    obsolete: Mutation,
    cleared: usize,
}

enum Terms {
    /// The entries whose clustering keys are this and a position.
    One(Vec<u8>),
    Range(ClusteringRange),
}

pub(super) enum Batch {
    /// The next candidates, perhaps none.
    Candidates(Vec<Candidate>),
    End,
    /// The index does not narrow the query enough. Only ever the first batch.
    TooMany,
}

/// A row or a partition that had a matching value at some time.
pub(super) struct Candidate {
    pub key: PartitionKey,
    pub rows: ClusteringRange,
    entries: Vec<FoundEntry>,
}

/// The candidates with the lowest positions so far, within [`MAX_BATCH_BYTES`].
#[derive(Default)]
struct CandidateBuffer {
    found: BTreeMap<Vec<u8>, Vec<FoundEntry>>,
    bytes: usize,
    /// The first position that did not fit.
    cut: Option<Vec<u8>>,
}

impl<'a> Search<'a> {
    /// A search of the partitions with these tokens, if a built index serves one of the conditions.
    pub fn among(
        table: &'a Table,
        conditions: &[Condition<'_>],
        tokens: &RangeInclusive<Token>,
        cx: &'a Context<'a>,
    ) -> Option<Self> {
        let end = tokens.end().0.checked_add(1).map_or(Span::ALL.end.to_vec(), |next| token_prefix(Token(next)));
        Self::new(table, conditions, Span { start: &token_prefix(*tokens.start()), end: &end }.into(), cx)
    }

    /// A search of one partition, if an index can point to its rows directly.
    pub fn within(table: &'a Table, conditions: &[Condition<'_>], key: &[u8], cx: &'a Context<'a>) -> Option<Self> {
        let mut search = Self::new(table, conditions, Span::ALL.into(), cx)?;
        search.positions = ClusteringRange::prefix(&search.entries.position(KeyRef::new(key), &[]));
        (matches!(search.terms, Terms::One(_)) && search.finds_rows()).then_some(search)
    }

    fn new(
        table: &'a Table,
        conditions: &[Condition<'_>],
        positions: ClusteringRange,
        cx: &'a Context<'a>,
    ) -> Option<Self> {
        let kind = preferred_kind(table, conditions);
        let served = conditions.iter().filter_map(|condition| Some((condition, serving(table, condition, kind)?)));
        let (chosen, entries) = served.filter(|(_, entries)| cx.services.indexes.is_built(entries.index)).min_by_key(
            |(condition, entries)| (matches!(condition.check, Check::Bound { .. }), entries.points_to_partitions()),
        )?;
        let (key, value) = chosen.check.operand()?;
        let (partition, prefix) = entries.term_location(entries.term(key, value));
        let mut range = ClusteringRange::from(Span::BODY);
        for condition in conditions.iter().filter(|condition| condition.column == chosen.column) {
            if let Check::Bound { side, inclusive, operand } = &condition.check {
                let at = ClusteringRange::prefix(&entries.term(None, operand));
                match side {
                    Ordering::Greater => range.start = if *inclusive { at.start } else { at.end },
                    _ => range.end = if *inclusive { at.end } else { at.start },
                }
            }
        }
        let terms = if matches!(chosen.check, Check::Bound { .. }) { Terms::Range(range) } else { Terms::One(prefix) };
        let (partition, obsolete) = (PartitionKey::new(&partition), Mutation::new());
        Some(Self { cx, entries, partition, terms, positions, batches: 0, leader_term: None, obsolete, cleared: 0 })
    }

    /// Whether the search's candidates are single rows, and not whole partitions.
    pub fn finds_rows(&self) -> bool {
        !self.entries.points_to_partitions()
    }

    /// Skips what lies before this row.
    pub fn start_at(&mut self, key: &PartitionKey, row: &[u8]) {
        let position = self.entries.position(key.as_ref(), row);
        if position[..] > self.positions.start[..] {
            self.positions.start = position.into();
        }
    }

    /// `wanted` is about how many rows the reader still needs.
    pub async fn next_batch(&mut self, wanted: usize, pacer: &mut Pacer<'_>) -> Result<Batch> {
        if self.positions.span().is_empty() {
            return Ok(Batch::End);
        }
        let home = token_in(&self.positions.start);
        self.leader_term = self.leader_term_of(home);
        self.batches += 1;
        let mut list = CandidateBuffer::default();
        match &self.terms {
            Terms::One(prefix) => {
                let [start, end] = [&self.positions.start, &self.positions.end].map(|end| [prefix, &end[..]].concat());
                let hint = wanted.saturating_mul(1 << self.batches.min(20));
                let piece = self.read(Span { start: &start, end: &end }.into(), hint, pacer).await?;
                list.cut = piece.rest.as_ref().map(|rest| rest.start.get(prefix.len()..).unwrap_or_default().to_vec());
                piece.partition.view().rows(Span::BODY).try_for_each(|row| self.offer(&row, &mut list))?;
            }
            Terms::Range(range) => {
                let mut rest = Some(range.clone()).filter(|range| !range.span().is_empty());
                let (table_bytes, mut passed, mut bytes) =
                    (self.cx.store().estimate(self.entries.table.id).bytes, 0, 0);
                while let Some(range) = rest {
                    let piece = self.read(range, usize::MAX, pacer).await?;
                    piece.partition.view().rows(Span::BODY).try_for_each(|row| self.offer(&row, &mut list))?;
                    passed += piece.partition.view().row_count();
                    bytes += piece.partition.size();
                    if self.batches == 1 && is_scan_cheaper(passed, bytes, wanted, table_bytes) {
                        return Ok(Batch::TooMany);
                    }
                    rest = piece.rest;
                }
            }
        }
        let slice_end = self.cx.topology().slice_end(home);
        let next_slice = || slice_end.0.checked_add(1).map(|next| token_prefix(Token(next)));
        self.positions.start = list.cut.or_else(next_slice).map_or_else(|| self.positions.end.clone(), Into::into);
        let candidate = |(position, entries): (Vec<u8>, _)| {
            self.entries.target(&position).map(|(key, rows)| Candidate { key, rows, entries })
        };
        list.found.into_iter().map(candidate).collect::<Result<_>>().map(Batch::Candidates)
    }

    /// Collects the obsolete entries of a candidate, judging by `piece`, which was read for `window`.
    pub fn collect_obsolete(&mut self, candidate: &Candidate, piece: &Piece, window: Span<'_>) {
        let seen = piece.rest.as_ref().map_or(window, |rest| Span { end: &rest.start, ..window });
        if seen != candidate.rows.span() && self.finds_rows() {
            return;
        }
        let (mut edits, earlier, now) = (PartitionBuilder::new(), self.cleared, seconds(self.cx.now_micros));
        let (term, key, partition) = (self.partition.bytes(), candidate.key.as_ref(), piece.partition.view());
        let target = Target { entries: self.entries, term, key, partition, seen, now };
        for found in &candidate.entries {
            for cell in found.obsolete_cells(&target).into_iter().take(MAX_CLEARED - self.cleared) {
                let deletion = Deletion { timestamp: cell.timestamp, at: now };
                edits.row(&found.clustering).cell(Cell::tombstone(cell.column, deletion).at(&cell.path));
                self.cleared += 1;
            }
        }
        // An entry from one replica says nothing about a row from another, which may be behind.
        if self.cleared > earlier
            && self.leader_term.is_some()
            && self.leader_term == self.leader_term_of(candidate.key.token())
        {
            self.obsolete.add(self.entries.table.id, candidate.key.bytes(), &PartitionBuilder::new());
            self.obsolete.add(self.entries.index.id, self.partition.bytes(), &edits);
        }
    }

    fn leader_term_of(&self, token: Token) -> Option<u64> {
        self.cx.topology().leader_term(self.entries.table.id, token)
    }

    /// Deletes the obsolete entries that were collected, in the background.
    pub fn clear_obsolete(self) {
        if !self.obsolete.is_empty() {
            self.cx.services.indexes.clean_up(self.obsolete);
        }
    }

    async fn read(&self, range: ClusteringRange, rows: usize, pacer: &mut Pacer<'_>) -> Result<Piece> {
        let (slice, key) = (RowSelection { range, rows, ..RowSelection::default() }, self.partition.clone());
        let bypass_cache = matches!(self.terms, Terms::Range(_));
        let options = ReadOptions { home: Some(token_in(&self.positions.start)), ..self.cx.read_options() };
        let piece =
            self.cx.store().read(Read { table: self.entries.index.id, key, slice, bypass_cache }, options).await?;
        pacer.after(piece.partition.size()).await?;
        Ok(piece)
    }

    fn offer(&self, row: &Row<'_>, list: &mut CandidateBuffer) -> Result<()> {
        let position = self.entries.position_in(row.clustering())?;
        if self.positions.span().contains(position) && list.cut.as_ref().is_none_or(|cut| position < cut.as_slice()) {
            FoundEntry::of(row, self.cx.now_seconds).into_iter().for_each(|found| list.add(position, found));
            list.trim();
        }
        Ok(())
    }
}

/// Whether, for a page of `wanted` rows, a scan of the table beats a pass that has read `entries` and `bytes` so far.
fn is_scan_cheaper(entries: usize, bytes: usize, wanted: usize, table_bytes: u64) -> bool {
    // If matches are spread evenly, a scan finds its page within this share of the table. They may not be, so a short
    // page does not count as one.
    let share = (wanted.max(MIN_PASS) as f64 / entries as f64).min(1.0);
    entries > MAX_PASS || (entries > MIN_PASS && bytes as f64 > share * table_bytes as f64)
}

impl CandidateBuffer {
    /// The most entries that are kept for one position. Further ones matter only to cleanup, which can wait.
    const MAX_ENTRIES: usize = 256;

    fn add(&mut self, position: &[u8], found: FoundEntry) {
        let entries = self.found.entry(position.to_vec()).or_default();
        if entries.len() < Self::MAX_ENTRIES {
            self.bytes += found.bytes();
            entries.push(found);
        }
    }

    fn trim(&mut self) {
        while self.bytes > MAX_BATCH_BYTES
            && self.found.len() > 1
            && let Some((position, entries)) = self.found.pop_last()
        {
            self.bytes -= entries.iter().map(FoundEntry::bytes).sum::<usize>();
            self.cut = Some(position);
        }
    }
}
