//! Walks a sorted run, one file at a time, and shows only what lies within each SSTable's range.
//!
//! A cursor on one partition reads nothing until a piece is wanted. Where a file's clustering bounds say that it has no
//! rows, the cursor can give an empty piece instead.

use super::file_cursor::FileCursor;
use super::run::{reaching, touching};
use super::{ReadOptions, SsTable};
use crate::cursor::{Cursor, WantedRange};
use crate::error::Result;
use crate::model::{ClusteringRange, Partition, PartitionKey, Span, Timestamp};

pub(crate) struct RunCursor<'a> {
    /// From the first SSTable that may have the partition.
    sstables: &'a [SsTable],
    newest: Timestamp,
    options: ReadOptions<'a>,
    mode: Mode,
    key: Option<PartitionKey>,
    /// A cursor on the partition, and the index of its SSTable.
    file: Option<(usize, FileCursor<'a>)>,
    view: View,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Scan,
    /// On one partition. Whether it goes by clustering bounds.
    Partition {
        skips: bool,
    },
}

/// What the piece at hand is.
enum View {
    /// That of the file.
    File,
    /// That of the file, within this range.
    Clipped(ClusteringRange),
    /// Empty, and it covers this range.
    Gap(ClusteringRange),
}

impl<'a> RunCursor<'a> {
    /// On the first partition at or after `from`. No timestamp in the SSTables is greater than `newest`.
    pub fn seek(
        sstables: &'a [SsTable],
        newest: Timestamp,
        from: &PartitionKey,
        options: ReadOptions<'a>,
    ) -> Result<Self> {
        let mut cursor = Self { sstables, newest, options, mode: Mode::Scan, key: None, file: None, view: View::File };
        cursor.move_to(from)?;
        Ok(cursor)
    }

    /// On a partition that the `sstables` touch, whether they hold it or not.
    pub(super) fn on(sstables: &'a [SsTable], newest: Timestamp, key: &PartitionKey, options: ReadOptions<'a>) -> Self {
        let (mode, key) = (Mode::Partition { skips: false }, Some(key.clone()));
        Self { sstables, newest, options, mode, key, file: None, view: View::File }
    }

    /// Makes a cursor on one partition go by clustering bounds.
    pub(super) fn skip_by_bounds(&mut self) {
        self.mode = Mode::Partition { skips: true };
    }

    pub(super) fn sstables(&self) -> &'a [SsTable] {
        self.sstables
    }

    /// The SSTable that [`Cursor::load`] would read for `want`, as far as is known without any reading.
    pub(super) fn source_of(&self, key: &PartitionKey, want: WantedRange<'_>) -> Option<&'a SsTable> {
        let sstable = &self.sstables[self.locate(key, want).ok()?.0];
        self.gap_in(sstable, want).is_none().then_some(sstable)
    }

    /// The index of the SSTable in whose range `want` begins, and that range. Otherwise the gap between two.
    fn locate(&self, key: &PartitionKey, want: WantedRange<'_>) -> Result<(usize, Span<'a>), Span<'a>> {
        let span_of = |sstable: &'a SsTable| sstable.range.span_of(key.as_ref());
        if self.sstables.first().is_some_and(|first| span_of(first).is_all()) {
            return Ok((0, Span::ALL));
        }
        let sstables = touching(self.sstables, key.as_ref());
        let onward =
            |sstable: &SsTable| want.begins_in(Span { start: sstable.range.start.cut_of(key.as_ref()), ..Span::ALL });
        let begun = sstables.partition_point(onward);
        match begun.checked_sub(1).map(|last| (last, span_of(&sstables[last]))) {
            Some((last, span)) if want.begins_in(span) => Ok((last, span)),
            before => Err(Span {
                start: before.map_or(Span::ALL.start, |(_, span)| span.end),
                end: sstables.get(begun).map_or(Span::ALL.end, |next| span_of(next).start),
            }),
        }
    }

    fn gap_in(&self, sstable: &'a SsTable, want: WantedRange<'_>) -> Option<Span<'a>> {
        (self.mode == Mode::Partition { skips: true }).then(|| sstable.stats().gap_at(want.span, want.reversed))?
    }

    /// Puts a cursor on the partition in the SSTable with this index, or else says what is empty there.
    fn open(&mut self, index: usize, key: &PartitionKey, want: WantedRange<'_>) -> Result<Option<Span<'a>>> {
        let sstable = &self.sstables[index];
        if let Some(gap) = self.gap_in(sstable, want)
            && !sstable.file.may_delete(key.as_ref(), self.options.purpose)?
        {
            return Ok(Some(gap));
        }
        self.file = None;
        let stays = self.mode != Mode::Scan;
        self.file = FileCursor::find(&sstable.file, key, want, stays, self.options)?.map(|cursor| (index, cursor));
        Ok(self.file.is_none().then_some(Span::ALL))
    }

    fn move_to(&mut self, from: &PartitionKey) -> Result<()> {
        (self.sstables, self.key, self.file) = (reaching(self.sstables, from.as_ref()), None, None);
        while let Some((sstable, rest)) = self.sstables.split_first() {
            if let Some(first) = sstable.range.start.first_key() {
                let cursor = FileCursor::seek(&sstable.file, from.max(&first), self.options)?;
                if let Some(key) = cursor.key().filter(|key| !sstable.range.span_of(key.as_ref()).is_empty()) {
                    (self.key, self.file) = (Some(key.clone()), Some((0, cursor)));
                    break;
                }
            }
            self.sstables = rest;
        }
        Ok(())
    }
}

