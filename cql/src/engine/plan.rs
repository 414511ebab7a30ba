//! A statement that has been parsed and checked against one version of the schema.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::load;
use super::prefetch::PrefetchTarget;
use crate::binding::check_specs_size;
use crate::request::{ResultColumns, Reuse};
use crate::schema::{Schema, Table};
use crate::select::Select;
use crate::syntax::ast::{self, Statement};
use crate::term::{ColumnSpec, Env, Variables};
use crate::{Options, Result, Value, ensure, invalid, syntax, write};

pub(super) struct Plan {
    pub text: String,
    /// The keyspace that was in use, unless the statement names its own throughout.
    pub keyspace: Option<String>,
    /// The last [`Schema::generation`] that the plan is known to hold for.
    pub generation: AtomicU64,
    pub variables: Arc<[ColumnSpec]>,
    pub action: Action,
    pub prefetch: Option<PrefetchTarget>,
}

pub(super) enum Action {
    Select(Box<Select>),
    Write(Box<write::Write>),
    Batch(Box<write::Batch>),
    Use(String),
    Truncate(ast::QualifiedName),
    Ddl(Arc<ast::Ddl>),
    Describe(ast::Describe),
    Access(Arc<ast::Access>),
    Load,
}

impl Plan {
    pub fn new(text: &str, keyspace: Option<&str>, schema: &Schema) -> Result<Self> {
        if text == load::LOAD_STATEMENT {
            let (text, generation, variables) = (text.to_owned(), schema.generation.into(), load::variables());
            return Ok(Self { text, keyspace: None, generation, variables, action: Action::Load, prefetch: None });
        }
        let ast::Parsed { statement, marker_count } = syntax::parse(text)?;
        let keyspace = keyspace.filter(|_| !is_fully_qualified(&statement));
        let mut variables = Variables::new(marker_count);
        let action = match statement {
            Statement::Select(select) => {
                Action::Select(Select::prepare(&select, schema, keyspace, &mut variables)?.into())
            }
            Statement::Modification(write) => {
                Action::Write(write::Write::prepare(&write, schema, keyspace, &mut variables)?.into())
            }
            Statement::Batch(batch) => {
                Action::Batch(write::Batch::prepare(&batch, schema, keyspace, &mut variables)?.into())
            }
            Statement::Use(name) => Action::Use(name),
            Statement::Truncate(name) => Action::Truncate(name),
            Statement::Ddl(ddl) => Action::Ddl(ddl.into()),
            Statement::Describe(what) => Action::Describe(what),
            Statement::Access(access) => Action::Access(access.into()),
        };
        let prefetch = match &action {
            Action::Select(select) => PrefetchTarget::of_select(select),
            Action::Write(write) => PrefetchTarget::of_write(write),
            _ => None,
        };
        let variables = variables.finish();
        check_specs_size(&variables)?;
        let (text, keyspace) = (text.to_owned(), keyspace.map(str::to_owned));
        Ok(Self { text, keyspace, generation: schema.generation.into(), variables: variables.into(), prefetch, action })
    }

    /// Whether `schema` has the very tables that the plan was made for.
    pub fn has_tables_of(&self, schema: &Schema) -> bool {
        let is_unchanged = |table: &Table| {
            let current = schema.keyspaces.get(&table.keyspace).and_then(|keyspace| keyspace.tables.get(&table.name));
            current.is_some_and(|current| std::ptr::eq(&**current, table))
        };
        match &self.action {
            Action::Select(select) => is_unchanged(select.table()),
            Action::Write(write) => is_unchanged(write.table()),
            Action::Batch(batch) => batch.writes().iter().all(|write| is_unchanged(write.table())),
            Action::Use(_)
            | Action::Truncate(_)
            | Action::Ddl(_)
            | Action::Describe(_)
            | Action::Access(_)
            | Action::Load => true,
        }
    }

    /// The statement's text, unless it has a password in it. Only this may be shown to anyone.
    pub fn public_text(&self) -> Option<&str> {
        Some(self.text.as_str()).filter(|_| !matches!(&self.action, Action::Access(access) if access.has_secret()))
    }

    /// The columns of the result, if they are known before the statement runs.
    pub fn result(&self) -> Option<&Arc<ResultColumns>> {
        match &self.action {
            Action::Select(select) => Some(select.columns()),
            _ => None,
        }
    }

    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        match &self.action {
            Action::Select(select) => select.partition_key_markers(),
            Action::Write(write) => write.partition_key_markers(),
            Action::Batch(batch) => batch.partition_key_markers(),
            _ => None,
        }
    }

    /// The values of a request, in the order of the statement's markers.
    pub fn by_position<'a>(&self, options: &Options<'a>) -> Result<Cow<'a, [Value<'a>]>> {
        if options.names.is_empty() {
            self.check_count(options.values)?;
            return Ok(options.values.into());
        }
        let named: HashMap<&str, Value<'a>> =
            options.names.iter().copied().zip(options.values.iter().copied()).rev().collect();
        let value =
            |name: &str| named.get(name).copied().ok_or_else(|| invalid!("no value is bound to the name {name}"));
        self.variables.iter().map(|variable| value(&variable.name)).collect()
    }

    /// The first partition that the statement names with these options.
    pub fn first_partition(&self, options: &Options<'_>, now_micros: i64) -> Option<(&Table, Vec<u8>)> {
        let env = Env { values: &self.by_position(options).ok()?, now_micros };
        let write = match &self.action {
            Action::Select(select) => return Some((select.table(), select.first_key(env)?)),
            Action::Write(write) => write,
            Action::Batch(batch) => batch.writes().first()?,
            _ => return None,
        };
        Some((write.table(), write.first_key(env)?))
    }

    pub fn check_count(&self, values: &[Value<'_>]) -> Result<()> {
        let (markers, values) = (self.variables.len(), values.len());
        ensure!(markers == values, "the statement has {markers} bind markers, but {values} values were sent");
        Ok(())
    }

    /// Whether this plan has the same markers and result columns as `earlier`.
    pub fn has_same_metadata(&self, earlier: &Plan) -> bool {
        self.variables == earlier.variables && self.result().map(|it| it.id) == earlier.result().map(|it| it.id)
    }

    /// Stops clients from reusing result metadata without its id, if an earlier plan of the statement had other
    /// columns.
    pub fn inherit_reuse(&mut self, earlier: &Plan) {
        if let (Action::Select(select), Some(before)) = (&mut self.action, earlier.result())
            && (before.id != select.columns().id || before.reuse != Reuse::Always)
        {
            select.set_reuse(Reuse::ById);
        }
    }
}

/// Whether the statement means the same in every keyspace, by the rule that Cassandra's statement ids follow.
fn is_fully_qualified(statement: &Statement) -> bool {
    match statement {
        Statement::Select(select) => select.table.keyspace.is_some(),
        Statement::Modification(write) => write.table.keyspace.is_some(),
        Statement::Batch(batch) => batch.statements.iter().all(|write| write.table.keyspace.is_some()),
        Statement::Truncate(name) => name.keyspace.is_some(),
        Statement::Use(_) | Statement::Ddl(_) | Statement::Describe(_) | Statement::Access(_) => false,
    }
}
