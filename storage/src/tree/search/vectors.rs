//! Finds the rows whose vectors seem nearest, over all memtables and files of a tree.
//!
//! Each graph is first walked for its share of the candidates. One that turns out to have far more of them is walked again,
//! with a wider beam. So many small files cost little more than one large one.

use std::sync::Arc;

use super::candidates::Candidate;
use super::source::{Source, memtables, scan_pieces};
use crate::cursor::Cursor;
use crate::error::Result;
use crate::index::vector::{Neighbor, Probe, Target, keep_nearest};
use crate::index::{IndexDefinition, IndexShape, RowKey};
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{KeyRange, Partition, PartitionKey, Span};
use crate::sstable::{ReadOptions, RowTable, RunCursor, SsTable, VectorPart};
use crate::tree::Tree;

/// A walk takes about as long as this many codes, and a row that is scanned as this many.
const CODES_PER_WALK: u64 = 4 << 10;
const CODES_PER_ROW: u64 = 16;
/// What a thread that serves connections may be asked to do.
const MAX_INLINE_CODES: u64 = 64 << 10;

/// A search among the vectors of one index.
pub(super) struct VectorQuery {
    pub index: IndexDefinition,
    pub target: Target,
    /// Only files with a part of this range are searched.
    pub range: KeyRange,
}

/// A candidate, and a bound on its distance that holds unless its vector has been overwritten.
pub(super) type Found = (Candidate, f32);

#[derive(Default)]
pub(super) struct Round {
    /// The nearest first.
    pub found: Vec<Found>,
    /// Whether there are no others.
    pub is_all: bool,
    /// The memtables, with the number of their vectors.
    pub scanned: Vec<(Source, u64)>,
}

/// One file's part during a round.
struct Walked<'a> {
    sstable: &'a SsTable,
    part: &'a VectorPart<'a>,
    probe: Probe<'a>,
    beam: usize,
    nodes: Vec<Neighbor>,
}

/// Where a candidate is before its key is looked up.
enum Place {
    Row(RowKey, Source),
    /// The index of a walked part, and a node of it.
    Node(usize, u32),
}

impl VectorQuery {
    fn sstables<'t>(&self, tree: &'t Tree) -> impl Iterator<Item = &'t SsTable> {
        tree.runs.iter().flat_map(|run| run.overlapping(&self.range))
    }

    /// About how many vectors the tree has, and whether a search of them is brief.
    pub fn size_up(&self, tree: &Tree) -> (u64, bool) {
        let row_size = size_of_val(&self.target.vector[..]) + 128;
        let mut vectors = (tree.memtable_bytes() / row_size) as u64;
        let mut work = CODES_PER_ROW * vectors;
        for file in self.sstables(tree).map(|sstable| &sstable.file) {
            let (own, codes) = match file.part_of(self.index.id) {
                Some((_, part)) if part.is_final => {
                    (part.entries, part.entries.min(CODES_PER_WALK.max(part.entries / 32)))
                }
                Some((_, part)) => (part.entries, part.entries),
                None => (file.info.stats.rows, MAX_INLINE_CODES),
            };
            (vectors, work) = (vectors + own, work + codes);
        }
        (vectors, work < MAX_INLINE_CODES)
    }

    /// The exact distance to the vector of a row in this piece, if it has one.
    pub fn distance(&self, row: &RowKey, piece: Partition<'_>, scratch: &mut Vec<f32>) -> Option<f32> {
        let (found, mut distance) = (piece.row(&row.clustering)?, None);
        self.index
            .terms_of_row(row.key.bytes(), Some(&found), |term| distance = self.target.distance_to(term, scratch));
        distance
    }

    /// Finds up to `count` candidates.
    pub fn round(&self, tree: &Tree, count: usize, options: ReadOptions<'_>) -> Result<Round> {
        let IndexShape::Vectors(metric, dimension) = self.index.shape else { return Ok(Round::default()) };
        let (mut round, mut parts) = (Round::default(), Vec::new());
        let mut exact =
            Exact { query: self, count, rows: Vec::new(), radius: f32::INFINITY, scratch: Vec::new(), seen: 0 };
        for memtable in memtables(tree) {
            let before = exact.seen;
            exact.of_memtable(memtable, options)?;
            round.scanned.push((Source::Memtable(memtable.clone()), exact.seen - before));
        }
        for sstable in self.sstables(tree) {
            match sstable.file.part_of(self.index.id) {
                None => exact.of_sstable(sstable, options)?,
                Some((_, part)) if part.entries == 0 => {}
                Some(part) => parts.push((
                    sstable,
                    part.1.entries,
                    VectorPart::open(&sstable.file, part, (metric, dimension), options.purpose)?,
                )),
            }
        }
        let total = exact.seen + parts.iter().map(|&(_, entries, _)| entries).sum::<u64>();
        let mut charge = options.memory.charge();
        charge.resize(count.min(total as usize) * (size_of::<Found>() + size_of::<(Place, f32)>()))?;

        let mut walked = Vec::new();
        for (sstable, entries, part) in &parts {
            let share = (count as f64 * *entries as f64 / total as f64).ceil() as usize;
            let (probe, beam) = (part.probe(&self.target.vector), part.beam_for(share));
            let nodes = part.nearest(&probe, beam, count)?;
            walked.push(Walked { sstable, part, probe, beam, nodes });
        }
        while widen(&mut walked, &exact.rows, count)? {}

        let nodes = walked
            .iter()
            .enumerate()
            .flat_map(|(at, it)| it.nodes.iter().map(move |&(node, distance)| (Place::Node(at, node), distance)));
        let mut places = exact.rows;
        places.extend(nodes);
        keep_nearest(&mut places, count);
        round.is_all = count as u64 >= total;
        let mut tables: Vec<_> = walked.iter().map(|_| None).collect();
        for (place, distance) in places {
            let (row, source, bound) = match place {
                Place::Row(row, source) => (row, Some(source), distance),
                Place::Node(at, node) => {
                    let Walked { sstable, part, probe, .. } = &walked[at];
                    let (ordinal, bound) = part.resolve(node, probe)?;
                    let table = match &mut tables[at] {
                        Some(table) => table,
                        none => none.insert(RowTable::open(&sstable.file, options.purpose)?),
                    };
                    let row = table.get(ordinal)?;
                    if !sstable.range.span_of(row.key.as_ref()).contains(&row.clustering) {
                        continue;
                    }
                    (row, Some(Source::File(sstable.file.clone())), bound)
                }
            };
            round.found.push((Candidate { row, is_partition: false, source, driver: 0 }, bound));
        }
        Ok(round)
    }
}

