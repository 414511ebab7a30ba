//! Compare-and-set: evaluates the conditions of a statement or a batch, all on one partition, and makes its result.
//!
//! The result is `[applied]`. If that is false, the rows that the conditions name follow it, with the columns that they
//! test, or with all columns after `EXISTS`. As in Cassandra, the columns of one kind, static or regular, are shown
//! only if they are tested or the statement writes to that kind of row.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::Row;

use super::bound_statement::Bound;
use super::condition::Condition;
use super::current_rows::Stored;
use super::statement::Write;
use crate::context::Context;
use crate::keys::{ClusteringKey, HEAD_ROW};
use crate::masks::MaskCall;
use crate::request::{ResultColumns, Rows};
use crate::schema::{ColumnKind, Table};
use crate::term::{ColumnSpec, EvalBudget};
use crate::types::{Type, packed};
use crate::{Result, ensure, select};

/// The conditions of the statements on one partition.
pub(super) struct Conditions<'a> {
    statements: &'a [Bound<'a>],
    table: &'a Table,
    /// The rows that the conditions name, and for each whether it must exist or must not; `None` if its columns are
    /// tested.
    rows: BTreeMap<&'a [u8], Option<bool>>,
    /// Which of the table's columns count as read.
    visible: Vec<bool>,
}

