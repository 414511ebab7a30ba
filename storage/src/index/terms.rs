//! Conditions on the terms of an index. Terms are bytes in `memcmp` order.

use serde::{Deserialize, Serialize};

use super::IndexId;

/// Parts keep only so much of a term, and a search cuts its bounds to match. That can only add candidates.
pub(crate) const MAX_TERM_LEN: usize = 128;

/// Holds for a row or a partition that has a term in any of the ranges.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TermCondition {
    /// The index whose terms are meant.
    pub index: IndexId,
    /// The alternatives.
    pub ranges: Vec<TermRange>,
}

/// Consecutive terms.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TermRange {
    pub(crate) start: Vec<u8>,
    /// The first term beyond.
    pub(crate) end: Vec<u8>,
}

impl TermRange {
    /// The terms from `start` up to, and without, `end`.
    pub fn new(start: &[u8], end: &[u8]) -> Self {
        let end = end.get(..MAX_TERM_LEN).filter(|cut| cut.len() < end.len()).map_or_else(|| end.to_vec(), successor);
        Self { start: start[..start.len().min(MAX_TERM_LEN)].to_vec(), end }
    }

    /// One term.
    pub fn only(term: &[u8]) -> Self {
        Self::new(term, &successor(term))
    }

    /// The terms that begin with these bytes.
    pub fn prefix(prefix: &[u8]) -> Self {
        match prefix.iter().rposition(|&byte| byte < u8::MAX) {
            Some(last) => Self::new(prefix, &[&prefix[..last], &[prefix[last] + 1]].concat()),
            None => Self::new(prefix, &[u8::MAX; MAX_TERM_LEN + 1]),
        }
    }

    /// Whether the range has just one term. That term's rows are then listed in their order.
    pub(crate) fn is_one_term(&self) -> bool {
        self.end.split_last() == Some((&0, &self.start))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}

impl TermCondition {
    pub(crate) fn accepts(&self, term: &[u8]) -> bool {
        self.ranges.iter().any(|range| *range.start <= *term && *term < *range.end)
    }
}

fn successor(term: &[u8]) -> Vec<u8> {
    [term, &[0]].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn term() -> impl Strategy<Value = Vec<u8>> {
        let tail = prop::collection::vec(prop::sample::select(&[0, 1, u8::MAX][..]), 0..5);
        (prop::sample::select(&[0, MAX_TERM_LEN - 2][..]), tail)
            .prop_map(|(len, tail)| [vec![u8::MAX; len], tail].concat())
    }

    proptest! {
        #[test]
        fn a_term_that_was_cut_stays_in_its_ranges(start in term(), term in term(), end in term()) {
            let cut = &term[..term.len().min(MAX_TERM_LEN)];
            let accepts = |range| TermCondition { index: IndexId(0), ranges: vec![range] }.accepts(cut);
            prop_assert!(accepts(TermRange::only(&term)) && TermRange::only(&term).is_one_term());
            prop_assert!(accepts(TermRange::prefix(&start)) || !term.starts_with(&start));
            prop_assert!(accepts(TermRange::new(&start, &end)) || !(start..end).contains(&term));
        }
    }
}
