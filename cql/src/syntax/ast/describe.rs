//! `DESCRIBE`.

use super::QualifiedName;

/// A `DESCRIBE` statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Describe {
    /// What is described.
    pub subject: Subject,
    /// `WITH INTERNALS`: also table ids and dropped columns.
    pub internals: bool,
}

/// What follows `DESCRIBE`.
#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    /// `CLUSTER`.
    Cluster,
    /// `[FULL] SCHEMA`.
    Schema {
        /// `FULL`: the system keyspaces too.
        full: bool,
    },
    /// `KEYSPACES`.
    Keyspaces,
    /// `[ONLY] KEYSPACE [name]`.
    Keyspace {
        /// The keyspace, if not the one in use.
        name: Option<String>,
        /// `ONLY`: without what it holds.
        only: bool,
    },
    /// `TABLES`, `TYPES`, `FUNCTIONS` or `AGGREGATES`.
    List(ObjectKind),
    /// `TABLE name`, `TYPE name` and so on.
    Object(ObjectKind, QualifiedName),
    /// A bare name: a keyspace, a table or an index.
    Name(QualifiedName),
}

/// A kind of object that a keyspace holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    /// A table.
    Table,
    /// A user-defined type.
    Type,
    /// An index.
    Index,
    /// A materialized view.
    View,
    /// A user-defined function.
    Function,
    /// A user-defined aggregate.
    Aggregate,
}

impl ObjectKind {
    /// What messages call an object of this kind.
    pub fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Type => "type",
            Self::Index => "index",
            Self::View => "materialized view",
            Self::Function => "function",
            Self::Aggregate => "aggregate",
        }
    }
}
