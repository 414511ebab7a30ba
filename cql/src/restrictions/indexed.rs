//! Which restrictions an index can serve.

use super::Operator;
use crate::schema::{Column, Index, IndexKind, IndexTarget};
use crate::text_search::{Analyzer, Anchor, Mode};
use crate::types::Type;

/// Whether `index` can find the rows whose `column` satisfies `operator`.
pub(crate) fn serves(index: &Index, column: &Column, operator: Operator) -> bool {
    index.column == column.id
        && !is_for_vectors(index, column)
        && match (index.target, operator) {
            (IndexTarget::Simple, _) if index.kind == IndexKind::Sasi && column.ty.is_text() => {
                sasi_serves_text(index, operator)
            }
            (IndexTarget::Simple, Operator::Like(_)) => index.kind == IndexKind::Sai && column.ty.is_text(),
            (IndexTarget::Simple | IndexTarget::Full, _) => {
                operator == Operator::Equal || (operator == Operator::Range && is_ordered(index, column))
            }
            (IndexTarget::Values, _) => operator == Operator::Contains,
            (IndexTarget::Keys, _) => operator == Operator::ContainsKey,
            (IndexTarget::Entries, _) => operator == Operator::Entry,
        }
}

fn sasi_serves_text(index: &Index, operator: Operator) -> bool {
    let tokenizes = || Analyzer::of(&index.options).is_ok_and(|analyzer| analyzer.tokenizes());
    let finds_substrings = || Mode::of(&index.options).is_ok_and(|mode| mode == Mode::Contains);
    match operator {
        Operator::Equal => !tokenizes(),
        Operator::Like(None | Some(Anchor::Whole)) => true,
        Operator::Like(Some(Anchor::Prefix)) => !(finds_substrings() && tokenizes()),
        Operator::Like(Some(Anchor::Suffix | Anchor::Anywhere)) => finds_substrings(),
        _ => false,
    }
}

/// Whether an index is there for `ANN OF`.
pub(crate) fn is_for_vectors(index: &Index, column: &Column) -> bool {
    index.kind == IndexKind::Sai && matches!(column.ty, Type::Vector { .. })
}

/// Whether an index keeps its terms in order, for ranges.
pub(crate) fn is_ordered(index: &Index, column: &Column) -> bool {
    match (index.kind, &column.ty) {
        (IndexKind::Legacy, _) | (_, Type::Ascii | Type::Text) | (IndexKind::Sai, Type::Boolean) => false,
        (IndexKind::Sasi, _) => !Mode::of(&index.options).is_ok_and(|mode| mode == Mode::Contains),
        // Cassandra refuses ranges of these, but not in a descending column.
        (IndexKind::Sai, Type::Uuid) => column.is_descending(),
        (IndexKind::Sai, ty) => ty.children().is_empty(),
    }
}
