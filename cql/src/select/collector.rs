//! Turns pieces of partitions into the rows of one page.
//!
//! This is the part of a `SELECT` that never waits, and it is the same whatever the pieces come from: it filters rows,
//! groups them, counts them against the limits, and writes their cells straight into the caller's buffer.

use terrace_storage::{ClusteringRange, Partition, Span};

use super::grouping::Grouping;
use super::ordering::Sorter;
use super::paging::{PagePosition, PagingState};
use super::query::Query;
use super::row::{RowView, is_live, tombstones_of};
use super::row_ranges;
use super::selection::Folds;
use super::selector::Input;
use super::size::{FULL_PAGE_BYTES, check_size};
use super::tombstones::{self, TombstoneTally};
use crate::Result;
use crate::diagnostics::ReadCounts;
use crate::restrictions::Condition;
use crate::schema::ColumnKind;

/// What the collector wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    /// The rest of this partition, if there is any.
    More,
    NextPartition,
    Stop,
}

pub(super) struct Collector<'a> {
    query: &'a Query<'a>,
    out: &'a mut Vec<u8>,
    /// Where the page starts in `out`.
    start: usize,
    /// The page ends once it has this many bytes.
    full_bytes: usize,
    count: usize,
    /// What is left of `LIMIT`.
    remaining: usize,
    /// How many rows of the result the current partition has given, on this page and before.
    taken: usize,
    /// Whether a row of the current partition has been accepted.
    has_rows: bool,
    group: Option<Box<Group>>,
    /// Scratch space for a row's group key.
    group_key: Vec<u8>,
    sorter: Option<Box<Sorter<'a>>>,
    /// The last row, once the page is full. The next page resumes after it.
    last_row: Option<PagePosition>,
    /// What it has been fed so far.
    pub counts: ReadCounts,
    /// A peek does without.
    pub tombstones: Option<Box<TombstoneTally>>,
}

/// The state of the group that is open.
struct Group {
    group_key: Vec<u8>,
    last: PagePosition,
    sort_key: Vec<u8>,
    folds: Folds,
}

/// What a collector has written.
pub(super) struct Page {
    pub count: usize,
    pub bytes: usize,
    pub state: Option<PagingState>,
}

impl<'a> Collector<'a> {
    #[inline]
    pub fn new(query: &'a Query<'a>, out: &'a mut Vec<u8>) -> Result<Self> {
        let ordering = &query.select.ordering;
        let sorter = match &ordering.sort {
            Some(sort) => Some(Box::new(Sorter::new(sort, ordering.reversed, query.limit, query.env)?)),
            None => None,
        };
        let remaining = query.remaining();
        let (start, group_key) = (out.len(), Vec::new());
        Ok(Self {
            query,
            out,
            start,
            full_bytes: if query.page_rows == usize::MAX { usize::MAX } else { FULL_PAGE_BYTES },
            count: 0,
            remaining,
            taken: 0,
            has_rows: false,
            group: None,
            group_key,
            sorter,
            last_row: None,
            counts: ReadCounts::default(),
            tombstones: None,
        })
    }

    /// Forgets all that it has been fed.
    pub fn restart(&mut self) {
        self.out.truncate(self.start);
        self.remaining = self.query.remaining();
        (self.count, self.taken, self.has_rows, self.group, self.last_row) = (0, 0, false, None, None);
        self.sorter.iter_mut().for_each(|sorter| sorter.clear());
    }

    /// Whether it has as many rows to sort as the limit allows.
    pub fn has_sorted_enough(&self) -> bool {
        self.sorter.as_ref().is_some_and(|sorter| sorter.is_full())
    }

    /// Ends the page once it has this many bytes, even if the result is not paged.
    #[inline]
    pub fn end_page_at(&mut self, bytes: usize) {
        self.full_bytes = bytes;
    }

    /// About how much memory the rows so far take.
    pub fn bytes(&self) -> usize {
        self.out.len() - self.start + self.sorter.as_ref().map_or(0, |sorter| sorter.bytes())
    }

    /// Starts a new partition.
    pub fn start_partition(&mut self) {
        (self.taken, self.has_rows) = (0, false);
    }

    /// Continues the partition in which the previous page ended.
    pub fn resume_partition(&mut self, place: &PagePosition) {
        (self.taken, self.has_rows) = (place.taken, true);
    }

