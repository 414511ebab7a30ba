//! Recognises, from the two answers alone, the differences that `docs/compatibility.md` lists.
//!
//! A known difference is counted but does not fail a comparison, so each is recognised as narrowly as it can be.

use super::pair::Answers;
use crate::client::ErrorCode;
use crate::generate::{Case, Column, Role, Statement, contains};
use crate::golden::Outcome;
use crate::value::{Scalar, Type};

/// A difference with a known cause, by its description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KnownDifference(pub &'static str);

/// A statement and its two answers.
struct Mismatch<'a> {
    case: &'a Case,
    text: &'a str,
    /// The bound values.
    values: &'a str,
    expected: &'a Outcome,
    actual: &'a Outcome,
}

type Matcher = fn(&Mismatch) -> bool;

const KNOWN: &[(&str, Matcher)] = &[
    ("Cassandra failed with an internal error", |it| is_server_error(it.expected)),
    ("Cassandra 5.0 has no LIKE on a storage-attached index", |it| {
        it.text.contains(" LIKE ") && error_mentions(it.expected, &["LIKE"]) && it.actual.error.is_none()
    }),
    ("Cassandra refuses a paging state of its own", |it| {
        error_mentions(it.expected, &["Invalid value for the paging state"])
    }),
    ("Cassandra refuses to page an IN with ORDER BY that selects no row", |it| {
        error_mentions(it.expected, &["Cannot page queries with"])
            && (it.text.contains(" IN ()") || it.values.contains("[]"))
            && lines(it.actual).len() <= 2
    }),
    ("Cassandra returns all of a SELECT DISTINCT with GROUP BY in one page", |it| {
        let rows = |outcome: &Outcome| outcome.text.rsplit_once("\npages: ").map(|(rows, _)| rows.to_owned());
        it.text.contains("DISTINCT ")
            && it.text.contains(" GROUP BY ")
            && rows(it.expected).is_some_and(|expected| Some(expected) == rows(it.actual))
    }),
    ("Cassandra names a JSON function as it first saw it spelled", |it| same_text(it.expected, it.actual)),
    ("Cassandra cannot resolve a function or operator on a descending column", descending_argument),
    ("Cassandra compares a map's value in a condition as if it had the key's type", condition_on_map_value),
    ("Cassandra tests conditions in no fixed order, and stops at the first that fails", order_of_conditions),
    ("Cassandra's CONTAINS tells 1.0 from 1.00 in a frozen collection", decimal_in_frozen_collection),
    ("Cassandra misjudges whether a selection with a map literal has only static columns", map_literal_beside_statics),
    ("Cassandra does not sort SELECT JSON * across partitions", unsorted_json),
    ("Cassandra's min_timeuuid and max_timeuuid overflow outside the years 1582 to 5236", overflowed_timeuuid),
    ("Cassandra's CONTAINS on a static collection finds deleted elements", deleted_static_element),
    ("Cassandra names a column after a literal's fields in no fixed order", shuffled_fields),
    ("Cassandra does not check a null or unset value that no row needs", unneeded_null),
    ("Cassandra's filtering IN stops at a null, and takes unset for the empty value", null_in_filter),
    ("Cassandra's nearest-neighbour search missed a nearer vector", missed_neighbour),
    ("Cassandra keeps either spelling of a decimal clustering key that was written in two", respelled_key),
    ("Cassandra adds months by the Julian calendar before 1582", julian_months),
    ("The statement has two faults, and each server reports another", two_faults),
    ("Cassandra drops rows from an indexed range of IPv4 and IPv6 addresses", mixed_addresses),
    ("Cassandra's conditional writes do not see the lists of rows that no condition reads", |it| {
        !it.conditions().is_empty()
            && error_mentions(it.expected, &["list which is null"])
            && it.actual.text.contains("\ntrue")
    }),
    ("Cassandra returns rows outside a slice whose tuples differ in length", uneven_slice),
    ("Cassandra gives log10 of a decimal with another number of zeros", |it| {
        it.selection().contains("log10(") && same_numbers(it)
    }),
    ("Cassandra takes a blob of any length for a tinyint", |it| {
        it.expected.error.is_none()
            && error_mentions(it.actual, &["0x cannot be assigned"])
            && error_mentions(it.actual, &["type tinyint"])
    }),
    ("Cassandra takes an empty value for a tuple of clustering columns", |it| {
        it.expected.error.is_none()
            && error_mentions(it.actual, &["the tuple bound for"])
            && it.values.split(", ").any(|value| value == "0x")
    }),
];

/// The reason for a difference, if the answers alone show one.
pub(super) fn find(case: &Case, statement: &Statement, answers: &Answers) -> Option<KnownDifference> {
    let mismatch = Mismatch {
        case,
        text: &statement.commands[0].text,
        values: statement.commands.get(1).map_or("", |execute| &execute.text),
        expected: &answers.expected,
        actual: &answers.actual,
    };
    KNOWN
        .iter()
        .find(|(_, applies)| !is_server_error(&answers.actual) && applies(&mismatch))
        .map(|known| KnownDifference(known.0))
}

