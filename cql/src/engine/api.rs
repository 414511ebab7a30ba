//! [`Engine`], which owns the components of this folder and passes each call on to one of them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use terrace_storage::store::{QueryEngine, ViewRules};
use terrace_storage::{Mutation, TableId, Timestamp, TopPartition};
use tokio::sync::broadcast;
use uuid::Uuid;

use super::auditor::{self, Audited};
use super::executor::Executor;
use super::planner::Planner;
use super::read_group::ReadGroup;
use super::requirement::{Requirement, Requirements};
use super::restorer::Restorer;
use super::schema_sync::SchemaSync;
use super::tracer::{Traced, Tracer};
use super::write_groups::{WriteGroup, WriteGroups};
use crate::access::{Login, LoginOptions, Session, login};
use crate::audit::{AuditLog, Category};
use crate::context::{PreparedStatement, PreparedStatements};
use crate::diagnostics::Diagnostics;
use crate::limits::{Guardrails, Limits, StatementClass};
use crate::request::{BatchEntry, Options, Prepared, Response, ResultColumns, SchemaChange, StatementRef};
use crate::schema::{Index, Roles, Schema, SchemaRegistry, Table};
use crate::services::{NodeTables, Services};
use crate::{BatchKind, Error, NodeChange, NodeInfo, Result, Store, StoreFuture, Value, system};

/// Runs CQL against a [`Store`].
pub struct Engine {
    services: Arc<Services>,
    planner: Arc<Planner>,
    schema_sync: Arc<SchemaSync>,
    tracer: Arc<Tracer>,
    executor: Executor,
    first_limits: Limits,
}

impl Engine {
    /// Loads the schema from `store`, and resumes any index builds that were interrupted.
    pub async fn open(store: Arc<dyn Store>, node: NodeInfo) -> Result<Arc<Self>> {
        Self::open_within(store, node, Limits::default()).await
    }

    /// Like [`Engine::open`], with these limits.
    pub async fn open_within(store: Arc<dyn Store>, node: NodeInfo, limits: Limits) -> Result<Arc<Self>> {
        Self::open_with(store, node, limits, Guardrails::default()).await
    }

    /// Like [`Engine::open`], with these limits and guardrails.
    pub async fn open_with(
        store: Arc<dyn Store>,
        node: NodeInfo,
        limits: Limits,
        guardrails: Guardrails,
    ) -> Result<Arc<Self>> {
        let services = Arc::new(Services::open(store, node, limits, guardrails, system::keyspaces).await?);
        let planner = Arc::new(Planner::new(services.schema.clone(), limits.prepared_size));
        let schema_sync = Arc::new(SchemaSync::new(services.clone()));
        let tracer = Arc::new(Tracer::new(services.clone(), planner.clone()));
        let executor = Executor::new(services.clone(), planner.clone(), schema_sync.clone(), tracer.clone());
        Ok(Arc::new(Self { services, planner, schema_sync, tracer, executor, first_limits: limits }))
    }

    // Statements

    /// Runs a statement from its text.
    pub async fn query(&self, session: &Session, text: &str, options: &Options<'_>) -> Result<Response> {
        self.executor.query(session, text, options).await
    }

    /// Prepares a statement. `keyspace` stands in for the session's.
    pub fn prepare(&self, session: &Session, text: &str, keyspace: Option<&str>) -> Result<Prepared> {
        self.services.authorizer.check_login(session)?;
        let prepared = self.planner.prepare(session, text, keyspace)?;
        if self.audit().has(Category::Prepare)
            && let Ok(plan) = self.planner.plan_of(&prepared.id)
        {
            Audited::of(&plan).into_iter().for_each(|it| _ = self.audit().append(&it.prepared().entry(session)));
        }
        Ok(prepared)
    }

    /// Runs a prepared statement.
    pub async fn execute(&self, session: &Session, id: &[u8], options: &Options<'_>) -> Result<Response> {
        self.executor.execute(session, id, options).await
    }

