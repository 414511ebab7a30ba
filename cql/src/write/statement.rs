//! Prepares an `INSERT`, an `UPDATE` or a `DELETE`, and refuses those that Cassandra refuses.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use super::condition::Condition;
use super::json::Json;
use super::operation::Operation;
use super::row_write::RowWrite;
use super::using::Using;
use crate::request::ResultColumns;
use crate::restrictions::{Restrictions, StatementKind};
use crate::schema::{Column, ColumnKind, Schema, Table};
use crate::select::RowLayout;
use crate::syntax::ast::{self, Action, Comparison, Modification, Permissions, Predicate, Relation};
use crate::term::{ColumnSpec, Env, Term, Variables};
use crate::types::Type;
use crate::{Result, ensure};

/// A prepared statement that writes to one table.
#[derive(Debug)]
pub(crate) struct Write {
    pub(super) table: Arc<Table>,
    pub(super) verb: Verb,
    pub(super) restrictions: Restrictions,
    /// The operations on regular columns, and on static ones.
    pub(super) regular: Vec<Operation>,
    pub(super) statics: Vec<Operation>,
    pub(super) using: Using,
    pub(super) condition: Option<Condition>,
    pub(super) json: Option<Json>,
    /// Whether an operation depends on what is stored.
    pub(super) reads: bool,
    pub(super) memo: Memo,
    pub(super) row_write: Option<RowWrite>,
}

/// What is the same in every execution of a statement that reads first. The first that needs a part builds it.
#[derive(Debug, Default)]
pub(super) struct Memo {
    /// The layout of all the table's columns.
    pub layout: OnceLock<RowLayout>,
    /// The columns of a result that has only `[applied]`.
    pub applied_columns: OnceLock<Arc<ResultColumns>>,
    /// The columns of a result that shows the stored rows, outside a batch.
    pub not_applied_columns: OnceLock<Arc<ResultColumns>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Insert,
    Update,
    Delete,
}

/// What the parts of one statement are prepared against.
pub(super) struct Scope<'a> {
    pub table: &'a Arc<Table>,
    pub schema: &'a Schema,
    pub variables: &'a mut Variables,
}

impl<'a> Scope<'a> {
    pub fn term(&mut self, term: &ast::Term, receiver: &ColumnSpec) -> Result<Term> {
        Term::prepare(term, receiver, self.schema, self.variables)
    }

    /// A column outside the primary key, with its position in the table; `clause` is where it was named.
    pub fn value_column(&self, name: &str, clause: &str) -> Result<(usize, &'a Column)> {
        let column = self.table.column(name)?;
        ensure!(!column.is_primary_key(), "{name} is in the primary key, so it cannot be named in {clause}");
        Ok((self.table.columns().element_offset(column).expect("the column is one of the table's"), column))
    }
}

impl Write {
    /// Prepares `statement`, whose table is in `keyspace` unless it names another.
    pub fn prepare(
        statement: &Modification,
        schema: &Schema,
        keyspace: Option<&str>,
        variables: &mut Variables,
    ) -> Result<Write> {
        let table = schema.table(&statement.table, keyspace)?;
        ensure!(table.view().is_none(), "{} is a view, and changes only with its table", table.name);
        let json_spec = ColumnSpec::new(table, "[json]", Type::Text);
        let using = Using::prepare(&statement.using, &json_spec, schema, variables)?;
        let mut scope = Scope { table, schema, variables };
        let condition = statement.condition.as_ref().map(|it| Condition::prepare(it, &mut scope)).transpose()?;

        let mut write = match &statement.action {
            Action::Insert { columns, values } => Write::insert(columns, values, condition, &mut scope)?,
            Action::InsertJson { value, default_unset } => {
                let json = Json { document: scope.term(value, &json_spec)?, default_unset: *default_unset };
                if !matches!(value, ast::Term::Marker(_)) {
                    // A document written in the statement is checked by PREPARE already.
                    json.read(table, Env { values: &[], now_micros: 0 })?;
                }
                let (columns, values) = Json::as_insert(table);
                let mut inner = Scope { table, schema, variables: &mut Variables::new(values.len()) };
                Write { json: Some(json), ..Write::insert(&columns, &values, condition, &mut inner)? }
            }
            Action::Update(assignments) => {
                let operation = |assignment| Operation::update(assignment, condition.is_some(), &mut scope);
                let operations = assignments.iter().map(operation).collect::<Result<_>>()?;
                Write::new(Verb::Update, operations, &statement.relations, condition, &mut scope)?
            }
            Action::Delete(targets) => {
                let operations = targets.iter().map(|it| Operation::delete(it, &mut scope)).collect::<Result<_>>()?;
                Write::new(Verb::Delete, operations, &statement.relations, condition, &mut scope)?
            }
        };
        (write.row_write, write.using) = (RowWrite::compile(&write), using);
        write.check()?;
        if table.is_virtual { Err(schema.refuse_write(table)) } else { Ok(write) }
    }

