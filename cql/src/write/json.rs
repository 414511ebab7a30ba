//! `INSERT JSON`, which runs as an insert of every column from a marker of its own.

use super::bound_statement::check_size;
use crate::Result;
use crate::schema::Table;
use crate::syntax::ast;
use crate::term::{Env, Term, Value};
use crate::types::json::Object;

/// The document of an `INSERT JSON`.
#[derive(Debug)]
pub(super) struct Json {
    pub document: Term,
    /// Whether columns that the document leaves out are left alone, not set to null.
    pub default_unset: bool,
}

/// The values in a document.
#[derive(Default)]
pub(super) struct Members {
    /// For each column: absent, null or a value.
    columns: Vec<Option<Option<Vec<u8>>>>,
    /// The bytes that the values take.
    pub size: usize,
}

impl Json {
    /// The columns and values of the insert that it runs as.
    pub fn as_insert(table: &Table) -> (Vec<String>, Vec<ast::Term>) {
        let marker = |index| ast::Term::Marker(ast::Marker { index, name: None });
        table.columns().iter().enumerate().map(|(index, column)| (column.name.clone(), marker(index))).unzip()
    }

    pub fn read(&self, table: &Table, env: Env<'_>) -> Result<Members> {
        let document = self.document.eval(env)?.required("the JSON of an INSERT")?;
        let document = String::from_utf8_lossy(&document);
        let mut object = Object::parse(&document)?;
        let (omitted, mut members) = ((!self.default_unset).then_some(None), Members::default());
        for column in table.columns() {
            let member = object.take(&column.name, &column.ty)?.or(omitted.clone());
            members.size += size_of_val(&member) + member.iter().flatten().map(Vec::len).sum::<usize>();
            check_size(members.size)?;
            members.columns.push(member);
        }
        object.finish(&format!("the table {}", table.name))?;
        Ok(members)
    }
}

impl Members {
    /// What to bind to the markers of [`Json::as_insert`].
    pub fn values(&self) -> Vec<Value<'_>> {
        (self.columns.iter())
            .map(|member| match member {
                None => Value::Unset,
                Some(None) => Value::Null,
                Some(Some(value)) => Value::Bytes(value),
            })
            .collect()
    }
}
