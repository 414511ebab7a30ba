//! `SELECT`.
//!
//! All analysis happens once, when a statement is prepared: what is selected (`expression`, `typing`, `selection`), how rows
//! are grouped (`grouping`) and ordered (`ordering`). An execution binds values (`query`); then a `reader` fetches
//! pieces of partitions and a `collector` turns them into one page, which `paging` knows how to continue. A `peek` does
//! without the reader, for a result that is at hand. `monitoring` applies the guardrails and the diagnostics to both, with
//! the `tombstones` that they pass.

mod collector;
mod expression;
mod grouping;
mod index_search;
mod memory;
mod metadata;
mod monitoring;
mod ordering;
mod paging;
mod peek;
mod query;
mod reader;
mod row;
mod row_ranges;
mod selection;
mod selector;
mod size;
mod tombstones;
mod typing;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use terrace_storage::{ClusteringRange, IndexId};

use collector::Collector;
use grouping::Grouping;
use index_search::IndexSearch;
use memory::ReadMemory;
use ordering::{Ordering, Sort};
use peek::PeekKind;
use query::Query;
use reader::Reader;
pub use row::{RowLayout, RowView, belongs, is_live};
use selection::Selection;
use tombstones::TombstoneTally;

use crate::binding::check_specs_size;
pub use crate::compat::select::*;
use crate::context::Context;
use crate::diagnostics::TableHistograms;
use crate::index::Terms;
use crate::request::{ResultColumns, Reuse, Rows};
use crate::restrictions::{Binder, NamedKeys, Restrictions, SelectTraits};
use crate::schema::{ColumnKind, KeyspaceKind, Schema, Table};
use crate::syntax::ast::{self, Permissions};
use crate::term::{Term, Variables};
use crate::types::Type;
use crate::{Result, ensure};

/// A `SELECT` that is ready to run.
#[derive(Debug)]
pub(crate) struct Select {
    table: Arc<Table>,
    restrictions: Restrictions,
    selection: Selection,
    /// The selection for readers without `UNMASK`, if the table has masks.
    masked: Option<Box<Selection>>,
    columns: Arc<ResultColumns>,
    layout: RowLayout,
    grouping: Option<Grouping>,
    ordering: Ordering,
    limit: Option<Term>,
    per_partition_limit: Option<Term>,
    distinct: bool,
    bypass_cache: bool,
    allow_filtering: bool,
    /// The ids of the table's indexes, if the statement may use any.
    index_ids: Vec<IndexId>,
    /// Whether a partition that has static values and no rows makes a row of the result.
    shows_lone_statics: bool,
    /// How the statement may be answered without waiting, if it may.
    peek: Option<PeekKind>,
    /// Whether it has `ALLOW FILTERING` or `IN`, which guardrails look at.
    is_guarded: bool,
    histograms: OnceLock<Arc<TableHistograms>>,
}