    /// The table to write to.
    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Whether it is a `DELETE`.
    pub fn is_delete(&self) -> bool {
        self.verb == Verb::Delete
    }

    /// The first partition that it names with these values, unless they are in JSON.
    pub fn first_key(&self, env: Env<'_>) -> Option<Vec<u8>> {
        self.json.is_none().then(|| Some(self.restrictions.partition_keys(env).ok()?.first()?.to_vec()))?
    }

    /// The permissions required on the table. A condition needs `SELECT`, since its result shows what is stored.
    #[inline]
    pub fn required_permissions(&self) -> Permissions {
        if self.condition.is_some() { Permissions::MODIFY | Permissions::SELECT } else { Permissions::MODIFY }
    }

    /// An insert is an update that sets the columns outside the primary key, where the others equal their values.
    fn insert(
        columns: &[String],
        values: &[ast::Term],
        condition: Option<Condition>,
        scope: &mut Scope<'_>,
    ) -> Result<Write> {
        ensure!(!scope.table.is_counter(), "counters cannot be inserted; use UPDATE ... SET c = c + 1");
        ensure!(
            columns.len() == values.len(),
            "INSERT names {} columns but has {} values",
            columns.len(),
            values.len()
        );
        let (mut named, mut relations, mut operations) = (HashSet::new(), Vec::new(), Vec::new());
        for (name, value) in columns.iter().zip(values) {
            ensure!(named.insert(name), "INSERT names the column {name} twice");
            if scope.table.column(name)?.is_primary_key() {
                relations.push(Relation::Column(name.clone(), Predicate::Compare(Comparison::Eq, value.clone())));
            } else {
                operations.push(Operation::set(name, value, scope)?);
            }
        }
        Write::new(Verb::Insert, operations, &relations, condition, scope)
    }

    fn new(
        verb: Verb,
        operations: Vec<Operation>,
        relations: &[Relation],
        condition: Option<Condition>,
        scope: &mut Scope<'_>,
    ) -> Result<Write> {
        let table = scope.table;
        let reads = table.is_counter() || operations.iter().any(|it| it.reads(&table.columns()[it.position]));
        let kind_of = |position: usize| table.columns()[position].kind;
        let (statics, regular): (Vec<_>, Vec<_>) =
            operations.into_iter().partition(|operation| kind_of(operation.position) == ColumnKind::Static);
        let tests = |kind| condition.iter().flat_map(Condition::columns).any(|position| kind_of(position) == kind);

        let changes_rows = !regular.is_empty() || (verb == Verb::Delete && statics.is_empty());
        // An insert may give a whole primary key with only static values: it then makes that row too.
        let inserts_row = verb == Verb::Insert && relations.len() > table.partition_key().len();
        let only_static = !(changes_rows || inserts_row || tests(ColumnKind::Regular))
            && (!statics.is_empty() || tests(ColumnKind::Static));
        let kind = if verb == Verb::Delete { StatementKind::Delete } else { StatementKind::Update };
        let restrictions = Restrictions::prepare(table, relations, kind, only_static, scope.schema, scope.variables)?;
        let names_its_rows = only_static || restrictions.names_rows();
        ensure!(names_its_rows || condition.is_none(), "a DELETE with IF must restrict every PRIMARY KEY column by =");
        let (table, using) = (table.clone(), Using::default());
        Ok(Write {
            table,
            verb,
            restrictions,
            regular,
            statics,
            using,
            condition,
            json: None,
            reads,
            memo: Memo::default(),
            row_write: None,
        })
    }

    fn check(&self) -> Result<()> {
        if self.condition.is_some() {
            ensure!(!self.table.is_counter(), "a counter table cannot be written with IF");
            ensure!(!self.using.has_timestamp(), "a write with IF gets its timestamp from the server; drop TIMESTAMP");
        }
        let is_plain = !self.using.has_timestamp() && !self.using.has_ttl();
        ensure!(is_plain || !self.table.is_counter(), "counters cannot be written USING a TIMESTAMP or a TTL");
        Ok(())
    }

    /// Whether the statement keeps its row alive without cells. A compact row lives only by its values, if it can have any.
    #[inline]
    pub(super) fn marks_row(&self) -> bool {
        self.verb == Verb::Insert && (!self.table.is_compact || self.table.regular_columns().is_empty())
    }

    /// Whether the statement reads its partition before it writes.
    pub fn reads_first(&self) -> bool {
        self.reads || self.condition.is_some()
    }

    /// For each column of the partition key, the bind marker that gives its value, if each has one.
    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        self.restrictions.partition_key_markers().filter(|_| self.json.is_none())
    }

    /// Whether the statement names rows or ranges of them, and not just the static row or the whole partition.
    pub(super) fn has_rows(&self) -> bool {
        self.table.clustering().is_empty() || self.restrictions.has_clustering()
    }
}
