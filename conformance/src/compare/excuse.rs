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
const UNRESOLVED: [&str; 7] = [
    "Invalid call to function",
    "Type error",
    "Cannot infer type",
    "the '",
    "Ambiguous",
    "Function system.",
    "Cannot use CONTAINS",
];

impl Excuse {
    pub const PAGING: Self = Self("Cassandra's pages disagree with its unpaged answer, which Terrace gave");
    pub const INDEX: Self = Self("Cassandra's index disagrees with its answer by filtering, which Terrace gave");

    /// The reason for a difference, if the answers alone show one.
    pub fn find(case: &Case, statement: &Statement, answers: &Answers) -> Option<Self> {
        let Answers { expected, actual, .. } = answers;
        if broke_down(actual) {
            return None;
        }
        let evidence = Evidence { case, text: &statement.commands[0].text, expected, actual };
        KNOWN.iter().find(|(_, applies)| applies(&evidence)).map(|&(reason, _)| Self(reason))
    }
}

/// A statement and its two answers.
struct Evidence<'a> {
    case: &'a Case,
    text: &'a str,
    expected: &'a Outcome,
    actual: &'a Outcome,
}

type Test = fn(&Evidence) -> bool;

const KNOWN: [(&str, Test); 5] = [
    ("Cassandra failed with an internal error", |it| broke_down(it.expected)),
    ("Cassandra names a JSON function as it was first spelled, or a timeuuid by an internal class", |it| {
        plain_names(it.expected) == plain_names(it.actual)
    }),
    ("Cassandra cannot resolve a function or operator on a descending column", |it| {
        UNRESOLVED.iter().any(|start| message(it.expected).starts_with(start))
            && it.case.descending.iter().any(|column| it.text.contains(column))
    }),
    ("Cassandra compares a map's value in a condition as if it had the key's type", |it| {
        let conditions = it.text.split(" IF ").skip(1).filter_map(|rest| rest.split(';').next());
        let mut conditions = conditions.flat_map(|clause| clause.split(" AND "));
        [it.expected, it.actual].iter().all(|outcome| outcome.text.contains("[applied]"))
            && conditions.any(|condition| it.case.maps.iter().any(|map| condition.starts_with(&format!("{map}["))))
    }),
    ("Cassandra tests conditions in no fixed order, and stops at the first that fails", |it| {
        let (refused, answered) =
            if it.expected.error.is_some() { (it.expected, it.actual) } else { (it.actual, it.expected) };
        let is_about_null = ["Invalid comparison with", "cannot be compared with null"]
            .iter()
            .any(|words| message(refused).contains(words));
        let is_several =
            it.text.split_once(" IF ").is_some_and(|(_, rest)| rest.contains(" AND ") || rest.contains(" IF "));
        is_about_null && is_several && answered.text.contains("\nfalse")
    }),
];

fn message(outcome: &Outcome) -> &str {
    outcome.error.as_ref().map_or("", |error| &error.1)
}

/// The answer without padding, and with one spelling for each name that has two.
fn plain_names(outcome: &Outcome) -> String {
    let text = outcome.text.replace("'org.apache.cassandra.db.marshal.LegacyTimeUUIDType'", "timeuuid");
    text.replace("_json", "json").split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Whether the server failed to give an answer.
pub(super) fn broke_down(outcome: &Outcome) -> bool {
    outcome.code().is_some_and(ErrorCode::blames_server)
}
