//! Secondary indexes, legacy and storage-attached alike.
//!
//! Each index is a hidden table of entries (`entry`) that say where a value was once written. They go into the same
//! mutation as the write, with no read before it, so an index is as durable as its table and never lacks a row
//! (`upkeep`); existing rows are indexed in the background (`build`). An entry may be out of date, so a `search` gives
//! only candidates, which the reader checks like the rows of any filtered query. It deletes those
//! that are `obsolete`, and a later write brings one back whatever its timestamp (`arrival`).
//!
//! In a cluster, an entry lies in the slice of its row, and a search goes through the slices in turn.
//!
//! A vector index has no entries: `ANN OF` scores every row that the rest of the query allows (`similarity`).

mod arrival;
mod build;
mod entry;
mod epoch;
mod folding;
mod obsolete;
mod search;
mod similarity;
mod upgrade;
mod upkeep;

pub(crate) use folding::Folding;
pub(crate) use search::{Batch, Candidate, Search};
pub(crate) use similarity::{check_vector, similarity_of};
pub(crate) use upkeep::Indexes;

use crate::Result;
use crate::restrictions::{Condition, Operator};
use crate::schema::{Column, Index, IndexKind, IndexTarget, Table};
use crate::types::Type;
use entry::Entries;

/// Whether `index` can find the rows whose `column` satisfies `operator`.
pub(crate) fn serves(index: &Index, column: &Column, operator: Operator) -> bool {
    index.column == column.id
        && !is_for_vectors(index, column)
        && match index.target {
            IndexTarget::Simple | IndexTarget::Full => {
                operator == Operator::Equal || (operator == Operator::Range && is_ordered(index, column))
            }
            IndexTarget::Values => operator == Operator::Contains,
            IndexTarget::Keys => operator == Operator::ContainsKey,
            IndexTarget::Entries => operator == Operator::Entry,
        }
}

/// Makes conditions mean what they do to the indexes that serve them, whether or not those are then read.
pub(crate) fn adapt(table: &Table, conditions: &mut [Condition<'_>]) -> Result<()> {
    let kind = preferred_kind(table, conditions);
    for condition in conditions {
        if let Some(entries) = serving(table, condition, kind) {
            entries.check_operand(&condition.check)?;
            condition.fold_by(entries.folding);
        }
    }
    Ok(())
}

/// Whether an index is there for `ANN OF`, and so has no entries.
fn is_for_vectors(index: &Index, column: &Column) -> bool {
    index.kind == IndexKind::Sai && matches!(column.ty, Type::Vector { .. })
}

/// Whether an index keeps its terms in order, for ranges.
fn is_ordered(index: &Index, column: &Column) -> bool {
    let is_literal = match column.ty {
        Type::Ascii | Type::Text | Type::Boolean => true,
        // Cassandra refuses ranges of these, but not in a descending column.
        Type::Uuid => !column.is_descending(),
        _ => false,
    };
    index.kind == IndexKind::Sai && !is_literal && column.ty.children().is_empty()
}

/// As in Cassandra, a query that a legacy index can serve does not use storage-attached ones.
fn preferred_kind(table: &Table, conditions: &[Condition<'_>]) -> IndexKind {
    let has_legacy = conditions.iter().any(|condition| serving(table, condition, IndexKind::Legacy).is_some());
    if has_legacy { IndexKind::Legacy } else { IndexKind::Sai }
}

fn serving<'a>(table: &'a Table, condition: &Condition<'_>, kind: IndexKind) -> Option<Entries<'a>> {
    let column = &table.columns()[condition.column];
    let index = table.indexes.iter().find(|index| index.kind == kind && serves(index, column, condition.operator()))?;
    Some(Entries::of(table, index))
}
