//! Which row of a view follows from a row of its table.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use terrace_storage::{Cell, Expiry, Row, Seconds};

use super::row::ViewRow;
use crate::binding::Env;
use crate::keys::{self, ClusteringKey};
use crate::restrictions::{Binder, Condition, Ranges, Restrictions, SelectTraits};
use crate::schema::{ColumnKind, Schema, Table};
use crate::syntax::ast::Relation;
use crate::term::Variables;
use crate::types::packed;
use crate::{Error, Result};

/// A view's clause has only constants.
const ENV: Env<'static> = Env { values: &[], now_micros: 0 };

pub(super) struct Rule {
    pub view: Arc<Table>,
    pub base: Arc<Table>,
    /// For each column of the view's primary key, its position in the base table.
    key: Vec<usize>,
    filter: Option<Filter>,
}

/// The restrictions of a view on its table's primary key.
struct Filter {
    restrictions: Restrictions,
    /// `None` if any partition may pass.
    partitions: Option<HashSet<Vec<u8>>>,
    ranges: Ranges,
}

/// Refuses the `WHERE` clause of a view if it does not fit the base table.
pub(crate) fn check_filter(relations: &[Relation], base: &Table, schema: &Schema) -> Result<()> {
    Filter::new(relations, base, schema).map(drop)
}

impl Filter {
    fn new(relations: &[Relation], base: &Table, schema: &Schema) -> Result<Option<Self>> {
        let relations: Vec<_> = relations.iter().filter(|it| !matches!(it, Relation::IsNotNull(_))).cloned().collect();
        if relations.is_empty() {
            return Ok(None);
        }
        // Indexes must not change what the clause means.
        let mut table = base.clone();
        table.indexes.clear();
        let (table, traits) =
            (Arc::new(table), SelectTraits { allow_filtering: true, only_static: false, nearest: None });
        let binder = &mut Binder { table: &table, schema, variables: &mut Variables::new(0) };
        let restrictions = Restrictions::prepare_read(&table, &relations, traits, binder)?;
        restrictions.conditions(ENV)?;
        let partitions = match restrictions.is_scan() {
            true => None,
            false => Some(restrictions.partition_keys(ENV)?.into_iter().map(Cow::into_owned).collect()),
        };
        Ok(Some(Self { partitions, ranges: restrictions.clustering_ranges(ENV)?, restrictions }))
    }

    fn names(&self, key: &[u8], clustering: &[u8]) -> bool {
        let range = self.ranges.get(self.ranges.partition_point(|range| *range.end <= *clustering));
        range.is_some_and(|range| range.span().contains(clustering))
            && self.partitions.as_ref().is_none_or(|keys| keys.contains(key))
    }
}

impl Rule {
    pub fn new(view: &Arc<Table>, base: &Arc<Table>, schema: &Schema) -> Result<Self> {
        let damaged = || Error::Server(format!("the view {} does not fit its table", view.name));
        let position = |id| base.columns().iter().position(|column| column.id == id).ok_or_else(damaged);
        let key = view.primary_key().iter().map(|column| position(column.id)).collect::<Result<_>>()?;
        let filter = Filter::new(&view.view().ok_or_else(damaged)?.relations()?, base, schema)?;
        Ok(Self { view: view.clone(), base: base.clone(), key, filter })
    }

    /// What [`Self::row_of`] needs besides.
    pub fn conditions(&self) -> Result<Vec<Condition<'_>>> {
        self.filter.as_ref().map_or(Ok(Vec::new()), |filter| filter.restrictions.conditions(ENV))
    }

    /// The view's row for a row of the base table, expired or not. The inner error says that its key would be too long.
    pub fn row_of(&self, key: &[u8], row: &Row<'_>, conditions: &[Condition<'_>]) -> Result<Option<Result<ViewRow>>> {
        let (base, view) = (&*self.base, &*self.view);
        let is_static = row.clustering().is_empty() && !base.clustering().is_empty();
        if is_static || self.filter.as_ref().is_some_and(|filter| !filter.names(key, row.clustering())) {
            return Ok(None);
        }
        let is_dropped = |cell: &Cell<'_>| {
            base.dropped_columns.iter().any(|column| column.id == cell.column && cell.timestamp <= column.dropped_at)
        };
        let cells = row.live_cells(Seconds::MIN).filter(|cell| !is_dropped(cell));
        let mut clustering = Vec::new();
        keys::clustering_values(base, row.clustering(), row.spelling(), &mut clustering)?;
        let cell_at = |position: usize| cells.clone().find(|cell| cell.column == base.columns()[position].id);
        let value = |position: usize| match base.columns()[position].kind {
            ColumnKind::PartitionKey => keys::partition_value(base, key, position),
            ColumnKind::Clustering => packed::components(&clustering).nth(base.columns()[position].position).flatten(),
            ColumnKind::Static | ColumnKind::Regular => cell_at(position).map(|cell| cell.value),
        };
        let passes =
            |it: &Condition<'_>| value(it.column).is_some_and(|v| it.accepts(&base.columns()[it.column].ty, v));
        let values: Option<Vec<_>> = self.key.iter().map(|&position| value(position).map(Cow::Borrowed)).collect();
        let Some(values) = values.filter(|_| conditions.iter().all(passes)) else { return Ok(None) };

        // The row lasts as long as the regular column in its key, or else as long as anything in the base row.
        let expiry = match self.key.iter().find(|&&position| !base.columns()[position].is_primary_key()) {
            Some(&position) => cell_at(position).map(|cell| cell.expiry()),
            None => {
                let marker = row.marker().filter(|marker| marker.is_live(Seconds::MIN)).map(|marker| marker.expiry);
                let end = |expiry: &Option<Expiry>| expiry.map_or(Seconds::MAX, |expiry| expiry.at);
                cells.clone().map(|cell| cell.expiry()).chain(marker).max_by_key(end)
            }
        };
        let (partition, clustering) = values.split_at(view.partition_key().len());
        // No partition can have an empty key.
        let Some(expiry) = expiry.filter(|_| !matches!(partition, [only] if only.is_empty())) else { return Ok(None) };

        // A column that another node has just added may be unknown here.
        let has_all = view.view().is_some_and(|view| view.includes_all_columns);
        let is_copied = |cell: &Cell<'_>| view.column_by_id(cell.column).map_or(has_all, |it| !it.is_primary_key());
        let place =
            keys::compose(partition).and_then(|key| Ok((key.into_owned(), ClusteringKey::new(view, clustering)?)));
        Ok(Some(place.map(|place| ViewRow::new(place, expiry, cells.clone().filter(is_copied)))))
    }
}
