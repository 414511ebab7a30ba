//! A generated table, its columns and their types.

use super::random::commas;
use crate::value::{Scalar, Type};

/// A column's place in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// In the partition key.
    Partition,
    /// In the clustering key.
    Clustering,
    /// Shared by a partition's rows.
    Static,
    /// Any other.
    Regular,
}

/// A column of a generated table.
#[derive(Clone, Debug)]
pub struct Column {
    /// The column's name, quoted if need be.
    pub name: String,
    /// The column's type.
    pub kind: Type,
    /// The column's place in the table.
    pub role: Role,
    /// Whether the column is a collection or user type that is not frozen.
    pub open: bool,
    /// Whether the column is a clustering column in descending order.
    pub descending: bool,
    /// Whether an index on the column was asked for.
    pub indexed: bool,
}

/// Where a table's write times come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clock {
    /// Every write gives one, and none has a condition.
    Client,
    /// Most writes leave it to the server.
    Server,
    /// The table has counters, whose writes cannot give one.
    Counters,
}

pub(super) struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    pub clock: Clock,
    /// Whether the table's TTLs are short enough to run out. If so it gets no storage-attached index and none on a key
    /// column: in those Cassandra goes by the real clock, which is not the session's.
    pub expiring: bool,
    /// The column that has a nearest-neighbour index.
    pub embedding: Option<Column>,
    /// `COMPACT STORAGE`.
    pub compact: bool,
    pub view: Option<Box<Table>>,
}

impl Table {
    pub fn with_role(&self, roles: &[Role]) -> Vec<&Column> {
        self.columns.iter().filter(|column| roles.contains(&column.role)).collect()
    }

    pub fn key(&self) -> Vec<&Column> {
        self.with_role(&[Role::Partition, Role::Clustering])
    }

    pub fn non_key(&self) -> Vec<&Column> {
        self.with_role(&[Role::Static, Role::Regular])
    }
}

impl Column {
    pub(super) fn declaration(&self) -> String {
        let suffix = if self.role == Role::Static { " STATIC" } else { "" };
        format!("{} {}{suffix}", self.name, type_name(&self.kind, self.open))
    }
}

pub(super) fn names(columns: &[&Column]) -> String {
    commas(columns.iter().map(|column| &column.name))
}

/// A type as CQL declares it. Its parts are always frozen.
pub(super) fn type_name(kind: &Type, open: bool) -> String {
    let part = |kind| type_name(kind, false);
    let name = match kind {
        Type::Scalar(_) | Type::Custom(_) => return kind.to_string(),
        Type::Tuple(elements) => return format!("tuple<{}>", commas(elements.iter().map(part))),
        Type::Vector(element, dimension) => return format!("vector<{}, {dimension}>", part(element)),
        Type::List(element) => format!("list<{}>", part(element)),
        Type::Set(element) => format!("set<{}>", part(element)),
        Type::Map(key, value) => format!("map<{}, {}>", part(key), part(value)),
        Type::User(name, _) => name.clone(),
    };
    if open { name } else { format!("frozen<{name}>") }
}

/// Whether `scalar` is the type or any part of it.
pub fn contains(kind: &Type, scalar: Scalar) -> bool {
    match kind {
        Type::Scalar(own) => *own == scalar,
        Type::List(element) | Type::Set(element) | Type::Vector(element, _) => contains(element, scalar),
        Type::Map(key, value) => contains(key, scalar) || contains(value, scalar),
        Type::Tuple(elements) => elements.iter().any(|kind| contains(kind, scalar)),
        Type::User(_, fields) => fields.iter().any(|(_, kind)| contains(kind, scalar)),
        Type::Custom(_) => false,
    }
}
