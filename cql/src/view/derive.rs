//! Derives the view updates of a write: reads the rows that it changes, and compares them with what they become.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use imbl::OrdMap;
use terrace_storage::store::{Affected, Derivation, Derived, ViewRules};
use terrace_storage::{
    ClusteringRange, Deletion, Mutation, Partition, PartitionBuf, PartitionBuilder, PartitionKey, Read, Row,
    RowSelection, Span, TableId, Timestamp, Token,
};

use super::metrics::METRICS;
use super::row::ViewRow;
use super::rule::Rule;
use crate::restrictions::Condition;
use crate::{Result, StoreFuture, ensure, invalid};

/// How many partitions are read side by side.
const MAX_IN_FLIGHT: usize = 16;
/// A deletion whose view updates take more bytes is committed in parts.
const PART_BYTES: usize = 1 << 20;
/// The most bytes of view updates for one write. Storage has the exact limit, which is lower.
const MAX_BYTES: usize = 64 << 20;

/// The rules of all views, by base table.
#[derive(Clone, Default)]
pub(super) struct Rules {
    pub by_base: OrdMap<TableId, Arc<[Rule]>>,
    pub next_table_id: u64,
}

/// Adds to a *refresh*: a write that changes nothing, and has one view's rows written for a span of a partition.
///
/// It is a range tombstone with the least timestamp, which no client can give, and with the view's id for its time.
pub(super) fn add_refresh(refresh: &mut Mutation, rule: &Rule, key: &[u8], span: Span<'_>) {
    let mut marker = PartitionBuilder::new();
    marker.delete_range(span, Deletion { timestamp: Timestamp::MIN, at: rule.view.id.0.cast_signed() });
    refresh.add(rule.base.id, key, &marker);
}

/// If a write is a refresh, the view that it is for.
fn refreshed_view(write: &Mutation) -> Option<TableId> {
    let Deletion { timestamp, at } = write.updates().next()?.partition.range_tombstones().next()?.deletion;
    (timestamp == Timestamp::MIN).then_some(TableId(at.cast_unsigned()))
}

impl ViewRules for Rules {
    fn next_table_id(&self) -> u64 {
        self.next_table_id
    }

    #[inline]
    fn affected_by(&self, write: &Mutation) -> Option<Affected> {
        let (mut partitions, mut newest_view) = (Vec::new(), None);
        for update in write.updates().take_while(|_| !self.by_base.is_empty()) {
            if let Some(rules) = self.by_base.get(&update.table) {
                partitions.push((update.table, Token::of(update.key)));
                newest_view = newest_view.max(rules.iter().map(|rule| rule.view.id).max());
            }
        }
        Some(Affected { partitions, newest_view: newest_view? })
    }

    fn derive<'a>(&'a self, write: &'a Mutation, source: Derivation<'a>) -> StoreFuture<'a, Derived> {
        Box::pin(async move {
            let (refreshed, changes) = (refreshed_view(write), self.changes_in(write));
            let has_deletions =
                refreshed.is_none() && changes.iter().any(|it| deleted_spans(it.edits.view()).count() > 0);
            if has_deletions && let Some(part) = first_part(&changes, source).await? {
                return Ok(part);
            }
            let (mut views, derivations) = (Mutation::new(), changes.iter().map(|it| it.derive(refreshed, source)));
            let mut updates = stream::iter(derivations.collect::<Vec<_>>()).buffer_unordered(MAX_IN_FLIGHT);
            while let Some(updates) = updates.try_next().await? {
                views.append(&updates);
                check_size(&views)?;
            }
            METRICS.updates.increment(views.updates().count() as u64);
            Ok(Derived { replacement: refreshed.map(|_| Mutation::new()), is_partial: false, views })
        })
    }
}