impl Select {
    pub fn prepare(
        select: &ast::Select,
        schema: &Schema,
        keyspace: Option<&str>,
        variables: &mut Variables,
    ) -> Result<Self> {
        let table = schema.table(&select.table, keyspace)?;
        let binder = &mut Binder { table, schema, variables };
        let (mut selection, specs) = Selection::prepare(select, binder)?;
        check_specs_size(&specs)?;
        let selected = selection.columns();
        let kinds = || selected.iter().map(|&position| table.columns()[position].kind);
        let traits = SelectTraits {
            allow_filtering: select.allow_filtering || schema.keyspace(&table.keyspace)?.kind == KeyspaceKind::Virtual,
            only_static: kinds().any(|kind| kind == ColumnKind::Static)
                && !selection.has_keyed_literal()
                && kinds().all(|kind| matches!(kind, ColumnKind::Static | ColumnKind::PartitionKey)),
            nearest: ordering::nearest_column(&select.order_by, table)?,
        };
        let restrictions = Restrictions::prepare_read(table, &select.relations, traits, binder)?;
        let ordering = Ordering::prepare(&select.order_by, &restrictions, binder)?;
        let grouping = match select.group_by.is_empty() {
            true => selection.is_aggregate().then_some(Grouping::Everything),
            false => Some(Grouping::prepare(&select.group_by, &restrictions, binder)?),
        };
        let mut masked = (!table.masks.is_empty()).then(|| selection.masked(table).map(Box::new)).transpose()?;
        if grouping.is_some() {
            selection.prepare_folds();
            masked.iter_mut().for_each(|masked| masked.prepare_folds());
        }
        let mut limit = |term: &Option<ast::Term>, name| {
            term.as_ref().map(|term| binder.term(term, &binder.spec(name, Type::Int))).transpose()
        };

        let grouped = grouping.iter().filter_map(Grouping::function).flat_map(|function| function.columns());
        let read = selected.iter().copied().chain(grouped).chain(restrictions.filtered_columns()).chain(traits.nearest);
        let reuse = if table.is_altered { Reuse::ById } else { Reuse::Always };
        let this = Self {
            table: table.clone(),
            columns: Arc::new(ResultColumns { reuse, ..ResultColumns::new(specs) }),
            layout: RowLayout::new(table, read),
            limit: limit(&select.limit, "[limit]")?,
            per_partition_limit: limit(&select.per_partition_limit, "[per_partition_limit]")?,
            distinct: select.distinct,
            bypass_cache: select.bypass_cache,
            allow_filtering: select.allow_filtering,
            index_ids: match restrictions.is_scan() || restrictions.filtered_columns().chain(traits.nearest).count() > 0
            {
                true => table.indexes.iter().map(|index| Terms::of(table, index).id()).collect(),
                false => Vec::new(),
            },
            shows_lone_statics: !restrictions.has_clustering() && !restrictions.has_regular(),
            peek: PeekKind::of(table, &restrictions, grouping.is_some())
                .filter(|_| !select.bypass_cache && ordering.sort.is_none()),
            is_guarded: select.allow_filtering || restrictions.has_partition_in() || restrictions.has_clustering_in(),
            histograms: OnceLock::new(),
            restrictions,
            selection,
            masked,
            grouping,
            ordering,
        };
        this.check_distinct(&selected)?;
        ensure!(
            !(matches!(this.grouping, Some(Grouping::Everything)) && this.per_partition_limit.is_some()),
            "PER PARTITION LIMIT cannot be combined with aggregates, unless with GROUP BY"
        );
        Ok(this)
    }

    /// The table to read.
    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The permissions with which the statement may be [peeked](Self::peek), which applies no masks.
    #[inline]
    pub fn permissions_to_peek(&self) -> Permissions {
        if self.masked.is_some() { Permissions::SELECT | Permissions::UNMASK } else { Permissions::SELECT }
    }

    fn check_distinct(&self, selected: &[usize]) -> Result<()> {
        if !self.distinct {
            return Ok(());
        }
        ensure!(self.per_partition_limit.is_none(), "SELECT DISTINCT cannot have a PER PARTITION LIMIT");
        let ordered = matches!(self.ordering.sort, Some(Sort::Clustering(_))).then(|| self.table.partition_key().len());
        for position in selected.iter().copied().chain(self.restrictions.columns()).chain(ordered) {
            let column = &self.table.columns()[position];
            ensure!(
                matches!(column.kind, ColumnKind::PartitionKey | ColumnKind::Static)
                    || (self.table.is_compact && !self.table.is_dense()),
                "SELECT DISTINCT can use only the partition key and static columns, not {}",
                column.name
            );
        }
        for column in self.table.partition_key().iter().filter(|_| self.restrictions.is_scan()) {
            ensure!(
                selected.contains(&column.position),
                "SELECT DISTINCT must select the whole partition key; add {}",
                column.name
            );
        }
        ensure!(
            !self.grouping.as_ref().is_some_and(Grouping::splits_partitions),
            "SELECT DISTINCT cannot group by clustering columns"
        );
        Ok(())
    }

    pub fn columns(&self) -> &Arc<ResultColumns> {
        &self.columns
    }

