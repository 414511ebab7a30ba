//! `ORDER BY`.
//!
//! Within one partition, an order is only a direction to read in. Rows of several partitions, and the rows nearest to
//! a vector, have to be sorted; the [`Sorter`] keeps no more of them than twice the limit.

use super::row::RowView;
use crate::functions::Similarity;
use crate::index;
use crate::keys;
use crate::restrictions::{Binder, Restrictions};
use crate::schema::{ColumnKind, Table};
use crate::syntax::ast::{self, Order};
use crate::term::{Env, Term};
use crate::{Result, ensure};

/// The greatest `LIMIT` of a search by `ANN OF`.
pub(super) const MAX_NEAREST: usize = 1000;

/// The order of a result.
#[derive(Debug, Default)]
pub(super) struct Ordering {
    /// Whether each partition is read against its clustering order.
    pub reversed: bool,
    pub sort: Option<Sort>,
}

/// An order that requires sorting.
#[derive(Debug)]
pub(super) enum Sort {
    /// By this many leading clustering columns, across partitions.
    Clustering(usize),
    /// By the similarity of the column at this position to a vector.
    Nearest { column: usize, vector: Term, similarity: Similarity },
}

/// The position of the column of `ANN OF`, if there is one.
pub(super) fn nearest_column(order_by: &[ast::Ordering], table: &Table) -> Result<Option<usize>> {
    let Some(nearest) = order_by.iter().find(|ordering| ordering.ann_of.is_some()) else { return Ok(None) };
    ensure!(order_by.len() == 1, "ANN OF cannot be combined with another ordering");
    ensure!(nearest.order == Order::Ascending, "ANN OF gives the nearest rows first, and cannot be DESC");
    table.position(&nearest.column).map(Some)
}

impl Ordering {
    pub fn prepare(order_by: &[ast::Ordering], restrictions: &Restrictions, binder: &mut Binder<'_>) -> Result<Self> {
        let table = binder.table;
        match order_by {
            [] => Ok(Self::default()),
            [ast::Ordering { column, ann_of: Some(vector), .. }] => {
                let (position, column) = (table.position(column)?, table.column(column)?);
                let vector = binder.term(vector, &binder.spec(&column.name, column.ty.clone()))?;
                let sort = Sort::Nearest { column: position, vector, similarity: index::similarity_of(table, column) };
                Ok(Self { reversed: false, sort: Some(sort) })
            }
            _ => Self::by_clustering(order_by, restrictions, table),
        }
    }

    fn by_clustering(order_by: &[ast::Ordering], restrictions: &Restrictions, table: &Table) -> Result<Self> {
        ensure!(!restrictions.uses_index(), "ORDER BY cannot be combined with an indexed column, unless by ANN OF");
        ensure!(!restrictions.is_scan(), "ORDER BY needs the partition key to be restricted by = or IN");
        // A column that is named twice keeps its first place and its last direction.
        let mut orders: Vec<(&str, Order)> = Vec::new();
        for ast::Ordering { column, order, .. } in order_by {
            table.column(column)?;
            match orders.iter_mut().find(|known| known.0 == column) {
                Some(known) => known.1 = *order,
                None => orders.push((column, *order)),
            }
        }
        let (mut next, mut reversed) = (0, None);
        for (name, order) in orders {
            let column = table.column(name)?;
            ensure!(column.kind == ColumnKind::Clustering, "ORDER BY takes clustering columns, and {name} is not one");
            let is_fixed = |skipped| restrictions.is_equal(table.partition_key().len() + skipped);
            ensure!(
                next <= column.position && (next..column.position).all(is_fixed),
                "ORDER BY must follow the order of the primary key, and may skip only columns restricted by ="
            );
            next = column.position + 1;
            ensure!(
                *reversed.get_or_insert(order != column.order) == (order != column.order),
                "ORDER BY must follow the clustering order of every column, or the reverse of every one"
            );
        }
        let sort = restrictions.has_partition_in().then_some(Sort::Clustering(next));
        Ok(Self { reversed: reversed == Some(true), sort })
    }
}

/// Keeps the first rows of a [`Sort`]. Rows that tie stay in the order in which they came.
pub(super) struct Sorter<'a> {
    sort: &'a Sort,
    reversed: bool,
    /// The vector of `ANN OF`.
    target: Vec<u8>,
    limit: usize,
    /// The sort key of each row, and its cells.
    rows: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
}

impl<'a> Sorter<'a> {
    pub fn new(sort: &'a Sort, reversed: bool, limit: usize, env: Env<'_>) -> Result<Self> {
        let mut target = Vec::new();
        if let Sort::Nearest { vector, similarity, .. } = sort {
            target = vector.eval(env)?.required("ANN OF")?.into_owned();
            index::check_vector(*similarity, &target)?;
        }
        Ok(Self { sort, reversed, target, limit, rows: Vec::new(), bytes: 0 })
    }

    /// A row's sort key; `None` if `ANN OF` finds no vector in it.
    pub fn key(&self, row: &RowView<'_>) -> Result<Option<Vec<u8>>> {
        Ok(match self.sort {
            Sort::Clustering(columns) => {
                Some(keys::clustering_prefix(row.table(), row.clustering_key(), *columns)?.to_vec())
            }
            Sort::Nearest { column, similarity, .. } => {
                let vector = row.value(*column)?.filter(|vector| vector.len() == self.target.len());
                let score = vector.map(|vector| similarity.of(&vector, &self.target)).filter(|score| score.is_finite());
                score.map(|score| falling(score).to_vec())
            }
        })
    }

    pub fn push(&mut self, key: Vec<u8>, cells: Vec<u8>) {
        self.bytes += footprint(&key, &cells);
        self.rows.push((key, cells));
        if self.rows.len() / 2 >= self.limit {
            self.trim();
        }
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= self.limit
    }

    pub fn clear(&mut self) {
        (self.rows, self.bytes) = (Vec::new(), 0);
    }

    /// About how much memory the sorter holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Appends the rows in order, and counts them.
    pub fn finish(mut self, out: &mut Vec<u8>) -> usize {
        self.trim();
        self.rows.iter().for_each(|(_, cells)| out.extend_from_slice(cells));
        self.rows.len()
    }

    fn trim(&mut self) {
        self.rows.sort_by(|a, b| if self.reversed { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) });
        self.rows.truncate(self.limit);
        self.bytes = self.rows.iter().map(|(key, cells)| footprint(key, cells)).sum();
    }
}

fn footprint(key: &[u8], cells: &[u8]) -> usize {
    size_of::<(Vec<u8>, Vec<u8>)>() + key.len() + cells.len()
}

/// Bytes that sort the greatest score first.
fn falling(score: f32) -> [u8; 4] {
    let bits = score.to_bits();
    (if score.is_sign_negative() { bits } else { !bits & (u32::MAX >> 1) }).to_be_bytes()
}
