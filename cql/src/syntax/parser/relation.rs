//! `WHERE` clauses, and the predicates that `IF` clauses share with them.

use nom::Parser;
use nom::branch::alt;
use nom::sequence::{delimited, preceded, separated_pair};
use smallvec::{SmallVec, smallvec};

use super::combinators::{Rule, choice, flag, list_of, parenthesized, separated, tag, tuple_of};
use super::input::{Input, Parse};
use super::names::{column, name};
use super::term::{marker, term, tuple};
use crate::syntax::ast::{Comparison, Predicate, QualifiedName, Relation, Term};

pub(super) fn where_clause(input: Input<'_>) -> Parse<'_, Vec<Relation>> {
    preceded(tag("WHERE"), relations).parse(input)
}

pub(super) fn relations(input: Input<'_>) -> Parse<'_, Vec<Relation>> {
    separated("AND", relation).map(|groups| groups.into_iter().flatten().collect()).parse(input)
}

/// What one relation as written makes: two for `BETWEEN`, and otherwise one.
type Relations = SmallVec<[Relation; 1]>;

fn relation(input: Input<'_>) -> Parse<'_, Relations> {
    if input.at("(") {
        return input.nested(|input| match tuple_relation(input) {
            Err(nom::Err::Error(())) => parenthesized(relation).parse(input),
            tuple => tuple,
        });
    }
    bare_relation(input)
}

fn bare_relation(input: Input<'_>) -> Parse<'_, Relations> {
    if input.at("TOKEN") {
        let (input, (columns, tests)) = (tuple_of(column), comparisons(term)).parse(input.next())?;
        return Ok((input, tests.into_iter().map(|(op, value)| Relation::Token(columns.clone(), op, value)).collect()));
    }
    if input.token.text == "expr" && input.next().at("(") {
        let (input, (name, value)) = parenthesized(separated_pair(name, tag(","), term)).parse(input.next())?;
        return Ok((input, smallvec![Relation::IndexExpression(QualifiedName { keyspace: None, name }, value)]));
    }
    let (input, column) = column(input)?;
    if input.at("BETWEEN") {
        let relation = |(op, value)| Relation::Column(column.clone(), Predicate::Compare(op, value));
        return comparisons(term).parse(input).map(|(rest, tests)| (rest, tests.into_iter().map(relation).collect()));
    }
    let (rest, relation) = if input.at("[") {
        let (input, (key, op, value)) = (subscript, comparison, term).parse(input)?;
        (input, Relation::Element { column, key, op, value })
    } else if input.at("LIKE") {
        term(input.next()).map(|(rest, pattern)| (rest, Relation::Like(column, pattern)))?
    } else if input.at("IS") {
        tag("IS NOT NULL").parse(input).map(|(rest, ())| (rest, Relation::IsNotNull(column)))?
    } else if input.at("NOT") {
        let (rest, predicate) = alt((among(list_of("(", term, ")")), contains)).parse(input.next())?;
        (rest, Relation::Not(Relation::Column(column, predicate).into()))
    } else {
        column_predicate(input).map(|(rest, predicate)| (rest, Relation::Column(column, predicate)))?
    };
    Ok((rest, smallvec![relation]))
}

fn tuple_relation(input: Input<'_>) -> Parse<'_, Relations> {
    let (input, columns) = tuple_of(column).parse(input)?;
    let relation = |predicate| Relation::Tuple(columns.clone(), predicate);
    let compare = comparisons(tuple_or_marker)
        .map(|tests| tests.into_iter().map(|(op, value)| relation(Predicate::Compare(op, value))).collect());
    let list = among(alt((list_of("(", tuple, ")"), tuple_of(marker.map(Term::Marker)))));
    let list = (flag("NOT"), list.map(relation))
        .map(|(is_negated, list)| smallvec![if is_negated { Relation::Not(list.into()) } else { list }]);
    alt((compare, list)).parse(input)
}

fn tuple_or_marker(input: Input<'_>) -> Parse<'_, Term> {
    alt((tuple, marker.map(Term::Marker))).parse(input)
}

/// A comparison and its right side, or the two that `BETWEEN` stands for.
fn comparisons<'a>(value: fn(Input<'a>) -> Parse<'a, Term>) -> impl Rule<'a, Vec<(Comparison, Term)>> {
    let between = preceded(tag("BETWEEN"), separated_pair(value, tag("AND"), value))
        .map(|(low, high)| vec![(Comparison::Ge, low), (Comparison::Le, high)]);
    alt(((comparison, value).map(|test| vec![test]), between))
}

/// `[key]`.
pub(super) fn subscript(input: Input<'_>) -> Parse<'_, Term> {
    delimited(tag("["), term, tag("]")).parse(input)
}

/// What may follow a whole column.
pub(super) fn column_predicate(input: Input<'_>) -> Parse<'_, Predicate> {
    alt((value_predicate, contains)).parse(input)
}

fn contains(input: Input<'_>) -> Parse<'_, Predicate> {
    alt((
        preceded(tag("CONTAINS KEY"), term).map(Predicate::ContainsKey),
        preceded(tag("CONTAINS"), term).map(Predicate::Contains),
    ))
    .parse(input)
}

/// A comparison or `IN`.
pub(super) fn value_predicate(input: Input<'_>) -> Parse<'_, Predicate> {
    let compare = (comparison, term).map(|(op, value)| Predicate::Compare(op, value));
    alt((compare, among(list_of("(", term, ")")))).parse(input)
}

/// `IN` and a marker or `values`.
fn among<'a>(values: impl Rule<'a, Vec<Term>>) -> impl Rule<'a, Predicate> {
    preceded(tag("IN"), alt((values.map(Predicate::In), marker.map(Predicate::InMarker))))
}

fn comparison(input: Input<'_>) -> Parse<'_, Comparison> {
    use Comparison::*;
    choice(&[("=", Eq), ("<", Lt), ("<=", Le), (">", Gt), (">=", Ge), ("!=", Ne)]).parse(input)
}