/// Whether the outcome is an error that blames the server, and not the request.
pub(super) fn is_server_error(outcome: &Outcome) -> bool {
    outcome.code().is_some_and(ErrorCode::blames_server)
}

/// Whether two answers are the same but for `to_json` and `from_json` in place of `tojson` and `fromjson`.
pub(super) fn same_text(one: &Outcome, other: &Outcome) -> bool {
    lines(one) == lines(other)
}

/// An answer's lines, without padding and with one spelling for the JSON functions.
pub(super) fn lines(outcome: &Outcome) -> Vec<String> {
    let plain = |line: &str| line.replace("_json", "json").split_whitespace().collect::<Vec<_>>().join(" ");
    outcome.text.lines().map(plain).collect()
}

fn error_mentions(outcome: &Outcome, phrases: &[&str]) -> bool {
    outcome.error.as_ref().is_some_and(|(_, message)| phrases.iter().any(|phrase| message.contains(phrase)))
}

impl Mismatch<'_> {
    /// Whether `text` has a column that is `wanted`, followed by `suffix`.
    fn names(&self, text: &str, suffix: &str, wanted: impl Fn(&Column) -> bool) -> bool {
        self.case.columns.iter().any(|column| wanted(column) && text.contains(&format!("{}{suffix}", column.name)))
    }

    fn both_answered(&self) -> bool {
        self.expected.error.is_none() && self.actual.error.is_none()
    }

    /// Whether the answers are as long, and each of Terrace's rows that differs has one of `marks`.
    fn differs_only_in_rows_with(&self, marks: &[&str]) -> bool {
        let (expected, actual) = (lines(self.expected), lines(self.actual));
        let is_marked = |line: &str| marks.iter().any(|mark| line.contains(mark));
        expected.len() == actual.len()
            && expected.iter().zip(&actual).all(|(expected, actual)| expected == actual || is_marked(actual))
    }

    /// The statement's text before FROM.
    fn selection(&self) -> &str {
        self.text.split(" FROM ").next().unwrap_or_default()
    }

    /// The IF clauses.
    fn conditions(&self) -> Vec<&str> {
        self.text.split(" IF ").skip(1).filter_map(|rest| rest.split(';').next()).collect()
    }
}

fn descending_argument(it: &Mismatch) -> bool {
    let phrases = [
        "none of its type signatures match",
        "cannot be passed as argument",
        "Cannot infer type of argument",
        "operation is not supported between",
        "Ambiguous",
        "but found argument",
        "Undefined column name f",
    ];
    error_mentions(it.expected, &phrases) && it.names(it.text, "", |column| column.descending)
}

fn condition_on_map_value(it: &Mismatch) -> bool {
    let is_map = |column: &Column| matches!(&column.kind, Type::Map(key, value) if key != value);
    [it.expected, it.actual].iter().all(|outcome| outcome.text.contains("[applied]"))
        && it.conditions().iter().any(|clause| it.names(clause, "[", is_map))
}

fn order_of_conditions(it: &Mismatch) -> bool {
    let (refused, answered) =
        if it.expected.error.is_some() { (it.expected, it.actual) } else { (it.actual, it.expected) };
    let count: usize = it.conditions().iter().map(|clause| clause.split(" AND ").count()).sum();
    count > 1
        && error_mentions(
            refused,
            &[
                "Invalid comparison with",
                "cannot be compared with null",
                "Invalid null value for map element access",
                "negative list index",
                "index cannot be negative",
            ],
        )
        && answered.text.contains("\nfalse")
}

fn decimal_in_frozen_collection(it: &Mismatch) -> bool {
    let has_decimals = |column: &Column| !column.open && contains(&column.kind, Scalar::Decimal);
    it.both_answered() && it.names(it.text, " CONTAINS", has_decimals)
}

fn map_literal_beside_statics(it: &Mismatch) -> bool {
    let is_refused = |outcome| error_mentions(outcome, &["only static columns"]);
    is_refused(it.expected) != is_refused(it.actual) && [": ", "{}"].iter().any(|mark| it.selection().contains(mark))
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    items.sort();
    items
}

fn unsorted_json(it: &Mismatch) -> bool {
    let (expected, actual) = (sorted(lines(it.expected)), sorted(lines(it.actual)));
    it.selection() == "SELECT JSON *"
        && [" IN ", " ORDER BY "].iter().all(|clause| it.text.contains(clause))
        && (expected == actual || it.text.contains(" LIMIT ") && expected.len() == actual.len())
}

fn overflowed_timeuuid(it: &Mismatch) -> bool {
    it.selection().contains("imeuuid(") && it.differs_only_in_rows_with(&["00000000-0000-1000-", "-1fff-"])
}

