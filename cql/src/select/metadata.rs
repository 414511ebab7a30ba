//! `writetime`, `maxwritetime` and `ttl`.
//!
//! A multi-cell column has a value for each element or field. Selecting a part of the column selects the same part of
//! those values.

use terrace_storage::Cell;

use super::row::RowView;
use super::selector::{Input, Op, Selector, pack_nullable};
use crate::Result;
use crate::syntax::ast::CellMetadata;
use crate::term::Env;
use crate::types::{Type, cells};

enum CellValues {
    One(Option<i64>),
    Each(Vec<Option<i64>>),
}

/// The name of the function.
pub(super) fn name(kind: CellMetadata) -> &'static str {
    match kind {
        CellMetadata::WriteTime => "writetime",
        CellMetadata::MaxWriteTime => "maxwritetime",
        CellMetadata::Ttl => "ttl",
    }
}

/// What the function gives for a value of the type `of`.
pub(super) fn result_type(kind: CellMetadata, of: &Type) -> Type {
    let cell_value = if kind == CellMetadata::Ttl { Type::Int } else { Type::BigInt };
    if of.is_multi_cell() && kind != CellMetadata::MaxWriteTime { Type::list(cell_value).freeze() } else { cell_value }
}

pub(super) fn eval(kind: CellMetadata, of: &Selector, row: &RowView<'_>, env: Env<'_>) -> Result<Option<Vec<u8>>> {
    let serialize = |cell_value: i64| match kind {
        CellMetadata::Ttl => (cell_value as i32).to_be_bytes().to_vec(),
        CellMetadata::WriteTime | CellMetadata::MaxWriteTime => cell_value.to_be_bytes().to_vec(),
    };
    Ok(match cell_values(kind, of, row, env)? {
        CellValues::One(cell_value) => cell_value.map(serialize),
        CellValues::Each(all) if kind == CellMetadata::MaxWriteTime => all.into_iter().flatten().max().map(serialize),
        CellValues::Each(all) if all.is_empty() => None,
        CellValues::Each(all) => Some(pack_nullable(all.len(), all.iter().map(|cell_value| cell_value.map(serialize)))),
    })
}

fn cell_values(kind: CellMetadata, of: &Selector, row: &RowView<'_>, env: Env<'_>) -> Result<CellValues> {
    if let Op::Column(position) = of.op {
        return Ok(of_column(kind, position, row));
    }
    let whole = of.args[0].eval(Input::Row(row), env)?;
    let picked = whole.map_or(Ok(0..0), |whole| of.picked(&whole, env))?;
    Ok(match cell_values(kind, &of.args[0], row, env)? {
        _ if picked.is_empty() => CellValues::One(None),
        CellValues::Each(all) if matches!(of.op, Op::Range(..)) => {
            CellValues::Each(all.get(picked).unwrap_or_default().to_vec())
        }
        CellValues::Each(all) => CellValues::One(all.get(picked.start).copied().flatten()),
        one => one,
    })
}

fn of_column(kind: CellMetadata, position: usize, row: &RowView<'_>) -> CellValues {
    let cell_value = |cell: Cell<'_>| match kind {
        CellMetadata::Ttl => cell.expiry().map(|expiry| expiry.at - row.now()),
        CellMetadata::WriteTime | CellMetadata::MaxWriteTime => Some(cell.timestamp),
    };
    let mut live = row.cells(position).peekable();
    match &row.table().columns()[position].ty {
        Type::Udt { definition, frozen: false } if live.peek().is_some() => {
            let field = |position| live.next_if(|cell| cell.path == cells::field_path(position)).and_then(cell_value);
            CellValues::Each((0..definition.fields.len()).map(field).collect())
        }
        ty if ty.is_multi_cell() => CellValues::Each(live.map(cell_value).collect()),
        _ => CellValues::One(live.next().and_then(cell_value)),
    }
}
