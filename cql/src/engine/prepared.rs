//! Prepared statements, as clients see them.
//!
//! An id depends only on the statement, so a client that is told `Unprepared`, after a restart or an eviction, gets
//! the same id again by preparing again. When the schema changes, a statement is planned again on its next use. If its
//! markers or its result have changed, it counts as unprepared, because that is how drivers come to learn the new ones.

use std::sync::Arc;

use super::cache::{Entry, id_of};
use super::plan::{Action, Plan};
use super::{Engine, Options, Prepared, ResultColumns, Session, StatementRef};
use crate::syntax::ast::Permissions;
use crate::term::Env;
use crate::{Error, Result, syntax};

/// A row of `system.prepared_statements`.
#[derive(Clone, Debug)]
pub struct PreparedStatement {
    /// Its id.
    pub id: [u8; 16],
    /// The keyspace that was in use, if the statement depends on that.
    pub keyspace: Option<String>,
    /// Its text.
    pub text: String,
}

impl Engine {
    /// Prepares a statement. `keyspace` stands in for the session's.
    pub fn prepare(&self, session: &Session, text: &str, keyspace: Option<&str>) -> Result<Prepared> {
        self.check_login(session)?;
        self.check_keyspace(keyspace)?;
        let mut plan = Plan::new(text, keyspace.or(session.keyspace.as_deref()), &self.catalog.current())?;
        let id = id_of(&plan);
        self.prepared.with(&id, |earlier| plan.succeed(&earlier.plan.load()));
        let prepared = Prepared {
            id,
            variables: plan.variables.clone(),
            partition_key_markers: plan.partition_key_markers().unwrap_or_default(),
            result: plan.result().cloned().unwrap_or_else(|| Arc::new(ResultColumns::new(Vec::new()))),
        };
        self.prepared.insert(Entry::new(id, plan))?;
        Ok(prepared)
    }

    /// Answers a prepared `SELECT` of one partition from memory, without waiting, and counts its rows.
    ///
    /// It lets `header` append to `out`, and then appends the cells of the rows as [`Rows`](super::Rows) has them.
    /// Such a result has no further page and no warning. If it declines, `out` is as it was, and
    /// [`Engine::execute`] has the answer or the error.
    #[inline]
    pub fn execute_cached(
        &self,
        session: &Session,
        id: &[u8],
        options: &Options<'_>,
        out: &mut Vec<u8>,
        header: impl FnOnce(&ResultColumns, &mut Vec<u8>),
    ) -> Option<usize> {
        if options.tracing
            || options.paging_state.is_some()
            || options.page_size == Some(0)
            || !options.names.is_empty()
        {
            return None;
        }
        self.prepared.with(id, |entry| {
            let plan = entry.plan.load();
            let Action::Select(select) = &plan.action else { return None };
            if !select.is_peekable() || !self.is_current(&plan) || options.values.len() != plan.variables.len() {
                return None;
            }
            if !self.surely_allows(session, select.table(), Permissions::SELECT) {
                return None;
            }
            let (start, (now_micros, now)) = (out.len(), self.time_of(options));
            header(select.columns(), out);
            let count = select.peek(&*self.store, options, Env { values: options.values, now_micros }, now, out);
            if count.is_none() {
                out.truncate(start);
            }
            count
        })?
    }

    /// The statements that are prepared now, but for those with a password, of which even the id is a digest.
    pub fn prepared_statements(&self) -> Vec<PreparedStatement> {
        let describe = |entry: Arc<Entry>| {
            let plan = entry.plan.load();
            Some(PreparedStatement { id: entry.id, keyspace: plan.keyspace.clone(), text: plan.public_text()?.into() })
        };
        self.prepared.entries().into_iter().filter_map(describe).collect()
    }

    /// The text of a statement, if it reads or writes rows. Those of other kinds may have a password in them.
    pub fn text_of_query(&self, statement: StatementRef<'_>) -> Option<String> {
        let of_query = |text: &str| {
            let kinds = ["SELECT", "INSERT", "UPDATE", "DELETE", "BEGIN"];
            kinds.into_iter().any(|kind| syntax::starts_with(text, kind)).then(|| text.to_owned())
        };
        match statement {
            StatementRef::Text(text) => of_query(text),
            StatementRef::Prepared(id) => self.prepared.with(id, |entry| of_query(&entry.plan.load().text))?,
        }
    }

    /// The plan of a prepared statement, for the current schema.
    pub(super) fn plan_of(&self, id: &[u8]) -> Result<Arc<Plan>> {
        let plan = self.prepared.with(id, |entry| {
            let earlier = entry.plan.load_full();
            if self.is_current(&earlier) {
                return Some(earlier);
            }
            let plan = Plan::new(&earlier.text, earlier.keyspace.as_deref(), &self.catalog.current());
            let mut plan = plan.ok().filter(|plan| plan.looks_like(&earlier))?;
            plan.succeed(&earlier);
            let plan = Arc::new(plan);
            entry.plan.compare_and_swap(&earlier, plan.clone());
            Some(plan)
        });
        plan.flatten().ok_or_else(|| Error::Unprepared(id.to_vec()))
    }

    #[inline]
    fn is_current(&self, plan: &Plan) -> bool {
        plan.generation >= self.catalog.generation()
    }
}
