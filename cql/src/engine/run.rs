//! Runs requests: binds their values, sends each statement to the code for its kind, and traces them.

use std::borrow::Cow;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::plan::{Action, Plan};
use super::{BatchEntry, Context, Engine, Options, Outcome, Response, Session, StatementRef, Traced};
use crate::syntax::ast::{Access, BatchKind, Ddl, Permissions, QualifiedName};
use crate::term::Value;
use crate::{Error, Result, StoreFuture, access, ddl, describe, ensure, invalid, write};

impl Engine {
    /// Runs a statement from its text.
    pub async fn query(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Response> {
        self.check_keyspace(options.keyspace)?;
        let plan = self.plan_text(session, text, options)?;
        self.run(&plan, session, options, StatementRef::Text(text)).await
    }

    /// Runs a prepared statement.
    pub async fn execute(&self, session: &Session, id: &[u8], options: &Options<'_>) -> Result<Response> {
        let plan = self.plan_of(id)?;
        self.run(&plan, session, options, StatementRef::Prepared(id)).await
    }

    /// Runs a batch that was sent as a protocol message. Each entry has its own values; those of `options` are unused.
    pub async fn batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Result<Response> {
        self.check_keyspace(options.keyspace)?;
        options.check_level()?;
        let plan = |entry: &BatchEntry<'_>| match entry.statement {
            StatementRef::Text(text) => self.plan_text(session, text, options).map(Arc::new),
            StatementRef::Prepared(id) => self.plan_of(id),
        };
        let plans = entries.iter().map(plan).collect::<Result<Vec<_>>>()?;
        let mut writes = Vec::with_capacity(entries.len());
        for (plan, entry) in plans.iter().zip(entries) {
            check_count(plan, entry.values)?;
            let Action::Write(write) = &plan.action else {
                return Err(invalid!("a batch can hold only INSERT, UPDATE and DELETE statements"));
            };
            self.authorize(session, write.table(), write.needs())?;
            writes.push((&**write, entry.values));
        }
        let cx = Context::new(self, session, options, &[]);
        let outcome = write::execute_batch(kind, &writes, &cx).await?;
        Ok(self.respond(outcome, cx, Traced::Batch(options)).await)
    }

    /// Refuses a request that names an unknown keyspace in place of its session's, even if its statement needs none.
    #[inline]
    pub(super) fn check_keyspace(&self, keyspace: Option<&str>) -> Result<()> {
        keyspace.map_or(Ok(()), |name| self.catalog.current().keyspace(name).map(drop))
    }

