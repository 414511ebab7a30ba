//! `WHERE` clauses, and the predicates that `IF` clauses share with them.

use nom::Parser;
use nom::branch::alt;
use nom::sequence::{delimited, preceded, separated_pair};

use super::combinators::{Rule, choice, list_of, parenthesized, separated, tag, tuple_of};
use super::input::{Input, Parse};
use super::names::{column, name};
use super::term::{marker, term, tuple};
use crate::syntax::ast::{Comparison, Predicate, QualifiedName, Relation, Term};

pub(super) fn where_clause(input: Input<'_>) -> Parse<'_, Vec<Relation>> {
    preceded(tag("WHERE"), separated("AND", relation)).parse(input)
}

fn relation(input: Input<'_>) -> Parse<'_, Relation> {
    if input.at("(") {
        return input.nested(|input| match tuple_relation(input) {
            Err(nom::Err::Error(())) => parenthesized(relation).parse(input),
            tuple => tuple,
        });
    }
    bare_relation(input)
}

fn bare_relation(input: Input<'_>) -> Parse<'_, Relation> {
    if input.at("TOKEN") {
        let (input, (columns, op, value)) = (tuple_of(column), comparison, term).parse(input.next())?;
        return Ok((input, Relation::Token(columns, op, value)));
    }
    if input.token.text == "expr" && input.next().at("(") {
        let (input, (name, value)) = parenthesized(separated_pair(name, tag(","), term)).parse(input.next())?;
        return Ok((input, Relation::IndexExpression(QualifiedName { keyspace: None, name }, value)));
    }
    let (input, column) = column(input)?;
    if input.at("[") {
        let (input, (key, op, value)) = (subscript, comparison, term).parse(input)?;
        Ok((input, Relation::Element { column, key, op, value }))
    } else if input.at("LIKE") {
        term(input.next()).map(|(rest, pattern)| (rest, Relation::Like(column, pattern)))
    } else if input.at("IS") {
        tag("IS NOT NULL").parse(input).map(|(rest, ())| (rest, Relation::IsNotNull(column)))
    } else {
        column_predicate(input).map(|(rest, predicate)| (rest, Relation::Column(column, predicate)))
    }
}

fn tuple_relation(input: Input<'_>) -> Parse<'_, Relation> {
    let markers = || marker.map(Term::Marker);
    let compare = (comparison, alt((tuple, markers()))).map(|(op, value)| Predicate::Compare(op, value));
    let among = among(alt((list_of("(", tuple, ")"), tuple_of(markers()))));
    (tuple_of(column), alt((compare, among))).map(|(columns, test)| Relation::Tuple(columns, test)).parse(input)
}

/// `[key]`.
pub(super) fn subscript(input: Input<'_>) -> Parse<'_, Term> {
    delimited(tag("["), term, tag("]")).parse(input)
}

/// What may follow a whole column.
pub(super) fn column_predicate(input: Input<'_>) -> Parse<'_, Predicate> {
    alt((
        value_predicate,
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
