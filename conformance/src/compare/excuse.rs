//! The differences that `docs/compatibility.md` lists. They are counted, but do not fail a comparison.
//!
//! Each is recognised as narrowly as it can be: by Cassandra's own message, or by asking Cassandra again in another way.

use super::pair::Answers;
use crate::client::ErrorCode;
use crate::generate::{Case, Statement};
use crate::golden::Outcome;

/// A known reason for a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Excuse(pub &'static str);

/// How Cassandra's messages start when it cannot resolve a function or an operator.
const UNRESOLVED: [&str; 5] = ["Invalid call to function", "Type error", "Cannot infer type", "the '", "Ambiguous"];

impl Excuse {
    pub const PAGING: Self = Self("Cassandra's pages disagree with its unpaged answer, which Terrace gave");
    pub const INDEX: Self = Self("Cassandra's index disagrees with its answer by filtering, which Terrace gave");

    /// The reason for a difference, if the answers alone show one.
    pub fn find(case: &Case, statement: &Statement, answers: &Answers) -> Option<Self> {
        let Answers { expected, actual, .. } = answers;
        let text = &statement.commands[0].text;
        let refusal = expected.error.as_ref().map_or("", |error| &error.1);
        let reason = if broke_down(actual) {
            return None;
        } else if broke_down(expected) {
            "Cassandra failed with an internal error"
        } else if UNRESOLVED.iter().any(|start| refusal.starts_with(start))
            && case.descending.iter().any(|column| text.contains(column))
        {
            "Cassandra cannot resolve a function over a descending column"
        } else if expected.text.replace("'org.apache.cassandra.db.marshal.LegacyTimeUUIDType'", "timeuuid")
            == actual.text
        {
            "Cassandra gives a timeuuid marker an internal type"
        } else {
            return None;
        };
        Some(Self(reason))
    }
}

/// Whether the server failed to give an answer.
pub(super) fn broke_down(outcome: &Outcome) -> bool {
    outcome.code().is_some_and(ErrorCode::blames_server)
}