    pub(super) fn plan_text(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Plan> {
        Plan::new(text, options.keyspace.or(session.keyspace.as_deref()), &self.catalog.current())
    }

    async fn run(
        &self,
        plan: &Plan,
        session: &Session,
        options: &Options<'_>,
        statement: StatementRef<'_>,
    ) -> Result<Response> {
        if options.page_size == Some(0) {
            return Err(Error::Protocol("the page size cannot be 0; leave it out to turn paging off".into()));
        }
        options.check_level()?;
        self.authorize_plan(plan, session)?;
        let values = by_position(plan, options)?;
        let (cx, keyspace) = (Context::new(self, session, options, &values), plan.keyspace.as_deref());
        let outcome = match &plan.action {
            Action::Select(select) => Outcome::Rows(Box::pin(select.execute(&cx)).await?),
            Action::Write(write) => write::execute(write, &cx).await?,
            Action::Batch(batch) => Box::pin(batch.execute(&cx)).await?,
            Action::Use(name) => Outcome::SetKeyspace(self.catalog.current().keyspace(name)?.name.as_str().into()),
            Action::Truncate(name) => Box::pin(self.truncate(name, keyspace, &cx)).await?,
            Action::Ddl(ddl) => Box::pin(self.change_schema(ddl, keyspace, &cx)).await?,
            Action::Describe(what) => describe::execute(what, keyspace, &cx)?,
            Action::Access(statement) => Box::pin(self.manage_access(statement, keyspace, &cx)).await?,
        };
        Ok(self.respond(outcome, cx, Traced::Statement(statement, options)).await)
    }

    /// Checks reads and writes. A statement of another kind checks what it needs against the schema that it acts on.
    #[inline]
    fn authorize_plan(&self, plan: &Plan, session: &Session) -> Result<()> {
        let authorize_write = |write: &write::Write| self.authorize(session, write.table(), write.needs());
        match &plan.action {
            Action::Select(select) => self.authorize(session, select.table(), Permissions::SELECT),
            Action::Write(write) => authorize_write(write),
            Action::Batch(batch) => batch.writes().iter().try_for_each(authorize_write),
            _ => self.check_login(session),
        }
    }

    async fn change_schema(&self, ddl: &Arc<Ddl>, keyspace: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
        self.detach(&self.schema_changes, ddl.clone(), keyspace, cx, |ddl, keyspace, cx| {
            Box::pin(async move {
                let before = cx.engine.catalog.current();
                let outcome = ddl::execute(ddl, keyspace, cx).await?;
                if let Outcome::SchemaChange(change) = &outcome {
                    for event in ddl::events(change, &before) {
                        // Sending fails only if nobody is listening.
                        let _ = cx.engine.events.send(event);
                    }
                    cx.engine.indexes.follow(&cx.engine.catalog).await?;
                }
                Ok(outcome)
            })
        })
        .await
    }

    async fn truncate(&self, name: &QualifiedName, keyspace: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
        let (permits, name) = (&self.schema_changes, Arc::new(name.clone()));
        self.detach(permits, name, keyspace, cx, |name, keyspace, cx| Box::pin(ddl::truncate(name, keyspace, cx))).await
    }

    async fn manage_access(&self, it: &Arc<Access>, keyspace: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
        self.detach(&self.access_statements, it.clone(), keyspace, cx, |it, keyspace, cx| {
            Box::pin(access::execute(it, keyspace, cx))
        })
        .await
    }

    /// Runs a statement in a task of its own: a change that has been logged must be published, announced and indexed
    /// even if its request times out or its client goes.
    ///
    /// It first waits for one of the `permits`. A request that is dropped meanwhile has no effect and leaves no task.
    async fn detach<S: Send + Sync + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        statement: Arc<S>,
        keyspace: Option<&str>,
        cx: &Context<'_>,
        run: for<'a> fn(&'a S, Option<&'a str>, &'a Context<'a>) -> StoreFuture<'a, Outcome>,
    ) -> Result<Outcome> {
        let stopped = || Error::Server("the server stopped before the change was done".into());
        let permit = permits.clone().acquire_owned().await.map_err(|_| stopped())?;
        let engine = self.this.upgrade().ok_or_else(stopped)?;
        let (keyspace, session, timestamp) = (keyspace.map(str::to_owned), cx.session.clone(), cx.options.timestamp);
        let task = tokio::spawn(async move {
            let options = Options { timestamp, ..Options::default() };
            let cx = Context::new(&engine, &session, &options, &[]);
            let outcome = engine.change_latest_schema(|| run(&statement, keyspace.as_deref(), &cx)).await?;
            drop(permit);
            engine.spread_schema().await?;
            Ok::<_, Error>((outcome, cx.into_warnings()))
        });
        let (outcome, warnings) = task.await.map_err(|_| stopped())??;
        warnings.into_iter().for_each(|warning| cx.warn(warning));
        Ok(outcome)
    }

    #[inline]
    async fn respond(&self, outcome: Outcome, cx: Context<'_>, request: Traced<'_>) -> Response {
        let trace_id = match cx.options.tracing {
            true => Some(Box::pin(self.trace_outcome(request, &outcome, &cx)).await),
            false => None,
        };
        Response { outcome, warnings: cx.into_warnings(), trace_id }
    }
}

/// The values of a request, in the order of the statement's markers.
pub(super) fn by_position<'a>(plan: &Plan, options: &Options<'a>) -> Result<Cow<'a, [Value<'a>]>> {
    if options.names.is_empty() {
        check_count(plan, options.values)?;
        return Ok(options.values.into());
    }
    let named: std::collections::HashMap<&str, Value<'a>> =
        options.names.iter().copied().zip(options.values.iter().copied()).rev().collect();
    let value = |name: &str| named.get(name).copied().ok_or_else(|| invalid!("no value is bound to the name {name}"));
    plan.variables.iter().map(|variable| value(&variable.name)).collect()
}

fn check_count(plan: &Plan, values: &[Value<'_>]) -> Result<()> {
    let (markers, values) = (plan.variables.len(), values.len());
    ensure!(markers == values, "the statement has {markers} bind markers, but {values} values were sent");
    Ok(())
}
