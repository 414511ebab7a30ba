//! The rows for which a source may meet one condition, in order.
//!
//! Once the search's [`Allowance`] is spent, a source may answer with a mere bound in place of a row. So no search runs for
//! long, however many files have nothing for it, or have no part and must be scanned.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::source::{Source, memtables, scan_pieces};
use crate::cursor::Cursor;
use crate::error::Result;
use crate::index::{IndexDefinition, RowKey, TermCondition, TermRange};
use crate::memory_budget::Charge;
use crate::memtable::{Memtable, MemtableCursor};
use crate::model::{PartitionKey, Span, Token};
use crate::sstable::{Purpose, ReadOptions, RowTable, RunCursor, SsTable, TermPart, would_block};
use crate::tree::Tree;

/// The work of one step of a search, in units of about a row: on a thread that serves connections, and on any other.
const INLINE_WORK: usize = 8 << 10;
const WORK: usize = 64 << 10;
const WORK_PER_FILE: usize = 64;
/// So many postings, or bytes of a scan, make a unit.
const POSTINGS_PER_UNIT: usize = 16;
const BYTES_PER_UNIT: usize = 256;
/// A scan steps over at most this many partitions before it seeks instead.
const MAX_STEPS: usize = 16;

/// What a search may still do.
pub(super) struct Allowance<'a> {
    pub options: ReadOptions<'a>,
    pub last_token: Token,
    left: Cell<usize>,
}

impl<'a> Allowance<'a> {
    pub fn new(options: ReadOptions<'a>, last_token: Token) -> Self {
        let left = if options.purpose == Purpose::NonBlocking { INLINE_WORK } else { WORK };
        Self { options, last_token, left: left.into() }
    }

    pub fn spend(&self, work: usize) {
        self.left.update(|left| left.saturating_sub(work));
    }

    /// For work that cannot be cut short. It fails if that is too much for the thread.
    fn spend_at_once(&self, work: usize) -> Result<()> {
        self.spend(work);
        if work > INLINE_WORK && self.options.purpose == Purpose::NonBlocking { Err(would_block()) } else { Ok(()) }
    }

    pub fn is_spent(&self) -> bool {
        self.left.get() == 0
    }
}

/// One condition, with what it takes to look for it.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub index: &'a IndexDefinition,
    pub condition: &'a TermCondition,
    pub allowance: &'a Allowance<'a>,
}

trait Postings {
    /// The first row at or after `from`, or a bound after `from` that has none before it. `from` never falls.
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>>;

    /// What the last answer came from, if that was a part of the index.
    fn source(&self) -> Option<Source> {
        None
    }
}

/// The postings of several sources or ranges as one.
pub(super) struct Union<'a> {
    /// Each with its last answer. One that has ended is removed.
    members: Vec<(Box<dyn Postings + 'a>, Option<RowKey>)>,
    least: usize,
}

impl<'a> Union<'a> {
    fn new(members: impl IntoIterator<Item = Box<dyn Postings + 'a>>) -> Self {
        Self { members: members.into_iter().map(|member| (member, None)).collect(), least: 0 }
    }

    /// Over all that a tree holds.
    pub fn of_tree(tree: &'a Tree, lookup: Lookup<'a>) -> Self {
        let mut members = Vec::<Box<dyn Postings>>::new();
        for memtable in memtables(tree) {
            let Some(part) = memtable.part_of(lookup.index.id) else {
                let seek = move |key: &_| {
                    Ok(Box::new(MemtableCursor::seek(memtable, key, lookup.allowance.options.memory)) as _)
                };
                members.push(Box::new(Scanned { lookup, seek: Box::new(seek), cursor: None }));
                continue;
            };
            for range in lookup.condition.ranges.iter().filter(|range| !range.is_empty()) {
                let (allowance, charge) = (lookup.allowance, lookup.allowance.options.memory.charge());
                members.push(Box::new(InMemtable {
                    memtable,
                    part,
                    range,
                    allowance,
                    shard: None,
                    rows: Vec::new(),
                    charge,
                }));
            }
        }
        members
            .extend(tree.runs.iter().map(|run| Box::new(InRun { lookup, sstables: &run.sstables, open: None }) as _));
        Self::new(members)
    }

    /// See [`Postings::seek`].
    pub fn first_from(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        let mut at = 0;
        while let Some((member, answer)) = self.members.get_mut(at) {
            if answer.as_ref().is_none_or(|answer| answer < from) {
                *answer = member.seek(from)?;
            }
            if answer.is_some() { at += 1 } else { drop(self.members.remove(at)) }
        }
        self.least = (0..at).min_by_key(|&at| &self.members[at].1).unwrap_or(0);
        Ok(self.members.get(self.least).and_then(|(_, answer)| answer.clone()))
    }