    pub fn set_reuse(&mut self, reuse: Reuse) {
        Arc::make_mut(&mut self.columns).reuse = reuse;
    }

    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        self.restrictions.partition_key_markers()
    }

    /// Reads one page.
    pub async fn execute(&self, cx: &Context<'_>) -> Result<Rows> {
        self.check_guardrails(cx)?;
        let (mut memory, timer) = (ReadMemory::new(cx), self.time_read(cx.services));
        loop {
            let page = self.page(&mut memory, timer.as_ref().map(|timer| timer.1), cx).await;
            if !memory.wait().await {
                return page;
            }
        }
    }

    /// The page is recorded if it has a `start`.
    async fn page<'a>(&self, memory: &mut ReadMemory<'a>, start: Option<Instant>, cx: &Context<'a>) -> Result<Rows> {
        let mut query = Query::bind(self, cx.options, cx.env(), cx.now_seconds)?;
        if let Some(masked) = &self.masked {
            let nearest = if let Some(Sort::Nearest { column, .. }) = self.ordering.sort { Some(column) } else { None };
            if cx.sees_masks(&self.table, self.restrictions.tested_columns().chain(nearest))? {
                query.selection = masked;
            }
        }
        let (keys, ranges) = query.locate()?;
        memory.start(keys.bytes() + ranges.count() * size_of::<ClusteringRange>())?;
        let (mut rows, last_key) = (Rows::new(self.columns.clone()), keys.ends().last().cloned());
        let mut collector = Collector::new(&query, &mut rows.cells)?;
        collector.tombstones = Some(TombstoneTally::new(cx.services.guardrails.load().tombstones.fail).into());
        let outcome = self.read(&query, keys, Reader::new(cx, &query, ranges, &mut collector, memory), cx).await;
        // A read that is short of memory starts again.
        if let Some((start, tally)) = start.zip(collector.tombstones.take()).filter(|_| !memory.is_short()) {
            self.record_read(collector.counts, &tally, start, cx)?;
        }
        outcome?;
        let page = collector.finish(last_key.as_deref())?;
        rows.count = page.count;
        rows.paging_state = page.state.map(|state| state.encode(self.table.id));
        rows.room = memory.keep(page.bytes)?;
        self.warn(&query, cx);
        Ok(rows)
    }

    async fn read(
        &self,
        query: &Query<'_>,
        keys: NamedKeys<'_>,
        mut reader: Reader<'_, '_, '_>,
        cx: &Context<'_>,
    ) -> Result<()> {
        if self.restrictions.is_scan() {
            let Some(tokens) = self.restrictions.token_range(query.env)? else { return Ok(()) };
            if let Some(search) = IndexSearch::among(query, &tokens)?
                && Box::pin(reader.search(search)).await?
            {
                return Ok(());
            }
            return reader.tokens(tokens).await;
        }
        if matches!(self.ordering.sort, Some(Sort::Clustering(_))) {
            let fits_one_page =
                self.grouping.is_none() && (keys.ends().is_empty() || query.page_rows >= i32::MAX as usize);
            ensure!(
                fits_one_page || query.page_rows == usize::MAX,
                "Cannot page queries with both ORDER BY and a IN restriction on the partition key; turn paging off \
                 for this query, or sort in the client"
            );
        }
        // Cassandra reads one partition after another if it pages, and all at once otherwise.
        let is_paged = self.grouping.is_some() || query.limit > query.page_rows;
        ensure!(
            !cx.options.consistency.is_serial() || keys.ends().len() <= 1 || is_paged || self.table.is_virtual,
            "a serial consistency covers one partition at a time; set a page size below the LIMIT, or read each alone"
        );
        if let [key] = keys.ends()
            && !self.index_ids.is_empty()
            && reader.has_all_ranges()
            && !self.ordering.reversed
            && !self.restrictions.names_rows()
            && let Some(search) = IndexSearch::within(query, key)?
            && Box::pin(reader.search(search)).await?
        {
            return Ok(());
        }
        reader.keys(keys).await
    }

    fn warn(&self, query: &Query<'_>, cx: &Context<'_>) {
        if self.grouping.is_some() && !self.restrictions.has_partition() {
            cx.warn("Aggregation query used without partition key".into());
        } else if self.grouping.is_some() && self.restrictions.has_partition_in() {
            cx.warn("Aggregation query used on multiple partition keys (IN restriction)".into());
        }
        if matches!(self.ordering.sort, Some(Sort::Nearest { .. })) && query.page_rows < query.limit {
            cx.warn(format!("A search by ANN OF is not paged, so this page may hold up to {} rows", query.limit));
        }
    }
}