    /// Answers a prepared `SELECT` of one partition, or a short scan, from memory, without waiting, and counts its rows.
    ///
    /// `header` appends to `out` first, and the cells of the rows follow as [`Rows`](crate::Rows) has them.
    /// Such a result has no further page and no warning. After `None`, `out` is as it was, and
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
        self.execute_cached_at(&mut None, session, id, options, out, header)
    }

    /// Like [`Engine::execute_cached`], at the server's `time`, which it fills in if that is `None`. Requests that had all
    /// arrived by then can so share one reading of the clock.
    #[inline]
    pub fn execute_cached_at(
        &self,
        time: &mut Option<Timestamp>,
        session: &Session,
        id: &[u8],
        options: &Options<'_>,
        out: &mut Vec<u8>,
        header: impl FnOnce(&ResultColumns, &mut Vec<u8>),
    ) -> Option<usize> {
        self.executor.execute_cached(time, session, id, options, out, header)
    }

    /// Runs a batch that was sent as a protocol message. Each entry has its own values; those of `options` are unused.
    pub async fn batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Result<Response> {
        self.executor.batch(session, kind, entries, options).await
    }

    /// Adds a prepared write that reads nothing to one of the `groups`, without waiting. Returns that group's notes, and
    /// the write's warnings. Its result is that of [`Engine::commit`], and has no rows.
    ///
    /// After `None` nothing has been added, and [`Engine::execute`] has the answer or the error.
    #[inline]
    pub fn execute_in_group<'g, M: Default>(
        &self,
        groups: &'g mut WriteGroups<M>,
        session: &Session,
        id: &[u8],
        options: &Options<'_>,
    ) -> Option<(&'g mut M, Vec<String>)> {
        self.executor.execute_in_group(groups, session, id, options)
    }

    /// Like [`Engine::execute_in_group`], in place of [`Engine::batch`].
    pub fn batch_in_group<'g, M: Default>(
        &self,
        groups: &'g mut WriteGroups<M>,
        session: &Session,
        batch: (BatchKind, &[BatchEntry<'_>]),
        options: &Options<'_>,
    ) -> Option<(&'g mut M, Vec<String>)> {
        self.executor.batch_in_group(groups, session, batch, options)
    }

    /// Makes the writes of a group. After [`Error::Invalid`] none has been made, and the cause may be just one of them,
    /// or their number: run each by itself.
    pub async fn commit(&self, group: WriteGroup) -> Result<()> {
        group.commit(&self.services).await
    }

    /// In a cluster: adds a prepared read at `QUORUM` to a group, if its partition is in this node's RAM. If it returns false,
    /// [`Engine::execute`] has the answer or the error.
    #[inline]
    pub fn join_read_group(&self, group: &mut ReadGroup, id: &[u8], options: &Options<'_>) -> bool {
        ReadGroup::takes(options)
            && !self.services.audit.has_reads_or_writes()
            && self.planner.with_current_plan(id, |plan| group.add(plan, options, &*self.services.store)).is_some()
    }

    /// Waits briefly until this node is known to be current for a group's reads. If it returns true, they may at once be tried
    /// with [`Engine::execute_cached`] at `ONE`, which is then linearizable.
    pub async fn confirm(&self, group: ReadGroup) -> bool {
        group.confirm(&*self.services.store).await
    }

    /// Hints that these prepared statements will soon be run, with these values.
    #[inline]
    pub fn prefetch<'a, V>(&self, executions: impl Iterator<Item = (&'a [u8], V)>)
    where
        V: Iterator<Item = Value<'a>> + Clone,
    {
        self.planner.prefetch(&*self.services.store, executions);
    }

    /// Every prepared statement, except those with a password, which their id would be a digest of.
    pub fn prepared_statements(&self) -> Vec<PreparedStatement> {
        self.planner.list()
    }

    /// The text of a statement, if it reads or writes rows. Other statements may contain a password.
    pub fn text_of_query(&self, statement: StatementRef<'_>) -> Option<String> {
        self.planner.text_of_query(statement)
    }

    /// Records a request that gave no [`Response`](super::Response), and so has no trace yet: a preparation, or one
    /// that failed. It does not wait for other nodes to have the trace.
    pub fn trace(&self, session: &Session, request: Traced<'_>, elapsed: Duration, error: Option<&Error>) -> Uuid {
        self.tracer.trace(session, request, elapsed, error)
    }

    /// How many conditional writes, counter updates and list edits have shared the latch of an earlier one.
    pub fn shared_latches(&self) -> u64 {
        self.services.latch_groups.joined()
    }

    // Diagnostics and the audit log

    /// What the statements so far tell an operator.
    pub fn diagnostics(&self) -> &Diagnostics {
        &self.services.diagnostics
    }

    /// The key of the first partition that a statement names, if it names one and keys may be shown.
    pub fn partition_of(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<String> {
        self.tracer.partition_of(session, statement, options)
    }

    /// The text of any statement, or a note in its place if it may have a password in it.
    pub fn public_text(&self, statement: StatementRef<'_>) -> Option<String> {
        self.planner.public_text(statement)
    }

    /// The table with this id in storage.
    pub fn table(&self, id: TableId) -> Option<Arc<Table>> {
        self.services.schema.tables().get(id).cloned()
    }

    /// Takes the stored partitions that are now the largest, and those that have the most tombstones. Those beyond a
    /// guardrail are logged, and their writers are warned.
    pub fn check_partitions(&self, largest: &[TopPartition], most_deleted: &[TopPartition]) {
        let Services { diagnostics, violations, .. } = &*self.services;
        let table_of = |id| self.table(id).map(|table| (table.clone(), self.services.may_show_keys(&table)));
        diagnostics.large_partitions.replace([largest, most_deleted], table_of, &self.guardrails(), violations);
    }

    /// Has the system tables that describe the server filled from this source, for as long as it exists. Only the first call
    /// counts.
    pub fn provide_tables(&self, source: Weak<dyn NodeTables>) {
        self.services.node_tables.get_or_init(|| source);
    }

    /// The audit log. The engine adds the statements that succeed.
    pub fn audit(&self) -> &AuditLog {
        &self.services.audit
    }

    /// Adds a statement that has failed to the audit log. A batch has no `statement`.
    pub fn audit_failure(&self, session: &Session, statement: Option<StatementRef<'_>>, error: &Error) {
        auditor::audit_failure(self.audit(), &self.planner, (session, statement), error);
    }

    // Limits and timeouts

    /// The guardrails that hold now.
    pub fn guardrails(&self) -> Guardrails {
        **self.services.guardrails.load()
    }

    /// The limits that the engine was opened with.
    pub fn limits(&self) -> &Limits {
        &self.first_limits
    }

    /// The limits that hold now.
    #[inline]
    pub fn current_limits(&self) -> Limits {
        **self.services.limits.load()
    }

    /// Changes the limits and the guardrails, for the statements that begin from now on. It needs a Tokio runtime.
    pub fn set_limits(&self, limits: Limits, guardrails: Guardrails) {
        self.services.limits.store(limits.into());
        self.services.guardrails.store(guardrails.into());
        self.services.result_budget.resize(limits.result_size);
        self.services.mutation_budget.resize(limits.mutations_size);
        self.planner.resize(limits.prepared_size);
    }

    /// Whether a read is waiting for others to give up their part of [`Limits::result_size`].
    pub fn is_result_budget_contended(&self) -> bool {
        self.services.result_budget.is_contended()
    }

    /// Whether very many reads are waiting for memory, several of them in the calling task. That task should start no
    /// more: each would read its rows only to drop them and wait.
    #[inline]
    pub fn has_too_many_waiting_reads(&self) -> bool {
        self.services.result_budget.is_crowded_by_caller()
    }

    /// Whether a statement is a `SELECT`, which changes nothing, and so can be given up at any point.
    #[inline]
    pub fn is_read(&self, statement: StatementRef<'_>) -> bool {
        self.class_of(statement) == StatementClass::Read
    }

    /// Which timeout a statement has. Text is classified by its first word.
    #[inline]
    pub fn class_of(&self, statement: StatementRef<'_>) -> StatementClass {
        self.planner.class_of(statement)
    }

    /// How long a statement of this class may take.
    #[inline]
    pub fn timeout_of(&self, class: StatementClass) -> Duration {
        match class {
            StatementClass::Read => self.current_limits().read_timeout,
            StatementClass::Write => self.current_limits().write_timeout,
            StatementClass::Truncate => self.services.guardrails.load().truncate_timeout,
        }
    }

    /// The error for a statement of this class that has timed out.
    pub fn timed_out(&self, class: StatementClass) -> Error {
        match class {
            StatementClass::Read => self.current_limits().read_timed_out(),
            StatementClass::Write => self.current_limits().write_timed_out(),
            StatementClass::Truncate => Error::WriteTimeout(format!(
                "the table was not emptied within limits.truncate_timeout, which is {:?}, and may still be; run \
                 TRUNCATE again before writing to it",
                self.services.guardrails.load().truncate_timeout
            )),
        }
    }

    /// What a statement needed, if it reads or writes a table that still exists.
    pub fn requirement_of(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<Requirement> {
        self.requirements().requirement_of(session, statement, options)
    }

    /// Like [`Engine::requirement_of`], for a batch that was sent as a protocol message.
    pub fn requirement_of_batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Option<Requirement> {
        self.requirements().requirement_of_batch(session, kind, entries, options)
    }

    /// What a logged batch needs before it is sure to take effect. Cassandra records it on two other nodes, if it can.
    pub fn requirement_of_batch_log(&self) -> Requirement {
        self.requirements().requirement_of_batch_log()
    }

    fn requirements(&self) -> Requirements<'_> {
        Requirements { services: &self.services, planner: &self.planner }
    }

    // Logins

    /// Turns logins and permissions on, for good. True if that gave the role `cassandra` its password.
    pub async fn require_logins(&self, options: LoginOptions) -> Result<bool> {
        let Services { authorizer, schema, topology, .. } = &*self.services;
        let Some(hash) = login::enable(authorizer, options).await? else { return Ok(false) };
        let set_up = |_: &Schema, roles: &mut Roles| {
            login::set_up_superuser(roles, hash.clone());
            Ok(())
        };
        self.schema_sync.change_latest(|| schema.change_roles(&**topology, set_up)).await?;
        topology.await_schema_agreement().await.map(|()| true)
    }

    /// Whether there is a role with this name. Clients that have not logged in must not learn this.
    pub fn has_role(&self, name: &str) -> bool {
        self.services.schema.current().roles.get(name).is_some()
    }

    /// Logs in without hashing, if this password has been verified before. Otherwise [`Engine::log_in`] has the answer.
    pub fn cached_login(&self, name: &str, password: &[u8]) -> Option<Arc<Login>> {
        login::from_cache(&self.services.authorizer, name, password)
    }

    /// Checks a password. This takes about as long whether or not the role exists.
    pub async fn log_in(&self, name: &str, password: &[u8]) -> Option<Arc<Login>> {
        login::verify(&self.services.authorizer, name, password).await
    }

    /// Logs in as the role that one of the names in a client's verified certificate stands for, if any does.
    pub fn log_in_by_identity(&self, identities: &[String]) -> Option<Arc<Login>> {
        login::by_identity(&self.services.authorizer, identities)
    }

    /// Brings a session's login up to date, which keeps its checks quick. Fails if the session has lost its role.
    #[inline]
    pub fn refresh(&self, session: &mut Session) -> Result<()> {
        self.services.authorizer.refresh(session)
    }

    // The schema and the node

    /// Subscribes to schema changes. Each is sent once the system tables show it.
    pub fn subscribe(&self) -> broadcast::Receiver<SchemaChange> {
        self.schema_sync.subscribe()
    }

    /// Subscribes to changes of membership and liveness. A standalone node has none.
    pub fn subscribe_to_nodes(&self) -> Option<broadcast::Receiver<NodeChange>> {
        self.services.topology.subscribe()
    }

    /// The storage ids of one table and its views, of those of a keyspace, or of all.
    pub fn table_ids(&self, keyspace: Option<&str>, table: Option<&str>) -> Result<Vec<TableId>> {
        let schema = self.services.schema.current();
        let tables: Vec<&Arc<Table>> = match (keyspace, table) {
            (None, _) => schema.tables().collect(),
            (Some(keyspace), None) => schema.keyspace(keyspace)?.tables.values().collect(),
            (Some(keyspace), Some(table)) => schema.keyspace(keyspace)?.with_views(table)?.collect(),
        };
        let stored = tables.into_iter().filter(|table| !table.is_virtual);
        Ok(stored.flat_map(|table| table.stored_ids()).collect())
    }

    /// This node's cluster, datacenter and rack.
    pub fn node(&self) -> &NodeInfo {
        &self.services.node
    }

    /// Identifies this node, for as long as its data exists.
    pub fn host_id(&self) -> Uuid {
        self.services.host_id()
    }

    /// What a restore changes the schema with.
    pub fn restorer(&self) -> Restorer<'_> {
        Restorer { services: &self.services, schema_sync: &self.schema_sync }
    }

    /// Has [`LOAD_STATEMENT`](crate::LOAD_STATEMENT) served. Only the first call counts.
    pub fn handle_loads(&self, handler: Arc<dyn super::LoadHandler>) {
        self.executor.load_handler.get_or_init(|| handler);
    }

    /// The live schema.
    pub fn schema(&self) -> &SchemaRegistry {
        &self.services.schema
    }

    /// Whether an index covers all that this node has of its table. Until it does, its queries scan the rest.
    pub fn is_index_built(&self, index: &Index) -> bool {
        self.services.indexes.table_of(index).is_some_and(|table| self.services.indexes.is_built(&table, index))
    }

    pub(crate) fn check_indexed_values(&self, mutation: &Mutation) -> Result<()> {
        self.services.indexes.check(mutation)
    }

    /// A timestamp that is at least `now`, and greater than any given before.
    pub fn next_timestamp(&self, now: Timestamp) -> Timestamp {
        self.services.timestamps.next(now)
    }
}

impl QueryEngine for Engine {
    fn reload_schema(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.schema_sync.reload())
    }

    fn view_rules(&self) -> Arc<Box<dyn ViewRules>> {
        self.services.views.rules()
    }

    fn store_trace(&self, trace: &str) {
        self.tracer.store_shared(trace);
    }

    fn schema_version(&self) -> Uuid {
        self.services.schema.current().version
    }

    fn truncate_timeout(&self) -> Duration {
        self.services.guardrails.load().truncate_timeout
    }
}