impl Cursor for RunCursor<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.key.as_ref()
    }

    fn newest(&self) -> Timestamp {
        self.newest
    }

    fn load(&mut self, want: WantedRange<'_>) -> Result<()> {
        let Some(key) = &self.key else { return Ok(()) };
        if matches!(&self.view, View::Gap(gap) if want.begins_in(gap.span())) {
            return Ok(());
        }
        let (index, span) = match self.locate(key, want) {
            Ok(found) => found,
            Err(gap) => {
                self.view = View::Gap(gap.into());
                return Ok(());
            }
        };
        if self.file.as_ref().is_none_or(|(at_hand, _)| *at_hand != index)
            && let Some(gap) = self.open(index, &key.clone(), want)?
        {
            self.view = View::Gap(gap.intersect(span).into());
            return Ok(());
        }
        self.view = if span.is_all() { View::File } else { View::Clipped(span.into()) };
        self.file.as_mut().map_or(Ok(()), |(_, cursor)| cursor.load(want))
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        match (&self.view, &self.file) {
            (View::File, Some((_, cursor))) => cursor.piece(),
            (View::Clipped(range), Some((_, cursor))) => (cursor.piece().0, cursor.piece().1.intersect(range.span())),
            (View::Gap(gap), _) => (Partition::default(), gap.span()),
            (_, None) => (Partition::default(), Span::ALL),
        }
    }

    fn has_next_fragment(&self) -> bool {
        !matches!(self.view, View::Gap(_)) && self.file.as_ref().is_some_and(|(_, cursor)| cursor.has_next_fragment())
    }

    fn next_fragment(&mut self) -> Result<()> {
        self.file.as_mut().map_or(Ok(()), |(_, cursor)| cursor.next_fragment())
    }

    fn advance(&mut self) -> Result<()> {
        self.view = View::File;
        let Some(key) = self.key.take().filter(|_| self.mode == Mode::Scan) else { return Ok(()) };
        match (&mut self.file, self.sstables) {
            (Some((0, cursor)), [sstable, rest @ ..]) if sstable.range.end.cut_of(key.as_ref()) == Span::ALL.end => {
                cursor.advance()?;
                self.key = cursor.key().filter(|next| !sstable.range.end.cut_of(next.as_ref()).is_empty()).cloned();
                if self.key.is_some() {
                    return Ok(());
                }
                self.sstables = rest;
                self.move_to(&key.after())
            }
            _ => self.move_to(&key.after()),
        }
    }

    fn release(&mut self) {
        self.file.iter_mut().for_each(|(_, cursor)| cursor.release());
    }
}
