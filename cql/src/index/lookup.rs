//! Which indexes a query's conditions use, and which terms they ask for.

use std::cmp::Ordering;

use terrace_storage::{IndexId, TermCondition, TermRange};

use super::terms::{GRAM_LEN, PLAIN_LEN, TOO_LONG, Terms, VALUE, gram};
use crate::keys::MAX_KEY_LENGTH;
use crate::restrictions::{Check, Condition, Operator, serves};
use crate::schema::{Index, IndexKind, Table};
use crate::text_search::{Anchor, Pattern};
use crate::types::Type;
use crate::{Result, ensure, invalid};

/// The most conditions that one pattern makes, and the most values of an `IN` that are looked up.
const MAX_PATTERN_CONDITIONS: usize = 8;
const MAX_IN_VALUES: usize = 256;

/// Gives each condition the index that serves it in Cassandra, and makes it compare values as that index does.
pub(crate) fn apply_indexes(table: &Table, conditions: &mut [Condition<'_>], allow_filtering: bool) -> Result<()> {
    // A query that a legacy index can serve does not use storage-attached ones.
    let has_legacy = conditions.iter().any(|condition| serving(table, condition, IndexKind::Legacy).is_some());
    for condition in conditions {
        let is_like = matches!(condition.check, Check::Like(..));
        let kind = if has_legacy && !is_like { IndexKind::Legacy } else { IndexKind::Sai };
        let position = serving(table, condition, IndexKind::Sasi).or_else(|| serving(table, condition, kind));
        let name = &table.columns()[condition.column].name;
        let Some(terms) = position.map(|position| Terms::of(table, &table.indexes[position])) else {
            if is_like {
                return Err(invalid!(
                    "no index on {name} serves this LIKE. In the mode PREFIX, a pattern cannot start with %; in the mode \
                     CONTAINS with a tokenizer, it must if it ends with %"
                ));
            }
            continue;
        };
        check_operand(terms.index, &condition.check)?;
        condition.index = position;
        condition.fold_by(terms.folding);
        let (anchor, text) = match &condition.check {
            Check::Like(anchor, text) => (*anchor, text),
            Check::Equal(text) if terms.index.kind == IndexKind::Sasi && terms.ty.is_text() => (Anchor::Whole, text),
            _ => continue,
        };
        ensure!(
            allow_filtering || terms.index.kind == IndexKind::Sasi || matches!(anchor, Anchor::Whole | Anchor::Prefix),
            "a storage-attached index cannot narrow a pattern that starts with %; give {name} a SASI index in the mode \
             CONTAINS, or use ALLOW FILTERING"
        );
        condition.check = Check::Matches(Pattern::new(anchor, text, terms.text_rules().analyzer)?);
    }
    Ok(())
}

/// The position among the table's of an index of this kind that serves a condition.
fn serving(table: &Table, condition: &Condition<'_>, kind: IndexKind) -> Option<usize> {
    let (column, operator) = (&table.columns()[condition.column], condition.operator()?);
    table.indexes.iter().position(|index| index.kind == kind && serves(index, column, operator))
}

/// Refuses to look up a value that is too long to have been indexed.
fn check_operand(index: &Index, check: &Check<'_>) -> Result<()> {
    let length = check.operand().map_or(0, |(key, value)| key.map_or(0, <[u8]>::len) + value.len());
    ensure!(
        index.kind != IndexKind::Legacy || length <= MAX_KEY_LENGTH,
        "the index {} cannot look up a value of more than 64 KiB",
        index.name
    );
    Ok(())
}

/// What the terms of a row must satisfy if the row satisfies `conditions`. `ids` are those of the table's indexes.
pub(crate) fn term_conditions(table: &Table, ids: &[IndexId], conditions: &[Condition<'_>]) -> Vec<TermCondition> {
    let (mut all, mut bounded) = (Vec::new(), Vec::new());
    for condition in conditions {
        let Some(position) = condition.index.or_else(|| plain_index(table, condition)) else { continue };
        let terms = Terms::of(table, &table.indexes[position]);
        let mut add = |ranges| all.push(TermCondition { index: ids[position], ranges });
        match &condition.check {
            Check::Bound { .. } if bounded.contains(&condition.column) => {}
            Check::Bound { .. } => {
                bounded.push(condition.column);
                add(vec![range(&terms, conditions.iter().filter(|it| it.column == condition.column))]);
            }
            Check::In(values) if values.len() > MAX_IN_VALUES => {}
            Check::In(values) => add(values.iter().map(|value| TermRange::only(&terms.term(None, value))).collect()),
            Check::Matches(pattern) => pattern_ranges(&terms, pattern).into_iter().for_each(add),
            check => check.operand().into_iter().for_each(|it| add(vec![TermRange::only(&terms.term(it.0, it.1))])),
        }
    }
    all
}

/// An index that can narrow a condition which no index serves in Cassandra, since it holds the values as they are.
fn plain_index(table: &Table, condition: &Condition<'_>) -> Option<usize> {
    let operator = condition.operator().map(|it| if it == Operator::In { Operator::Equal } else { it })?;
    let is_plain = |terms: Terms<'_>| {
        let is_analyzed = terms.index.kind == IndexKind::Sasi && terms.ty.is_text();
        !is_analyzed && !terms.folding.changes_text() && *terms.ty != Type::Inet
    };
    let column = &table.columns()[condition.column];
    table.indexes.iter().position(|index| serves(index, column, operator) && is_plain(Terms::of(table, index)))
}

/// The terms within the bounds among these conditions.
fn range<'a>(terms: &Terms<'_>, conditions: impl Iterator<Item = &'a Condition<'a>>) -> TermRange {
    let (mut start, mut end) = (vec![VALUE], vec![VALUE + 1]);
    for condition in conditions {
        if let Check::Bound { side, inclusive, operand } = &condition.check {
            let (mut term, is_lower) = (terms.term(None, operand), *side == Ordering::Greater);
            term.extend((is_lower != *inclusive).then_some(0));
            *(if is_lower { &mut start } else { &mut end }) = term;
        }
    }
    TermRange::new(&start, &end)
}

/// The alternatives of each condition that a pattern makes.
fn pattern_ranges(terms: &Terms<'_>, pattern: &Pattern) -> Vec<Vec<TermRange>> {
    let mut all = Vec::new();
    for token in &pattern.tokens {
        match pattern.anchor {
            Anchor::Whole => all.push(vec![TermRange::only(&terms.term(None, token))]),
            Anchor::Prefix => {
                let term = terms.term(None, token);
                all.push(vec![TermRange::prefix(&term[..term.len().min(PLAIN_LEN)])]);
            }
            Anchor::Suffix | Anchor::Anywhere if terms.text_rules().has_grams => {
                let last = token.len().saturating_sub(GRAM_LEN);
                for at in (0..last).step_by(GRAM_LEN).chain([last]).take(MAX_PATTERN_CONDITIONS) {
                    let (bytes, len) = gram(&token[at..]);
                    let is_whole = len == bytes.len() || pattern.anchor == Anchor::Suffix;
                    let range = if is_whole { TermRange::only } else { TermRange::prefix };
                    all.push(vec![range(&bytes[..len]), TermRange::only(&[TOO_LONG])]);
                }
            }
            Anchor::Suffix | Anchor::Anywhere => {}
        }
    }
    all.truncate(MAX_PATTERN_CONDITIONS);
    if pattern.tokens.is_empty() { vec![Vec::new()] } else { all }
}
