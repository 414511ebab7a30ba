//! `GROUP BY`: which rows make one row of the result.
//!
//! Groups follow the primary key, so the rows of a group are neighbours and only one group is open at a time.

use super::expression::Expression;
use super::row::RowView;
use super::selector::{Input, Selector};
use crate::keys;
use crate::restrictions::{Binder, Restrictions};
use crate::schema::ColumnKind;
use crate::syntax::ast::Selectable;
use crate::term::Env;
use crate::types::packed;
use crate::{Result, ensure, invalid};

#[derive(Debug)]
pub(super) enum Grouping {
    /// Aggregates without `GROUP BY`: all rows make one, even if there are none.
    Everything,
    /// By the partition key and this many clustering columns; and by a function of the next one, if there is one.
    Key { clustering: usize, function: Option<Box<Selector>> },
}

impl Grouping {
    pub fn prepare(group_by: &[Selectable], restrictions: &Restrictions, binder: &mut Binder<'_>) -> Result<Self> {
        let table = binder.table;
        let (mut next, mut function) = (0, None);
        for item in group_by {
            ensure!(function.is_none(), "only the last item of GROUP BY can be a function");
            let position = match item {
                Selectable::Column(name) => table.position(name)?,
                Selectable::Call(..) | Selectable::Arithmetic(..) | Selectable::Negate(_) | Selectable::CountRows => {
                    function_column(
                        function.insert(Expression::resolve(item, binder)?.build(None, binder)?.selector),
                        binder,
                    )?
                }
                _ => return Err(invalid!("GROUP BY takes columns of the primary key, and a function of the last")),
            };
            let column = &table.columns()[position];
            ensure!(
                column.is_primary_key(),
                "GROUP BY takes columns of the primary key, and {} is not one",
                column.name
            );
            ensure!(
                next <= position && (next..position).all(|skipped| restrictions.is_equal(skipped)),
                "GROUP BY must follow the order of the primary key, and may skip only columns restricted by ="
            );
            next = position + 1;
        }
        let clustering = next.checked_sub(table.partition_key().len());
        let clustering = clustering.ok_or_else(|| invalid!("GROUP BY must take in the whole partition key"))?;
        Ok(Self::Key { clustering: clustering - usize::from(function.is_some()), function: function.map(Box::new) })
    }

    pub fn function(&self) -> Option<&Selector> {
        match self {
            Self::Everything => None,
            Self::Key { function, .. } => function.as_deref(),
        }
    }

    /// Whether a partition can hold more than one group.
    pub fn splits_partitions(&self) -> bool {
        matches!(self, Self::Key { clustering, function } if *clustering > 0 || function.is_some())
    }

    /// Writes a row's group key: what it has in common with the others of its group, within its partition.
    pub fn group_key(&self, row: &RowView<'_>, env: Env<'_>, group_key: &mut Vec<u8>) -> Result<()> {
        group_key.clear();
        if let Self::Key { clustering, function } = self {
            group_key.extend_from_slice(keys::clustering_prefix(row.table(), row.clustering_key(), *clustering)?);
            if let Some(function) = function {
                packed::put(group_key, function.eval(Input::Row(row), env)?.as_deref());
            }
        }
        Ok(())
    }
}

/// The position of the one clustering column that a function of `GROUP BY` reads.
fn function_column(function: &Selector, binder: &Binder<'_>) -> Result<usize> {
    ensure!(!function.has_aggregate(), "GROUP BY cannot hold an aggregate function");
    let mut columns = function.columns();
    columns.dedup();
    match columns[..] {
        [position] if binder.table.columns()[position].kind == ColumnKind::Clustering => Ok(position),
        _ => Err(invalid!("a function in GROUP BY must read exactly one column, and that a clustering column")),
    }
}