impl<'a> Conditions<'a> {
    /// The conditions among these statements, of which at least one has some, on `table`.
    pub fn new(table: &'a Table, statements: &'a [Bound<'a>]) -> Result<Conditions<'a>> {
        let mut this = Conditions { statements, table, rows: BTreeMap::new(), visible: Vec::new() };
        for statement in statements {
            let restrictions = &statement.write.restrictions;
            let has_in = restrictions.has_partition_in() || restrictions.has_clustering_in();
            ensure!(!has_in, "a write with IF, and the rest of its batch, cannot restrict the primary key by IN");
            let is_same = statement.partitions.len() == 1 && statement.partitions == statements[0].partitions;
            ensure!(is_same, "a batch with IF must write to a single partition");
        }
        for (statement, condition) in this.conditions() {
            let exists = if let Condition::Exists(exists) = condition { Some(*exists) } else { None };
            let tested = condition.columns().map(|position| row_of(statement, position));
            for row in tested.chain(exists.map(|_| named_row(statement))) {
                let agrees = *this.rows.entry(row).or_insert(exists) == exists;
                ensure!(agrees, "one row cannot have two of IF EXISTS, IF NOT EXISTS and IF on its columns");
            }
        }
        let writes_rows = statements.iter().any(|statement| statement.write.has_rows());
        let writes_statics = this.conditions().any(|(statement, _)| !statement.write.statics.is_empty());
        this.visible = (table.columns().iter())
            .map(|column| match column.kind {
                ColumnKind::Static => writes_statics,
                ColumnKind::Regular => writes_rows,
                _ => true,
            })
            .collect();
        for position in this.conditions().flat_map(|(_, condition)| condition.columns()) {
            this.visible[position] = true;
        }
        Ok(this)
    }

    fn conditions(&self) -> impl Iterator<Item = (&'a Bound<'a>, &'a Condition)> + use<'a> {
        self.statements.iter().filter_map(|statement| Some((statement, statement.write.condition.as_ref()?)))
    }

    /// Whether all conditions hold. Every row that a statement names has been read. Rows are tested in their order, and
    /// a test that cannot be made, such as `v < null`, is an error only if it is reached.
    pub fn hold(&self, stored: &Stored<'_>) -> Result<bool> {
        let (mut tests, budget) = (BTreeMap::<&[u8], Vec<_>>::new(), &mut EvalBudget::default());
        for (statement, condition) in self.conditions() {
            for test in condition.tests() {
                tests.entry(row_of(statement, test.position)).or_default().push(test.bind(statement.env, budget)?);
            }
        }
        for (&row, must_exist) in &self.rows {
            let exists = stored.row(row).is_some_and(|row| select::is_live(self.table, &row, stored.now));
            if *must_exist == Some(!exists) {
                return Ok(false);
            }
            let view = stored.view(row)?;
            for bound in tests.remove(row).unwrap_or_default() {
                let value = view.value(bound.test.position)?;
                if !bound.passes(value.as_deref())? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The result when the conditions do not hold.
    pub async fn not_applied_result(&self, is_batch: bool, stored: &mut Stored<'_>, cx: &Context<'_>) -> Result<Rows> {
        let shown = self.shown_rows(stored, cx).await?;
        let write = self.statements[0].write;
        if shown.is_empty() {
            return Ok(applied_result(write, false));
        }
        let positions = self.shown_columns(is_batch);
        let build = || result_columns(self.table, &positions);
        let columns = if is_batch { build() } else { write.memo.not_applied_columns.get_or_init(build).clone() };
        let (mut result, sees_masks) = (Rows::new(columns), cx.sees_masks(self.table, std::iter::empty())?);
        for row in shown {
            let view = stored.view(&row)?;
            result.push_row([Some(&[0][..])]);
            for &position in &positions {
                let value = if self.visible[position] { view.value(position)? } else { None };
                let mask = sees_masks.then(|| MaskCall::of(self.table, &self.table.columns()[position]));
                match mask.transpose()?.flatten() {
                    Some(mask) => packed::put(&mut result.cells, mask.apply(value.as_deref(), cx.env())?.as_deref()),
                    None => packed::put(&mut result.cells, value.as_deref()),
                }
            }
        }
        Ok(result)
    }

    /// The live rows that are named; if only the static row is, the partition's first. Failing those, the static row.
    async fn shown_rows(&self, stored: &mut Stored<'_>, cx: &Context<'_>) -> Result<Vec<Vec<u8>>> {
        let (now, has_clustering) = (stored.now, !self.table.clustering().is_empty());
        let columns = || self.table.columns().iter().zip(&self.visible).filter(|(_, visible)| **visible);
        let is_live = |row: &Row<'_>| {
            row.marker().is_some_and(|marker| marker.is_live(now))
                || row.live_cells(now).any(|cell| columns().any(|(column, _)| select::belongs(&cell, column)))
        };
        let mut named: Vec<Vec<u8>> = self.rows.keys().filter(|row| !row.is_empty()).map(|row| row.to_vec()).collect();
        if named.is_empty() && has_clustering {
            named.extend(stored.load_first(is_live, &mut cx.pacer()).await?);
        }
        named.retain(|row| stored.row(row).as_ref().is_some_and(is_live));
        if named.is_empty() && stored.row(HEAD_ROW).as_ref().is_some_and(is_live) {
            named.push(Vec::new());
        }
        Ok(named)
    }

    fn shown_columns(&self, is_batch: bool) -> Vec<usize> {
        if self.rows.values().any(Option::is_some) {
            return (0..self.table.columns().len()).collect();
        }
        let mut positions: Vec<usize> = (0..self.table.primary_key().len()).filter(|_| is_batch).collect();
        for position in self.conditions().flat_map(|(_, condition)| condition.columns()) {
            if !positions.contains(&position) {
                positions.push(position);
            }
        }
        positions
    }
}

/// The row that a statement with a condition names.
fn named_row<'a>(statement: &'a Bound<'_>) -> &'a [u8] {
    statement.rows.first().map_or(HEAD_ROW, ClusteringKey::bytes)
}

/// The row in which such a statement finds the column at `position`.
fn row_of<'a>(statement: &'a Bound<'_>, position: usize) -> &'a [u8] {
    if statement.write.table.columns()[position].kind == ColumnKind::Static { HEAD_ROW } else { named_row(statement) }
}

/// `[applied]`, and the table's columns at these positions.
fn result_columns(table: &Table, positions: &[usize]) -> Arc<ResultColumns> {
    let applied = ColumnSpec::new(table, "[applied]", Type::Boolean);
    let shown = positions.iter().map(|&position| ColumnSpec::of(table, &table.columns()[position]));
    Arc::new(ResultColumns::new([applied].into_iter().chain(shown).collect()))
}

/// A result that says only whether the write was applied.
pub(super) fn applied_result(write: &Write, is_applied: bool) -> Rows {
    let mut result = Rows::new(write.memo.applied_columns.get_or_init(|| result_columns(&write.table, &[])).clone());
    result.push_row([Some(&[u8::from(is_applied)][..])]);
    result
}
