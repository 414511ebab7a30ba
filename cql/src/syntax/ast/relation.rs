//! The relations of a `WHERE` clause.

use super::{Marker, QualifiedName, Term};

/// One of the relations that `AND` joins. `BETWEEN` is read as two of them.
#[derive(Clone, Debug, PartialEq)]
pub enum Relation {
    /// `column <predicate>`.
    Column(String, Predicate),
    /// `column[key] = value`, with any comparison.
    Element {
        /// The collection column.
        column: String,
        /// The term in brackets.
        key: Term,
        /// The comparison.
        op: Comparison,
        /// The right side.
        value: Term,
    },
    /// `(a, b) < (1, 2)` or `(a, b) IN (...)`. The predicate is `Compare` or `In`, and each of its
    /// terms is a `Term::Tuple` or a `Term::Marker`.
    Tuple(Vec<String>, Predicate),
    /// `token(a, b) > value`.
    Token(Vec<String>, Comparison, Term),
    /// `column LIKE pattern`.
    Like(String, Term),
    /// `column IS NOT NULL`.
    IsNotNull(String),
    /// `expr(index, value)`: a query for a custom index.
    IndexExpression(QualifiedName, Term),
    /// `NOT IN` or `NOT CONTAINS`, around the relation without the `NOT`.
    Not(Box<Relation>),
}

/// An operator and its right side, in a relation or a condition.
#[derive(Clone, Debug, PartialEq)]
pub enum Predicate {
    /// `= value`, `< value` and so on.
    Compare(Comparison, Term),
    /// `IN (a, b)`, perhaps empty.
    In(Vec<Term>),
    /// `IN ?`: the marker stands for the whole list.
    InMarker(Marker),
    /// `CONTAINS value`.
    Contains(Term),
    /// `CONTAINS KEY value`.
    ContainsKey(Term),
}

/// A comparison operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// `=`
    Eq,
    /// `!=`
    Ne,
    /// `<`
    Lt,
    /// `<=`
    Le,
    /// `>`
    Gt,
    /// `>=`
    Ge,
}

impl Comparison {
    /// The operator as it is written.
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::Ne => "!=",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }
}
