//! The names and types by which clients know result columns and bind markers.

use std::sync::Arc;

use crate::schema::{Column, Table, check_statement_size};
use crate::types::Type;
use crate::{Result, invalid};

/// A result column, a bind marker, or whatever else receives a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnSpec {
    /// The keyspace of the statement's table.
    pub keyspace: Arc<str>,
    /// The statement's table.
    pub table: Arc<str>,
    /// A column's name, or a made-up one such as `[ttl]` or `value(tags)`.
    pub name: Arc<str>,
    /// The type of the receiver's values.
    pub ty: Type,
}

impl ColumnSpec {
    /// A receiver called `name` in a statement on `table`.
    pub fn new(table: &Table, name: &str, ty: Type) -> ColumnSpec {
        ColumnSpec {
            keyspace: table.keyspace.as_str().into(),
            table: table.name.as_str().into(),
            name: name.into(),
            ty,
        }
    }

    /// A column of `table`.
    pub fn of(table: &Table, column: &Column) -> ColumnSpec {
        ColumnSpec::new(table, &column.name, column.ty.clone())
    }

    /// Another name and type in the same table.
    #[must_use]
    pub fn with(&self, name: impl Into<Arc<str>>, ty: Type) -> ColumnSpec {
        ColumnSpec { keyspace: self.keyspace.clone(), table: self.table.clone(), name: name.into(), ty }
    }

    /// What stands in brackets after this collection: a map's key, a list's index or a set's element.
    #[must_use]
    pub fn key_spec(&self) -> ColumnSpec {
        match &self.ty {
            Type::Map { key, .. } => self.with(format!("key({})", self.name), Type::clone(key)),
            Type::List { .. } => self.with(format!("idx({})", self.name), Type::Int),
            _ => self.value_spec(),
        }
    }

    /// An element of this list, set or vector, or a value of this map.
    #[must_use]
    pub fn value_spec(&self) -> ColumnSpec {
        let element = self.ty.children().pop().unwrap_or(&self.ty);
        self.with(format!("value({})", self.name), element.clone())
    }

    /// A component of this tuple, or a field of this user type.
    pub fn component_spec(&self, position: usize) -> Option<ColumnSpec> {
        let name = match &self.ty {
            Type::Udt { definition, .. } => format!("{}.{}", self.name, definition.fields.get(position)?.name),
            _ => format!("{}[{position}]", self.name),
        };
        Some(self.with(name, self.ty.component(position)?.clone()))
    }

    /// The position and the spec of the field of this user type that is called `name`.
    pub fn field(&self, name: &str) -> Result<(usize, ColumnSpec)> {
        let position = if let Type::Udt { definition, .. } = &self.ty { definition.position(name) } else { None };
        let field = position.and_then(|position| Some((position, self.component_spec(position)?)));
        field.ok_or_else(|| invalid!("{} has type {}, which has no field {name}", self.name, self.ty))
    }

    /// The list that `IN ?` takes after this.
    #[must_use]
    pub fn in_spec(&self) -> ColumnSpec {
        self.with(format!("in({})", self.name), Type::list(self.ty.clone()).freeze())
    }
}

/// Refuses the columns of a result, or the markers of a statement, if their types together are too large.
pub(crate) fn check_specs_size(specs: &[ColumnSpec]) -> Result<()> {
    check_statement_size(specs.iter().map(|spec| (&*spec.name, &spec.ty)))
}
