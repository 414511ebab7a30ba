//! `SELECT` and its selectors.

use super::{ArithmeticOp, NativeType, QualifiedName, Relation, Term, TypeName};

/// A `SELECT` statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    /// `SELECT JSON`.
    pub json: bool,
    /// `SELECT DISTINCT`.
    pub distinct: bool,
    /// What is selected; empty for `*`.
    pub selectors: Vec<Selector>,
    /// `FROM`.
    pub table: QualifiedName,
    /// `WHERE`.
    pub relations: Vec<Relation>,
    /// `GROUP BY`.
    pub group_by: Vec<Selectable>,
    /// `ORDER BY`, as written: a column may repeat.
    pub order_by: Vec<Ordering>,
    /// `PER PARTITION LIMIT`: an integer constant or a marker.
    pub per_partition_limit: Option<Term>,
    /// `LIMIT`: an integer constant or a marker.
    pub limit: Option<Term>,
    /// `ALLOW FILTERING`.
    pub allow_filtering: bool,
    /// `BYPASS CACHE`: read past the row cache, and leave it as it is.
    pub bypass_cache: bool,
}

/// One column of the result.
#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    /// The selector's value.
    pub selectable: Selectable,
    /// `AS name`.
    pub alias: Option<String>,
}

/// An expression over a row.
#[derive(Clone, Debug, PartialEq)]
pub enum Selectable {
    /// A column; as a key in [`Selectable::Map`], perhaps the field of a user-defined type.
    Column(String),
    /// A `Term::Constant`, a `Term::Null` or a `Term::Marker`.
    Term(Term),
    /// `count(*)`. `count(1)` is an ordinary call.
    CountRows,
    /// `function(a, b)`, `token(a)` among them.
    Call(QualifiedName, Vec<Selectable>),
    /// `writetime(c)`, `maxwritetime(c)` or `ttl(c)`, of a column or of a field, element or range of one.
    CellMetadata(CellMetadata, Box<Selectable>),
    /// `CAST(a AS type)`.
    Cast(Box<Selectable>, NativeType),
    /// `(type) a`.
    Hint(TypeName, Box<Selectable>),
    /// `a.field`.
    Field(Box<Selectable>, String),
    /// `a[key]`.
    Element(Box<Selectable>, Term),
    /// `a[from..to]`; at least one bound is there.
    Slice(Box<Selectable>, Option<Term>, Option<Term>),
    /// `[a, b]`: a list or a vector.
    List(Vec<Selectable>),
    /// `{a, b}`. `{}` is an empty `Set`, and may stand for an empty map.
    Set(Vec<Selectable>),
    /// `{a: b}`, never empty: a map, or a user-defined type whose fields are `Column`s.
    Map(Vec<(Selectable, Selectable)>),
    /// `(a, b)`, never empty. With one element it may be mere parentheses.
    Tuple(Vec<Selectable>),
    /// `-a`.
    Negate(Box<Selectable>),
    /// `a + b` and the like.
    Arithmetic(Box<Selectable>, ArithmeticOp, Box<Selectable>),
}

/// What a selector asks about a cell other than its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellMetadata {
    /// `writetime`
    WriteTime,
    /// `maxwritetime`
    MaxWriteTime,
    /// `ttl`
    Ttl,
}

/// One item of `ORDER BY`.
#[derive(Clone, Debug, PartialEq)]
pub struct Ordering {
    /// The column.
    pub column: String,
    /// The vector of `ANN OF`.
    pub ann_of: Option<Term>,
    /// `ASC` unless `DESC` was written.
    pub order: Order,
}

/// A direction of sorting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Order {
    /// `ASC`
    #[default]
    Ascending,
    /// `DESC`
    Descending,
}