impl Rules {
    fn changes_in<'a>(&'a self, write: &'a Mutation) -> Vec<Change<'a>> {
        let mut edits = BTreeMap::<_, Vec<_>>::new();
        for update in write.updates().filter(|update| self.by_base.contains_key(&update.table)) {
            edits.entry((update.table, update.key)).or_default().push(update.partition);
        }
        let change = |((table, key), edits): ((TableId, &'a [u8]), Vec<Partition<'_>>)| Change {
            table,
            key,
            rules: &self.by_base[&table],
            edits: PartitionBuf::merged(&edits, Span::ALL),
        };
        edits.into_iter().map(change).collect()
    }
}

/// If the deletions of partitions and ranges among these changes are too large for one mutation, their first part.
async fn first_part(changes: &[Change<'_>], source: Derivation<'_>) -> Result<Option<Derived>> {
    let (mut part, mut views) = (Mutation::new(), Mutation::new());
    for change in changes {
        let deletions_before = |end: &[u8]| {
            let (mut edits, within) = (PartitionBuilder::new(), Span { end, ..Span::ALL });
            let spans = deleted_spans(change.edits.view()).map(|(span, deletion)| (span.intersect(within), deletion));
            spans.filter(|(span, _)| !span.is_empty()).for_each(|(span, deletion)| edits.delete_range(span, deletion));
            edits
        };
        let deletions = deletions_before(Span::ALL.end);
        let edits = deletions.build();
        for range in ranges_of(edits.view()) {
            let mut rest = Some(range);
            while let Some(range) = rest {
                let (stored, read);
                (stored, read, rest) = change.read(range, source).await?;
                change.compare(stored.view(), edits.view(), read.span(), None, source, &mut views)?;
                if views.encoded().len() >= PART_BYTES {
                    part.add(change.table, change.key, &deletions_before(&read.end));
                    METRICS.updates.increment(views.updates().count() as u64);
                    return Ok(Some(Derived { replacement: Some(part), is_partial: true, views }));
                }
            }
        }
        if !deletions.is_empty() {
            part.add(change.table, change.key, &deletions);
        }
    }
    Ok(None)
}

/// The rows that edits may change, each once.
fn ranges_of(edits: Partition<'_>) -> Vec<ClusteringRange> {
    let rows = edits.rows(Span::ALL).map(|row| ClusteringRange::of_row(row.clustering()));
    let mut ranges: Vec<_> = deleted_spans(edits).map(|(span, _)| span.into()).chain(rows).collect();
    ranges.sort_by(|a, b| (&a.start, &b.end).cmp(&(&b.start, &a.end)));
    ranges.dedup_by(|next, kept| next.end <= kept.end);
    ranges
}

fn deleted_spans(edits: Partition<'_>) -> impl Iterator<Item = (Span<'_>, Deletion)> {
    let ranges = edits.range_tombstones().map(|tombstone| (tombstone.span, tombstone.deletion));
    edits.deletion().map(|deletion| (Span::ALL, deletion)).into_iter().chain(ranges)
}

fn check_size(views: &Mutation) -> Result<()> {
    ensure!(
        views.encoded().len() <= MAX_BYTES,
        "the write changes over {} MiB of its views; split it",
        MAX_BYTES >> 20
    );
    Ok(())
}

/// All that a write does to one partition of a table with views.
struct Change<'a> {
    table: TableId,
    key: &'a [u8],
    rules: &'a [Rule],
    edits: PartitionBuf,
}

impl Change<'_> {
    async fn derive(&self, refreshed: Option<TableId>, source: Derivation<'_>) -> Result<Mutation> {
        // A table without clustering columns has only head rows, which the marker of a refresh cannot cover.
        let has_only_heads = refreshed.is_some() && self.rules.iter().any(|rule| rule.base.clustering().is_empty());
        let mut views = Mutation::new();
        for range in if has_only_heads { vec![Span::ALL.into()] } else { ranges_of(self.edits.view()) } {
            let mut rest = Some(range);
            while let Some(range) = rest {
                let (stored, read);
                (stored, read, rest) = self.read(range, source).await?;
                self.compare(stored.view(), self.edits.view(), read.span(), refreshed, source, &mut views)?;
                check_size(&views)?;
            }
        }
        Ok(views)
    }

    /// The next stored rows of a range, the part of the range that they cover, and the rest.
    async fn read(
        &self,
        mut range: ClusteringRange,
        source: Derivation<'_>,
    ) -> Result<(PartitionBuf, ClusteringRange, Option<ClusteringRange>)> {
        let slice = RowSelection { range: range.clone(), ..RowSelection::default() };
        let bypass_cache = range != ClusteringRange::of_row(&range.start);
        let read = Read { table: self.table, key: PartitionKey::new(self.key), slice, bypass_cache };
        let piece = (source.read)(read).await?;
        range.end = piece.rest.as_ref().map_or(range.end, |rest| rest.start.clone());
        Ok((piece.partition, range, piece.rest))
    }

    /// Adds the view updates that follow from `edits` within `span`.
    fn compare(
        &self,
        stored: Partition<'_>,
        edits: Partition<'_>,
        span: Span<'_>,
        refreshed: Option<TableId>,
        source: Derivation<'_>,
        views: &mut Mutation,
    ) -> Result<()> {
        let merged = PartitionBuf::merged(&[stored, edits], span);
        let (merged, deletion) = (merged.view(), Deletion { timestamp: source.version, at: source.now });
        for rule in self.rules.iter().filter(|rule| refreshed.is_none_or(|view| view == rule.view.id)) {
            let conditions = rule.conditions()?;
            let removed = stored.rows(span).filter(|row| merged.row(row.clustering()).is_none());
            let kept = merged.rows(span).map(|row| (stored.row(row.clustering()), Some(row)));
            for (before, after) in kept.chain(removed.map(|row| (Some(row), None))) {
                let (before, after) = self.view_rows(rule, &conditions, before, after)?;
                if before == after && refreshed.is_none() {
                    continue;
                }
                let has_moved = |old: &ViewRow| {
                    after.as_ref().is_none_or(|new| (&new.key, &new.clustering.key) != (&old.key, &old.clustering.key))
                };
                if let Some(old) = before.filter(has_moved) {
                    let mut edits = PartitionBuilder::new();
                    edits.row(old.clustering.bytes()).delete(deletion);
                    views.add(rule.view.id, &old.key, &edits);
                }
                if let Some(new) = &after {
                    let row = (new.clustering.bytes(), &new.clustering.spelling[..]);
                    views.add_row((rule.view.id, &new.key), row, None, [new.cell(source.version)].into_iter());
                }
            }
        }
        Ok(())
    }

    /// A write cannot give a row a key that is too long. A row that had one before the view existed stays out of it.
    fn view_rows(
        &self,
        rule: &Rule,
        conditions: &[Condition<'_>],
        before: Option<Row<'_>>,
        after: Option<Row<'_>>,
    ) -> Result<(Option<ViewRow>, Option<ViewRow>)> {
        let row_of = |row: Option<Row<'_>>| row.map_or(Ok(None), |row| rule.row_of(self.key, &row, conditions));
        match (row_of(before)?, row_of(after)?) {
            (None | Some(Ok(_)), Some(Err(error))) => Err(invalid!("in the view {}: {error}", rule.view.name)),
            (before, after) => Ok((before.and_then(Result::ok), after.and_then(Result::ok))),
        }
    }
}