fn julian_months(it: &Mismatch) -> bool {
    [" + ", " - ", "floor("].iter().any(|operator| it.selection().contains(operator))
        && it.differs_only_in_rows_with(&["-58776", "5881580-", "0000-", "0001-", "0002-", "1581-", "1582-"])
}

/// Whether the answers are the same if numbers are compared by value.
fn same_numbers(it: &Mismatch) -> bool {
    let by_value = |outcome| -> Vec<String> {
        let text = lines(outcome).join(" ");
        let words = text.split(|letter: char| " ,:'\"[](){}".contains(letter));
        words.map(|word| word.parse::<f64>().map_or(word.to_owned(), |number| number.to_string())).collect()
    };
    by_value(it.expected) == by_value(it.actual)
}

fn respelled_key(it: &Mismatch) -> bool {
    let is_key = |column: &Column| column.role == Role::Clustering && contains(&column.kind, Scalar::Decimal);
    // A secondary index finds a decimal only by its spelling.
    let is_looked_up =
        [" = ", " IN "].iter().any(|operator| it.names(it.text, operator, |column| is_key(column) && column.indexed));
    it.case.columns.iter().any(is_key) && same_numbers(it) || is_looked_up && it.both_answered()
}

fn deleted_static_element(it: &Mismatch) -> bool {
    it.both_answered()
        && it.text.starts_with("SELECT")
        && it.names(it.text, " CONTAINS", |column| column.role == Role::Static && column.open)
        && (lines(it.expected).len() >= lines(it.actual).len() || it.text.contains(" LIMIT "))
}

fn shuffled_fields(it: &Mismatch) -> bool {
    let letters = |outcome| lines(outcome).iter().map(|line| sorted(line.chars())).collect::<Vec<_>>();
    it.selection().contains("{f0: ") && letters(it.expected) == letters(it.actual)
}

fn unneeded_null(it: &Mismatch) -> bool {
    it.expected.error.is_none()
        && (lines(it.expected).len() <= 2
            || it.expected.text.contains("\nfalse")
            || it.expected.text.contains("rows: 0"))
        && error_mentions(it.actual, &["Invalid null value", "Invalid unset value", "takes a duration of"])
}

fn null_in_filter(it: &Mismatch) -> bool {
    let is_missing = |value: &str| ["null", "unset"].contains(&value);
    let mut lists =
        it.text.split(" IN (").skip(1).filter_map(|rest| rest.split(") AND ").next()?.split(") ALLOW").next());
    it.both_answered()
        && it.text.ends_with("ALLOW FILTERING")
        && lists.any(|list| {
            list.split([',', ')']).map(str::trim).any(is_missing)
                || list.contains('?') && it.values.split(", ").any(is_missing)
        })
}

/// A nearest-neighbour query selects one similarity, so the exact answer is at least as long and at least as high in
/// each row.
fn missed_neighbour(it: &Mismatch) -> bool {
    let similarities = |outcome| lines(outcome).iter().filter_map(|line| line.parse::<f32>().ok()).collect::<Vec<_>>();
    let (expected, actual) = (similarities(it.expected), similarities(it.actual));
    it.both_answered()
        && it.text.contains(" ANN OF ")
        && expected.len() <= actual.len()
        && expected.iter().zip(&actual).all(|(expected, actual)| expected <= actual)
}

/// Whether a failing function or an invalid value is reported first is not defined.
fn two_faults(it: &Mismatch) -> bool {
    let codes = [it.expected.code(), it.actual.code()];
    codes.contains(&Some(ErrorCode::FUNCTION_FAILURE))
        && [it.expected, it.actual].iter().any(|outcome| {
            outcome.code() == Some(ErrorCode::INVALID) && error_mentions(outcome, &["null", "unset", "empty"])
        })
}

fn uneven_slice(it: &Mismatch) -> bool {
    let relations = it.text.split(" WHERE ").skip(1).flat_map(|clause| clause.split(" AND "));
    let tuples = relations.filter_map(|relation| {
        relation.strip_prefix('(')?.split_once(") <").or(relation.strip_prefix('(')?.split_once(") >"))
    });
    let sliced: Vec<_> = tuples.map(|(columns, _)| columns).collect();
    matches!(sliced[..], [one, other] if one != other)
        && it.both_answered()
        && lines(it.actual).len() < lines(it.expected).len()
        && lines(it.actual).iter().all(|line| lines(it.expected).contains(line))
}

fn mixed_addresses(it: &Mismatch) -> bool {
    let is_address = |column: &Column| column.indexed && column.kind == Type::Scalar(Scalar::Inet);
    it.both_answered()
        && [" <", " >"].iter().any(|operator| it.names(it.text, operator, is_address))
        && lines(it.expected).len() <= lines(it.actual).len()
}
