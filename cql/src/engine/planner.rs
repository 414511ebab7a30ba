//! Plans statements against the current schema, and keeps the plans of prepared ones.
//!
//! An id depends only on the statement, so a client that is told `Unprepared`, after a restart or an eviction, gets
//! the same id again by preparing again. When one of its tables changes, or the options or types of a keyspace, a
//! statement is planned again on its next use. If its markers or its result have changed, it counts as unprepared,
//! because that is how drivers come to learn the new ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;
use terrace_storage::Intent;

use super::cache::{Cache, Entry, id_of};
use super::plan::{Action, Plan};
use super::prefetch::PREFETCH_DEPTH;
use crate::context::{PreparedStatement, PreparedStatements};
use crate::schema::SchemaRegistry;
use crate::syntax::ast::Statement;
use crate::{
    Error, Options, Prepared, Result, ResultColumns, Session, StatementClass, StatementRef, Store, Value, syntax,
};

const SECRET: &str = "(a statement with a password)";

pub(super) struct Planner {
    schema: Arc<SchemaRegistry>,
    cache: Cache,
}

impl Planner {
    pub fn new(schema: Arc<SchemaRegistry>, cache_bytes: usize) -> Self {
        Self { schema, cache: Cache::new(cache_bytes) }
    }

    /// Changes the budget of prepared statements. Those beyond it go when the next is prepared.
    pub fn resize(&self, cache_bytes: usize) {
        self.cache.budget.store(cache_bytes, Relaxed);
    }

    /// Whether [`Self::public_text`] has given this in place of a statement.
    pub fn is_placeholder(text: &str) -> bool {
        text == SECRET
    }

    /// Calls `visit` with the plan of a prepared statement, if there is one and it holds for the current schema.
    #[inline]
    pub fn with_current_plan<T>(&self, id: &[u8], visit: impl FnOnce(&Plan) -> Option<T>) -> Option<T> {
        self.cache.with(id, |entry| {
            let plan = entry.plan.load();
            if self.is_current(&plan) { visit(&plan) } else { None }
        })?
    }

    /// Prepares a statement. `keyspace` stands in for the session's.
    pub fn prepare(&self, session: &Session, text: &str, keyspace: Option<&str>) -> Result<Prepared> {
        self.check_keyspace(keyspace)?;
        let mut plan = Plan::new(text, keyspace.or(session.keyspace.as_deref()), &self.schema.current())?;
        let id = id_of(&plan);
        self.cache.with(&id, |earlier| plan.inherit_reuse(&earlier.plan.load()));
        let prepared = Prepared {
            id,
            variables: plan.variables.clone(),
            partition_key_markers: plan.partition_key_markers().unwrap_or_default(),
            result: plan.result().cloned().unwrap_or_else(|| Arc::new(ResultColumns::new(Vec::new()))),
        };
        self.cache.insert(Entry::new(id, plan))?;
        Ok(prepared)
    }

    /// The text of a statement, if it reads or writes rows. Other statements may contain a password.
    pub fn text_of_query(&self, statement: StatementRef<'_>) -> Option<String> {
        let of_query = |text: &str| {
            let kinds = ["SELECT", "INSERT", "UPDATE", "DELETE", "BEGIN"];
            kinds.into_iter().any(|kind| syntax::starts_with(text, kind)).then(|| text.to_owned())
        };
        match statement {
            StatementRef::Text(text) => of_query(text),
            StatementRef::Prepared(id) => self.cache.with(id, |entry| of_query(&entry.plan.load().text))?,
        }
    }

    /// The plan of a prepared statement, for the current schema.
    pub fn plan_of(&self, id: &[u8]) -> Result<Arc<Plan>> {
        let plan = self.cache.with(id, |entry| {
            let earlier = entry.plan.load_full();
            if self.is_current(&earlier) {
                return Some(earlier);
            }
            let plan = Plan::new(&earlier.text, earlier.keyspace.as_deref(), &self.schema.current());
            let mut plan = plan.ok().filter(|plan| plan.has_same_metadata(&earlier))?;
            plan.inherit_reuse(&earlier);
            let plan = Arc::new(plan);
            entry.plan.compare_and_swap(&earlier, plan.clone());
            Some(plan)
        });
        plan.flatten().ok_or_else(|| Error::Unprepared(id.to_vec()))
    }

