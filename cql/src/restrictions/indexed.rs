//! Which restrictions an index can serve.

use super::Operator;
use crate::schema::{Column, Index, IndexKind, IndexTarget};
use crate::types::Type;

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

/// Whether an index is there for `ANN OF`, and so has no entries.
pub(crate) fn is_for_vectors(index: &Index, column: &Column) -> bool {
    index.kind == IndexKind::Sai && matches!(column.ty, Type::Vector { .. })
}

/// Whether an index keeps its terms in order, for ranges.
pub(crate) fn is_ordered(index: &Index, column: &Column) -> bool {
    let is_literal = match column.ty {
        Type::Ascii | Type::Text | Type::Boolean => true,
        // Cassandra refuses ranges of these, but not in a descending column.
        Type::Uuid => !column.is_descending(),
        _ => false,
    };
    index.kind == IndexKind::Sai && !is_literal && column.ty.children().is_empty()
}
