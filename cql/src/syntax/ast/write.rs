//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.

use super::{Predicate, QualifiedName, Relation, Term};

/// A statement that writes to one table.
#[derive(Clone, Debug, PartialEq)]
pub struct Modification {
    /// The table.
    pub table: QualifiedName,
    /// What is written.
    pub action: Action,
    /// `USING`. A `DELETE` has no TTL.
    pub using: Using,
    /// `WHERE`; empty for an `INSERT`.
    pub relations: Vec<Relation>,
    /// `IF`. An `INSERT` has only `NotExists`, and the others never have that.
    pub condition: Option<Condition>,
}

/// The part of a [`Modification`] that is particular to its verb.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// `INSERT INTO t (columns) VALUES (values)`. The two may differ in length.
    Insert {
        /// The columns named.
        columns: Vec<String>,
        /// The column's values.
        values: Vec<Term>,
    },
    /// `INSERT INTO t JSON value`.
    InsertJson {
        /// A string constant or a marker.
        value: Term,
        /// `DEFAULT UNSET`: omitted columns are left alone, not set to null.
        default_unset: bool,
    },
    /// `UPDATE t SET ...`.
    Update(Vec<Assignment>),
    /// `DELETE targets FROM t`; with no targets, whole rows.
    Delete(Vec<Target>),
}

/// `USING TIMESTAMP ... AND TTL ...`. Each is an integer constant or a marker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Using {
    /// `TIMESTAMP`, the last if it was written twice. An earlier marker keeps its index, and binds nothing.
    pub timestamp: Option<Term>,
    /// `TTL`, likewise.
    pub ttl: Option<Term>,
}

/// One item of `SET`.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    /// The column assigned to.
    pub column: String,
    /// The change to the column.
    pub operation: Operation,
}

/// What an [`Assignment`] does to its column `c`.
#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    /// `c = value`.
    Set(Term),
    /// `c = c + value` or `c += value`; also `c = c -1`, with the negative constant.
    Add(Term),
    /// `c = c - value` or `c -= value`.
    Subtract(Term),
    /// `c = value + c`.
    Prepend(Term),
    /// `c[key] = value`.
    SetElement(Term, Term),
    /// `c.field = value`.
    SetField(String, Term),
}

/// A column or a part of one, as `DELETE` and `IF` name it.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    /// The column.
    pub column: String,
    /// Which part of the column.
    pub part: Part,
}

/// The part of a column that a [`Target`] names.
#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    /// `c`.
    Whole,
    /// `c[key]`.
    Element(Term),
    /// `c.field`.
    Field(String),
}

/// An `IF` clause.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    /// `IF EXISTS`.
    Exists,
    /// `IF NOT EXISTS`.
    NotExists,
    /// `IF a = 1 AND b[2] IN (3)`, never empty. Only a whole column takes `CONTAINS`.
    Columns(Vec<(Target, Predicate)>),
}

/// `BEGIN BATCH ... APPLY BATCH`.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// The word before `BATCH`.
    pub kind: BatchKind,
    /// `USING`.
    pub using: Using,
    /// The statements, perhaps none.
    pub statements: Vec<Modification>,
}

/// The kind of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    /// `BEGIN BATCH`
    Logged,
    /// `BEGIN UNLOGGED BATCH`
    Unlogged,
    /// `BEGIN COUNTER BATCH`
    Counter,
}