    /// Refuses a request that names an unknown keyspace in place of its session's, even if its statement needs none.
    #[inline]
    pub fn check_keyspace(&self, keyspace: Option<&str>) -> Result<()> {
        keyspace.map_or(Ok(()), |name| self.schema.current().keyspace(name).map(drop))
    }

    pub fn plan_text(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Plan> {
        Plan::new(text, options.keyspace.or(session.keyspace.as_deref()), &self.schema.current())
    }

    /// Like [`Self::plan_text`] for text. For a prepared statement, the plan that last ran, even if the schema has
    /// changed since.
    pub fn latest_plan(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<Arc<Plan>> {
        match statement {
            StatementRef::Text(text) => self.plan_text(session, text, options).ok().map(Arc::new),
            StatementRef::Prepared(id) => self.cache.with(id, |entry| entry.plan.load_full()),
        }
    }

    /// Which timeout a statement has. Text is classified by its first word.
    #[inline]
    pub fn class_of(&self, statement: StatementRef<'_>) -> StatementClass {
        match statement {
            StatementRef::Text(text) if syntax::starts_with(text, "SELECT") => StatementClass::Read,
            StatementRef::Text(text) if syntax::starts_with(text, "TRUNCATE") => StatementClass::Truncate,
            StatementRef::Text(_) => StatementClass::Write,
            StatementRef::Prepared(id) => {
                let class = self.cache.with(id, |entry| match entry.plan.load().action {
                    Action::Select(_) => StatementClass::Read,
                    Action::Truncate(_) | Action::Load => StatementClass::Truncate,
                    _ => StatementClass::Write,
                });
                class.unwrap_or(StatementClass::Write)
            }
        }
    }

    /// The text of a statement, unless it may have a password in it.
    pub fn public_text(&self, statement: StatementRef<'_>) -> Option<String> {
        match statement {
            StatementRef::Prepared(id) => {
                self.cache.with(id, |entry| entry.plan.load().public_text().unwrap_or(SECRET).to_owned())
            }
            StatementRef::Text(text) => Some(if may_have_password(text) { SECRET } else { text }.to_owned()),
        }
    }

    /// Hints to `store` that these prepared statements will soon be run, with these values.
    #[inline]
    pub fn prefetch<'a, V>(&self, store: &dyn Store, executions: impl Iterator<Item = (&'a [u8], V)>)
    where
        V: Iterator<Item = Value<'a>> + Clone,
    {
        let mut intents = SmallVec::<[Intent<'a>; PREFETCH_DEPTH]>::new();
        let mut last = None;
        for (id, values) in executions {
            if last.as_ref().is_none_or(|&(known, _)| known != id) {
                last = self.cache.with(id, |entry| (id, entry.plan.load()));
            }
            if let Some(prefetch) = last.as_ref().and_then(|(_, plan)| plan.prefetch.as_ref())
                && let Some(intent) = prefetch.intent(values)
            {
                intents.push(intent);
            }
        }
        if intents.len() > 1 {
            store.foresee(&intents);
        }
    }

    #[inline]
    fn is_current(&self, plan: &Plan) -> bool {
        plan.generation.load(Relaxed) >= self.schema.generation() || self.renew(plan)
    }

    /// Marks a plan as current, if nothing that it was made from has changed.
    #[cold]
    fn renew(&self, plan: &Plan) -> bool {
        let schema = self.schema.current();
        let holds = plan.generation.load(Relaxed) >= self.schema.keyspace_generation() && plan.has_tables_of(&schema);
        if holds {
            plan.generation.fetch_max(schema.generation, Relaxed);
        }
        holds
    }
}

impl PreparedStatements for Planner {
    fn list(&self) -> Vec<PreparedStatement> {
        let describe = |entry: Arc<Entry>| {
            let plan = entry.plan.load();
            Some(PreparedStatement { id: entry.id, keyspace: plan.keyspace.clone(), text: plan.public_text()?.into() })
        };
        self.cache.entries().into_iter().filter_map(describe).collect()
    }
}

/// Text that does not parse may be a mistyped `CREATE ROLE`, so it is shown only if it has no string in it.
fn may_have_password(text: &str) -> bool {
    if ["SELECT", "INSERT", "UPDATE", "DELETE", "BEGIN"].into_iter().any(|word| syntax::starts_with(text, word)) {
        return false;
    }
    match syntax::parse(text) {
        Ok(parsed) => matches!(parsed.statement, Statement::Access(access) if access.has_secret()),
        Err(_) => text.contains(['\'', '"', '$']) || text.to_ascii_lowercase().contains("password"),
    }
}