    /// See [`Postings::source`].
    pub fn last_source(&self) -> Option<Source> {
        self.members.get(self.least)?.0.source()
    }
}

impl Postings for Union<'_> {
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        self.first_from(from)
    }

    fn source(&self) -> Option<Source> {
        self.last_source()
    }
}

/// One range of terms in a memtable. Unless it is one term, each shard's rows must be sorted.
struct InMemtable<'a> {
    memtable: &'a Arc<Memtable>,
    part: usize,
    range: &'a TermRange,
    allowance: &'a Allowance<'a>,
    /// The shard whose sorted rows are at hand, the last first.
    shard: Option<usize>,
    rows: Vec<Arc<RowKey>>,
    charge: Charge<'a>,
}

impl Postings for InMemtable<'_> {
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        let Self { memtable, part, range, allowance, .. } = *self;
        for (number, shard) in memtable.terms_within(from.key.token()..=allowance.last_token, self.shard) {
            if range.is_one_term() {
                self.shard = Some(number);
                match shard.rows(part, range, from).next() {
                    Some(row) => return Ok(Some(RowKey::clone(row))),
                    None => continue,
                }
            }
            if self.shard != Some(number) {
                let rows = shard
                    .rows(part, range, from)
                    .filter(|row| ***row >= *from && row.key.token() <= allowance.last_token);
                let most = if allowance.options.purpose == Purpose::NonBlocking { INLINE_WORK + 1 } else { usize::MAX };
                (self.shard, self.rows) = (Some(number), rows.take(most).cloned().collect());
                drop(shard);
                allowance.spend_at_once(self.rows.len())?;
                self.charge.resize(size_of_val(&self.rows[..]))?;
                self.rows.sort_unstable_by(|a, b| b.cmp(a));
            }
            self.rows.truncate(self.rows.partition_point(|row| **row >= *from));
            if let Some(row) = self.rows.last() {
                return Ok(Some(RowKey::clone(row)));
            }
        }
        Ok(None)
    }

    fn source(&self) -> Option<Source> {
        Some(Source::Memtable(self.memtable.clone()))
    }
}

/// A condition in a run, whose files are opened one after another.
struct InRun<'a> {
    lookup: Lookup<'a>,
    /// From the first that may have a row.
    sstables: &'a [SsTable],
    open: Option<Box<dyn Postings + 'a>>,
}

impl<'a> InRun<'a> {
    fn open(sstable: &'a SsTable, lookup: Lookup<'a>) -> Result<Box<dyn Postings + 'a>> {
        let (file, allowance) = (&sstable.file, lookup.allowance);
        allowance.spend(WORK_PER_FILE);
        let Some(part) = file.part_of(lookup.index.id) else {
            let (sstables, newest) = (std::slice::from_ref(sstable), sstable.stats().newest);
            let seek = move |key: &_| Ok(Box::new(RunCursor::seek(sstables, newest, key, allowance.options)?) as _);
            return Ok(Box::new(Scanned { lookup, seek: Box::new(seek), cursor: None }));
        };
        let mut members = Vec::<Box<dyn Postings>>::new();
        for range in lookup.condition.ranges.iter().filter(|range| !range.is_empty() && part.1.entries > 0) {
            let mut terms = TermPart::open(file, part, allowance.options.purpose)?;
            let ranks = terms.ranks(range)?;
            if !ranks.is_empty() {
                let rows = RowTable::open(file, allowance.options.purpose)?;
                let mut postings = InFile { sstable, terms, rows, term: &range.start, ranks, marks: None };
                if !range.is_one_term() {
                    postings.mark(allowance)?;
                }
                members.push(Box::new(postings));
            }
        }
        Ok(Box::new(Union::new(members)))
    }
}

impl Postings for InRun<'_> {
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        let (allowance, is_of_rows) = (self.lookup.allowance, !self.lookup.index.is_of_partitions());
        let is_before_end =
            |sstable: &SsTable, row: &RowKey| *row.clustering < *sstable.range.end.cut_of(row.key.as_ref());
        let passed = self.sstables.partition_point(|sstable| !is_before_end(sstable, from));
        if passed > 0 {
            (self.sstables, self.open) = (&self.sstables[passed..], None);
        }
        while let [sstable, rest @ ..] = self.sstables
            && let Some(key) = sstable.range.start.first_key().filter(|key| key.token() <= allowance.last_token)
        {
            let clustering = if is_of_rows { sstable.range.start.cut_of(key.as_ref()) } else { Span::ALL.start };
            let start = RowKey::new(key.as_ref(), clustering);
            let postings = match &mut self.open {
                Some(open) => open,
                None if start > *from && allowance.is_spent() => return Ok(Some(start)),
                None => self.open.insert(Self::open(sstable, self.lookup)?),
            };
            if let Some(row) = postings.seek(from.max(&start))?.filter(|row| is_before_end(sstable, row)) {
                return Ok(Some(row));
            }
            (self.sstables, self.open) = (rest, None);
        }
        Ok(None)
    }

    fn source(&self) -> Option<Source> {
        self.open.as_ref()?.source()
    }
}