/// Walks those graphs again that have more of the nearest `count` than their beams were for. Returns whether any had.
fn widen(walked: &mut [Walked<'_>], exact: &[(Place, f32)], count: usize) -> Result<bool> {
    let nodes = walked.iter().flat_map(|it| &it.nodes).map(|&(_, distance)| distance);
    let mut nearest: Vec<_> = nodes.chain(exact.iter().map(|&(_, distance)| distance)).map(|it| ((), it)).collect();
    keep_nearest(&mut nearest, count);
    let radius = nearest.get(count - 1).map_or(f32::INFINITY, |&((), distance)| distance);
    let mut has_widened = false;
    for Walked { part, probe, beam, nodes, .. } in walked {
        let inside = nodes.partition_point(|&(_, distance)| distance <= radius).min(count);
        let is_cut_short = inside == nodes.len() && inside < count;
        let wanted = part.beam_for(if is_cut_short { count } else { inside });
        if wanted > *beam + if is_cut_short { 0 } else { *beam / 2 } {
            (*beam, *nodes, has_widened) = (wanted, part.nearest(probe, wanted, count)?, true);
        }
    }
    Ok(has_widened)
}

/// Measures every vector of the sources that have no part, and keeps the nearest.
struct Exact<'a> {
    query: &'a VectorQuery,
    count: usize,
    rows: Vec<(Place, f32)>,
    radius: f32,
    scratch: Vec<f32>,
    seen: u64,
}

impl Exact<'_> {
    fn of_piece(&mut self, source: &Source, key: &PartitionKey, piece: Partition<'_>, span: Span<'_>) {
        self.query.index.terms_in(key.bytes(), piece, span, |clustering, term| {
            let Some(distance) = self.query.target.distance_to(term, &mut self.scratch) else { return };
            self.seen += 1;
            if distance < self.radius {
                self.rows.push((Place::Row(RowKey::new(key.as_ref(), clustering), source.clone()), distance));
            }
            if self.rows.len() / 2 > self.count {
                keep_nearest(&mut self.rows, self.count);
                self.radius = self.rows.last().map_or(self.radius, |&(_, distance)| distance);
            }
        });
    }

    fn of_cursor(&mut self, source: &Source, cursor: &mut dyn Cursor, last: Option<&PartitionKey>) -> Result<()> {
        let from = RowKey::before(self.query.range.start.token());
        let visit = |key: &PartitionKey, piece: Partition<'_>, span: Span<'_>| {
            let is_past = last.is_some_and(|last| key > last);
            (!is_past).then(|| self.of_piece(source, key, piece, span)).xor(Some(()))
        };
        scan_pieces(cursor, &from, false, visit).map(drop)
    }

    /// Small partitions are measured where they lie.
    fn of_memtable(&mut self, memtable: &Arc<Memtable>, options: ReadOptions<'_>) -> Result<()> {
        let (source, mut wide) = (Source::Memtable(memtable.clone()), Vec::new());
        memtable.for_each_chunk(|entries| {
            entries.iter().for_each(|entry| entry.stored.prefetch());
            for entry in entries {
                match entry.stored.whole() {
                    Some(partition) => self.of_piece(&source, &entry.key, partition, Span::ALL),
                    None => wide.push(entry.key.clone()),
                }
            }
        });
        for key in &wide {
            let cursor = MemtableCursor::find(memtable, key, options.memory);
            cursor.map(|mut cursor| self.of_cursor(&source, &mut cursor, Some(key))).transpose()?;
        }
        Ok(())
    }

    fn of_sstable(&mut self, sstable: &SsTable, options: ReadOptions<'_>) -> Result<()> {
        let first = PartitionKey::before(self.query.range.start.token());
        let mut cursor = RunCursor::seek(std::slice::from_ref(sstable), sstable.stats().newest, &first, options)?;
        self.of_cursor(&Source::File(sstable.file.clone()), &mut cursor, None)
    }
}
