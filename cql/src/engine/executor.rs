//! Runs requests: binds their values, sends each statement to the code for its kind, and traces them.

use std::sync::{Arc, OnceLock};

use terrace_storage::{Mutation, Timestamp};
use tokio::sync::Semaphore;

use super::auditor::Audited;
use super::load::{self, LoadHandler};
use super::plan::{Action, Plan};
use super::planner::Planner;
use super::schema_sync::SchemaSync;
use super::tracer::{Traced, Tracer};
use super::write_groups::WriteGroups;
use crate::binding::{Env, Value};
use crate::context::Context;
use crate::request::{BatchEntry, Options, Outcome, Response, ResultColumns, StatementRef};
use crate::services::{Services, request_seconds};
use crate::syntax::ast::{Access, BatchKind, Ddl, Permissions, QualifiedName};
use crate::{Error, Result, Session, StoreFuture, dcl, ddl, describe, invalid, write};

/// How many statements on roles may run at once. Each may hash a password.
const MAX_ACCESS_STATEMENTS: usize = 16;

/// The public methods are documented on [`Engine`](super::Engine).
pub(super) struct Executor {
    services: Arc<Services>,
    planner: Arc<Planner>,
    schema_sync: Arc<SchemaSync>,
    tracer: Arc<Tracer>,
    /// One permit, which a change of schema or a `TRUNCATE` holds while it runs.
    schema_changes: Arc<Semaphore>,
    /// A permit for each statement on roles that runs.
    access_statements: Arc<Semaphore>,
    pub load_handler: OnceLock<Arc<dyn LoadHandler>>,
}

impl Executor {
    pub fn new(
        services: Arc<Services>,
        planner: Arc<Planner>,
        schema_sync: Arc<SchemaSync>,
        tracer: Arc<Tracer>,
    ) -> Self {
        let (schema_changes, access_statements) =
            (Semaphore::new(1).into(), Semaphore::new(MAX_ACCESS_STATEMENTS).into());
        Self {
            load_handler: OnceLock::new(),
            services,
            planner,
            schema_sync,
            tracer,
            schema_changes,
            access_statements,
        }
    }

    #[inline]
    pub fn execute_cached(
        &self,
        time: &mut Option<Timestamp>,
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
            || self.services.audit.has_reads_or_writes()
        {
            return None;
        }
        self.planner.with_current_plan(id, |plan| {
            let Action::Select(select) = &plan.action else { return None };
            if !select.is_peekable() || options.values.len() != plan.variables.len() {
                return None;
            }
            if !self.services.authorizer.allows_fast(session, select.table(), select.permissions_to_peek()) {
                return None;
            }
            let now_micros = *time.get_or_insert_with(|| self.services.store.now());
            let (start, now) = (out.len(), request_seconds(options, now_micros));
            header(select.columns(), out);
            let count = select.peek(&self.services, options, Env { values: options.values, now_micros }, now, out);
            if count.is_none() {
                out.truncate(start);
            }
            count
        })
    }

    pub async fn query(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Response> {
        self.planner.check_keyspace(options.keyspace)?;
        let plan = self.planner.plan_text(session, text, options)?;
        self.run(&plan, session, options, StatementRef::Text(text)).await
    }

    pub async fn execute(&self, session: &Session, id: &[u8], options: &Options<'_>) -> Result<Response> {
        let plan = self.planner.plan_of(id)?;
        self.run(&plan, session, options, StatementRef::Prepared(id)).await
    }

    pub async fn batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Result<Response> {
        let plans = self.plan_batch(session, entries, options)?;
        let (writes, cx) = (self.authorize_batch(session, &plans, entries)?, self.context(session, options, &[]));
        let outcome = write::execute_batch(kind, &writes, &cx).await?;
        if self.services.audit.has_reads_or_writes() {
            Box::pin(self.audit(plans.iter().map(Arc::as_ref).collect(), session)).await;
        }
        Ok(self.respond(outcome, cx, Traced::Batch(options)).await)
    }

    #[inline]
    pub fn execute_in_group<'g, M: Default>(
        &self,
        groups: &'g mut WriteGroups<M>,
        session: &Session,
        id: &[u8],
        options: &Options<'_>,
    ) -> Option<(&'g mut M, Vec<String>)> {
        (options.page_size != Some(0) && options.check_level().is_ok()).then_some(())?;
        self.planner.with_current_plan(id, |plan| {
            let is_blind = match &plan.action {
                Action::Write(write) => !write.reads_first(),
                Action::Batch(batch) => !batch.writes().iter().any(write::Write::reads_first),
                _ => false,
            };
            (is_blind && self.authorize_plan(plan, session).is_ok()).then_some(())?;
            let values = plan.by_position(options).ok()?;
            self.add_to_group(groups, self.context(session, options, &values), |cx, mutation| match &plan.action {
                Action::Write(write) => write::encode(write, cx, mutation).ok(),
                Action::Batch(batch) => batch.encode(cx, mutation).ok(),
                _ => None,
            })
        })
    }

