//! The size of a partition's edits as Cassandra counts it, so that both servers warn of and refuse the same batches.
//!
//! Values count in their serialized form, with a fixed overhead for each thing that holds them.

use terrace_storage::{Cell, Partition, Row, Span};

use crate::Result;
use crate::schema::Table;
use crate::syntax::ast::Order;
use crate::types::{Type, cells, ordered};

/// The overhead of a partition includes its static row.
const PARTITION: usize = 29;
const RANGE: usize = 16;
const ROW: usize = 21;
const CELL: usize = 20;
/// A column with a cell for each element or field.
const MULTI_CELL_COLUMN: usize = 12;
const LIST_PATH: usize = 16;
const COUNTER_VALUE: usize = 36;

pub(super) fn batch_size(table: &Table, partition: Partition<'_>) -> Result<usize> {
    let mut size = PARTITION;
    for range in partition.range_tombstones() {
        size += RANGE + clustering(table, range.span.start)? + clustering(table, range.span.end)?;
    }
    partition.rows(Span::ALL).try_fold(size, |size, each| Ok(size + row(table, &each)?))
}

fn row(table: &Table, row: &Row<'_>) -> Result<usize> {
    let is_static = row.clustering().is_empty() && !table.clustering().is_empty();
    let mut size = if is_static { 0 } else { ROW + clustering(table, row.clustering())? };
    let mut previous = None;
    for each in row.cells() {
        let Some(column) = table.column_by_id(each.column) else { continue };
        if column.ty.is_multi_cell() && previous.replace(each.column) != Some(each.column) {
            size += MULTI_CELL_COLUMN;
        }
        size += cell_size(&column.ty, &each)?;
    }
    Ok(size)
}

pub(super) fn cell_size(ty: &Type, cell: &Cell<'_>) -> Result<usize> {
    let contents = match ty {
        _ if ty.is_multi_cell() && cell.path.is_empty() => return Ok(0),
        Type::Counter if !cell.value.is_empty() => COUNTER_VALUE,
        Type::List { frozen: false, .. } => LIST_PATH + cell.value.len(),
        Type::Map { frozen: false, .. } if !cell.value.is_empty() => {
            cells::element(ty, cell.path, cell.value).map(|(key, value)| key.len() + value.len())?
        }
        Type::Set { element: key, frozen: false } | Type::Map { key, frozen: false, .. } => {
            let mut value = Vec::new();
            ordered::decode(key, Order::Ascending, cell.path, &mut value)?;
            value.len()
        }
        _ => cell.path.len() + cell.value.len(),
    };
    Ok(CELL + contents)
}

/// The bytes of the values in a clustering key, or in the bound of a range, which may end in a byte that is no value.
fn clustering(table: &Table, mut key: &[u8]) -> Result<usize> {
    let mut values = Vec::new();
    for column in table.clustering() {
        if matches!(key, [] | [0x00 | 0xFF, ..]) {
            break;
        }
        key = ordered::decode(&column.ty, column.order, key, &mut values)?;
    }
    Ok(values.len())
}
