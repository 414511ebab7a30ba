//! Checks what a mutation writes against the guardrails on values, collections and partitions.

use terrace_storage::{Cell, Life, Mutation, Span};

use super::batch_size::cell_size;
use super::builder::Statements;
use crate::context::Context;
use crate::schema::Column;
use crate::types::packed;
use crate::violations::Guardrail;
use crate::{Guardrails, Result};

#[inline]
pub(super) fn check_mutation(writes: Statements<'_>, mutation: &Mutation, cx: &Context<'_>) -> Result<()> {
    cx.services.diagnostics.large_partitions.check(mutation, cx.now_micros, |warning| cx.warn(warning));
    let guardrails = cx.services.guardrails.load();
    let thresholds = [guardrails.column_value_size, guardrails.collection_size, guardrails.items_per_collection];
    if thresholds.iter().any(|it| it.is_set()) { check_rows(writes, mutation, &guardrails, cx) } else { Ok(()) }
}

fn check_rows(writes: Statements<'_>, mutation: &Mutation, guardrails: &Guardrails, cx: &Context<'_>) -> Result<()> {
    for update in mutation.updates() {
        let Some((write, _)) = writes.iter().find(|(write, _)| write.table.id == update.table) else { continue };
        for row in update.partition.rows(Span::ALL) {
            let cells: Vec<_> = row.cells().filter(|cell| !matches!(cell.life, Life::Deleted(_))).collect();
            for cells in cells.chunk_by(|a, b| a.column == b.column) {
                let column = write.table.column_by_id(cells[0].column);
                column.map_or(Ok(()), |column| check_column(column, cells, guardrails, cx))?;
            }
        }
    }
    Ok(())
}

/// A collection's size is counted as in Cassandra.
fn check_column(column: &Column, cells: &[Cell<'_>], guardrails: &Guardrails, cx: &Context<'_>) -> Result<()> {
    let (name, largest) = (&column.name, cells.iter().map(|cell| cell.value.len()).max().unwrap_or(0));
    cx.check_threshold((Guardrail::ColumnValueSize, guardrails.column_value_size), largest, || {
        format!("Value of column {name} has size {largest}")
    })?;
    let (size, items) = match column.ty.is_multi_cell() {
        _ if !column.ty.is_collection() => return Ok(()),
        true => (cells.iter().map(|cell| cell_size(&column.ty, cell)).sum::<Result<_>>()?, cells.len()),
        false => (largest, packed::count(cells[0].value)),
    };
    cx.check_threshold((Guardrail::CollectionSize, guardrails.collection_size), size, || {
        format!("Detected collection {name} of size {size}")
    })?;
    cx.check_threshold((Guardrail::ItemsPerCollection, guardrails.items_per_collection), items, || {
        format!("Detected collection {name} with {items} items")
    })
}