/// One range of terms in a file's part.
struct InFile<'a> {
    sstable: &'a SsTable,
    terms: TermPart<'a>,
    rows: RowTable<'a>,
    term: &'a [u8],
    ranks: Range<usize>,
    /// Unless the range is that one `term`: a bit for each ordinal.
    marks: Option<(Vec<u64>, Charge<'a>)>,
}

impl<'a> InFile<'a> {
    fn mark(&mut self, allowance: &'a Allowance<'a>) -> Result<()> {
        let (words, mut charge) = (self.rows.len().div_ceil(u64::BITS) as usize, allowance.options.memory.charge());
        allowance.spend_at_once((self.ranks.len() + words) / POSTINGS_PER_UNIT)?;
        charge.resize(size_of::<u64>() * words)?;
        let mut marks = vec![0; words];
        while !self.ranks.is_empty() {
            let ordinals = self.terms.ordinals(self.ranks.clone())?;
            for &ordinal in ordinals {
                marks
                    .get_mut((ordinal / u64::BITS) as usize)
                    .into_iter()
                    .for_each(|word| *word |= 1 << (ordinal % u64::BITS));
            }
            self.ranks.start += ordinals.len();
        }
        self.marks = Some((marks, charge));
        Ok(())
    }
}

impl Postings for InFile<'_> {
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        let first = self.rows.ordinal_from(from)?;
        let ordinal = match &self.marks {
            Some((marks, _)) => {
                (first / u64::BITS..).zip(marks.iter().skip((first / u64::BITS) as usize)).find_map(|(at, word)| {
                    let later = word >> first.saturating_sub(at * u64::BITS) << first.saturating_sub(at * u64::BITS);
                    (later != 0).then(|| at * u64::BITS + later.trailing_zeros())
                })
            }
            None => match self.terms.rank_of(self.term, first)?..self.ranks.end {
                ranks if ranks.is_empty() => None,
                ranks => Some(self.terms.ordinals(ranks)?[0].max(first)),
            },
        };
        ordinal.map(|ordinal| self.rows.get(ordinal)).transpose()
    }

    fn source(&self) -> Option<Source> {
        Some(Source::File(self.sstable.file.clone()))
    }
}

/// A source that has no part of the index.
struct Scanned<'a> {
    lookup: Lookup<'a>,
    #[expect(clippy::type_complexity, reason = "it is used only here")]
    seek: Box<dyn Fn(&PartitionKey) -> Result<Box<dyn Cursor + 'a>> + 'a>,
    cursor: Option<Box<dyn Cursor + 'a>>,
}

impl Postings for Scanned<'_> {
    fn seek(&mut self, from: &RowKey) -> Result<Option<RowKey>> {
        let Lookup { index, condition, allowance } = self.lookup;
        if allowance.options.purpose == Purpose::NonBlocking {
            return Err(would_block());
        }
        let is_behind = |cursor: &mut Box<dyn Cursor + '_>| cursor.key().is_some_and(|key| *key < from.key);
        for _ in 0..MAX_STEPS {
            self.cursor.as_mut().and_then(|cursor| is_behind(cursor).then(|| cursor.advance())).transpose()?;
        }
        self.cursor.take_if(is_behind);
        let cursor = match &mut self.cursor {
            Some(cursor) => cursor,
            None => self.cursor.insert((self.seek)(&from.key)?),
        };
        scan_pieces(&mut **cursor, from, index.is_of_partitions(), |key, piece, span| {
            let start = (key.as_ref(), span.start);
            if key.token() > allowance.last_token || allowance.is_spent() && start > from.as_ref() {
                return Some(RowKey::new(start.0, start.1));
            }
            let accepts = |row: Option<&_>| {
                let mut is_accepted = false;
                index.terms_of_row(key.bytes(), row, |term| is_accepted |= condition.accepts(term));
                allowance.spend(1 + row.map_or(0, |row: &crate::Row<'_>| row.encoded.len()) / BYTES_PER_UNIT);
                is_accepted
            };
            allowance.spend(1);
            match index.is_of_partitions() {
                true => accepts(piece.head().as_ref()).then(|| RowKey::start_of(key.clone())),
                false => piece
                    .rows(span)
                    .find(|row| accepts(Some(row)))
                    .map(|row| RowKey::new(key.as_ref(), row.clustering())),
            }
        })
    }
}