    /// About how many more rows are needed, if they all pass: for the page, and from the current partition.
    pub fn rows_wanted(&self) -> (usize, usize) {
        self.rows_wanted_after(self.taken)
    }

    /// Like [`Self::rows_wanted`], for a partition that has given `taken` rows.
    pub fn rows_wanted_after(&self, taken: usize) -> (usize, usize) {
        let of_partition = self.query.per_partition_limit.saturating_sub(taken);
        match (&self.query.select.grouping, &self.sorter) {
            (Some(_), _) => (usize::MAX, if self.query.select.distinct { 1 } else { usize::MAX }),
            (None, Some(_)) => (usize::MAX, of_partition),
            (None, None) => (self.remaining.min(self.query.page_rows - self.count), of_partition),
        }
    }

    /// Reserves output space for rows that take this many bytes as stored, unless most may not be written.
    pub fn reserve(&mut self, bytes: usize) {
        if self.query.conditions.is_empty() && self.query.select.grouping.is_none() {
            self.out.reserve(bytes);
        }
    }

    /// Takes the rows of a piece that lie in `window` and in one of the `ranges`. `is_last` says that the partition has
    /// no more after it.
    pub fn feed(
        &mut self,
        key: &[u8],
        piece: Partition<'_>,
        ranges: &[ClusteringRange],
        window: Span<'_>,
        is_last: bool,
    ) -> Result<Flow> {
        let (query, select) = (self.query, self.query.select);
        let table = &*select.table;
        let statics = if table.static_columns().is_empty() { None } else { piece.head() };
        let mut view = RowView::new(table, &select.layout, key, statics, query.now);
        if !self.passes(&view, true)? {
            return Ok(Flow::NextPartition);
        }
        let (reversed, has_body) = (select.ordering.reversed, !table.clustering().is_empty());
        let (mut left, mut flow, mut dead_rows) = (row_ranges::within(ranges, window), Flow::More, 0);
        'ranges: while let Some(range) = row_ranges::take_next(&mut left, piece, reversed) {
            let mut rows = piece.rows(if window.is_all() { range.span() } else { range.span().intersect(window) });
            while let Some(row) = if reversed { rows.next_back() } else { rows.next() } {
                if has_body && row.clustering().is_empty() {
                    continue;
                } else if !is_live(table, &row, query.now) {
                    dead_rows += tombstones_of(table, &row, query.now);
                    continue;
                }
                view.show(row)?;
                self.counts.rows += 1;
                if self.passes(&view, false)? {
                    self.has_rows = true;
                    flow = match self.accept(key, &view)? {
                        Flow::More if select.distinct => Flow::NextPartition,
                        flow => flow,
                    };
                    if flow != Flow::More {
                        break 'ranges;
                    }
                }
            }
        }
        if dead_rows + view.dead_cells > 0 || !piece.has_only_rows() {
            let last_row = (flow != Flow::More).then(|| (view.clustering_key(), reversed));
            let passed = dead_rows + view.dead_cells + tombstones::of_ranges(piece, ranges, window, last_row);
            self.counts.tombstones += passed;
            if self.tombstones.as_mut().is_some_and(|tally| !tally.add(key, passed)) {
                return Ok(Flow::Stop);
            }
        }
        if flow != Flow::More {
            return Ok(flow);
        }
        let shows_statics = is_last && !self.has_rows && select.shows_lone_statics;
        if shows_statics && statics.is_some_and(|row| is_live(table, &row, query.now)) {
            return self.accept(key, &view);
        }
        Ok(Flow::More)
    }

    /// Writes any open group and sorted rows. `last_key` is the last partition that the query names, unless it scans.
    #[inline]
    pub fn finish(mut self, last_key: Option<&[u8]>) -> Result<Page> {
        let select = self.query.select;
        if let Some(group) = self.group.take() {
            self.close(*group)?;
        } else if matches!(select.grouping, Some(Grouping::Everything)) {
            let values = self.query.selection.start_folds().finish()?;
            self.emit(Input::Group(&values), Vec::new())?;
        }
        if let Some(sorter) = self.sorter {
            self.count = sorter.finish(self.out);
        }
        // As in Cassandra, a full page has a state even if no row follows, unless the query's form rules that out.
        let is_finished = |place: &PagePosition| {
            let ends_partition = match select.grouping {
                Some(Grouping::Everything) => return true,
                Some(_) => place.taken >= self.query.per_partition_limit,
                None => place.clustering.is_empty(),
            };
            ends_partition && last_key == Some(&place.key[..])
        };
        let state = self
            .last_row
            .filter(|place| !is_finished(place))
            .map(|place| PagingState { place, remaining: self.remaining });
        Ok(Page { count: self.count, bytes: self.out.len() - self.start, state })
    }

    /// Checks either the conditions that hold for a whole partition, or the others.
    #[inline]
    fn passes(&self, view: &RowView<'_>, of_partition: bool) -> Result<bool> {
        for condition @ Condition { column: position, .. } in &self.query.conditions {
            let column = &view.table().columns()[*position];
            if matches!(column.kind, ColumnKind::PartitionKey | ColumnKind::Static) == of_partition
                && !view.value(*position)?.is_some_and(|value| condition.accepts(&column.ty, &value))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline]
    fn accept(&mut self, key: &[u8], view: &RowView<'_>) -> Result<Flow> {
        if let Some(grouping) = &self.query.select.grouping {
            return self.accept_into_group(grouping, key, view);
        }
        let Some(sort_key) = self.sort_key(view)? else { return Ok(Flow::More) };
        self.taken = self.taken.saturating_add(1);
        let is_last = self.taken >= self.query.per_partition_limit;
        let is_full = self.emit(Input::Row(view), sort_key)?;
        if is_full && self.remaining > 0 {
            let clustering = if is_last { Vec::new() } else { view.clustering_key().to_vec() };
            self.last_row = Some(PagePosition { key: key.to_vec(), clustering, taken: self.taken });
        }
        Ok(match (is_full, is_last) {
            (true, _) => Flow::Stop,
            (false, true) => Flow::NextPartition,
            (false, false) => Flow::More,
        })
    }

    fn accept_into_group(&mut self, grouping: &Grouping, key: &[u8], view: &RowView<'_>) -> Result<Flow> {
        let env = self.query.env;
        let by_key = !matches!(grouping, Grouping::Everything);
        grouping.group_key(view, env, &mut self.group_key)?;
        if let Some(ended) =
            self.group.take_if(|group| by_key && (group.group_key != self.group_key || group.last.key != key))
            && self.close(*ended)?
        {
            return Ok(Flow::Stop);
        }
        let group = match &mut self.group {
            Some(group) => group,
            None if by_key && self.taken >= self.query.per_partition_limit => return Ok(Flow::NextPartition),
            None => {
                self.taken = self.taken.saturating_add(1);
                let last = PagePosition { key: key.to_vec(), clustering: Vec::new(), taken: self.taken };
                let (sort_key, folds) = (self.sort_key(view)?.unwrap_or_default(), self.query.selection.start_folds());
                self.group.insert(Box::new(Group { group_key: self.group_key.clone(), last, sort_key, folds }))
            }
        };
        self.query.selection.fold(&mut group.folds, view, env)?;
        if grouping.splits_partitions() {
            view.clustering_key().clone_into(&mut group.last.clustering);
        } else if !self.query.selection.is_aggregate() {
            return Ok(Flow::NextPartition);
        }
        Ok(Flow::More)
    }

    /// Writes a group's row, and says whether the page is then full.
    fn close(&mut self, group: Group) -> Result<bool> {
        let is_full = self.emit(Input::Group(&group.folds.finish()?), group.sort_key)?;
        if is_full && self.remaining > 0 {
            self.last_row = Some(group.last);
        }
        Ok(is_full)
    }

    #[inline]
    fn sort_key(&self, view: &RowView<'_>) -> Result<Option<Vec<u8>>> {
        self.sorter.as_ref().map_or(Ok(Some(Vec::new())), |sorter| sorter.key(view))
    }

    /// Writes a row of the result, and says whether the page is then full.
    #[inline]
    fn emit(&mut self, input: Input<'_, '_>, sort_key: Vec<u8>) -> Result<bool> {
        let (query, row_start) = (self.query, self.out.len());
        query.selection.write(input, query.env, self.out)?;
        if let Some(sorter) = &mut self.sorter {
            sorter.push(sort_key, self.out.split_off(row_start));
            check_size(sorter.bytes())?;
            return Ok(false);
        }
        self.count += 1;
        if self.remaining != usize::MAX {
            self.remaining -= 1;
        }
        let bytes = self.out.len() - self.start;
        check_size(bytes)?;
        Ok(self.remaining == 0 || self.count >= query.page_rows || bytes >= self.full_bytes)
    }
}
