//! Runs requests: binds their values, sends each statement to the code for its kind, and traces them.

use std::borrow::Cow;
use std::sync::Arc;

use uuid::Uuid;

use super::plan::{Action, Plan};
use super::{BatchEntry, Context, Engine, Options, Outcome, Response, Session, StatementRef};
use crate::syntax::ast::{Access, BatchKind, Ddl, Permissions};
use crate::system::Trace;
use crate::term::Value;
use crate::{Error, Pending, Result, access, ddl, describe, ensure, invalid, write};

impl Engine {
    /// Runs a statement from its text.
    pub async fn query(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Response> {
        let plan = self.plan_text(session, text, options)?;
        self.run(&plan, session, options, "Execute CQL3 query").await
    }

    /// Runs a prepared statement.
    pub async fn execute(&self, session: &Session, id: &[u8], options: &Options<'_>) -> Result<Response> {
        let plan = self.plan_of(id)?;
        self.run(&plan, session, options, "Execute CQL3 prepared query").await
    }

    /// Runs a batch that was sent as a protocol message. Each entry has its own values; those of `options` are unused.
    pub async fn batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Result<Response> {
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
        Ok(self.respond(outcome, cx, "Execute batch of CQL3 queries", None).await)
    }

    fn plan_text(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Plan> {
        Plan::new(text, options.keyspace.or(session.keyspace.as_deref()), &self.catalog.current())
    }

    async fn run(
        &self,
        plan: &Plan,
        session: &Session,
        options: &Options<'_>,
        request: &'static str,
    ) -> Result<Response> {
        if options.page_size == Some(0) {
            return Err(Error::Protocol("the page size cannot be 0; leave it out to turn paging off".into()));
        }
        self.authorize_plan(plan, session)?;
        let values = by_position(plan, options)?;
        let (cx, keyspace) = (Context::new(self, session, options, &values), plan.keyspace.as_deref());
        let outcome = match &plan.action {
            Action::Select(select) => Outcome::Rows(Box::pin(select.execute(&cx)).await?),
            Action::Write(write) => write::execute(write, &cx).await?,
            Action::Batch(batch) => Box::pin(batch.execute(&cx)).await?,
            Action::Use(name) => Outcome::SetKeyspace(self.catalog.current().keyspace(name)?.name.as_str().into()),
            Action::Truncate(name) => Box::pin(self.on_latest_schema(|| ddl::truncate(name, keyspace, &cx))).await?,
            Action::Ddl(ddl) => Box::pin(self.change_schema(ddl, keyspace, &cx)).await?,
            Action::Describe(what) => describe::execute(what, keyspace, &cx)?,
            Action::Access(statement) => Box::pin(self.manage_access(statement, keyspace, &cx)).await?,
        };
        Ok(self.respond(outcome, cx, request, Some(plan)).await)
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
        self.detach(ddl.clone(), keyspace, cx, |ddl, keyspace, cx| {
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

    async fn manage_access(&self, it: &Arc<Access>, keyspace: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
        self.detach(it.clone(), keyspace, cx, |it, keyspace, cx| Box::pin(access::execute(it, keyspace, cx))).await
    }

    /// Runs a statement in a task of its own: a change that has been logged must be published, announced and indexed
    /// even if its client goes.
    async fn detach<S: Send + Sync + 'static>(
        &self,
        statement: Arc<S>,
        keyspace: Option<&str>,
        cx: &Context<'_>,
        run: for<'a> fn(&'a S, Option<&'a str>, &'a Context<'a>) -> Pending<'a, Outcome>,
    ) -> Result<Outcome> {
        let stopped = || Error::Server("the server stopped before the change was done".into());
        let engine = self.this.upgrade().ok_or_else(stopped)?;
        let (keyspace, session, timestamp) = (keyspace.map(str::to_owned), cx.session.clone(), cx.options.timestamp);
        let task = tokio::spawn(async move {
            let options = Options { timestamp, ..Options::default() };
            let cx = Context::new(&engine, &session, &options, &[]);
            let outcome = engine.on_latest_schema(|| run(&statement, keyspace.as_deref(), &cx)).await?;
            Ok::<_, Error>((outcome, cx.into_warnings()))
        });
        let (outcome, warnings) = task.await.map_err(|_| stopped())??;
        warnings.into_iter().for_each(|warning| cx.warn(warning));
        Ok(outcome)
    }

    #[inline]
    async fn respond(&self, outcome: Outcome, cx: Context<'_>, request: &str, plan: Option<&Plan>) -> Response {
        let trace_id = match cx.options.tracing {
            true => Some(Box::pin(self.record(trace(&cx, &outcome, request, plan))).await),
            false => None,
        };
        Response { outcome, warnings: cx.into_warnings(), trace_id }
    }

    /// A driver may ask any node for a trace.
    async fn record(&self, trace: Trace) -> Uuid {
        let (id, trace) = self.traces.record(trace);
        if let (Some(cluster), Ok(shared)) = (self.store.replicated(), serde_json::to_string(&(id, trace))) {
            // The request has been done, whoever comes to hear of it.
            let _ = cluster.share_trace(shared).await;
        }
        id
    }
}

/// The values of a request, in the order of the statement's markers.
fn by_position<'a>(plan: &Plan, options: &Options<'a>) -> Result<Cow<'a, [Value<'a>]>> {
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

/// What `system_traces` is to say of a request that has just been done.
fn trace(cx: &Context<'_>, outcome: &Outcome, request: &str, plan: Option<&Plan>) -> Trace {
    let parameters = [
        ("query", plan.map(|plan| plan.public_text().unwrap_or("(a statement with a password)").to_owned())),
        ("consistency_level", Some(cx.options.consistency.name().to_owned())),
        ("serial_consistency_level", cx.options.serial_consistency.map(|level| level.name().to_owned())),
        ("page_size", cx.options.page_rows().map(|rows| rows.to_string())),
    ];
    let duration = (cx.store().now() - cx.now_micros).clamp(1, i32::MAX.into()) as i32;
    let done = match outcome {
        Outcome::Rows(rows) => format!("Returned {} rows in {} bytes", rows.count, rows.cells.len()),
        _ => "Applied the statement".to_owned(),
    };
    Trace {
        request: request.into(),
        parameters: parameters.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect(),
        role: cx.session.login.as_ref().map(|login| login.role_id()),
        client: cx.session.client_address.ip(),
        coordinator: cx.session.local_address,
        started_at: cx.now_micros,
        duration,
        events: vec![(0, "Executing the statement".to_owned()), (duration, done)],
    }
}
