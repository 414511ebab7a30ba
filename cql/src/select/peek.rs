//! Answers a `SELECT` from what the store has at hand, straight into the caller's buffer.
//!
//! A peek may give up at any point, and does so at any error. [`Select::execute`] then has the answer.

use terrace_storage::{ClusteringRange, KeyRef, PartitionKey, RowSelection, Scan, Seconds, Span, WantedRange};

use super::collector::{Collector, Flow};
use super::query::Query;
use super::size::PEEKED_BYTES;
use super::{Select, row_ranges};
use crate::request::Options;
use crate::restrictions::Restrictions;
use crate::schema::Table;
use crate::services::Services;
use crate::term::Env;
use crate::{Consistency, Store};

/// What a statement needs from the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PeekKind {
    /// Of one partition, a row for each range.
    NamedRows,
    /// Of one partition, the rows of its ranges, up to the limits.
    LeadingRows,
    /// All of one partition, since its static row is needed too.
    Partition,
    /// The partitions from a token on, up to the limit.
    Scan,
}

impl PeekKind {
    pub fn of(table: &Table, restrictions: &Restrictions, is_grouped: bool) -> Option<Self> {
        if table.is_virtual || restrictions.has_partition_in() {
            None
        } else if restrictions.is_scan() {
            (!is_grouped).then_some(Self::Scan)
        } else if !table.static_columns().is_empty() {
            Some(Self::Partition)
        } else {
            Some(if restrictions.names_rows() { Self::NamedRows } else { Self::LeadingRows })
        }
    }
}

impl Select {
    /// Whether [`Select::peek`] can ever answer this statement.
    #[inline]
    pub fn is_peekable(&self) -> bool {
        self.peek.is_some()
    }

    /// Whether it can do so from one partition.
    pub fn peeks_one_partition(&self) -> bool {
        self.peek.is_some_and(|kind| kind != PeekKind::Scan)
    }

    /// Appends the whole result and counts its rows, if that takes no waiting and fits one page. Otherwise it may have
    /// appended a part.
    #[inline]
    pub fn peek(
        &self,
        services: &Services,
        options: &Options<'_>,
        env: Env<'_>,
        now: Seconds,
        out: &mut Vec<u8>,
    ) -> Option<usize> {
        self.may_peek(services).then_some(())?;
        let (store, timer) = (&*services.store, self.time_peek(services));
        let query = Query::bind(self, options, env, now).ok()?;
        let mut collector = Collector::new(&query, out).ok()?;
        collector.end_page_at(PEEKED_BYTES);
        let (counts, page) = match self.peek? {
            PeekKind::Scan => {
                peek_scan(&query, store, &mut collector).map(|()| (collector.counts, collector.finish(None)))?
            }
            kind => {
                let (key, ranges) = &query.locate_one()?;
                let target = Target { query: &query, key, ranges, level: options.consistency };
                target.peek(kind, store, &mut collector).map(|()| (collector.counts, collector.finish(Some(key))))?
            }
        };
        let page = page.ok().filter(|page| page.state.is_none() && page.bytes < PEEKED_BYTES)?;
        self.record_peek(counts, timer, services, env).map(|()| page.count)
    }
}

/// The partition that a query names, and its ranges.
struct Target<'a> {
    query: &'a Query<'a>,
    key: &'a [u8],
    ranges: &'a [ClusteringRange],
    level: Consistency,
}

impl Target<'_> {
    #[inline]
    fn peek(&self, kind: PeekKind, store: &dyn Store, collector: &mut Collector<'_>) -> Option<()> {
        let Self { query, key, ranges, level } = *self;
        let (table, span, mut is_done) = (query.select.table.id, row_ranges::covering(ranges, Span::ALL)?, false);
        let rows = match (kind, collector.rows_wanted()) {
            (PeekKind::Partition, _) => {
                store.peek(table, KeyRef::new(key), span, level, &mut |partition| {
                    is_done = collector.feed(key, partition, ranges, Span::ALL, true).is_ok();
                });
                return is_done.then_some(());
            }
            _ if ranges.len() > 1 => usize::MAX,
            (PeekKind::NamedRows, _) => 1,
            (_, (of_page, of_partition)) if query.conditions.is_empty() => of_page.min(of_partition),
            _ => usize::MAX,
        };
        let want = WantedRange { span, reversed: query.select.ordering.reversed, rows };
        store.peek_rows(table, KeyRef::new(key), want, level, &mut |partition, window| {
            let is_last = window.is_all() || window == span;
            let flow = collector.feed(key, partition, ranges, window, is_last);
            is_done = flow.is_ok_and(|flow| is_last || flow != Flow::More);
        });
        is_done.then_some(())
    }
}

fn peek_scan(query: &Query<'_>, store: &dyn Store, collector: &mut Collector<'_>) -> Option<()> {
    (query.conditions.is_empty() && query.limit <= query.page_rows).then_some(())?;
    let Select { table, restrictions, .. } = query.select;
    let (ranges, tokens) =
        (restrictions.clustering_ranges(query.env).ok()?, restrictions.token_range(query.env).ok()??);
    let (from, slice) =
        (PartitionKey::before(*tokens.start()), RowSelection { rows: query.limit, ..Default::default() });
    let mut flow = Ok(Flow::More);
    store.peek_scan(&Scan { table: table.id, from, last_token: *tokens.end(), slice }, &mut |key, partition| {
        collector.start_partition();
        flow = collector.feed(key, partition, &ranges, Span::ALL, true);
        matches!(flow, Ok(Flow::More | Flow::NextPartition))
    })?;
    flow.ok().map(drop)
}