    pub fn batch_in_group<'g, M: Default>(
        &self,
        groups: &'g mut WriteGroups<M>,
        session: &Session,
        (kind, entries): (BatchKind, &[BatchEntry<'_>]),
        options: &Options<'_>,
    ) -> Option<(&'g mut M, Vec<String>)> {
        entries.iter().all(|entry| matches!(entry.statement, StatementRef::Prepared(_))).then_some(())?;
        let plans = self.plan_batch(session, entries, options).ok()?;
        let writes = self.authorize_batch(session, &plans, entries).ok()?;
        (!writes.iter().any(|(write, _)| write.reads_first())).then_some(())?;
        let encode = |cx: &Context<'_>, mutation: &mut _| write::encode_batch(kind, &writes, cx, mutation).ok();
        self.add_to_group(groups, self.context(session, options, &[]), encode)
    }

    #[inline]
    fn add_to_group<'g, M: Default>(
        &self,
        groups: &'g mut WriteGroups<M>,
        cx: Context<'_>,
        encode: impl FnOnce(&Context<'_>, &mut Mutation) -> Option<write::Commit>,
    ) -> Option<(&'g mut M, Vec<String>)> {
        (!cx.options.tracing && !self.services.audit.has_reads_or_writes()).then_some(())?;
        // A write that fails, or panics, takes the buffer with it.
        let mut mutation = std::mem::take(&mut groups.scratch);
        let commit = encode(&cx, &mut mutation)?;
        groups.scratch = mutation;
        Some((groups.add(commit, cx.now_micros, &self.services), cx.into_warnings()))
    }

    fn plan_batch(
        &self,
        session: &Session,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Result<Vec<Arc<Plan>>> {
        self.planner.check_keyspace(options.keyspace)?;
        options.check_level()?;
        let plan = |entry: &BatchEntry<'_>| match entry.statement {
            StatementRef::Text(text) => self.planner.plan_text(session, text, options).map(Arc::new),
            StatementRef::Prepared(id) => self.planner.plan_of(id),
        };
        entries.iter().map(plan).collect()
    }

    /// The statements of a batch with their values, if each is a write that the session may make.
    fn authorize_batch<'a>(
        &self,
        session: &Session,
        plans: &'a [Arc<Plan>],
        entries: &[BatchEntry<'a>],
    ) -> Result<Vec<(&'a write::Write, &'a [Value<'a>])>> {
        let mut writes = Vec::with_capacity(entries.len());
        for (plan, entry) in plans.iter().zip(entries) {
            plan.check_count(entry.values)?;
            let Action::Write(write) = &plan.action else {
                return Err(invalid!("a batch can hold only INSERT, UPDATE and DELETE statements"));
            };
            self.services.authorizer.authorize(session, write.table(), write.required_permissions())?;
            writes.push((&**write, entry.values));
        }
        Ok(writes)
    }

    #[inline]
    fn context<'a>(&'a self, session: &'a Session, options: &'a Options<'a>, values: &'a [Value<'a>]) -> Context<'a> {
        Context::new(&self.services, &*self.planner, session, options, values)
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
        let values = plan.by_position(options)?;
        let (cx, keyspace) = (self.context(session, options, &values), plan.keyspace.as_deref());
        let outcome = match &plan.action {
            Action::Select(select) => Outcome::Rows(Box::pin(select.execute(&cx)).await?),
            Action::Write(write) => write::execute(write, &cx).await?,
            Action::Batch(batch) => Box::pin(batch.execute(&cx)).await?,
            Action::Use(name) => Outcome::SetKeyspace(cx.schema().keyspace(name)?.name.as_str().into()),
            Action::Truncate(name) => Box::pin(self.truncate(name, plan, &cx)).await?,
            Action::Ddl(ddl) => Box::pin(self.change_schema(ddl, plan, &cx)).await?,
            Action::Load => Box::pin(load::execute(&self.load_handler, &self.services, &cx, &values)).await?,
            Action::Describe(what) => describe::execute(what, keyspace, &cx)?,
            Action::Access(statement) => Box::pin(self.manage_access(statement, plan, &cx)).await?,
        };
        let is_audited = match plan.action {
            Action::Truncate(_) | Action::Ddl(_) | Action::Access(_) => false,
            Action::Use(_) | Action::Describe(_) => true,
            _ => self.services.audit.has_reads_or_writes(),
        };
        if is_audited {
            Box::pin(self.audit(vec![plan], session)).await;
        }
        Ok(self.respond(outcome, cx, Traced::Statement(statement, options)).await)
    }

    /// Audits statements that have succeeded. Those that are [detached](Self::detach) do so themselves.
    async fn audit(&self, plans: Vec<&Plan>, session: &Session) {
        let (log, audited) = (&self.services.audit, plans.into_iter().flat_map(Audited::of));
        if audited.filter(|audited| log.append(&audited.entry(session))).count() > 0 {
            log.wait(false).await;
        }
    }

    /// Authorizes reads and writes. Other statements are authorized later, against the schema that they act on.
    #[inline]
    fn authorize_plan(&self, plan: &Plan, session: &Session) -> Result<()> {
        let authorize_write = |write: &write::Write| {
            self.services.authorizer.authorize(session, write.table(), write.required_permissions())
        };
        match &plan.action {
            Action::Select(select) => self.services.authorizer.authorize(session, select.table(), Permissions::SELECT),
            Action::Write(write) => authorize_write(write),
            Action::Batch(batch) => batch.writes().iter().try_for_each(authorize_write),
            _ => self.services.authorizer.check_login(session),
        }
    }

    async fn change_schema(&self, ddl: &Arc<Ddl>, plan: &Plan, cx: &Context<'_>) -> Result<Outcome> {
        let statement = Arc::new((ddl.clone(), self.schema_sync.clone()));
        self.detach(&self.schema_changes, statement, plan, cx, |(ddl, schema_sync), keyspace, cx| {
            Box::pin(async move {
                let before = cx.schema();
                let outcome = ddl::execute(ddl, keyspace, cx).await?;
                if let Outcome::SchemaChange(change) = &outcome {
                    schema_sync.announce(ddl::events(change, &before, &cx.schema())).await?;
                    ddl::wait_for_new_view(change, cx).await;
                }
                Ok(outcome)
            })
        })
        .await
    }

    async fn truncate(&self, name: &QualifiedName, plan: &Plan, cx: &Context<'_>) -> Result<Outcome> {
        let (permits, name) = (&self.schema_changes, Arc::new(name.clone()));
        self.detach(permits, name, plan, cx, |name, keyspace, cx| Box::pin(ddl::truncate(name, keyspace, cx))).await
    }

    async fn manage_access(&self, it: &Arc<Access>, plan: &Plan, cx: &Context<'_>) -> Result<Outcome> {
        self.detach(&self.access_statements, it.clone(), plan, cx, |it, keyspace, cx| {
            Box::pin(dcl::execute(it, keyspace, cx))
        })
        .await
    }

    /// Runs a statement in a task of its own: a change that has been logged must be published, announced, indexed and audited
    /// even if its request times out or its client disconnects.
    ///
    /// The request first waits for one of the `permits`. If it is dropped meanwhile, it has no effect and leaves no
    /// task.
    async fn detach<S: Send + Sync + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        statement: Arc<S>,
        plan: &Plan,
        cx: &Context<'_>,
        run: for<'a> fn(&'a S, Option<&'a str>, &'a Context<'a>) -> StoreFuture<'a, Outcome>,
    ) -> Result<Outcome> {
        let stopped = || Error::Server("the server stopped before the change was done".into());
        let permit = permits.clone().acquire_owned().await.map_err(|_| stopped())?;
        let (services, planner, schema_sync) = (self.services.clone(), self.planner.clone(), self.schema_sync.clone());
        let (keyspace, session, timestamp) = (plan.keyspace.clone(), cx.session.clone(), cx.options.timestamp);
        let audited = Audited::of(plan).pop().map(Audited::into_owned);
        let task = tokio::spawn(async move {
            let options = Options { timestamp, ..Options::default() };
            let cx = Context::new(&services, &*planner, &session, &options, &[]);
            let outcome = schema_sync.change_latest(|| run(&statement, keyspace.as_deref(), &cx)).await?;
            drop(permit);
            if let Some(audited) = audited {
                services.audit.record(&audited.entry(&session)).await;
            }
            services.topology.await_schema_agreement().await?;
            Ok::<_, Error>((outcome, cx.into_warnings()))
        });
        let (outcome, warnings) = task.await.map_err(|_| stopped())??;
        warnings.into_iter().for_each(|warning| cx.warn(warning));
        Ok(outcome)
    }

    #[inline]
    async fn respond(&self, outcome: Outcome, cx: Context<'_>, request: Traced<'_>) -> Response {
        let trace_id = match cx.options.tracing {
            true => Some(Box::pin(self.tracer.trace_outcome(request, &outcome, &cx)).await),
            false => None,
        };
        Response { outcome, warnings: cx.into_warnings(), trace_id }
    }
}
