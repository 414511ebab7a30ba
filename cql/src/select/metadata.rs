//! `writetime`, `maxwritetime` and `ttl`.
//!
//! A column that is several cells has a figure for each element or field. Selecting a part of the column selects the
//! same part of those.

use terrace_storage::Cell;

use super::row::RowView;
use super::selector::{Input, Op, Selector, pack_nullable};
use crate::Result;
use crate::syntax::ast::CellMetadata;
use crate::term::Env;
use crate::types::{Type, cells};

enum Figures {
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
    let figure = if kind == CellMetadata::Ttl { Type::Int } else { Type::BigInt };
    if of.is_multi_cell() && kind != CellMetadata::MaxWriteTime { Type::list(figure).freeze() } else { figure }
}

pub(super) fn eval(kind: CellMetadata, of: &Selector, row: &RowView<'_>, env: Env<'_>) -> Result<Option<Vec<u8>>> {
    let serialize = |figure: i64| match kind {
        CellMetadata::Ttl => (figure as i32).to_be_bytes().to_vec(),
        CellMetadata::WriteTime | CellMetadata::MaxWriteTime => figure.to_be_bytes().to_vec(),
    };
    Ok(match figures(kind, of, row, env)? {
        Figures::One(figure) => figure.map(serialize),
        Figures::Each(all) if kind == CellMetadata::MaxWriteTime => all.into_iter().flatten().max().map(serialize),
        Figures::Each(all) if all.is_empty() => None,
        Figures::Each(all) => Some(pack_nullable(all.len(), all.iter().map(|figure| figure.map(serialize)))),
    })
}

fn figures(kind: CellMetadata, of: &Selector, row: &RowView<'_>, env: Env<'_>) -> Result<Figures> {
    if let Op::Column(position) = of.op {
        return Ok(of_column(kind, position, row));
    }
    let whole = of.args[0].eval(Input::Row(row), env)?;
    let picked = whole.map_or(Ok(0..0), |whole| of.picked(&whole, env))?;
    Ok(match figures(kind, &of.args[0], row, env)? {
        _ if picked.is_empty() => Figures::One(None),
        Figures::Each(all) if matches!(of.op, Op::Slice(..)) => {
            Figures::Each(all.get(picked).unwrap_or_default().to_vec())
        }
        Figures::Each(all) => Figures::One(all.get(picked.start).copied().flatten()),
        one => one,
    })
}

fn of_column(kind: CellMetadata, position: usize, row: &RowView<'_>) -> Figures {
    let figure = |cell: Cell<'_>| match kind {
        CellMetadata::Ttl => cell.expiry().map(|expiry| expiry.at - row.now()),
        CellMetadata::WriteTime | CellMetadata::MaxWriteTime => Some(cell.timestamp),
    };
    let mut live = row.cells(position).peekable();
    match &row.table().columns()[position].ty {
        Type::Udt { definition, frozen: false } if live.peek().is_some() => {
            let field = |position| live.next_if(|cell| cell.path == cells::field_path(position)).and_then(figure);
            Figures::Each((0..definition.fields.len()).map(field).collect())
        }
        ty if ty.is_multi_cell() => Figures::Each(live.map(figure).collect()),
        _ => Figures::One(live.next().and_then(figure)),
    }
}
