//! The differences that `docs/compatibility.md` lists, as far as the two answers show them.
//!
//! They are counted, but do not fail a comparison, so each is recognised as narrowly as it can be.

use super::pair::Answers;
use crate::client::ErrorCode;
use crate::generate::{Case, Column, Statement, contains};
use crate::golden::Outcome;
use crate::value::{Scalar, Type};

/// A known reason for a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Excuse(pub &'static str);

/// A statement and its two answers.
struct Evidence<'a> {
    case: &'a Case,
    text: &'a str,
    expected: &'a Outcome,
    actual: &'a Outcome,
}

type Test = fn(&Evidence) -> bool;

const KNOWN: &[(&str, Test)] = &[
    ("Cassandra failed with an internal error", |it| broke_down(it.expected)),
    ("Cassandra names a JSON function as it first saw it spelled", |it| same_words(it.expected, it.actual)),
    ("Cassandra cannot resolve a function or operator on a descending column", descending_argument),
    ("Cassandra compares a map's value in a condition as if it had the key's type", condition_on_map_value),
    ("Cassandra tests conditions in no fixed order, and stops at the first that fails", order_of_conditions),
    ("Cassandra's CONTAINS tells 1.0 from 1.00 in a frozen collection", decimal_in_frozen_collection),
    ("Cassandra takes a map literal in a selection for a regular column", map_literal_beside_statics),
];

/// The reason for a difference, if the answers alone show one.
pub(super) fn find(case: &Case, statement: &Statement, answers: &Answers) -> Option<Excuse> {
    let evidence =
        Evidence { case, text: &statement.commands[0].text, expected: &answers.expected, actual: &answers.actual };
    KNOWN.iter().find(|(_, applies)| !broke_down(&answers.actual) && applies(&evidence)).map(|known| Excuse(known.0))
}

/// Whether the server failed to give an answer.
pub(super) fn broke_down(outcome: &Outcome) -> bool {
    outcome.code().is_some_and(ErrorCode::blames_server)
}

/// Whether two answers are the same but for `to_json` and `from_json` in place of `tojson` and `fromjson`.
pub(super) fn same_words(one: &Outcome, other: &Outcome) -> bool {
    lines(one) == lines(other)
}

/// An answer's lines, without padding and with one spelling for the JSON functions.
pub(super) fn lines(outcome: &Outcome) -> Vec<String> {
    let plain = |line: &str| line.replace("_json", "json").split_whitespace().collect::<Vec<_>>().join(" ");
    outcome.text.lines().map(plain).collect()
}

fn says(outcome: &Outcome, phrases: &[&str]) -> bool {
    outcome.error.as_ref().is_some_and(|(_, message)| phrases.iter().any(|phrase| message.contains(phrase)))
}

impl Evidence<'_> {
    /// Whether `text` has a column that is `wanted`, followed by `suffix`.
    fn names(&self, text: &str, suffix: &str, wanted: impl Fn(&Column) -> bool) -> bool {
        self.case.columns.iter().any(|column| wanted(column) && text.contains(&format!("{}{suffix}", column.name)))
    }

    /// The IF clauses.
    fn conditions(&self) -> Vec<&str> {
        self.text.split(" IF ").skip(1).filter_map(|rest| rest.split(';').next()).collect()
    }
}

fn descending_argument(it: &Evidence) -> bool {
    let phrases = [
        "none of its type signatures match",
        "cannot be passed as argument",
        "Cannot infer type of argument",
        "operation is not supported between",
        "Ambiguous",
        "but found argument",
        "Cannot use CONTAINS",
    ];
    says(it.expected, &phrases) && it.names(it.text, "", |column| column.descending)
}

fn condition_on_map_value(it: &Evidence) -> bool {
    let is_map = |column: &Column| matches!(&column.kind, Type::Map(key, value) if key != value);
    [it.expected, it.actual].iter().all(|outcome| outcome.text.contains("[applied]"))
        && it.conditions().iter().any(|clause| it.names(clause, "[", is_map))
}

fn order_of_conditions(it: &Evidence) -> bool {
    let (refused, answered) =
        if it.expected.error.is_some() { (it.expected, it.actual) } else { (it.actual, it.expected) };
    let count: usize = it.conditions().iter().map(|clause| clause.split(" AND ").count()).sum();
    count > 1
        && says(refused, &["Invalid comparison with", "cannot be compared with null"])
        && answered.text.contains("\nfalse")
}

fn decimal_in_frozen_collection(it: &Evidence) -> bool {
    let has_decimals = |column: &Column| !column.open && contains(&column.kind, Scalar::Decimal);
    it.expected.error.is_none() && it.actual.error.is_none() && it.names(it.text, " CONTAINS", has_decimals)
}

fn map_literal_beside_statics(it: &Evidence) -> bool {
    let selection = it.text.split(" FROM ").next().unwrap_or_default();
    it.expected.error.is_none() && says(it.actual, &["selects only static columns"]) && selection.contains(": ")
}
